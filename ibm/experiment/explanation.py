"""Say in words what a scenario holds and how it will be sampled, and measure what its time step costs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ibm.compiler.dependencies import Dependencies
from ibm.spec.arguments import adjusted
from ibm.spec.scenario import ScenarioLike, system_of
from ibm.spec.system import Assignment, Event, Origin, Process, System
from ibm.spec.times import tidy
from ibm.spec.warnings.log import warn_about
from ibm.store.sizes import size_remarks

from .slow_formulas import slow_formulas

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_FOR_BIAS = 200
_KINDS = {"gear": "capture", "jump": "change", "update": "update of the environment"}


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    text: str
    method: str  # exact, integrated or stepped
    cause: str | None  # why it is not exact
    step: float | None
    coupling: str | None  # why lives cannot be followed one at a time
    notes: tuple[str, ...]
    step_bias: pd.DataFrame | None = None  # per column: what halving the steps changes, and the bias that implies
    step_findings: tuple[str, ...] = ()  # that table in sentences
    warnings: tuple[str, ...] = ()  # those that are known without running

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    def __repr__(self) -> str:
        return self.text


def check(
    scenario: ScenarioLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    step_bias: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Explanation:
    """Explain a scenario without running it, or raise ``InputError``.

    With ``step_bias``, a scenario that needs a time step is run with its ``run.refine`` and with twice that, by
    default at least 200 times each.
    """
    chosen = adjusted(scenario, parameters, replicates, seed)
    needs = Dependencies(system := system_of(chosen))
    notes, stepped = (*system.notes, *_off_grid(system)), needs.method == "stepped"
    warnings = tuple(record["message"] for record in warn_about(chosen))
    bias, found = None, tuple[str, ...]()
    if step_bias and stepped:
        from .step_bias import findings, measure

        count = system.run.replicates if replicates else max(system.run.replicates, _FEWEST_FOR_BIAS)
        bias = measure(chosen, count, workers, progress)
        found = tuple(findings(bias, system))
    text = "\n".join([*_lines(needs, notes), *["\nStep bias"] * bool(found), *(f"  {x}" for x in found)])
    step = system.run.step if stepped else None
    return Explanation(text, needs.method, needs.cause, step, needs.coupling, notes, bias, found, warnings)


def in_steps(step: float, fixed: bool) -> str:
    return f"in fixed steps of {step:g}" if fixed else f"in steps of at most {step:g}, shortened as the model needs"


def _off_grid(system: System) -> Iterator[str]:
    if any(process.noise for process in (*system.traits.values(), *system.environment.values())):
        run = system.run
        ends = {run.duration, *(time for event in system.events for time in event.times or ())}
        if off := [x for x in run.census if x not in ends and tidy(round(x / run.step) * run.step) != x]:
            yield (
                f"run.census: {_times(off)} fall{'s' * (len(off) == 1)} between steps of {run.step:g}, where noise "
                "has had only part of its effect; choose a step that divides the census times"
            )


def _lines(needs: Dependencies, notes: Sequence[str]) -> Iterator[str]:
    system, run = needs.system, needs.system.run
    yield f"{system.name}: {system.description or 'a valid scenario'}"
    seed = "a fresh seed" if run.seed is None else f"seed {run.seed}"
    replicates = f"{run.replicates:,} replicate{'s' * (run.replicates > 1)}"
    yield f"Duration {run.duration:g} ({run.time_unit}), {len(run.census):,} censuses, {replicates}, {seed}"
    sections = {
        "Parameters": {name: _parameter(system, name) for name in system.parameters},
        "Traits": {name: _process(x, "born at", _how(needs, name)) for name, x in system.traits.items()}
        | {name: f"always {formula.text}" for name, formula in system.derived.items()},
        "Environment": {name: _process(x, "starts at", "in steps") for name, x in system.environment.items()}
        | {name: f"given by {formula.text}" for name, formula in system.forcing.items()},
        "Totals": {name: formula.text for name, formula in system.totals.items()},
        "Histograms": {
            x: f"{len(h.edges) - 1} bins, {h.edges[0]:g} to {h.edges[-1]:g}" for x, h in system.histograms.items()
        },
        "Founders": {origin.key: _origin(origin) for origin in system.initial},
        "Events": {event.name: "; ".join(_event(event)) for event in system.events},
    }
    for title, entries in sections.items():
        if entries:
            width = max(map(len, entries))
            yield f"\n{title}"
            yield from (f"  {name:{width}}  {' '.join(text.split())}" for name, text in entries.items())
    yield "\nSampling"
    yield {
        "exact": "  Exact: there is no time step.",
        "integrated": f"  Integrated to a tolerance, with no fixed step, as {needs.cause}.",
        "stepped": f"  Time moves {in_steps(run.step, run.fixed_step)}, since {needs.cause}.\n"
        "  --step-bias measures the steps' effect.",
    }[needs.method]
    if needs.coupling:
        yield "  Coupled loop: all fish move together" + (
            f", as {needs.coupling}." if needs.coupling != needs.cause else "."
        )
    else:
        yield "  Independent lives: each fish is followed on its own."
    closing = {"Speed": list(slow_formulas(needs)), "Size": list(size_remarks(system)), "Notes": notes}
    for title, remarks in closing.items():
        if remarks:
            yield f"\n{title}"
            yield from (f"  {remark}" for remark in remarks)


def _parameter(system: System, name: str) -> str:
    text = system.parameters[name].text
    if name not in system.values:
        return f"{text}, drawn for each replicate"
    return text if text.lstrip("-").replace(".", "").isdigit() else f"{text} = {system.values[name]:g}"


def _how(needs: Dependencies, trait: str) -> str:
    if needs.system.traits[trait].noise:
        return "in steps"
    if trait in needs.integrated:
        return "integrated"
    return "closed form on a growth clock" if trait in needs.growth.clocks_of else "closed form"


def _process(process: Process, starts: str, how: str) -> str:
    parts = [f"one of {', '.join(process.levels)}" if process.levels else f"{starts} {process.start.text}"]
    if process.drift:
        parts.append(f"drift {process.drift.text} ({how})")
    named = {"noise": process.noise, "at least": process.min, "at most": process.max}
    parts += [f"{word} {formula.text}" for word, formula in named.items() if formula]
    return "; ".join(parts if process.moves else [*parts, "changed by events only"])


def _origin(origin: Origin) -> str:
    if origin.table is None:
        return f"count {origin.count.text if origin.count else 1}, age {origin.age.text}"
    rows = f"{len(origin.table.counts):,} rows of a table"
    table = "the weighted rows of a table" if origin.table.weighted else f"{origin.table.fish()} in {rows}"
    return f"count {origin.count.text}, resampled from {table}" if origin.count else table


def _times(times: Sequence[float]) -> str:
    shown = [f"{time:g}" for time in times]
    return ", ".join(shown) if len(shown) < 5 else f"{shown[0]}, {shown[1]}, ... {shown[-1]} ({len(shown):,} times)"


def _targets(assignments: Sequence[Assignment]) -> str:
    names = (x.target.value for x in assignments)
    return ", ".join(x if isinstance(x, str) else ".".join(x).removeprefix("self.") for x in names)


def _event(event: Event) -> Iterator[str]:
    kind = _KINDS.get(event.kind, event.kind)
    if event.rate:
        per = "ordered pair" if event.pair else "fish" if event.per_fish else "population"
        yield f"{kind} per {per} {'with' if event.kind == 'gear' else 'at rate'} {event.rate.text}"
    elif event.when:
        yield f"{kind} when {event.when.text}"
    else:
        yield f"{kind} at {_times(event.times)}" if event.times else f"{kind}, never due within the run"
    for word, formula in {
        "kept with probability" if event.kind == "gear" else "with probability": event.probability,
        "release mortality": event.release_mortality,
        "needs a mate with": event.mate,
    }.items():
        if formula:
            yield f"{word} {formula.text}"
    if event.origin:
        yield f"new fish: {_origin(event.origin)}"
    if event.dies:
        yield "the parent dies"
    if event.bag:
        yield f"bag limit {event.bag.limit}"
    if event.sets or event.on_keep:
        yield f"sets {_targets([*event.sets, *event.on_keep])}"
