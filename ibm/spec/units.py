"""Units: that of a total, those that names and headers speak of, and conversions."""

import re
from collections.abc import Mapping

import numpy as np

from ibm.formula.tree import ABUNDANCE, Expr, truth

from .system import FloatArray

DAYS_IN = {"year": 365.25, "month": 365.25 / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24}

_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4, "inch": 25.4, "inches": 25.4}
_WEIGHTS = {"mg": 1e-3, "g": 1.0, "grams": 1.0, "kg": 1e3, "oz": 28.349523125, "lb": 453.59237, "lbs": 453.59237}
_TIMES = DAYS_IN | {f"{unit}s": days for unit, days in DAYS_IN.items()} | {"yr": 365.25, "yrs": 365.25, "doy": 1.0}
_SIZE = re.compile(
    r"((body|total|fork|standard|wet|dry)_)?(length|len|l|weight|wt|mass|size|tl|fl|sl)(_(mm|cm|in|k?g))?"
)


def unit_of(tree: Expr, known: Mapping[Expr, str]) -> str:
    """That of a total, where it follows plainly from the units of the traits."""
    if tree in known:
        return known[tree]
    if tree.op == "div" and tree.args[0].op == "sum" and unit_of(tree.args[1], known) == "fish":
        unit = unit_of(tree.args[0], known)
        return "" if unit == "fish" else unit  # a mean
    if tree.op == "sum":
        term = tree.args[0]
        if truth(term) is term:
            return known[ABUNDANCE]
        measured = [part for part in term.args if truth(part) is not part] if term.op == "mul" else []
        return known.get(term) or (known.get(measured[0], "") if len(measured) == 1 else "")
    return ""


def time_unit(word: str) -> str:
    """As ``DAYS_IN`` spells it."""
    return word.lower().removesuffix("s")


def unit_in(header: str, unit: str) -> tuple[str, float] | None:
    """The one unit of the same kind as ``unit`` that a header names, and the factor that converts it to ``unit``."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
    words = [word for i, word in enumerate(words) if word not in ("in", "m", "g") or 0 < i == len(words) - 1]
    for sizes in (_LENGTHS, _WEIGHTS, _TIMES):
        named = {sizes[word]: word for word in words if word in sizes}
        if unit.lower() in sizes and len(named) == 1:
            ((size, word),) = named.items()
            return word, size / sizes[unit.lower()]
    return None


def is_size(name: str, unit: str = "") -> bool:
    """Whether a trait is called as a length or a weight is, or has such a unit."""
    return bool(_SIZE.fullmatch(name.lower())) or unit.lower() in (*_LENGTHS, *_WEIGHTS)


def is_weight(name: str, unit: str) -> bool:
    return unit.lower() in _WEIGHTS or bool(re.search("weight|mass|^wt?$", name.lower()))


def converted(cells: FloatArray, times: float, plus: float) -> FloatArray:
    """``cells * times + plus`` as it is meant: 12 inches are 304.8 mm, and not the last bit less."""
    with np.errstate(all="ignore"):
        values = cells * times + plus
        size = np.maximum(np.abs(cells * times), abs(plus))
        shift = 10.0 ** np.clip(11 - np.floor(np.log10(size)), 0, 22)
        short = np.rint(values * shift) / shift
        return np.where((np.abs(short - values) <= 1e-15 * size) & ((times, plus) != (1, 0)), short, values)
