"""Apply one event to many fish at one instant, so that all of them see the state just before it.

New rows go after the last slot. Whoever starts a pulse ends it, by taking out the rows that it has replaced.
"""

import math

from ibm.compiler.routines import NONE
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import age_at, view
from ibm.engine.state.context import BAD_VALUE, NEEDS_ROOM, RUNNING, Context, copy, fail, value
from ibm.engine.state.model import CHANGED, DIES, OF_ENVIRONMENT, OF_SELF, STAYS, Event
from ibm.engine.state.store import Store, row_of
from ibm.engine.state.sums import accumulate
from ibm.native.jit import inlined, inner
from ibm.native.primitives import Floats

from .accounts import Accounts, count_event
from .births import Births, append_brood, id_of, no_parent, pick_mate
from .current import CurrentEvent
from .effects import Effects, change_fish, decide, happens
from .environment import Environment, set_environment


class Pulse(Context):
    """A pulse under way, which may pause and go on. There is none while ``originals`` is negative."""

    accounts: Accounts
    births: Births
    current: CurrentEvent
    effects: Effects
    environment: Environment
    integrator: Integrator
    store: Store

    originals: int  # the slots that were in use before it
    cursor: int
    hits: int
    changes: Floats  # to the environment: a compensated sum per setting
    groups: int  # that the possible mates are listed by


@inlined
def begin_pulse(pulse: Pulse, event: Event, groups: int) -> None:
    pulse.originals, pulse.cursor, pulse.hits, pulse.groups = pulse.store.top, 0, 0, groups
    for i in range(2 * event.setting_count):
        pulse.changes[i] = 0.0


@inlined
def apply_to_fish(pulse: Pulse, number: int, slot: int, time: float, keep_rows: bool) -> bool:
    """Return whether the row must go. With ``keep_rows`` it stays as it was, and a changed fish gets a new one."""
    current, store, event = pulse.current, pulse.store, pulse.model.events[number]
    row, current.brood = row_of(store, slot), 0
    if keep_rows and store.top >= store.capacity:
        pulse.status = NEEDS_ROOM
        return False
    view(pulse.integrator, row, age_at(row, time), time, current.fish)
    if event.on_calendar and not happens(
        current, value(pulse, number, current.fish, current.fish), event.timing_formula
    ):
        return False
    mate = pick_mate(pulse.births, event, slot, pulse.originals, pulse.groups) if event.mate != NONE else slot
    fate = decide(pulse.effects, event) if mate >= 0 else STAYS
    if mate < 0 or pulse.status != RUNNING:
        return False
    added = append_brood(pulse.births, event.origin, time, id_of(pulse, row)) if current.brood else 0
    partner = id_of(pulse, row_of(store, mate)) if mate != slot else no_parent()
    count_event(pulse.accounts, number, fate, added, id_of(pulse, row), partner)
    pulse.proposals, pulse.hits = pulse.proposals + 1, pulse.hits + 1
    if fate == CHANGED:
        if keep_rows:
            copy(row, row_of(store, store.top), pulse.model.width)
            row, store.top = row_of(store, store.top), store.top + 1
        change_fish(current, event, OF_SELF, row, current.fish)
    for i in range(event.setting_count if event.changes_environment else 0):
        setting = event.settings[i]
        result = current.results[setting.result]
        if setting.additive:
            accumulate(pulse.changes, i, result)
            if not math.isfinite(pulse.changes[2 * i]):
                fail(pulse, BAD_VALUE, setting.formula, result, current.fish)
        else:
            pulse.changes[2 * i] = result
    return fate == DIES or (fate == CHANGED and keep_rows)


@inner
def end_pulse(pulse: Pulse, event: Event) -> None:
    """Make the changes to the environment."""
    pulse.originals = -1
    for i in range(event.setting_count if pulse.hits else 0):
        if event.settings[i].whose == OF_ENVIRONMENT:
            set_environment(pulse.environment, event.settings[i], pulse.changes[2 * i] + pulse.changes[2 * i + 1])
