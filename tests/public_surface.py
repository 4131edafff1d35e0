"""List the public names, arguments and flags, one to a line, and find which lines of an earlier list no longer hold.

At a release, save the list as a new file in tests/interface: ``python tests/public_surface.py > FILE``.
"""

import ast
import importlib
import inspect
import re
import textwrap

import typer.main

import ibm
from ibm.cli.application import application

MODULES = ["aggregate", "checks", "continuum", "fishery", "report", "studies", "theory"]
PROTOCOLS = {"__bool__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


class Text(str):
    __repr__ = str.__str__


def signature(function):
    """Without annotations, and with ``...`` for a default that has no literal."""

    def bare(parameter):
        default = parameter.default
        if default is not parameter.empty:
            default = Text("..." if "<" in repr(default) else repr(default))
        return parameter.replace(annotation=parameter.empty, default=default)

    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with the built-in constructor
        return "(*args)"
    return str(inspect.Signature([bare(x) for x in parameters if x.name != "self" and not x.name.startswith("_")]))


def own_members(kind):
    """What the package's own classes define, declare or assign to ``self``."""
    names = set()
    for base in (base for base in kind.__mro__ if base.__module__.startswith("ibm.")):
        names |= {*vars(base), *inspect.get_annotations(base)}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                names.add(node.attr)
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def python_lines(module):
    for name in sorted(module.__all__):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path + (signature(value) if callable(value) else "")
        if inspect.isclass(value):
            public = {*module.__all__, "Model", "RuntimeError", "ValueError", *ibm.__all__}
            yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:] if base.__name__ in public)
            for member in own_members(value):
                found = getattr(value, member, None)
                is_method = inspect.isfunction(found) or inspect.ismethod(found)
                yield f"{path}.{member}" + (signature(found) if is_method else "")


def command_lines(command, path):
    yield path + "".join(f" !{parameter.opts[0]}" for parameter in command.params if parameter.required)
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            words = [f"<argument-{arguments.index(parameter) + 1}>"]
        else:
            words = [
                word + ("" if parameter.is_flag else " VALUE") for word in parameter.opts + parameter.secondary_opts
            ]
        repeated = "..." if parameter.multiple or parameter.nargs == -1 else ""
        default = "" if parameter.default is None or parameter.default is False else f" = {parameter.default}"
        yield from (f"{path} {word}{repeated}{default}" for word in words)
    yield from (f"{path} {word}" for word in command.context_settings.get("help_option_names", ()))
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_lines(inner, f"{path} {name}")


def surface():
    modules = [ibm, *(importlib.import_module(f"ibm.analysis.{name}") for name in MODULES)]
    lines = [line for module in modules for line in python_lines(module)]
    return [*lines, *command_lines(typer.main.get_command(application()), "$ ibm")]


def allowed_calls(parameters):
    """The ways of passing each argument, each default, and the arguments that must be given."""
    arguments = ast.parse(f"def f({parameters}: pass").body[0].args
    positional = arguments.posonlyargs + arguments.args
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    named = {x.arg: default for x, default in zip(positional + arguments.kwonlyargs, defaults, strict=True)}
    ways = {("position", i, x.arg) for i, x in enumerate(positional)}
    ways |= {("keyword", x.arg) for x in arguments.args + arguments.kwonlyargs}
    ways |= {("default", name, ast.unparse(default)) for name, default in named.items() if default}
    ways |= {stars for stars, x in (("*", arguments.vararg), ("**", arguments.kwarg)) if x}
    return ways, {name for name, default in named.items() if not default}


def promises(lines):
    """For each name, what a caller may do and what a caller must give. A command's ``!NAME`` is required."""
    found = {}
    for line in lines:
        if line.startswith("$"):
            name, *required = line.split(" !")
            found[name] = line, set(), set(required)
        elif call := re.fullmatch(r"([\w.]+)\((.*)", line):
            found[f"{call[1]}()"] = line, *allowed_calls(call[2])
        else:
            found[line] = line, set(), set()
    return found


def lost(before, now):
    current = promises(now)
    return [
        line
        for name, (line, ways, required) in promises(before).items()
        if name not in current or not (ways <= current[name][1] and current[name][2] <= required)
    ]


if __name__ == "__main__":
    print("\n".join(surface()))
