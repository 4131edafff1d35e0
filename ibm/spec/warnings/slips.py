"""Slips in writing a formula: a law with the wrong arguments, a date, a name that nothing reads."""

import ast
import graphlib
import re
from collections.abc import Iterator

from ibm.formula.parser import Part
from ibm.formula.syntax import FormulaError, read_syntax
from ibm.formula.tree import TIME, Expr, factors, is_constant, reads, traits_read, walk

from ..system import Formula, System
from ..units import is_size
from .finding import Finding

GROWTH_RATES = ("von_bertalanffy", "von_bertalanffy_weight", "gompertz", "logistic_growth")
_SIZES_AT_AGE = ("length_at_age", "weight_at_age")
_DATE = re.compile(r"(19|20)\d\d([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(19|20)\d\d|(19|20)\d\d-(0\d|1[012])")
_SHORT_DATE = re.compile(r"[123]?\d([-/])[123]?\d\1\d\d")


def dates(system: System) -> Iterator[Finding]:
    for formula in system.written:
        text, calendar = formula.text.strip(), formula.key.endswith((".at", ".until"))
        if formula.tree.op == "const" and (_DATE.fullmatch(text) or (calendar and _SHORT_DATE.fullmatch(text))):
            cause = f"'{text}' is read as arithmetic, which gives {formula.tree.value:.6g}, and not as a date"
            yield Finding("date-as-formula", formula.key, cause, "give the time since the start of the run")


def law_arguments(system: System) -> Iterator[Finding]:
    for formula in system.written:
        for part in (x for x in formula.parts if x.law):
            for cause, remedy in _misuses(system, formula, part):
                yield Finding("law-arguments", formula.key, cause, remedy)


def _misuses(system: System, formula: Formula, part: Part) -> Iterator[tuple[str, str]]:
    assert isinstance(part.syntax, ast.Call)
    law, x, first = part.law, part.arguments["x"], ast.unparse(part.syntax.args[0])[:80]
    read, timed = traits_read(x), "age" in traits_read(x) or TIME in walk(x)
    section, name, role = [*formula.key.split("."), "", ""][:3]
    in_drift = section == "traits" and role == "drift"
    if law in GROWTH_RATES:
        if read <= {"age"} and (timed or (in_drift and is_constant(x))):
            own = (
                f"write {law}({name}, ...)"
                if in_drift
                else "for the size at an age, use length_at_age or weight_at_age"
            )
            yield f"{law}() is the rate of growth at a size, but its first argument is '{first}'", own
        elif section == "traits" and role == "formula" and is_size(name) and part.tree is formula.tree:
            yield f"{law}() is a rate of growth, but it is taken as the {name} itself", "give it as the drift"
    if law in _SIZES_AT_AGE:
        if in_drift and part.tree is formula.tree:
            remedy = "give it as the trait's formula, or use von_bertalanffy in the drift"
            yield f"{law}() is a size, but it is taken as a rate of growth", remedy
        elif read and not timed and all(map(is_size, read)):
            yield f"{law}() takes an age, but its first argument is '{first}'", f"write {law}(age, ...)"
    if law in (*GROWTH_RATES, *_SIZES_AT_AGE) and read:  # plankton may well grow at 40 a year, up to 1
        (limit, size), (rate, speed) = ((key, _value(system, tree)) for key, tree in list(part.arguments.items())[:2])
        if size and speed and speed > max(10 * size, 20) and size > 0:
            yield f"{law}() has {limit} = {size:g} and {rate} = {speed:g}, which look swapped", "swap them"
    if law == "beverton_holt" and role == "count" and not read:
        remedy = "write the curve out, as a * stock / (1 + stock / b)"
        yield "beverton_holt() is a hazard by age, and not the stock-recruitment curve", remedy
    if law in ("logistic", "trawl", "gillnet") and is_constant(x):
        for key in (key for key, tree in part.arguments.items() if any(map(is_size, traits_read(tree)))):
            yield f"{law}() has the size as '{key}', and '{first}' as its first argument", "swap them"
    gears = (factors(x.tree) for x in system.written if re.fullmatch(r"gears\..*\.selectivity", x.key))
    if law == "logistic" and (product := next((x for x in gears if set(factors(part.tree)) <= set(x)), None)):
        half, most = (_value(system, part.arguments[key]) for key in ("l50", "l95"))
        dome = any(other not in factors(part.tree) and traits_read(other) & read for other in product)
        if half is not None and most is not None and most < half and not dome:
            cause = f"l95 = {most:g} is below l50 = {half:g}, so the gear takes small fish and misses large ones"
            yield cause, "swap them, or give l95 as a size and not as a distance from l50"


def _value(system: System, tree: Expr) -> float | None:
    fixed = is_constant(tree) and reads(tree, "parameter") <= system.values.keys()
    return float(system.evaluate(tree)) if fixed else None


def unread(system: System) -> list[str]:
    """The keys of the parameters and curves that nothing reads, but for one another."""
    keys = {name: f"parameters.{name}" for name in system.parameters}
    keys |= {name: f"curves.{name}" for name in system.curves if "." not in name}
    needs: dict[str, set[str]] = {key: set() for key in ("", *keys.values())}
    for formula in system.written:
        names = keys.keys() & re.findall(r"\w+", formula.text)
        names |= reads(formula.tree, "parameter")
        needs[formula.key if formula.key in needs else ""] |= {keys[name] for name in names & _names(formula)}
    used = {""}
    for key in reversed([*graphlib.TopologicalSorter(needs).static_order()]):
        used |= needs[key] if key in used else set()
    return [key for key in keys.values() if key not in used]


def _names(formula: Formula) -> set[str]:
    """Also those that were folded away, as in ``0 * k``. A keyword, such as that of ``k=0.2``, is not one."""
    try:
        return {node.id for node in ast.walk(read_syntax(formula.text)) if isinstance(node, ast.Name)}
    except FormulaError:  # the name of a level
        return set()


def unused(system: System) -> Iterator[Finding]:
    for key in unread(system):
        kind = "parameter" if key.startswith("parameters") else "curve"
        cause = f"nothing in the run reads this {kind}, so changing it changes nothing"
        yield Finding("unused", key, cause, "use its name where its value is meant, or remove it")


def varied_but_unused(first: System, other: System) -> Iterator[Finding]:
    """Of two points of a sweep or study."""
    varied = [
        x
        for x, formula in other.parameters.items()
        if x in first.parameters and formula.text != first.parameters[x].text
    ]
    idle = unread(other) if varied else []
    for key in (f"parameters.{name}" for name in varied):
        if key in idle:
            cause = "this parameter is varied, but nothing in the run reads it, so finding no effect says nothing"
            yield Finding("varied-but-unused", key, cause, "use its name where its value is meant")
