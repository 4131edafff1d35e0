"""Living fish as Mesa agents."""

from typing import Any

import mesa


class FishAgent(mesa.Agent):
    """A view of one living fish: ``unique_id``, ``parent``, ``age``, and each trait as an attribute and in ``traits``.

    The engine moves the fish, so an agent cannot be changed, and has no ``step`` of its own.
    """

    def __init__(self, model: Any, fish_id: int) -> None:
        super().__init__(model)
        self.unique_id = fish_id
        self.traits: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["traits"][name]
        except KeyError:
            raise AttributeError(f"a fish has no trait '{name}'") from None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("traits", ()):
            raise AttributeError(f"'{name}' is only a view of the fish; traits change by the scenario's events")
        super().__setattr__(name, value)

    def remove(self) -> None:
        """Take the fish out of the population."""
        self.model.remove_fish([self.unique_id])
