"""Change a running population from outside: its parameters, or which fish are in it."""

import math

import numpy as np
from numpy.typing import NDArray

from ibm.engine.coupled.stepping import end_hold
from ibm.native.primitives import AGE, BORN, STREAM

from .description import Description
from .population import Population
from .tasks import anchor_fish


def adopt(population: Population, description: Description) -> None:
    """Go on under other parameters, or with other founders on offer. The fish keep the traits that they have."""
    population.states["context.time"] = population.time
    population.do(end_hold if population.description.program.needs.step_cause else anchor_fish)
    rows, width = population.array("store.rows")[0, : population.states["store.top"][0]], description.view_width
    if description.program.needs.integrated:  # other parameters can take a drift from a closed form to the integrator
        rows[:, width], rows[:, width + 1] = rows[:, AGE], 0
    old, before, layout = population.array("context.world"), population.description.layout, description.layout
    population.storage.adopt(description)
    world = population.array("context.world")
    world[:, STREAM] = old[:, STREAM]
    world[:, layout.now : layout.first_constant] = old[:, before.now : before.first_constant]
    population.set_parameters(starting=False, oldest=-float(np.nanmin(rows[:, BORN], initial=0)))
    if description.program.coupled:  # the classes may be sorted by other traits now
        population.states["window.lasting"] = False
        population.array("classes.limits")[:], population.array("members.sorted")[:] = math.inf, 0
        rows[:, int(description.record["life_column"][0]) :] = 0  # no fish is typical
    else:
        description.lives(rows)["standard"] = False


def remove(population: Population, chosen: NDArray[np.bool_], weight: float) -> None:
    """Take fish out of the first replicate. ``chosen`` is in the order of ``list_fish``."""
    states = population.states
    rows = population.array("store.rows")[0, : states["store.top"][0]]
    kept = rows[~np.isnan(rows[:, BORN])][~chosen]
    rows[: len(kept)] = kept
    states["store.top"][0] = states["store.count"][0] = len(kept)
    population.array("accounts.balance")[0, 0] += weight
