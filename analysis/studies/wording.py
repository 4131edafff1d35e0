"""Estimates and their intervals, as the findings state them."""

import math
from typing import Any


def rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def stated(row: Any, name: str, form: Any = rounded) -> str:
    """The entry ``name`` of a row, with ``name_low`` and ``name_high`` in brackets."""
    estimate, low, high = (row[name + end] for end in ("", "_low", "_high"))
    limits = f"at least {form(low)}" if math.isnan(high) else f"{form(low)} to {form(high)}"
    return f"{'unknown' if math.isnan(estimate) else form(estimate)} (95% interval: {limits})"


def fall(threshold: int) -> str:
    return f"falling to {threshold:,} fish or fewer" if threshold else "extinction"
