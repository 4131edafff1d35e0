"""Numbers and text as a reader sees them. Importing this must stay cheap, for ``ibm --help``."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Text without the characters that XML forbids."""
    return _UNPRINTABLE.sub("\ufffd", str(text))


def number(value: Any, digits: int = 4) -> str:
    """A number for a reader: a few significant digits, thousands apart, and a dash for no value."""
    if value is None or math.isnan(value):
        return "\u2013"
    if 10**digits <= abs(value) + 0.5 < 1e12 or isinstance(value, Integral):
        text = f"{value:,.0f}"
    else:
        text = f"{value + 0.0:,.{digits}g}"
    return text.replace("-", "\u2212").replace("inf", "\u221e")


def percent(share: float, form: str | Callable[[float], str] | None = None) -> str:
    """``form`` writes the number, as a format or a function. By default 3 digits, or 4 where 3 would round to 100."""
    form = form or (".4g" if 0.9995 <= share < 1 else ".3g")
    return f"{form(100 * share) if callable(form) else format(100 * share, form)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def flattened(info: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested entries as rows. Values are written in full: a seed that is rounded repeats nothing."""
    for key, value in info.items():
        name = f"{prefix}{key}" if prefix else str(key).replace("_", " ")
        if isinstance(value, Mapping) and any(isinstance(x, Mapping) for x in value.values()):
            yield from flattened(value, f"{name}: ")
        else:
            yield name, _in_full(value) or "none"


def _in_full(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key} = {_in_full(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_in_full, value[:40])) + (f", and {len(value) - 40:,} more" if len(value) > 40 else "")
    return "" if value is None else ("no", "yes")[value] if isinstance(value, bool) else str(value)


def interval(low: float, high: float) -> str:
    return number(None) if math.isnan(low) else f"{number(low)} to {number(high)}"
