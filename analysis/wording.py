"""Numbers and text as a reader sees them. Importing this must stay cheap, for ``ibm --help``."""

import html
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

MOST_ROWS = 20  # of a summary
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


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


class Summary(NamedTuple):
    """A result in short, for a terminal or a notebook: a sentence, a table whose first columns are text, and notes."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int
    notes: Sequence[str]

    def _shown(self) -> tuple[list[Sequence[str]], list[str]]:
        more = [f"{len(self.rows) - MOST_ROWS:,} more rows are not shown."] * (len(self.rows) > MOST_ROWS)
        return [self.header, *self.rows[:MOST_ROWS]] if self.rows else [], [*more, *self.notes]

    def text(self) -> str:
        table, notes = self._shown()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        cells = (
            [x.ljust(widths[k]) if k < self.left else x.rjust(widths[k]) for k, x in enumerate(row)] for row in table
        )
        return printable("\n".join([self.title, *("  ".join(row).rstrip() for row in cells), *notes]))

    def html(self) -> str:
        def element(tag: str, text: str, style: str = "") -> str:
            return f"<{tag}{style}>{html.escape(printable(text))}</{tag}>"

        table, notes = self._shown()
        left = ' style="text-align: left"'
        rows = (
            "".join(element("td" if i else "th", x, left * (k < self.left)) for k, x in enumerate(row))
            for i, row in enumerate(table)
        )
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        parts = [element("p", self.title), body and f"<table>{body}</table>", *(element("p", x) for x in notes)]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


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
