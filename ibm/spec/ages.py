"""Infer the ages of surveyed fish from their growth curve, and say which measurements the model contradicts."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ibm.formula.evaluate import evaluate
from ibm.formula.tree import AGE, ZERO, Expr, reads, substitute, trait, walk

from .names import Names
from .system import FloatArray, Origin, Process

MAX_GROWTH_CURVES = 100
FULL_GROWN = 0.99  # of the way from the size at birth to the asymptote

_OLDEST = 1e9
_MAX_STEPS = 10_000
_MAX_WORK = 1_000_000  # operations, over the whole scenario


class UnknownAgeError(Exception):
    """Why age cannot be inferred."""


def with_ages(names: Names, traits: dict[str, Process], now: Origin, aged: Origin) -> Origin:
    """``aged``, with the column of ages that it reads. ``now`` describes the same fish with no age."""
    assert aged.table is not None
    reasons = []
    for name in sorted(measured(traits, now), key=lambda name: name != "length"):
        try:
            ages = _ages(names, traits, name, now, aged)
        except UnknownAgeError as error:
            reasons.append(str(error))
        else:
            return replace(aged, table=replace(aged.table, columns=aged.table.columns | {"age": ages}))
    raise UnknownAgeError(reasons[0])


def measured(traits: dict[str, Process], origin: Origin) -> list[str]:
    """The traits that change through life and that the block takes from its table."""
    given = [x.target for x in origin.assignments if x.value.key.startswith(f"{origin.key}.")]
    values = _written_out(traits, origin)
    return [x.value[1] for x in given if traits[x.value[1]].moves and reads(values[x], "column")]


def note_contradictions(names: Names, traits: dict[str, Process], origin: Origin) -> None:
    assert origin.table is not None
    table, values = origin.table, _written_out(traits, origin)
    for name in traits:
        if name in origin.table.columns:
            held = _on_rows(names, values[trait(name)], origin)
            if held is not None and (outside := held != table.columns[name]).any():
                cause = f"{table.fish(outside)} have a {name} outside its min or max, and are set to it"
                names.note(origin.key, cause)
                if 2 * table.counts[outside].sum() > table.counts.sum():
                    names.warn("off-growth-curve", f"{origin.key}.columns.{name}", cause, "check the unit")
    for name in measured(traits, origin):
        if (drift := traits[name].drift) is not None:
            tree = substitute(drift.tree, (values | {AGE: origin.age.tree}).get)
            rates = _on_rows(names, tree, origin)
            if rates is None and reads(tree, "draw") and not reads(_drawn_after(traits, origin, name), "column"):
                cause = f"growth is drawn without regard to the measured {name}, so a fish above its own asymptote"
                names.note(origin.key, f"{cause} will shrink toward it")
            elif rates is not None and (rates < 0).any():
                cause = f"{table.fish(rates < 0)} have a {name} at which its drift is negative, as above an asymptote"
                names.note(origin.key, f"{cause}; they keep the measured value at first, then follow the drift down")


def _drawn_after(traits: dict[str, Process], origin: Origin, name: str) -> list[Expr]:
    """The values of the other traits that the drift of ``name`` reads, where they are random."""
    drift, values = traits[name].drift, _written_out(traits, origin)
    others = [values[node] for node in walk(drift.tree) if node in values] if drift else []
    return [tree for tree in others if reads(tree, "draw")]


def _written_out(traits: dict[str, Process], origin: Origin, *, at_birth: bool = False) -> dict[Expr, Expr]:
    """Each trait of a new fish in terms of columns, parameters and draws, held within its limits."""
    values: dict[Expr, Expr] = {}
    for assignment in origin.at_birth if at_birth else origin.assignments:
        process, tree = traits[assignment.target.value[1]], assignment.value.tree
        born = {} if assignment in origin.at_age else {AGE: ZERO}
        values[assignment.target] = substitute(process.limited(tree), (values | born).get)
    return values


def _columns(origin: Origin) -> dict[Expr, Any]:
    assert origin.table is not None
    return {Expr("column", value=name): column for name, column in origin.table.columns.items()}


def _on_rows(names: Names, tree: Expr, origin: Origin) -> FloatArray | None:
    assert origin.table is not None
    try:
        return np.broadcast_to(evaluate(tree, names.values | _columns(origin), names.curves), origin.table.counts.shape)
    except KeyError:
        return None


def _ages(names: Names, traits: dict[str, Process], name: str, now: Origin, aged: Origin) -> FloatArray:
    assert now.table is not None
    process, size = traits[name], trait(name)
    if process.drift is None or process.noise is not None:
        raise UnknownAgeError(f"'{name}' has noise")
    fixed = {x: tree for x, tree in _written_out(traits, aged).items() if not traits[x.value[1]].moves}
    drift = substitute(process.drift.tree, fixed.get)
    birth = _written_out(traits, aged, at_birth=True)[size]
    sizes = _on_rows(names, _written_out(traits, now)[size], now)
    for node in walk(drift, birth):
        if node.op == "draw":
            raise UnknownAgeError(f"growth differs between fish ({node.value[1].rpartition(':')[0]} is drawn)")
        if node.op in ("time", "shared", "trait", "parameter") and node not in (size, AGE, *names.values):
            what = "time" if node.op == "time" else node.value[1] if node.op == "trait" else node.value
            raise UnknownAgeError(f"growth depends on '{what}', which varies")
    if sizes is None or not np.isfinite(sizes).all():
        raise UnknownAgeError(f"'{name}' does not follow from the table alone")
    ages, small, large = np.zeros(len(sizes)), np.zeros(len(sizes), bool), np.zeros(len(sizes), bool)
    for rows, known in _groups(names, now, drift, birth):
        start = float(evaluate(birth, known, names.curves))
        grid, curve = _growth_curve(_rate(names, drift, size, known), start, sizes[rows].max(), name)
        ages[rows] = np.interp(sizes[rows], curve, grid)
        beyond = rows & (sizes > max(curve[-1] - 1e-8 * (curve[-1] - start), start))
        full_grown = np.interp(start + FULL_GROWN * (curve[-1] - start), curve, grid)
        ages[beyond] = max(full_grown, ages[rows & ~beyond].max(initial=0))
        large |= beyond
        small |= rows & (sizes < start)
    note = f"inferred ages of {ages.min():.3g} to {ages.max():.3g} from '{name}' and its growth curve"
    note += f"; {now.table.fish(small)} below the size at birth get age 0" if small.any() else ""
    if large.any():
        note += f"; {now.table.fish(large)} at or above the asymptote get the age of a full-grown fish"
    names.note(now.key, note)
    return ages


def _groups(names: Names, origin: Origin, *trees: Expr) -> Iterator[tuple[Any, dict[Expr, Any]]]:
    """The rows that share a growth curve, as those of one species do, with the values that it reads."""
    assert origin.table is not None
    columns = {node: x for node, x in _columns(origin).items() if node.value in reads(trees, "column")}
    stacked = np.column_stack([np.zeros(len(origin.table.counts)), *columns.values()])
    kinds, kind = np.unique(stacked, axis=0, return_inverse=True) if columns else (stacked[:1], stacked[:, 0])
    if len(kinds) > MAX_GROWTH_CURVES:
        raise UnknownAgeError(f"the table has more than {MAX_GROWTH_CURVES} different growth curves")
    for i, values in enumerate(kinds):
        yield kind.ravel() == i, names.values | dict(zip(columns, values[1:], strict=True))


def _rate(names: Names, drift: Expr, size: Expr, known: dict[Expr, Any]) -> Callable[[float, Any], Any]:
    used = {node: known[node] for node in walk(drift) if node in known}
    cost = sum(1 for _ in walk(drift))

    def rate(age: float, value: Any) -> Any:
        names.age_work += cost
        if names.age_work > _MAX_WORK:
            raise UnknownAgeError("the growth curves take too long to follow")
        return evaluate(drift, used | {AGE: np.float64(age), size: value}, names.curves) + 0 * value

    return rate


def _growth_curve(
    rate: Callable[[float, Any], Any], start: float, largest: float, name: str
) -> tuple[FloatArray, FloatArray]:
    """Ages and increasing sizes, from birth until ``largest`` is passed or growth ends."""
    from scipy.integrate import LSODA

    # Growth as a power of size below 1 leaves size 0 in finite time, but a solver has to be nudged off it.
    nudged = start == 0 and not rate(0, np.zeros(1))[0] > 0 and rate(0, np.full(1, 1e-60))[0] > 1e-54
    first = 1e-60 if nudged else start
    scale = 1e-70 if nudged else 1e-12 * max(abs(start), abs(largest), 1e-100)
    ages, sizes = [np.zeros(1)], [np.full(1, first)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver = LSODA(rate, 0.0, sizes[0], _OLDEST, rtol=1e-10, atol=scale)
        while solver.status == "running" and solver.y[0] <= largest + 1e-6 * abs(largest - start):
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y[0]) or len(ages) > _MAX_STEPS:
                raise UnknownAgeError(f"the growth of '{name}' cannot be followed from its value at birth")
            ages.append(np.linspace(solver.t_old, solver.t, 65)[1:])
            sizes.append(solver.dense_output()(ages[-1])[0])
    grid, curve = np.concatenate(ages), np.concatenate(sizes)
    peak = np.maximum.accumulate(curve)
    if len(ages) > 1 and (peak[-1] - first <= 1e-50 or (peak - curve).max() > 1e-6 * (peak[-1] - first)):
        raise UnknownAgeError(f"'{name}' does not rise steadily from its value at birth")
    rising = np.concatenate([[True], peak[1:] > peak[:-1]])
    return grid[rising], curve[rising]
