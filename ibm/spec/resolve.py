"""Turn a document of the right shape into a system, refusing whatever has no meaning."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ibm.errors import suggestion
from ibm.formula.draws import Range
from ibm.formula.tree import AGE, TIME, Expr, reads, traits_read, walk

from . import schema
from .events import EventReader
from .names import CONSTANT, FISH, POPULATION, Names, Place
from .origins import NEWBORN, read_origin
from .sources import Sources
from .system import Event, Formula, Histogram, Process, System, counter_columns
from .times import merge_times, read_settings
from .units import unit_of

MAX_BINS = 10_000
MAX_OPERATIONS = 5_000

_MOTION_KEYS = ("drift", "noise", "correlation", "min", "max", "unit")
_CORRELATION = Range("between -1 and 1", lambda x: -1 <= x <= 1)


def resolve(document: schema.Document, name: str, read_file: Callable[[str, str], bytes]) -> System:
    names = Names(document, name)
    sources = Sources(names, read_file)
    parameters = _parameters(names)
    run = read_settings(names, document.run)
    for curve, table in document.curves.items():
        names.curves[curve] = sources.curve(f"curves.{curve}", table)
    defined = _definitions(names, sources)
    traits = {x: _trait(names, x, entry) for x, entry in document.traits.items() if x not in defined}
    environment = {x: _variable(names, x, entry) for x, entry in document.environment.items() if x not in defined}
    _check_limits(names, traits)
    reader = EventReader(names, sources, run, traits, environment)
    events = (
        *(reader.event(x, entry) for x, entry in document.events.items()),
        *(reader.gear(x, entry) for x, entry in document.gears.items()),
    )
    run, events = merge_times(run, events)
    initial = tuple(
        read_origin(names, traits, sources, f"initial[{i}]", entry, None) for i, entry in enumerate(document.initial)
    )
    for origin in initial:
        if origin.count and reads(origin.count.tree, "shared") - environment.keys():
            names.fail(origin.count.key, "there are no fish yet, so the count cannot read a total")
    system = System(
        name=name,
        description=document.description,
        run=run,
        parameters=parameters,
        values={node.value: value for node, value in names.values.items()},
        traits=traits,
        derived={x: defined[x] for x in document.traits if x in defined},
        totals={x: formula for x, formula in defined.items() if x in document.totals},
        environment=environment,
        forcing={x: defined[x] for x in document.environment if x in defined},
        correlations=_correlations(names, "traits", traits) | _correlations(names, "environment", environment),
        curves=names.curves,
        histograms={x: _histogram(names, x, entry) for x, entry in document.histograms.items()},
        initial=initial,
        events=events,
        units={},
        columns=(),
    )
    _check_size(names, system)
    columns = _columns(names, events, weighed=system.weight is not None)
    system = sources.complete(replace(system, columns=columns, units=_units(names, system)))
    return replace(system, notes=tuple(names.notes), findings=tuple(names.findings), written=tuple(names.written))


def _parameters(names: Names) -> dict[str, Formula]:
    sources = names.document.parameters
    keys = {name: f"parameters.{name}" for name in sources}
    parameters = {}
    for name in names.in_order({name: names.mentioned(keys[name], sources[name]) for name in sources}, keys):
        parameters[name] = names.formula(keys[name], sources[name], replace(CONSTANT, draws=True))
        if (value := names.fixed_value(parameters[name].tree)) is not None:
            names.values[names.meanings[name]] = value
    return parameters


def _definitions(names: Names, sources: Sources) -> dict[str, Formula]:
    """Totals, derived traits and environment formulas, each after those that it reads."""
    document, defined = names.document, {}
    texts = {name: (f"totals.{name}", source, Place(sums=True)) for name, source in document.totals.items()}
    for name, entry in document.environment.items():
        key = f"environment.{name}"
        if entry.file is None:
            sources.without_file(key, entry)
        else:
            names.only_keys(key, entry, (*schema.Lookup.model_fields, "unit"), "a file")
            names.curves[key] = sources.series(key, name, entry)
            names.meanings[name] = Expr("curve", (TIME,), key)
            defined[name] = Formula(f"{key}.file", entry.file, names.meanings[name])
    for section, place in (("traits", FISH), ("environment", POPULATION)):
        for name, entry in getattr(document, section).items():
            if entry.formula is not None:
                names.only_keys(f"{section}.{name}", entry, ("formula", "unit"), "a formula")
                texts[name] = (f"{section}.{name}.formula", entry.formula, place)
    needs = {name: names.mentioned(key, source) for name, (key, source, _) in texts.items()}
    for name in names.in_order(needs, {name: key for name, (key, _, _) in texts.items()}):
        defined[name] = names.formula(*texts[name])
        if name not in document.totals:
            names.meanings[name] = defined[name].tree
    return defined


def _trait(names: Names, name: str, entry: schema.Trait) -> Process:
    key, levels = f"traits.{name}", names.levels.get(name)
    if levels is None:
        birth = names.formula(f"{key}.birth", 0 if entry.birth is None else entry.birth, NEWBORN)
        return _process(names, key, entry, birth, FISH, replace(FISH, state=False))
    names.only_keys(key, entry, ("levels", "birth", "unit"), "levels")
    if len(set(levels)) < len(levels) or any(level != level.strip() or not level for level in levels):
        names.fail(f"{key}.levels", "levels must differ, and be neither empty nor padded with spaces")
    source = levels[0] if entry.birth is None else entry.birth
    return Process(names.formula(f"{key}.birth", source, NEWBORN, levels=levels), levels=levels)


def _variable(names: Names, name: str, entry: schema.Environment) -> Process:
    key = f"environment.{name}"
    names.only_keys(key, entry, ("start", *_MOTION_KEYS), "an entry without a file")
    start = names.formula(f"{key}.start", 0 if entry.start is None else entry.start, replace(CONSTANT, draws=True))
    return _process(names, key, entry, start, POPULATION, CONSTANT)


def _process(names: Names, key: str, entry: schema.Process, start: Formula, place: Place, limits: Place) -> Process:
    low, high = (
        None if source is None else names.formula(f"{key}.{end}", source, limits)
        for end, source in (("min", entry.min), ("max", entry.max))
    )
    if low and high and (names.fixed_value(high.tree - low.tree) or 0) < 0:
        names.fail(f"{key}.min", "must not be above max")
    drift, noise = (names.optional(f"{key}.{part}", getattr(entry, part), place) for part in ("drift", "noise"))
    return Process(start, drift, noise, low, high)


def _check_limits(names: Names, traits: dict[str, Process]) -> None:
    moving = {"age"} | {name for name, process in traits.items() if process.moves}
    for limit in (end for process in traits.values() for end in (process.min, process.max) if end):
        if traits_read(limit.tree) & moving or reads(limit.tree, "shared") or TIME in walk(limit.tree):
            names.fail(limit.key, "a limit can read parameters, and traits without drift or noise, but nothing else")


def _correlations(names: Names, section: str, processes: Mapping[str, Process]) -> dict[tuple[str, str], float]:
    entries = getattr(names.document, section)
    noisy = [name for name in processes if entries[name].noise is not None]
    found: dict[tuple[str, str], float] = {}
    for name in processes:
        for partner, source in entries[name].correlation.items():
            key = f"{section}.{name}.correlation.{partner}"
            if name not in noisy or partner not in noisy or partner == name:
                names.fail(key, f"a correlation joins two different {section} entries that both have noise")
            value = names.number(key, source, _CORRELATION)
            if found.get((name, partner), value) != value:
                names.fail(key, f"differs from {section}.{partner}.correlation.{name}")
            found[name, partner] = found[partner, name] = value
    if found and np.linalg.eigvalsh([[found.get((a, b), float(a == b)) for a in noisy] for b in noisy])[0] < -1e-12:
        names.fail(key, "these correlations contradict one another: their matrix is not positive semi-definite")
    return found


def _histogram(names: Names, name: str, entry: schema.Histogram) -> Histogram:
    key, traits = f"histograms.{name}", ["age", *names.document.traits]
    if name not in traits:
        names.fail(key, f"'{name}' is not a trait{suggestion(name, traits)}")
    if name in names.levels:
        names.fail(
            key, f"this trait has levels; count each under [totals], as count({name} == '{names.levels[name][0]}')"
        )
    if entry.edges is not None:
        names.only_keys(key, entry, ("edges",), "edges")
        edges = np.array([names.number(f"{key}.edges", edge) for edge in entry.edges])
    elif None in (entry.low, entry.to, entry.bins):
        names.fail(key, "give 'from', 'to' and 'bins', or 'edges'")
    else:
        low, high = names.number(f"{key}.from", entry.low), names.number(f"{key}.to", entry.to)
        bins = names.whole_number(f"{key}.bins", entry.bins, 1, MAX_BINS)
        if not (0 if entry.log else -1e300) < low < high < 1e300:
            names.fail(key, f"'from' must be below 'to'{', and above 0 on a log scale' if entry.log else ''}")
        spaced = (np.geomspace if entry.log else np.linspace)(low, high, bins + 1)
        edges = np.array([float(f"{edge:.14g}") for edge in spaced])
    if np.any(edges[1:] <= edges[:-1]):
        names.fail(key, "the edges must increase")
    return Histogram(AGE if name == "age" else names.meanings[name], edges)


def _columns(names: Names, events: tuple[Event, ...], *, weighed: bool) -> tuple[str, ...]:
    owners = dict.fromkeys(("replicate", "time", "abundance", *(["production"] if weighed else [])), "every run")
    claims = [(x, f"{section}.{x}") for section in ("totals", "environment") for x in getattr(names.document, section)]
    claims += [(column, event.key) for event in events for column in counter_columns(event, weighed=weighed)]
    for column, key in claims:
        if column in owners:
            names.fail(key, f"the census column '{column}' already belongs to {owners[column]}; choose another name")
        owners[column] = key
    return ("abundance", *(column for column, _ in claims), *(["production"] if weighed else []))


def _units(names: Names, system: System) -> dict[str, str]:
    document = names.document
    units = {name: entry.unit for name, entry in (*document.traits.items(), *document.environment.items())}
    units |= {"age": system.run.time_unit, "time": system.run.time_unit, "abundance": "fish"}
    by_tree = {names.meanings[name]: unit for name, unit in units.items()}
    units |= {name: unit_of(formula.tree, by_tree) for name, formula in system.totals.items()}
    for event in system.events:
        for column in counter_columns(event, weighed=system.weight is not None):
            in_weight = event.kind == "gear" and column.endswith("_yield")
            units.setdefault(column, units["weight"] if in_weight else "updates" if event.kind == "update" else "fish")
    if system.weight is not None:
        units["production"] = units["weight"]
    return {name: unit for name, unit in units.items() if unit}


def _check_size(names: Names, system: System) -> None:
    written_out = {*system.derived.values(), *system.forcing.values()}  # counted wherever they are read
    size = 0
    for formula in dict.fromkeys(x for x in system.formulas() if x not in written_out):
        size += sum(1 for node in walk(formula.tree) if node.args)
        if size > MAX_OPERATIONS:
            names.fail(formula.key, f"the scenario's formulas have more than {MAX_OPERATIONS:,} operations in all")
