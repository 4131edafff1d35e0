"""What a rule finds."""

from typing import NamedTuple


class Finding(NamedTuple):
    name: str  # one of schema.WARNINGS, by which a scenario accepts it
    key: str  # where it stands in the file
    cause: str
    remedy: str
    certain: bool = False  # the input was misread beyond doubt, so it is refused, unless it is the record of a run
