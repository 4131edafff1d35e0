"""The rate of proposals in each class, and the drawing of proposals.

Proposals are drawn for a class's ``cap`` of places, a little above its size, and an empty place is a rejection. So in a
large population the weights change only now and then, and proposals can be drawn in batches, whose fish are fetched
from memory side by side. A batch is thrown away unseen when the weights change.
"""

from ibm.compiler.jit import inlined, inner
from ibm.compiler.primitives import shift
from ibm.compiler.sampling import below, uniform

from .state import MOST_CLASSES, Lane, Proposal, row_of
from .vectors import WIDTH, count_up_to, larger, last, load, plus, prefetch, replaced, running_sum, spread, store, times

BATCH = MOST_CLASSES  # at most, since it borrows ``lane.planned``
_SLACK_SHIFT = 6
_LARGE = 4096  # fish, beyond which they outgrow the nearest caches


@inlined
def _changed(lane: Lane, total: float) -> None:
    lane.total, lane.batch, lane.drawn, lane.taken = total, 1, 0, 0


@inner
def weigh_all(lane: Lane) -> None:
    total = 0.0
    for c in range((lane.class_count + WIDTH - 1) // WIDTH * WIDTH):
        lane.cap[c] = lane.size[c] + (lane.size[c] >> _SLACK_SHIFT) if c < lane.class_count else 0
    for first in range(0, lane.class_count, WIDTH):
        per_fish = load(lane.solo, first)
        for d in range(lane.class_count if lane.model.pair_count else 0):
            per_fish = plus(per_fish, times(spread(lane.cap[d]), load(lane.by_partner, d * MOST_CLASSES + first)))
        running = plus(running_sum(times(load(lane.cap, first), per_fish)), spread(total))
        store(lane.per_fish, first, per_fish)
        store(lane.cumulative, first, running)
        total = last(running)
    _changed(lane, total)


@inlined
def resize(lane: Lane, d: int, size: int) -> None:
    lane.size[d] = size
    slack, old = size >> _SLACK_SHIFT, lane.cap[d]
    if slack and size <= old <= size + 2 * slack:
        return
    if slack and lane.count >= _LARGE:
        weigh_all(lane)  # every cap at once, so that the others do not each end a batch soon after
        return
    new, total, first = float(size + slack), 0.0, 0
    while first < lane.class_count:
        cap = replaced(load(lane.cap, first), d - first, new)
        change = times(spread(new - old), load(lane.by_partner, d * MOST_CLASSES + first))
        per_fish = larger(plus(load(lane.per_fish, first), change), load(lane.solo, first))
        running = plus(running_sum(times(cap, per_fish)), spread(total))
        store(lane.cap, first, cap)
        store(lane.per_fish, first, per_fish)
        store(lane.cumulative, first, running)
        total, first = last(running), first + WIDTH
    _changed(lane, total)


@inlined
def _draw_fish(lane: Lane, proposal: Proposal) -> bool:
    """A class, a place in it, and a level uniform below its rate. Return whether that asks for a partner."""
    world, count = lane.world, lane.class_count
    target, c, first = uniform(world) * lane.total, 0, 0
    while first < count:
        c, first = c + count_up_to(load(lane.cumulative, first), target), first + WIDTH
    c = min(c, count - 1)
    level = uniform(world) * lane.per_fish[c]
    proposal.c, proposal.index, proposal.d, proposal.level = c, below(world, lane.cap[c]), -1, level
    return level >= lane.solo[c]


@inlined
def _draw_partner(lane: Lane, proposal: Proposal) -> None:
    """The partner's class and place, and a level uniform below the bound for the pair."""
    world, count, c = lane.world, lane.class_count, proposal.c
    target, total, d, first = proposal.level - lane.solo[c], 0.0, 0, 0
    while first < count:
        running = running_sum(times(load(lane.cap, first), load(lane.by_victim, c * MOST_CLASSES + first)))
        d, total, first = d + count_up_to(running, target - total), total + last(running), first + WIDTH
    d = min(d, count - 1)
    proposal.d, proposal.place = d, below(world, lane.cap[d])
    proposal.level = uniform(world) * lane.by_victim[c * MOST_CLASSES + d]


@inner
def _draw_batch(lane: Lane) -> None:
    """In passes without branches, so that the processor works on several proposals at once."""
    paired, pairs = lane.planned, 0
    for i in range(lane.batch):
        paired[pairs] = i
        pairs += _draw_fish(lane, lane.queue[i])
        prefetch(shift(lane.members, lane.start[lane.queue[i].c] + lane.queue[i].index))
    for i in range(pairs):
        proposal = lane.queue[paired[i]]
        _draw_partner(lane, proposal)
        prefetch(shift(lane.members, lane.start[proposal.d] + proposal.place))
    for i in range(lane.batch):
        _fetch(lane, lane.queue[i].c, lane.queue[i].index)
    for i in range(pairs):
        _fetch(lane, lane.queue[paired[i]].d, lane.queue[paired[i]].place)


@inlined
def _fetch(lane: Lane, c: int, index: int) -> None:
    if index < lane.size[c]:
        row = row_of(lane, lane.members[lane.start[c] + index])
        prefetch(row)
        prefetch(shift(row, lane.model.view_width - 1))


@inlined
def next_proposal(lane: Lane) -> Proposal:
    """It stays next until ``lane.taken`` is raised."""
    if lane.taken >= lane.drawn:
        if lane.count < _LARGE:
            if _draw_fish(lane, lane.queue):
                _draw_partner(lane, lane.queue)
            lane.drawn = 1
        else:
            _draw_batch(lane)
            lane.drawn, lane.batch = lane.batch, min(4 * lane.batch, BATCH)
        lane.taken = 0
    return lane.queue[lane.taken]
