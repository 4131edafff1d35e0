"""The errors by which the solver gives up."""


class Unsolvable(Exception):
    """Raised inside the solver, with the reason; ``predict`` adds the scenario's name and raises ``OutOfReach``."""


class TooLarge(Unsolvable):
    """This resolution needs more memory or time than is allowed."""
