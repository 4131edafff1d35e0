"""The event in progress, which its effects, births and accounts all read."""

from ibm.engine.growth.integrator import Integrator
from ibm.engine.state.context import Context
from ibm.native.primitives import Floats

RELEASED, KEPT, RELEASE_DEATH = range(3)


class CurrentEvent(Context):
    """``fish`` and ``other`` are as they were just before the event, if it reads them. ``fish[TIME]`` always holds."""

    integrator: Integrator

    fish: Floats
    other: Floats  # the partner or mate
    results: Floats  # the outputs of the event's effects
    brood: int
    importing: int  # the brood comes from outside, and is dealt out among the shards
    outcome: int
