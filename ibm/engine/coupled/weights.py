"""The rate of proposals in each class, and the drawing of proposals.

Proposals are drawn for a class's ``cap`` of places, a little above its size, and an empty place is a rejection. So in a
large population the weights change only now and then, and proposals can be drawn in batches, whose fish are fetched
from memory side by side. A batch is thrown away unseen when the weights change.
"""

from ibm.engine.state.context import Context
from ibm.engine.state.store import GROUP_CELLS, Store, row_of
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
    """A fish, any partner and a level, all drawn under the present weights."""

    first: int  # the first cell of the group
    c: int
    index: int
    d: int  # the partner's class; negative for an event of one fish
    place: int
    level: float


BATCH = 32  # proposals, at most
_SLACK_SHIFT = 6
_LARGE = 4096  # fish, beyond which they outgrow the nearest caches


class Weights(Context):
    """A cell's ``cap`` is at least its size, and ``total`` is the sum of ``cap * per_fish``.

    ``tree`` adds up the groups, eight at a time: the children of node ``n`` are ``8 (n + 1)`` and the seven after it,
    and the groups are the nodes from ``leaves`` on.
    """

    members: Members
    store: Store

    total: float
    cap: Floats
    per_fish: Floats
    cumulative: Floats  # within a group
    tree: Floats
    leaves: int
    solo: Floats  # the bound on all rates of single fish together, per class
    by_victim: Floats  # the same for the pair rates, per class of the fish and of its partner
    by_partner: Floats  # that, transposed
    queue: Proposal  # ``drawn`` of them, of which ``taken`` are used up
    drawn: int
    taken: int
    batch: int  # how many to draw next
    passed: Floats  # scratch: 0, then the running sum over one node's children
    paired: Ints  # scratch: the proposals of a batch that need a partner


@inlined
def _changed(weights: Weights, first: int, total: float) -> None:
    """The total of one group has."""
    if weights.members.group_count > 1:
        node = weights.leaves + first // GROUP_CELLS
        while node >= 0:
            children = replaced(load(weights.tree, node & -WIDTH), node % WIDTH, total)
            store(weights.tree, node & -WIDTH, children)
            total, node = last(running_sum(children)), node // WIDTH - 1
    weights.total, weights.batch, weights.drawn, weights.taken = total, 1, 0, 0


