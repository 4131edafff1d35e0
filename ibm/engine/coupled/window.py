"""The stretch of time for which the coupled loop's classes and bounds hold, and what has gone stale within it."""

from ibm.engine.state.context import Context


class Window(Context):
    """While ``stale`` is 0, each fish stays within its class's box, and each rate within its bounds, up to ``end``."""

    start: float
    end: float
    number: int
    stale: int
    grouped: int  # the fish have been put into classes since the last restart
    lasting: int  # the boxes may serve more than one window
    unbounded: int  # the boxes must be fitted afresh
    unpaired: int  # the bounds hold only while there is no pair
    effort: float  # spent on bounds in this window, in rejections
