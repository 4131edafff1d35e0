"""The running counts of events, and the weight that they take or bring."""

from ibm.compiler.routines import NONE
from ibm.engine.state.context import Context, value
from ibm.engine.state.model import ARRIVAL, BIRTH, DIES, GEAR
from ibm.engine.state.store import Store
from ibm.engine.state.sums import accumulate, add_exactly
from ibm.native.jit import inlined
from ibm.native.primitives import Floats
from ibm.native.structs import Struct

from .current import KEPT, RELEASED, CurrentEvent
from .log import Log, log_event


class Tally(Struct):
    """The running counts of one event, which never fall."""

    count: int
    kept: int
    deaths: int
    landed: float  # with the next, a compensated sum
    landed_error: float


class Accounts(Context):
    """Founders, plus the tallies of births and arrivals, less those of the dead and the kept, make the abundance."""

    current: CurrentEvent
    log: Log
    store: Store

    tallies: Tally  # per event
    balance: Floats  # weight lost, less weight brought in, as a compensated sum


@inlined
def count_event(accounts: Accounts, number: int, fate: int, added: int, fish: float, other: float) -> None:
    current = accounts.current
    model, event, tally = accounts.model, accounts.model.events[number], accounts.tallies[number]
    counted_here = event.owner == 0 or accounts.store.shard == 0
    tally.count += added if event.kind in (BIRTH, ARRIVAL) else counted_here
    accounts.accepted += counted_here
    if fate == DIES:
        accounts.store.count -= 1
        kept = current.outcome == KEPT
        tally.kept += kept
        tally.deaths += not kept
        if model.weight != NONE:
            weight = value(accounts, model.weight, current.fish, current.fish)
            accumulate(accounts.balance, 0, weight)
            if kept:
                tally.landed, tally.landed_error = add_exactly(tally.landed, tally.landed_error, weight)
    if model.logged and counted_here:
        log_event(accounts.log, number, fish, other)


@inlined
def count_plain_death(accounts: Accounts, number: int) -> None:
    accounts.current.outcome = KEPT if accounts.model.events[number].kind == GEAR else RELEASED
    count_event(accounts, number, DIES, 0, 0.0, 0.0)
