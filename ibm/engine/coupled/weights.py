"""The rate of proposals in each class, and the drawing of proposals.

Proposals are drawn for a class's ``cap`` of places, a little above its size, and an empty place is a rejection. So in a
large population the weights change only now and then, and proposals can be drawn in batches, whose fish are fetched
from memory side by side. A batch is thrown away unseen when the weights change.
"""

from ibm.engine.state.context import Context
from ibm.engine.state.store import Store, row_of
from ibm.native.jit import inlined, inner
from ibm.native.primitives import Floats, shift
from ibm.native.sampling import below, uniform
from ibm.native.structs import Ints, Struct
from ibm.native.vectors import (
    WIDTH,
    count_up_to,
    larger,
    last,
    load,
    plus,
    prefetch,
    replaced,
    running_sum,
    spread,
    store,
    times,
)

from .members import MOST_CLASSES, Members


class Proposal(Struct):
    c: int
    index: int
    d: int  # the partner's class; negative for an event of one fish
    place: int
    level: float


BATCH = 32  # proposals, at most
_SLACK_SHIFT = 6
_LARGE = 4096  # fish, beyond which they outgrow the nearest caches


class Weights(Context):
    """``cap[c]`` is at least the size of class ``c``, and ``total`` is the sum of ``cap * per_fish``."""

    members: Members
    store: Store

    total: float
    cap: Floats
    per_fish: Floats
    cumulative: Floats
    solo: Floats  # the bound on all rates of single fish together, per class
    by_victim: Floats  # the same for the pair rates, per class of the fish and of its partner
    by_partner: Floats  # that, transposed
    queue: Proposal  # ``drawn`` of them, of which ``taken`` are used up
    drawn: int
    taken: int
    batch: int  # how many to draw next
    paired: Ints  # scratch: the proposals of a batch that need a partner


@inlined
def _changed(weights: Weights, total: float) -> None:
    weights.total, weights.batch, weights.drawn, weights.taken = total, 1, 0, 0


@inner
def weigh_all(weights: Weights) -> None:
    members = weights.members
    total = 0.0
    for c in range((members.class_count + WIDTH - 1) // WIDTH * WIDTH):
        weights.cap[c] = members.size[c] + (members.size[c] >> _SLACK_SHIFT) if c < members.class_count else 0
    for first in range(0, members.class_count, WIDTH):
        per_fish = load(weights.solo, first)
        for d in range(members.class_count if weights.model.pair_count else 0):
            per_fish = plus(per_fish, times(spread(weights.cap[d]), load(weights.by_partner, d * MOST_CLASSES + first)))
        running = plus(running_sum(times(load(weights.cap, first), per_fish)), spread(total))
        store(weights.per_fish, first, per_fish)
        store(weights.cumulative, first, running)
        total = last(running)
    _changed(weights, total)


@inlined
def resize(weights: Weights, d: int, size: int) -> None:
    weights.members.size[d] = size
    slack, old = size >> _SLACK_SHIFT, weights.cap[d]
    if slack and size <= old <= size + 2 * slack:
        return
    if slack and weights.store.count >= _LARGE:
        weigh_all(weights)  # every cap at once, so that the others do not each end a batch soon after
        return
    new, total, first = float(size + slack), 0.0, 0
    while first < weights.members.class_count:
        cap = replaced(load(weights.cap, first), d - first, new)
        change = times(spread(new - old), load(weights.by_partner, d * MOST_CLASSES + first))
        per_fish = larger(plus(load(weights.per_fish, first), change), load(weights.solo, first))
        running = plus(running_sum(times(cap, per_fish)), spread(total))
        store(weights.cap, first, cap)
        store(weights.per_fish, first, per_fish)
        store(weights.cumulative, first, running)
        total, first = last(running), first + WIDTH
    _changed(weights, total)


@inlined
def _draw_fish(weights: Weights, proposal: Proposal) -> bool:
    """A class, a place in it, and a level uniform below its rate. Return whether that asks for a partner."""
    world, count = weights.world, weights.members.class_count
    target, c, first = uniform(world) * weights.total, 0, 0
    while first < count:
        c, first = c + count_up_to(load(weights.cumulative, first), target), first + WIDTH
    c = min(c, count - 1)
    level = uniform(world) * weights.per_fish[c]
    proposal.c, proposal.index, proposal.d, proposal.level = c, below(world, weights.cap[c]), -1, level
    return level >= weights.solo[c]


@inlined
def _draw_partner(weights: Weights, proposal: Proposal) -> None:
    """The partner's class and place, and a level uniform below the bound for the pair."""
    world, count, c = weights.world, weights.members.class_count, proposal.c
    target, total, d, first = proposal.level - weights.solo[c], 0.0, 0, 0
    while first < count:
        running = running_sum(times(load(weights.cap, first), load(weights.by_victim, c * MOST_CLASSES + first)))
        d, total, first = d + count_up_to(running, target - total), total + last(running), first + WIDTH
    d = min(d, count - 1)
    proposal.d, proposal.place = d, below(world, weights.cap[d])
    proposal.level = uniform(world) * weights.by_victim[c * MOST_CLASSES + d]


@inner
def _draw_batch(weights: Weights) -> None:
    """In passes without branches, so that the processor works on several proposals at once."""
    members = weights.members
    paired, pairs = weights.paired, 0
    for i in range(weights.batch):
        paired[pairs] = i
        pairs += _draw_fish(weights, weights.queue[i])
        prefetch(shift(members.slots, members.start[weights.queue[i].c] + weights.queue[i].index))
    for i in range(pairs):
        proposal = weights.queue[paired[i]]
        _draw_partner(weights, proposal)
        prefetch(shift(members.slots, members.start[proposal.d] + proposal.place))
    for i in range(weights.batch):
        _fetch(weights, weights.queue[i].c, weights.queue[i].index)
    for i in range(pairs):
        _fetch(weights, weights.queue[paired[i]].d, weights.queue[paired[i]].place)


@inlined
def _fetch(weights: Weights, c: int, index: int) -> None:
    members = weights.members
    if index < members.size[c]:
        row = row_of(weights.store, members.slots[members.start[c] + index])
        prefetch(row)
        prefetch(shift(row, weights.model.view_width - 1))


@inlined
def next_proposal(weights: Weights) -> Proposal:
    """It stays next until ``weights.taken`` is raised."""
    if weights.taken >= weights.drawn:
        if weights.store.count < _LARGE:
            if _draw_fish(weights, weights.queue):
                _draw_partner(weights, weights.queue)
            weights.drawn = 1
        else:
            _draw_batch(weights)
            weights.drawn, weights.batch = weights.batch, min(4 * weights.batch, BATCH)
        weights.taken = 0
    return weights.queue[weights.taken]
