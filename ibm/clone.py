"""Import from a clone, where ``analysis/`` and ``scenarios/`` lie beside ``ibm/``. An install puts them inside it.

Python started in a clone's root imports the clone's ``ibm``, whatever is installed, so the rest must come from there.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

# Resolved, because an editable install may reach this file through a link.
FOLDER = os.path.dirname(os.path.realpath(__file__))


class _SiblingFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in ("ibm.analysis", "ibm.scenarios"):
            return PathFinder.find_spec(name, [os.path.dirname(FOLDER)])
        return None


def join_siblings(package_path: list[str]) -> None:
    """If the package is a clone's, take all its modules from that clone."""
    if not os.path.isdir(os.path.join(FOLDER, "analysis")):
        package_path[:] = [FOLDER]
        sys.meta_path.insert(0, _SiblingFinder())