@inner
def _weigh_group(weights: Weights, first: int) -> None:
    count, total = weights.members.class_count, 0.0
    size, cap = shift(weights.members.size, first), shift(weights.cap, first)
    for c in range((count + WIDTH - 1) // WIDTH * WIDTH):
        cap[c] = size[c] + (size[c] >> _SLACK_SHIFT) if c < count else 0
    for c in range(0, count, WIDTH):
        per_fish = load(weights.solo, c)
        for d in range(count if weights.model.pair_count else 0):
            per_fish = plus(per_fish, times(spread(cap[d]), load(weights.by_partner, d * MOST_CLASSES + c)))
        running = plus(running_sum(times(load(cap, c), per_fish)), spread(total))
        store(weights.per_fish, first + c, per_fish)
        store(weights.cumulative, first + c, running)
        total = last(running)
    _changed(weights, first, total)


@inner
def weigh_all(weights: Weights) -> None:
    groups, weights.leaves = weights.members.group_count, 0
    while 7 * weights.leaves + WIDTH < groups:
        weights.leaves = WIDTH * (weights.leaves + 1)
    for node in range(WIDTH * (weights.leaves + 1) if groups > 1 else 0):
        weights.tree[node] = 0.0
    for group in range(groups):
        _weigh_group(weights, group * GROUP_CELLS)


@inlined
def resize(weights: Weights, first: int, d: int, size: int) -> None:
    weights.members.size[first + d] = size
    slack, old = size >> _SLACK_SHIFT, weights.cap[first + d]
    if slack and size <= old <= size + 2 * slack:
        return
    if slack and weights.store.count >= _LARGE * weights.members.group_count:
        _weigh_group(weights, first)  # every cap at once, so that the others do not each end a batch soon after
        return
    new, total, c = float(size + slack), 0.0, 0
    while c < weights.members.class_count:
        cap = replaced(load(weights.cap, first + c), d - c, new)
        change = times(spread(new - old), load(weights.by_partner, d * MOST_CLASSES + c))
        per_fish = larger(plus(load(weights.per_fish, first + c), change), load(weights.solo, c))
        running = plus(running_sum(times(cap, per_fish)), spread(total))
        store(weights.cap, first + c, cap)
        store(weights.per_fish, first + c, per_fish)
        store(weights.cumulative, first + c, running)
        total, c = last(running), c + WIDTH
    _changed(weights, first, total)


@inlined
def _draw_group(weights: Weights, target: float) -> tuple[int, float]:
    """Its first cell, and what is left of the target."""
    node, passed = -1, weights.passed
    while node < weights.leaves:
        node = WIDTH * (node + 1)
        running = running_sum(load(weights.tree, node))
        store(passed, 1, running)
        child = min(count_up_to(running, target), WIDTH - 1)
        node, target = node + child, target - passed[child]
    return GROUP_CELLS * min(node - weights.leaves, weights.members.group_count - 1), target


@inlined
def _draw_fish(weights: Weights, proposal: Proposal) -> bool:
    """A cell, a place in it, and a level uniform below its rate. Return whether that asks for a partner."""
    world, count = weights.world, weights.members.class_count
    first, target, c, part = 0, uniform(world) * weights.total, 0, 0
    if weights.members.group_count > 1:
        first, target = _draw_group(weights, target)
    while part < count:
        c, part = c + count_up_to(load(weights.cumulative, first + part), target), part + WIDTH
    c = min(c, count - 1)
    level = uniform(world) * weights.per_fish[first + c]
    proposal.first, proposal.c, proposal.index = first, c, below(world, weights.cap[first + c])
    proposal.d, proposal.level = -1, level
    return level >= weights.solo[c]


@inlined
def _draw_partner(weights: Weights, proposal: Proposal) -> None:
    """The partner's class and place, and a level uniform below the bound for the pair."""
    world, count, c, cap = weights.world, weights.members.class_count, proposal.c, shift(weights.cap, proposal.first)
    target, total, d, part = proposal.level - weights.solo[c], 0.0, 0, 0
    while part < count:
        running = running_sum(times(load(cap, part), load(weights.by_victim, c * MOST_CLASSES + part)))
        d, total, part = d + count_up_to(running, target - total), total + last(running), part + WIDTH
    d = min(d, count - 1)
    proposal.d, proposal.place = d, below(world, cap[d])
    proposal.level = uniform(world) * weights.by_victim[c * MOST_CLASSES + d]


@inner
def _draw_batch(weights: Weights) -> None:
    """In passes without branches, so that the processor works on several proposals at once."""
    members = weights.members
    paired, pairs = weights.paired, 0
    for i in range(weights.batch):
        paired[pairs] = i
        pairs += _draw_fish(weights, weights.queue[i])
        prefetch(
            shift(members.slots, members.start[weights.queue[i].first + weights.queue[i].c] + weights.queue[i].index)
        )
    for i in range(pairs):
        proposal = weights.queue[paired[i]]
        _draw_partner(weights, proposal)
        prefetch(shift(members.slots, members.start[proposal.first + proposal.d] + proposal.place))
    for i in range(weights.batch):
        _fetch(weights, weights.queue[i].first + weights.queue[i].c, weights.queue[i].index)
    for i in range(pairs):
        proposal = weights.queue[paired[i]]
        _fetch(weights, proposal.first + proposal.d, proposal.place)


@inlined
def _fetch(weights: Weights, cell: int, index: int) -> None:
    members = weights.members
    if index < members.size[cell]:
        row = row_of(weights.store, members.slots[members.start[cell] + index])
        prefetch(row)
        prefetch(shift(row, weights.model.view_width - 1))


@inlined
def next_proposal(weights: Weights) -> Proposal:
    """It stays next until ``weights.taken`` is raised."""
    if weights.taken >= weights.drawn:
        if weights.store.count < _LARGE * weights.members.group_count:
            if _draw_fish(weights, weights.queue):
                _draw_partner(weights, weights.queue)
            weights.drawn = 1
        else:
            _draw_batch(weights)
            weights.drawn, weights.batch = weights.batch, min(4 * weights.batch, BATCH)
        weights.taken = 0
    return weights.queue[weights.taken]
