"""Find what other packages add through the entry-point group ``ibm.commands``.

An entry point names a package with ``COMMANDS``, its modules that each hold a command of the same name, and
``VERBS``, which maps each Python twin to the module that holds it, relative to that package's parent.
"""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module, metadata
from types import ModuleType


@cache
def _plugins() -> list[ModuleType]:
    return [entry.load() for entry in metadata.entry_points(group="ibm.commands")]


def plugin_verbs() -> dict[str, str]:
    return {
        verb: f"{plugin.__name__.rpartition('.')[0]}.{module}"
        for plugin in _plugins()
        for verb, module in plugin.VERBS.items()
    }


def plugin_commands() -> Iterator[Callable[..., None]]:
    for plugin in _plugins():
        for name in plugin.COMMANDS:
            yield getattr(import_module(f"{plugin.__name__}.{name}"), name)
