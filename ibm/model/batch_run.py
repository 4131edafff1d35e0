"""Work round two faults of ``mesa.batch_run``. Each remedy applies only within that call, found on the stack.

Applied always, they would change what programs see: ``steps`` would end one too high, and the column of seeds that
``batch_run`` adds would be named ``rng``.
"""

import inspect
from typing import Any

import mesa

_RELEASE = tuple(int(number) for number in mesa.__version__.split(".")[:2])


def _arguments_of(function: str) -> dict[str, Any]:
    """Those of this function of Mesa's batch runner, if the present call comes from it."""
    frame = inspect.currentframe()
    while frame and (frame.f_globals.get("__name__"), frame.f_code.co_name) != ("mesa.batchrunner", function):
        frame = frame.f_back
    return dict(frame.f_locals) if frame else {}


def report_the_last_step(model: Any) -> None:
    """Before 3.5 it reports row ``steps - 1``, and so takes a step too many; but not of a model that has stopped."""
    if _RELEASE >= (3, 5) or (most := _arguments_of("_model_run_func").get("max_steps")) is None:
        return
    step = model.step

    def step_and_count() -> None:
        step()
        model.steps += not model.running and model.steps <= most

    model.step = step_and_count


class SignatureThatKeepsSeeds:
    """From 3.4 it overwrites ``seed`` with its own ``rng``, by default None, if the model's signature has that name."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature | None:
        if "seed" not in _arguments_of("batch_run").get("parameters", ()):
            return None
        _, *known = inspect.signature(owner.__init__).parameters.values()
        takes_rng = any(x.name == "rng" or x.kind is x.VAR_KEYWORD for x in known)
        return inspect.Signature([x for x in known if x.name != "seed"]) if takes_rng else None
