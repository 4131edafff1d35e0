"""What the engine needs to choose its steps: how formulas answer to shared values, and how fast noise acts."""

from collections.abc import Iterator

from ibm.formula.tree import ABUNDANCE, TIME, ZERO, Expr, apply, reads, shared, substitute, trait, walk
from ibm.spec.system import Process

from .dependencies import Dependencies, responses
from .growth.flows import linear_coefficients
from .layout import NOISE_STEP, given
from .switches import breaks


def held_responses(needs: Dependencies) -> list[Expr]:
    """The responses to what a step holds. The environment moves on its own true values, so of its drifts only the terms
    that read something else count, each on its own: their sum is near 0 whenever supply and use are in balance."""
    own = [x for process in needs.system.environment.values() for x in (process.drift, process.noise) if x]
    trees = [x.tree for x in needs.running_formulas() if x not in own] + list(needs.tracked.values())
    terms = walk(*(x.tree for x in own), stop=lambda node: node.op not in ("add", "sub"))
    trees += [x for x in terms if x.op not in ("add", "sub") and reads(x, "shared") - set(needs.moving_environment)]
    return [x for x in responses(trees) if reads(x, "shared") & needs.held]


def held_readers(needs: Dependencies) -> tuple[list[Expr], list[Expr]]:
    """The rates and drifts, and the conditions, that read what a step holds."""
    drifts = [x.drift for x in needs.system.traits.values()]
    flows = [
        x.tree for x in (*(event.rate for event in needs.timed), *drifts) if x and reads(x.tree, "shared") & needs.held
    ]
    for process in needs.system.environment.values():
        if process.drift and reads(process.drift.tree, "shared") & needs.held - set(needs.moving_environment):
            flows.append(process.drift.tree)
    return flows, [x.when.tree for x in needs.timed if x.when and reads(x.when.tree, "shared") & needs.held]


def held_breaks(needs: Dependencies) -> list[Expr] | None:
    """Where time alone makes a held value jump, bend or peak."""
    trees = [tree for name, tree in needs.totals.items() if name in needs.held]
    trees += [x.drift.tree for x in needs.system.environment.values() if x.drift and needs.held]
    trees = [needs.ties.resolve(tree, instant=False) for tree in trees]
    moving = set(map(shared, needs.held_in_drifts))
    return breaks(trees, lambda leaf: leaf is TIME, lambda node: node.op in ("trait", "sum") or node in moving)


def noise_rates(needs: Dependencies) -> tuple[Expr, Expr]:
    """For a fish and for the population: a rate that, times the step, must be small for noise to act without bias."""
    system = needs.system
    processes = {trait(name): x for name, x in system.traits.items()}
    processes |= {shared(name): x for name, x in system.environment.items()}
    terms = [term for leaf, x in processes.items() if x.noise for term in _noise_terms(needs, leaf, x)]
    finite = [apply("where", apply("lt", term, 1e300), term, ZERO) for term in terms]
    return sum((x for x in finite if reads(x, "trait")), ZERO), sum((x for x in finite if not reads(x, "trait")), ZERO)


def _noise_terms(needs: Dependencies, x: Expr, process: Process) -> Iterator[Expr]:
    assert process.noise is not None
    noise, drift = process.noise.tree, process.drift.tree if process.drift else ZERO
    spread = noise * apply("sqrt", given(NOISE_STEP))
    up, down = process.limited(x + spread), process.limited(x - spread)

    def at(tree: Expr, point: Expr) -> Expr:
        return substitute(tree, lambda node: point if node is x else None)

    def slope(tree: Expr) -> Expr:
        return apply("abs", (at(tree, up) - at(tree, down)) / (up - down)) if x in walk(tree) else ZERO

    rates = [_per_fish(event.rate.tree) if event.pair else event.rate.tree for event in needs.timed if event.rate]
    others = [part.tree for part in needs.motions() if part not in (process.drift, process.noise)]
    read = x in walk(*map(needs.written_out, [*rates, *others]))
    exact = _has_exact_transition(x, drift, noise, process)
    if read or not exact:  # with exact transitions, only the path between two of them is missed
        share = 0.55 if exact else 1  # about the root of a twelfth over a quarter, which are the two cases' biases
        yield (slope(drift) + slope(noise) * slope(noise) / 2) * share
    for rate in rates:
        if x in walk(rate):  # a step misses a twelfth of the variance of the rate's integral
            change = at(rate, up) - at(rate, down)
            yield change * change * 1.5 / (at(rate, up) + at(rate, down))


def _per_fish(pair_rate: Expr) -> Expr:
    """As if all partners were like the fish itself."""
    return substitute(pair_rate, lambda node: trait(node.value[1]) if node.op == "trait" else None) * ABUNDANCE


def _has_exact_transition(x: Expr, drift: Expr, noise: Expr, process: Process) -> bool:
    motion, spread = linear_coefficients(drift, x), linear_coefficients(noise, x)
    if motion is None or spread is None:
        return False
    if spread[1] is ZERO:
        return not (process.min or process.max) or drift is ZERO
    return spread[0] is ZERO and motion[0] is ZERO
