"""Count as environmental the draws that a whole year class shares.

Replicates of one environment share the random numbers of their ``update`` events. So each such draw is moved into an
update that comes just before its arrival. The scenario describes the same process as before.
"""

import ast
from typing import Any

from ibm.formula.draws import DRAWS
from ibm.formula.syntax import read_syntax
from ibm.formula.tree import ONE, Expr
from ibm.spec.scenario import Scenario, system_of, with_sections

DEMOGRAPHIC = ("poisson", "binomial")  # each fish has a chance of its own
TIMING = ("at", "every", "until", "when")


def with_year_effects_in_updates(scenario: Scenario) -> Scenario:
    data, system = scenario.to_dict(), system_of(scenario)
    environment, events, text = data.get("environment", {}), dict[str, Any](), scenario.to_toml()
    prefix = next(name for length in range(1, len(text)) if (name := f"shared{'_' * length}draw") not in text)
    changes: dict[str, Any] = {}

    def moved(entry: dict[str, Any]) -> dict[str, str]:
        """Take the shared draws out of the entry's count."""
        draws = _SharedDraws(f"{prefix}{len(environment)}_")
        if isinstance(entry.get("count"), str):
            entry["count"] = ast.unparse(draws.visit(read_syntax(entry["count"])))
        return draws.found

    for founders in data.get("initial", []):
        if found := moved(founders):
            environment |= {name: {"start": draw} for name, draw in found.items()}
            changes["initial"] = data["initial"]
    for event in (x for x in system.events if x.kind != "gear"):
        entry = data["events"][event.name]
        found = moved(entry) if event.kind == "arrival" and not event.rate else {}
        if (
            event.kind == "arrival"
            and event.probability
            and entry.get("count") != 1
            and _is_chance(event.probability.tree)
        ):
            name = f"{prefix}{len(environment)}"
            found[name], entry["probability"] = f"bernoulli(p={entry['probability']})", name
        if found:
            environment |= {name: {"start": 0} for name in found}
            timing = {key: entry[key] for key in TIMING if key in entry}
            events[f"{prefix}_for_{event.name}"], changes["events"] = {"kind": "update", "set": found} | timing, events
        events[event.name] = entry
    return with_sections(scenario, changes | {"environment": environment}) if changes else scenario


def _is_chance(tree: Expr) -> bool:
    return tree is not ONE and tree.op not in ("lt", "le", "eq", "ne", "and", "or", "not")


class _SharedDraws(ast.NodeTransformer):
    """Puts a name in place of each draw that is not made fish by fish."""

    def __init__(self, prefix: str) -> None:
        self.prefix, self.found = prefix, dict[str, str]()

    def _named(self, draw: str) -> str:
        self.found[name := f"{self.prefix}{len(self.found)}"] = draw
        return name

    def visit_Call(self, node: ast.Call) -> ast.AST:
        law = node.func.id if isinstance(node.func, ast.Name) else ""
        if law not in DRAWS or law in DEMOGRAPHIC:
            return self.generic_visit(node)
        if law != "negative_binomial":
            return ast.Name(self._named(ast.unparse(node)))
        given = {x.arg: f"({ast.unparse(x.value)})" for x in node.keywords}  # a Poisson count with a gamma year effect
        effect = self._named(f"{given['mean']} * gamma(shape={given['size']}, rate={given['size']})")
        return read_syntax(f"poisson(mean={effect})")
