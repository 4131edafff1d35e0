"""Turn a number of founders, arrivals or newborn into cohorts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import AGE, ONE, TIME, ZERO, Expr, trait

from ..grid.cohorts import Cohorts, row_hash, unique_rows
from ..grid.mesh import Losses, Redistribution
from ..grid.scheme import FRAME_WORK, Scheme
from ..model.adjoint import Array, Dual, Shape, expanded, primal, rearranged, scatter
from ..model.channels import Source
from ..model.demographic_noise import DemographicNoise
from ..model.errors import TooLarge, Unsolvable
from ..model.frames import Frame, Values
from ..model.quadrature import DISCRETE, Rule, draws_in, moment, quantile, rounding_variance, scores, shifted, support
from ..model.structure import traits_in
from ..model.switches import averaged_given, inputs

MAX_OUTCOMES = 6_000_000
PILOT_DRAWS = 512


class Parents(NamedTuple):
    """Events that make fish. ``numbers`` has axes (partner class, cohort, mesh node); the first may be missing."""

    cohorts: Cohorts
    frame: Frame
    numbers: Array
    time: Array  # the middle of the interval over which they happen
    width: Array  # its length


class Allocation(NamedTuple):
    """How new fish are divided, for each class of parents: (partner class, cohort class, mesh class)."""

    points: Values
    parent_class: Array  # of each new cohort
    history: Array
    spread: Redistribution
    random: bool
    losses: Losses


def new_cohorts(
    scheme: Scheme, source: Source, parents: Parents, rate: Expr, noise: DemographicNoise, from_outside: bool
) -> tuple[Cohorts, Array]:
    """The new cohorts at the moment of their birth, and that moment."""
    count = source.count
    if scheme.batches and from_outside:
        parents, count = _as_batch(scheme, source, parents, rate), count and ONE
    frame, realisation, formulas = parents.frame, parents.cohorts.realisation, source.formulas()
    read = set().union(*map(inputs, formulas))
    own = {x: frame(x) for x in traits_in(formulas, "parent")}
    columns = [primal(own[x])[:, 0] for x in scheme.carried if x in own]
    columns += [primal(x)[:, 0] for x in (parents.time, parents.width) if np.ndim(primal(x))]
    if columns or scheme.realisations.count > 1:
        cohorts, cohort_class = unique_rows([realisation, *columns])
    else:
        cohorts, cohort_class = np.zeros(1, int), np.zeros(len(realisation), int)
    meshed = [own[x][0] for x in scheme.mesh.axes if x in own]
    nodes, node_class = unique_rows(meshed) if meshed else (np.zeros(1, int), np.zeros(1, int))
    mates = parents.numbers.shape[0] if traits_in(formulas, "other") else 1
    shape = (mates, len(cohorts), len(nodes))
    index = cohort_class[:, None] * len(nodes) + node_class
    index = index + np.arange(mates)[:, None, None] * math.prod(shape[1:]) if mates > 1 else index
    noise = noise.child("new", scheme.probability_of(realisation[cohorts]))

    if count is None:
        numbers = scatter(parents.numbers, index, shape)
    else:
        mean = frame(averaged_given(moment(count, 1), rate))
        numbers = scatter(parents.numbers * mean, index, shape)
        if noise.tape:
            square = frame(averaged_given(moment(count, 2) + rounding_variance(count), rate))
            variance = primal(parents.numbers) * (primal(square) - primal(mean) ** 2)
            numbers = noise.child("clutch").perturbed(numbers, scatter(variance, index, shape))

    def of_classes(value: Array) -> Array:
        if not np.ndim(primal(value)):
            return value
        value = value[..., cohorts, :] if value.shape[-2] > 1 else value
        return value[..., nodes] if value.shape[-1] > 1 else value

    time, width = of_classes(parents.time), of_classes(parents.width)
    given = {x: of_classes(value) for x, value in frame.given.items() if x.op in ("shared", "sum", "parameter")}
    given |= {trait(x.value[1], "parent"): of_classes(value) for x, value in own.items()}
    given |= {x: of_classes(frame(x)) for x in read if x.op == "trait" and x.value[0] == "other"}
    if source.table:
        numbers, rows = _table_rows(source, numbers, noise)
        given |= rows

    read |= {x for tree in scheme.structure.motions(born=source.age is ZERO) for x in inputs(tree)}
    birth_group: Array = np.zeros(len(cohorts))  # parents of one group can share a cohort of young
    if np.ndim(primal(time)) or scheme.realisations.count > 1:
        birth_group = np.arange(len(cohorts)) if np.ndim(primal(time)) else realisation[cohorts]
    causes = [
        np.unique(birth_group, return_inverse=True)[1] if len(cohorts) > 1 else np.zeros(1),
        *(value for x, value in given.items() if x in read),
    ]
    key = None
    if not (scheme.is_pilot or TIME in read or any(type(x) is Dual for x in causes)):
        key = numbers.shape, [x.tobytes() for x in causes]
    known, allocation = scheme.cache.get(source, (None, None))
    if key is None or key != known:
        reusable = key is not None and all(x.op in ("trait", "parameter", "column") for x in read)
        allocation = _allocation(scheme, source, given, numbers.shape, (time, width, birth_group), reusable)
        scheme.cache[source] = key, allocation
    scheme.work += FRAME_WORK + allocation.spread.work

    def spread(numbers: Array) -> Array:
        return rearranged(allocation.spread(numbers), lambda x: x.reshape(-1, scheme.mesh.size))

    probability = scheme.probability_of(realisation[cohorts][allocation.parent_class])
    weights = (
        noise.child("traits").redistributed(numbers, spread, probability) if allocation.random else spread(numbers)
    )
    if allocation.losses:  # new fish leave the mesh once, not at every step, so each batch counts for a part
        part = 30 * 2**scheme.resolution.time if np.any(primal(width)) else 5
        scheme.mesh.note_off_mesh(allocation.losses, primal(numbers), part * float(np.abs(primal(numbers)).sum()))
    middle, half = (expanded(primal(x), (len(cohorts), 1))[allocation.parent_class] for x in (time, width / 2))
    born = middle + half * np.array([-1.0, 1.0])
    new = Cohorts(allocation.points, weights, realisation[cohorts][allocation.parent_class], born, allocation.history)
    return new, expanded(time, (len(cohorts), 1))[allocation.parent_class] if np.ndim(primal(time)) else time


def _as_batch(scheme: Scheme, source: Source, parents: Parents, rate: Expr) -> Parents:
    """One entry of the mean number of fish, in place of an entry in each realisation."""
    assert scheme.batches is not None
    each = parents.frame(averaged_given(moment(source.count or ONE, 1), rate))
    batch, mean = scheme.batches.add(parents.numbers * each)
    cohorts = parents.cohorts.take(np.zeros(1, int))._replace(realisation=np.array([batch]))
    given = {x: value[:1] if np.ndim(value) else value for x, value in parents.frame.given.items()}
    return parents._replace(cohorts=cohorts, frame=Frame(scheme.context, given), numbers=np.full((1, 1), mean))


def _table_rows(source: Source, numbers: Array, noise: DemographicNoise) -> tuple[Array, Values]:
    """Put the distinct rows of a table on the last axis."""
    assert source.table is not None
    columns = {Expr("column", value=name): values for name, values in source.table.columns.items()}
    read = [x for x in columns if any(x in inputs(tree) for tree in source.formulas())]
    first, label = unique_rows([np.zeros(len(source.table.counts)), *(columns[x] for x in read)])
    counts = np.bincount(label, source.table.counts)
    if source.count is None:
        numbers = numbers * counts
    else:
        picked = noise.child("rows").multinomial(numbers, (counts / counts.sum()).reshape(-1, 1, 1, 1))
        numbers = rearranged(picked, lambda x: np.moveaxis(x[..., 0], 0, -1))
    return numbers, {x: columns[x][None, first] for x in read}


def _rules(scheme: Scheme, source: Source, class_count: int) -> dict[Expr, Rule]:
    """The quadrature rule for each draw: coarse if its nodes become cohorts, fine if they only land on the mesh."""
    structure, sharp = scheme.structure, scheme.rule(sharp=True)
    draws = [x for x in draws_in(*source.formulas()) if x.value[0] not in DISCRETE]
    cells = [x for x in scheme.directions[source] if x.op == "draw"]
    stretch = {1: 1.0 if TIME in scheme.directions[source] else 0.5, 2: 1.0}.get(len(cells), 1.3)
    rules = {
        x: sharp._replace(spacing=0.55 * sharp.spacing * stretch, bend=1.5) if x in cells else scheme.context.rule
        for x in draws
    }
    carried = structure.spreading_draws(source, scheme.carried)
    fine = [x for x in draws if x not in carried and x in structure.spreading_draws(source, structure.sharp)]
    fine = fine or [x for y in scheme.placed_on_axes(source) for x in draws_in(source.at_birth[y]) if x in draws]
    fine = fine or [x for x in draws if x not in structure.spreading_draws(source, structure.traits)]
    if fine:
        others = class_count * math.prod(len(scores(rules[x])[0]) for x in draws if x not in fine)
        each = (2e4 * 3**scheme.resolution.cells / others) ** (1 / len(fine))
        spacing = min(
            max(2 * sharp.reach / each, sharp.spacing / 64),
            sharp.spacing if class_count < 50 else scheme.context.rule.spacing,
        )
        rules |= dict.fromkeys(fine, sharp._replace(spacing=spacing))
    return rules


class _DrawEvaluator:
    """Evaluates formulas, giving each draw a new first axis. The last four are (row, partner, cohort, mesh)."""

    def __init__(self, scheme: Scheme, source: Source, values: Values, shape: tuple[int, ...]) -> None:
        self.scheme, self.source, self.values, self.shape = scheme, source, values, shape
        self.chances: Array = np.ones((1, 1, 1, 1))
        self.losses: Losses = {}
        self.rules = _rules(scheme, source, math.prod(shape))
        if scheme.is_pilot:
            copies = max(PILOT_DRAWS // math.prod(shape), 1)
            self.chances = np.full((copies, 1, 1, 1, 1), 1 / copies)

    def side(self, direction: Expr) -> Array:
        """For each row, -1/2 or 1/2 if it is a face in this direction, else 0."""
        directions = self.scheme.directions[self.source]
        if direction not in directions:
            return 0.0
        side, row = np.zeros((self.scheme.rows, 1, 1, 1)), 1 + 2 * directions.index(direction)
        side[row], side[row + 1] = -0.5, 0.5
        return side

    def __call__(self, tree: Expr, target: Expr = AGE) -> Array:
        context = self.scheme.context
        for draw in draws_in(tree):
            frame, ndim = Frame(context, self.values), len(self.chances.shape)
            law, arguments = draw.value[0], [frame(x) for x in draw.args]
            if context.random:
                z = context.random.standard_normal((self.chances.shape[0], 1, *self.shape))
                self.values[draw] = quantile(law, arguments, z)
                continue
            if law in DISCRETE:
                self.values[draw], chances = support(law, [_centre(x) for x in arguments], ndim)
            else:
                z, chances = (x.reshape(-1, *[1] * ndim) for x in scores(self.rules[draw]))
                self.values[draw] = quantile(law, arguments, shifted(self.rules[draw], z, self.side(draw)))
            if math.prod(self.chances.shape[:-4]) * chances.shape[0] * math.prod(self.shape) > MAX_OUTCOMES:
                raise TooLarge(f"the fish of {self.source.key} vary in too many independent ways")
            self.chances = self.chances * chances
        frame = Frame(context, self.values)
        value = frame.clamped(target, frame(tree))
        if target in self.scheme.placed_on_axes(self.source):
            return self._placed(target, _centre(value))
        return _centre(value) if target in self.scheme.structure.discrete else value

    def _placed(self, x: Expr, value: Array) -> Array:
        """Share the fish among the nearest nodes of a heritable trait, as if by one more draw."""
        axis, side = self.scheme.inherited_axes[x], self.side(x)
        nodes, shares, off = axis.locate(expanded(value, np.broadcast_shapes(value.shape, self.chances.shape)))
        self.chances, self.losses = self.chances * shares, self.losses | axis.losses(x, off)
        return np.where(side < 0, axis.faces[0][nodes], np.where(side > 0, axis.faces[1][nodes], axis.nodes[nodes]))


def _centre(value: Array) -> Array:
    return value[..., :1, :, :, :] if np.ndim(primal(value)) >= 4 else value


def _allocation(
    scheme: Scheme, source: Source, given: Values, shape: Shape, when: tuple[Array, Array, Array], reusable: bool
) -> Allocation:
    """Evaluate the traits of new fish over all their draws, and divide them among cohorts and mesh nodes."""
    time, width, birth_group = when
    values = given | {x: np.float64(0) for x in (AGE, *scheme.structure.traits)}
    evaluate = _DrawEvaluator(scheme, source, values, shape)
    values[TIME] = now = time + evaluate.side(TIME) * width
    age = np.maximum(evaluate(source.age), 0.0)
    values[TIME] = now - age
    for x, tree in source.at_birth.items():
        values[x] = evaluate(tree, x)
    if source.age is not ZERO:
        flow = scheme.trait_flow
        values.update(
            flow(values, now - age, age, pieces=32 * 2**scheme.resolution.time if flow.shares or flow.timed else 1)
        )
    values[TIME] = now
    for x, tree in source.at_age.items():
        values[x] = evaluate(tree, x)
    for x in scheme.structure.traits:
        if not np.all(np.isfinite(values[x])):
            raise Unsolvable(f"the {x.value[1]} of some fish of {source.key} is not a number")

    lead = evaluate.chances.shape[:-4]
    base = (*(lead if scheme.is_pilot else [1] * len(lead)), 1, 1, shape[1], 1)
    *outer, _, mates, parents, nodes = np.broadcast_shapes(base, *(values[x].shape for x in scheme.carried))
    full = (*outer, scheme.rows, mates, parents, nodes)
    points = {
        x: rearranged(expanded(values[x], full), lambda y: np.moveaxis(y, -4, 0).reshape(scheme.rows, -1, 1))
        for x in scheme.carried
    }
    layout = (*outer, 1, mates, parents, nodes)
    cohort = np.arange(math.prod(layout)).reshape(layout)
    parent_class = expanded(np.arange(parents)[:, None], layout).ravel()

    def by_outcome(x: Array) -> Array:
        tail = ((1, 1, 1, *x.shape))[-3:]
        return rearranged(expanded(_centre(x), (*lead, 1, *tail)), lambda y: y.reshape(-1, *tail))

    entries = math.prod(lead) * math.prod(shape) * math.prod(axis.order for axis in scheme.mesh.axes.values())
    if entries > 2 * MAX_OUTCOMES:
        raise TooLarge(f"the fish of {source.key} vary in too many independent ways")
    scheme.work += FRAME_WORK + entries / 2
    final, chances = Frame(scheme.context, values), by_outcome(evaluate.chances)
    index, shares, losses = scheme.mesh.interpolation({x: by_outcome(final(x)) for x in scheme.mesh.axes}, 4)
    losses |= {place: by_outcome(far) for place, far in evaluate.losses.items()}
    losses = {place: (far * primal(chances)).sum(axis=0) for place, far in losses.items()}
    kind = np.full(cohort.size, scheme.structure.sources.index(source))
    history = row_hash([kind, *(primal(value)[0, :, 0] for value in points.values())])
    if cohort.size > 1 and not scheme.is_pilot:
        rows = (row for value in points.values() for row in primal(value)[1:, :, 0])
        heads, label = unique_rows([history, birth_group[parent_class], *rows])
        points, cohort = {x: value[:, heads] for x, value in points.items()}, label[cohort]
        parent_class, history = parent_class[heads], history[heads]
    size = scheme.mesh.size
    spread = Redistribution(index + by_outcome(cohort) * size, shares * chances, shape, len(history) * size, reusable)
    random = chances.shape[0] > 1 or not scheme.structure.sharp.isdisjoint(scheme.mesh.axes)
    return Allocation(points, parent_class, history, spread, random, losses)
