"""Exact, individual-based stochastic simulation of fish populations.

Each name is imported on first use, so ``import ibm`` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ibm import clone as _clone

_clone.join_siblings(__path__)

# For editors and type checkers only. The simulator runs without the analysis, whose verbs come through ibm.plugins.
if TYPE_CHECKING:
    from ibm.analysis.checks import validate as validate
    from ibm.analysis.explore import explore as explore
    from ibm.analysis.export.files import export as export
    from ibm.analysis.predicting import predict as predict
    from ibm.analysis.reporting import report as report
    from ibm.analysis.studies.convergence import converge as converge
    from ibm.analysis.studies.sensitivity import sensitivity as sensitivity
    from ibm.analysis.studies.viability import viability as viability
    from ibm.errors import IbmError as IbmError
    from ibm.errors import InputError as InputError
    from ibm.errors import RunError as RunError
    from ibm.errors import ScenarioWarning as ScenarioWarning
    from ibm.experiment.catalogue import list_scenarios as list_scenarios
    from ibm.experiment.catalogue import new as new
    from ibm.experiment.explanation import check as check
    from ibm.experiment.running import run as run
    from ibm.experiment.sweeping import sweep as sweep
    from ibm.model.fish_model import FishModel as FishModel
    from ibm.spec.scenario import Scenario as Scenario
    from ibm.store.results import Run as Run
    from ibm.store.results import load as load

_HOMES = {
    "FishModel": "ibm.model.fish_model",
    "IbmError": "ibm.errors",
    "InputError": "ibm.errors",
    "Run": "ibm.store.results",
    "RunError": "ibm.errors",
    "Scenario": "ibm.spec.scenario",
    "ScenarioWarning": "ibm.errors",
    "check": "ibm.experiment.explanation",
    "list_scenarios": "ibm.experiment.catalogue",
    "load": "ibm.store.results",
    "new": "ibm.experiment.catalogue",
    "run": "ibm.experiment.running",
    "sweep": "ibm.experiment.sweeping",
}


def _homes() -> dict[str, str]:
    return import_module("ibm.plugins").plugin_verbs() | _HOMES


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return sorted(_homes())
    if name == "__version__":
        value = import_module("importlib.metadata").version("fish-ibm")
    elif not name.startswith("_") and (home := _HOMES.get(name) or _homes().get(name)):
        if name == "FishModel":
            import_module("ibm.experiment.jobs").simulator()
        value = getattr(import_module(home), name)
    else:
        raise AttributeError(f"module 'ibm' has no attribute '{name}'")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*_homes(), "__version__"])
