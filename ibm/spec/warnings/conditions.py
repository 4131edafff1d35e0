"""Conditions that cannot change, events that cannot happen, and selectivities that are not shares."""

import ast
import math
import re
from collections.abc import Iterator

import numpy as np

from ibm.formula.parser import Part
from ibm.formula.tree import AGE, TIME, Expr, factors, is_constant, reads, trait, walk

from ..extents import Extent
from ..system import Event, Formula, System
from ..units import is_size, is_weight
from .finding import Finding
from .reach import Reach

_SMOOTH = ("logistic", "trawl", "gillnet")
_FLAT = 0.01  # a selectivity curve that stays this near to 0 or 1 does not select


def out_of_reach(system: System) -> Iterator[Finding]:
    reach = Reach(system)
    constant = [found for formula in system.written for found in _constant_parts(system, reach, formula)]
    yield from constant
    for event in system.events:
        if not any(found.key.startswith(f"{event.key}.") for found in constant):
            yield from _never_happens(system, reach, event)
    for formula in system.written:
        if re.fullmatch(r"gears\..*\.selectivity", formula.key):
            yield from _above_one(system, reach, formula)
        if re.fullmatch(r"gears\..*\.keep", formula.key) and formula.key not in (x.key for x in constant):
            yield from _tiny_limits(system, Reach(system, tail=1), formula)


def _constant_parts(system: System, reach: Reach, formula: Formula) -> Iterator[Finding]:
    for part in formula.parts:
        if reach.is_switch(part.tree):
            continue
        text, (low, high) = ast.unparse(part.syntax)[:120], reach.of(part.tree)
        if (
            part.law in _SMOOTH
            and (high < _FLAT or low > 1 - _FLAT)
            and _is_limit(reach, next(iter(part.arguments.values())))
        ):
            x = part.arguments["x"]
            if len(set(reach.of(x))) > 1 or high < _FLAT:
                cause = f"{text} is about {round(low)} for every fish, as {_span(_first_argument(part), reach.of(x))}"
                yield Finding("constant-condition", formula.key, cause, "check its numbers and their unit")
        elif reach.is_reversed(part.tree):
            cause = f"'{text}' is {'always' if low else 'never'} true, as the limits are the wrong way round"
            remedy = "swap them" if part.law else "swap them, or exchange 'and' and 'or'"
            yield Finding("constant-condition", formula.key, cause, remedy)
        elif part.law in ("", "slot", "knife_edge") and not isinstance(part.syntax, ast.BoolOp):
            yield from _constant_comparisons(system, reach, formula, part)


def _constant_comparisons(system: System, reach: Reach, formula: Formula, part: Part) -> Iterator[Finding]:
    if isinstance(part.syntax, ast.Compare):
        operands = [part.syntax.left, *part.syntax.comparators]
        subject = ast.unparse(operands[1]) if len(operands) > 2 else None
    else:
        subject = _first_argument(part)
    for node in walk(part.tree, stop=lambda x: x.op != "and"):
        if node.op not in ("lt", "le", "eq", "ne") or len(set(truth := reach.of(node))) > 1 or reach.is_switch(node):
            continue
        limit, varying = sorted(node.args, key=lambda x: not is_constant(x))
        levels = (
            system.traits[varying.value[1]].levels
            if varying.op == "trait" and varying.value[1] in system.traits
            else ()
        )
        if is_constant(limit) and not levels and not _is_limit(reach, limit):
            continue
        if reach.has_zero_setting(varying) and (len(set(reach.of(varying))) == 1 or not reads(varying, "trait")):
            continue  # as with no hatchery fish, or no warming
        if subject is None:
            assert isinstance(part.syntax, ast.Compare)
            swapped = isinstance(part.syntax.ops[0], ast.Gt | ast.GtE)
            subject = ast.unparse(operands[node.args.index(varying) ^ swapped])
        text, whole = ast.unparse(part.syntax)[:120], len(set(reach.of(part.tree))) == 1
        verdict = (
            f"'{text}' is {'always' if truth[0] else 'never'} true" if whole else f"one limit of '{text}' has no effect"
        )
        if levels:
            cause, remedy = f"no fish is ever given another {subject}", "give it at birth, to founders, or in an event"
            cause = cause if len(set(reach.of(varying))) == 1 else f"no fish is ever given that {subject}"
        else:
            low, high = reach.of(limit)
            cause = f"{_span(subject, reach.of(varying), varying)}, and is compared with {low:.4g}"
            cause += f" to {high:.4g}" * bool(high > low)
            remedy = "check the number and its unit" + ", and that time counts from 0" * bool(
                re.search(r"\btime\b", subject)
            )
        yield Finding("constant-condition", formula.key, f"{verdict}: {cause}", remedy)


