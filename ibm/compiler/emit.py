"""Write trees as numba source. Only numbers and positions reach the source, never a user's text."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from numba import types

from ibm.formula.tree import ONE, ZERO, Expr, walk
from ibm.native import primitives, ranges, sampling, tables
from ibm.native.cache import compiled, load_module
from ibm.native.primitives import FLOATS

from .rewrite import cheapen

# Each generated function is (which routine, a fish, a second fish, a parent or table row, outputs, world) -> value.
SIGNATURE = types.float64(types.int64, FLOATS, FLOATS, FLOATS, FLOATS, FLOATS)
FUNCTIONS = ("flow", "value", "bounds", "fill")

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "mod": "%"}
_MATH = {"abs": "fabs", **{name: name for name in ("log", "log1p", "log10", "sqrt", "sin", "cos", "erf")}}
_HEADER = "import math\nfrom math import inf, nan\nfrom ibm.compiler.emit import runtime\n"


def runtime(name: str) -> Any:
    """A function that generated code calls."""
    if name.startswith("op_"):
        return getattr(primitives, name)
    function = next(getattr(module, name) for module in (primitives, ranges, sampling, tables) if hasattr(module, name))
    arguments = function.__code__.co_varnames[: function.__code__.co_argcount]
    return compiled(function, tuple(FLOATS if argument == "world" else types.float64 for argument in arguments))


@dataclass(frozen=True)
class Routine:
    outputs: Mapping[int, Expr] = field(default_factory=dict)  # stored only after all are computed
    value: Expr = ZERO


class Emitter:
    """Collects routines. What reads only parameters is computed once, by ``constants()``, and kept in the world."""

    def __init__(self, first_constant: int, curves: Collection[str]) -> None:
        self.first_constant, self.curves = first_constant, list(curves)
        self.hoisted: dict[Expr, int] = {}
        self.bodies: dict[str, dict[int, list[str]]] = {name: {} for name in FUNCTIONS}
        self.called: set[str] = set()

    def add(
        self,
        function: str,
        routine: Routine,
        locate: Callable[[Expr], str],
        which: int | None = None,
        hoist: bool = True,
    ) -> int:
        """Add a routine, and return the number that selects it. ``locate`` gives the source that reads a leaf."""
        bodies, body = self.bodies[function], self._body(routine, locate, hoist)
        if which is None:
            which = next((number for number, known in bodies.items() if known == body), max(bodies, default=-1) + 1)
        bodies[which] = body
        return which

    def constants(self, locate: Callable[[Expr], str]) -> int:
        """The routine that fills in the constants. Add it last."""
        return self.add("fill", Routine({slot: tree for tree, slot in self.hoisted.items()}), locate, hoist=False)

    def _body(self, routine: Routine, locate: Callable[[Expr], str], hoist: bool) -> list[str]:
        roots = [cheapen(tree) for tree in (*routine.outputs.values(), routine.value)]
        constant: set[Expr] = set()
        for node in walk(*roots) if hoist else ():
            pure = node.args and node.op not in ("draw", "sum") and constant.issuperset(node.args)
            if pure or node.op in ("const", "parameter"):
                constant.add(node)
        lines: list[str] = []
        text: dict[Expr, str] = {}
        for node in walk(*roots, stop=lambda x: x in constant or x.op == "sum"):
            if node.op == "const":
                text[node] = f"({node.value!r})"
                continue
            if node in constant and node.args:
                source = f"world[{self.hoisted.setdefault(node, self.first_constant + len(self.hoisted))}]"
            elif node.args and node.op != "sum":
                source = self._operation(node, [text[arg] for arg in node.args])
            else:
                source = locate(node)
            text[node] = f"v@{len(lines)}"
            lines.append(f"{text[node]} = {source}")
        lines += [f"out[{slot}] = {text[root]}" for slot, root in zip(routine.outputs, roots, strict=False)]
        return [*lines, f"return {text[roots[-1]]}"]

    def _operation(self, node: Expr, args: list[str]) -> str:
        if node.op == "mod" and node.args[1] is ONE:  # the season of the year, without the slow fmod
            self.called.add("op_floor")
            return f"{args[0]} - op_floor({args[0]})"
        if node.op in _INFIX:
            return f" {_INFIX[node.op]} ".join(args)
        if node.op in _MATH:
            return f"math.{_MATH[node.op]}({args[0]})"
        if node.op in ("neg", "item"):
            return f"-{args[0]}" if node.op == "neg" else f"{args[0]}[{node.value}]"
        if node.op == "draw":
            name, args = f"draw_{node.value[0]}", ["world", *args]
        elif node.op.startswith("curve"):
            name = "curve_value" if node.op == "curve" else node.op
            args = ["world", f"{self.curves.index(node.value)}.0", *args]
        elif node.op in ("clock_run", "clock_wait"):
            name, args = node.op, ["world", *args]
        else:
            name = f"op_{node.op}" if hasattr(primitives, f"op_{node.op}") else node.op
        self.called.add(name)
        return f"{name}({', '.join(args)})"

    def source(self) -> str:
        parts = [_HEADER, *(f"{name} = runtime({name!r})" for name in sorted(self.called))]
        for function, bodies in self.bodies.items():
            parts.append(f"\n\ndef {function}(which, fish, other, parent, out, world):")
            for which, body in bodies.items():
                parts.append(f"    if which == {which}:")
                parts += [f"        {line.replace('@', f'{which}_')}" for line in body]
            parts.append("    return 0.0")
        return "\n".join(parts) + "\n"


def addresses(source: str) -> dict[str, int]:
    """Compile generated source, or find it in the cache."""
    return {name: callback.address for name, callback in load_module(source, FUNCTIONS, SIGNATURE).items()}
