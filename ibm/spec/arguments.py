"""Check a whole number that a caller gives, and choose a seed when none is given."""

import numbers
import secrets
from typing import Any

from ibm.errors import InputError


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high or value % 1:  # type: ignore[operator]
        raise InputError(f"{name}: expected a whole number from {low:,} to {high:,}, not {value!r:.40}")
    return int(value)  # type: ignore[call-overload]


def fresh_seed() -> int:
    return secrets.randbits(48)  # R and JavaScript read JSON numbers as doubles, which hold this many bits
