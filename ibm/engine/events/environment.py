"""The stored environment values: moving them to a time, and setting them."""

import math

from ibm.engine.growth.integrator import Integrator, integrate, restart_path
from ibm.engine.state.context import BAD_VALUE, RUNNING, Context, copy, fail, fill
from ibm.engine.state.model import OF_ENVIRONMENT, Event, Setting
from ibm.native.jit import inlined, inner
from ibm.native.primitives import FIRST_TRAIT, Floats, shift

from .current import KEPT, RELEASED, CurrentEvent


class Environment(Context):
    """``stored`` is laid out like a fish whose age is the time. Whoever sets a value in ``now`` stores it again."""

    current: CurrentEvent
    integrator: Integrator

    stored: Floats
    jumps: Floats  # per shared value: what events have added to it since the hold began
    moved: Floats  # scratch, as is the next
    limits: Floats


@inner
def move_environment(environment: Environment, time: float, shared: Floats) -> None:
    """Write the environment as it is at a time within this step."""
    model, values = environment.model, environment.moved
    copy(environment.stored, values, model.environment.width)
    if model.environment.count:
        integrate(environment.integrator, model.environment, environment.stored, time, values)
    copy(shift(values, FIRST_TRAIT), shift(shared, model.shared.first_environment), model.shared.environment_count)


@inlined
def store_environment(environment: Environment, time: float) -> None:
    restart_path(environment.stored, environment.model.environment.width, time)
    model = environment.model
    copy(
        shift(environment.now, model.shared.first_environment),
        shift(environment.stored, FIRST_TRAIT),
        model.shared.environment_count,
    )


@inner
def set_environment(environment: Environment, setting: Setting, result: float) -> None:
    model, before = environment.model, environment.now[setting.position]
    fill(environment, model.environment.limits, environment.stored, environment.limits)
    j, new = (
        setting.position - model.shared.first_environment + FIRST_TRAIT,
        result + (before if setting.additive else 0),
    )
    if not math.isnan(new):
        new = min(max(new, environment.limits[2 * j]), environment.limits[2 * j + 1])
    if not math.isfinite(new):
        fail(environment, BAD_VALUE, setting.formula, new, environment.current.fish)
    environment.now[setting.position] = new
    environment.jumps[setting.position] += new - before


@inner
def change_environment(environment: Environment, event: Event) -> None:
    current = environment.current
    first, count = 0, event.setting_count if current.outcome == RELEASED else 0
    if current.outcome == KEPT:
        first, count = event.setting_count, event.keep_setting_count
    for i in range(first, first + count):
        setting = event.settings[i]
        if setting.whose == OF_ENVIRONMENT and environment.status == RUNNING:
            set_environment(environment, setting, current.results[setting.result])
