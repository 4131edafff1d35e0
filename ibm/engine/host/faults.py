"""Put a replicate's fault into words."""

import math
from typing import Any

from numpy.typing import NDArray

from ibm.engine.state.context import BAD_RATE, BAD_TRAIT, NO_PROGRESS, NOT_INTEGRABLE, TOO_MANY, TOO_STIFF, UNBOUNDED
from ibm.formula.tree import traits_read
from ibm.native.primitives import AGE, FIRST_TRAIT, TIME

from .description import Description


def too_many(description: Description, time: float, replicate: int, culprit: str = "") -> str:
    system = description.system
    return (
        f"{system.name}, run.max_fish: the population passed the limit of {system.run.max_fish:,} fish{culprit} "
        f"in replicate {replicate}, by time {time:g}"
    )


def describe(description: Description, state: Any, seen: NDArray[Any], replicate: int, stop: float) -> str:
    system, fault, number = description.system, state["context.fault"], int(state["context.fault_formula"])
    value = float(state["context.fault_value"])
    shown = "NaN (not a number)" if math.isnan(value) else f"{value:g}"
    if fault == TOO_MANY:
        return too_many(description, stop, replicate, f" through {description.events.formulas[number].key}")
    when = f"in replicate {replicate} at time {max(seen[TIME], 0):g}"
    if fault == BAD_TRAIT:
        section, entries = ("traits", system.traits) if number > 0 else ("environment", system.environment)
        name = list(entries)[abs(number) - FIRST_TRAIT]
        return f"{system.name}, {section}.{name}: its drift or noise took it to {shown} {when}"
    if fault == TOO_STIFF:
        names = description.program.needs.integrated if number else list(system.environment)
        keys = " or ".join(f"{'traits' if number else 'environment'}.{name}.drift" for name in names)
        cause = "it turns infinite or NaN, switches back and forth, or changes far too fast"
        return f"{system.name}, {keys}: the drift could not be integrated {when}; {cause}"
    formula = description.events.formulas[number]
    if fault == NO_PROGRESS:
        cause = "events keep happening without time passing"
    elif fault == NOT_INTEGRABLE:
        cause = "the rate is infinite at age 0, and its integral is not finite"
    elif fault == UNBOUNDED:
        cause = "the rate is infinite or NaN, or has no finite bound,"
    elif fault == BAD_RATE and 0 <= value < math.inf:
        cause = f"internal error, please report it: the rate {shown} lay outside its computed bounds"
    elif fault == BAD_RATE:
        cause = f"the rate turned {'negative: ' if value < 0 else ''}{shown}"
    else:
        cause = f"the value came out as {shown}, which is not allowed here,"
        cause += " (a draw gives NaN when its arguments are out of range)" * math.isnan(value)
    columns = description.layout.columns
    of_rate = fault in (BAD_RATE, NOT_INTEGRABLE) and traits_read(formula.tree)
    read = ", ".join(
        f"{name} = {seen[columns[name]]:g}" for name in columns if name in (of_rate or ()) or columns[name] == AGE
    )
    fish = f", for a fish with {read}" if of_rate else ""
    return f"{system.name}, {formula.key}: {cause} {when}{fish}\n    {formula.text}"