def _tiny_limits(system: System, reach: Reach, formula: Formula) -> Iterator[Finding]:
    """A length limit in centimetres or inches may well lie above the length at birth in millimetres."""
    lengths = {trait(name): name for name in system.traits} | {x.tree: name for name, x in system.derived.items()}
    lengths = {
        x: name for x, name in lengths.items() if is_size(name) and not is_weight(name, system.units.get(name, ""))
    }
    for node in (x for x in walk(formula.tree) if x.op in ("lt", "le")):
        limit, length = sorted(node.args, key=lambda x: not is_constant(x))
        if length in lengths and is_constant(limit) and _is_limit(reach, limit):
            value, most = reach.of(limit)[1], reach.of(length)[1]
            if 12 * value < most < math.inf:
                cause = f"the limit of {value:.4g} is passed by all but the smallest fish, "
                cause += f"as {lengths[length]} reaches {most:.4g}"
                yield Finding("constant-condition", formula.key, cause, "check the number and its unit")


def _is_limit(reach: Reach, limit: Expr) -> bool:
    """0, 999 and a million are the usual ways to switch a limit off, and 0.001 or less guards against 0."""
    low, high = reach.of(limit)
    return low < high or (1e-3 < low < 1e6 and not re.fullmatch("999+", f"{low:g}"))


def _first_argument(part: Part) -> str:
    assert isinstance(part.syntax, ast.Call)
    return ast.unparse(part.syntax.args[0])


def _span(subject: str, extent: Extent, tree: Expr | None = None) -> str:
    low, high = extent
    if low == high:
        return f"{subject} is always {low:.4g}"
    if math.isinf(high):
        return f"{subject} is never below {low:.4g}"
    if math.isinf(low) or tree in (AGE, TIME):
        return f"{subject} is never above {high:.4g}"
    return f"{subject} stays between {low:.4g} and {high:.4g}"


def _never_happens(system: System, reach: Reach, event: Event) -> Iterator[Finding]:
    starts = [x.tree for x in system.written if x.key in (f"{event.key}.at", f"{event.key}.every")]
    if event.times == () and all(_is_limit(reach, x) or reach.of(x)[0] < 1 for x in starts):
        cause = f"the event never happens, as none of its times lies within the run, from 0 to {system.run.duration:g}"
        yield Finding("never-happens", event.key, cause, "check 'at', 'every' and 'until', which count from 0")
    gear = event.kind == "gear"
    needed = [
        event.rate,
        event.when,
        event.mate,
        None if gear else event.probability,
        event.origin.count if event.origin else None,
    ]
    for formula in filter(None, needed):
        # A factor of 0 that is a number or a parameter is a switch, and is meant.
        zeros = [x for x in factors(formula.tree) if reach.of(x) == (0, 0)]
        if reach.of(formula.tree) == (0, 0) and zeros and not any(_is_switched_off(reach, x) for x in zeros):
            what = "the gear can never catch a fish" if gear else "the event never happens"
            cause = f"{what}, as '{' '.join(formula.text.split())[:120]}' is 0 for all values that the run can reach"
            yield Finding("never-happens", formula.key, cause, "check its numbers, and that what it reads is ever set")


def _is_switched_off(reach: Reach, tree: Expr) -> bool:
    """Whether a parameter that is 0, or an off limit, accounts for a tree that is 0."""
    limits = (x for node in walk(tree) if node.op in ("lt", "le") for x in node.args if is_constant(x))
    off = any(not _is_limit(reach, x) and reach.of(x) != (0, 0) for x in limits)
    return is_constant(tree) or off or reach.has_zero_setting(tree)


def _above_one(system: System, reach: Reach, formula: Formula) -> Iterator[Finding]:
    """Ranges err on the wide side, so the value is worked out along the one size or age that it reads."""
    names = {name for _, name in reads(formula.tree, "trait")}
    levels = {name: len(x.levels) for name, x in system.traits.items() if x.levels and name in names}
    leaves = [trait(name) for name in names - levels.keys()]
    if len(leaves) > 1 or len(levels) > 2 or reach.of(formula.tree)[1] <= 1.001:
        return
    measures = [x.tree for name, x in system.derived.items() if system.units.get(name, "%") != "%"]
    if any(tree is formula.tree or set(factors(tree)) <= set(factors(formula.tree)) for tree in measures):
        return  # a quantity with a unit is not meant as a share
    known = {
        trait(name): np.arange(n, dtype=float).reshape(-1, *[1] * i) for i, (name, n) in enumerate(levels.items(), 1)
    }
    for leaf in leaves:
        low, high = (0, reach.oldest + system.run.duration) if leaf is AGE else reach.of(leaf)
        if (
            leaf is not AGE
            and low < high
            and not system.traits[leaf.value[1]].moves
            and not reads(formula.tree, "curve")
        ):
            return  # a relative catchability that differs between fish
        knots = np.concatenate([[0.0], *(system.curves[name].x for name in reads(formula.tree, "curve"))])
        ends = [x for x in (low, high) if math.isfinite(x)] or [0.0]
        known[leaf] = np.r_[np.linspace(ends[0], ends[-1], 200), knots[(low <= knots) & (knots <= high)]]
    try:
        most = float(np.fmax.reduce(np.ravel(system.evaluate(formula.tree, known))))
    except KeyError:
        return
    if most > (20 if levels else 1.001):  # one sex may well be caught more than the other
        cause = f"the selectivity reaches {most:.4g}, so such fish are caught at that many times effort * catchability"
        remedy = "give it as a share, not a percentage" if 20 < most <= 100 else "move the factor into catchability"
        yield Finding("selectivity-above-one", formula.key, cause, remedy)
