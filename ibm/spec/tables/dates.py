"""Turn the cells of a column into dates, settling the order of day and month from evidence or not at all."""

import calendar
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from .grid import Cell, Grid, TableError, label, quoted, text_of

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (  # English, German, French and Spanish
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_FILLER = re.compile(r"st|nd|rd|th|of|at|de|er|[年月日]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_CLOCK = re.compile(
    r"(?<![0-9])t?([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))? ?(?:([ap])\.?m\.?)? ?(?:z|utc)?$"
)
_PARTS = re.compile(r"[0-9]+|[^\W0-9_]+|[^ ,./-]")
_YEAR = re.compile(r"[12][0-9]{3}(\.[0-9]*)?")
_SEASON = re.compile(r"([12][0-9]{3}) ?[-/] ?([0-9]{2})")
_YEAR_AND_MONTH = re.compile(r"[12][0-9]{3}\.(0[1-9]|1[012]?)")
_MONTH_AND_DAY = re.compile(r"[0-9]{4}-([0-9]{2})-([0-9]{2})")
_DAY = timedelta(days=1)


def is_date(cell: Cell) -> bool:
    """A bare year does not count, as it is a number too."""
    return not _YEAR.fullmatch(text_of(cell)) and bool(_readings(cell, date(2000, 1, 1)))


def read_dates(
    grid: Grid, name: str, first_row: Mapping[Cell, int], since: date, order: str | None, others: Iterable[Cell]
) -> dict[Cell, float]:
    """The days from ``since`` to each distinct cell. ``others`` were filtered out, and may still show the order."""
    _check_no_lookalikes(name, first_row)
    options = {cell: _readings(cell, since) for cell in first_row}
    possible, proof = [order] if order else list(ORDERS), None
    for cell, found in options.items():
        if not found:
            raise TableError(f"{quoted(cell)} {_why_not(cell)}", first_row[cell], name)
        if not (left := [x for x in possible if x in found]):
            given = f'date_order = "{order}"' if proof is None else f"{quoted(proof)} in row {first_row[proof]}"
            raise TableError(
                f"{quoted(cell)} has its day and month in another order than {given}", first_row[cell], name
            )
        if left != possible:
            possible, proof = left, cell

    def doubtful() -> Cell | None:
        return next((cell for cell, found in options.items() if len({found[x] for x in possible}) > 1), None)

    if (example := doubtful()) is not None:
        for found in (_readings(cell, since) for cell in others):
            possible = [x for x in possible if x in found] or possible
        # A year of two digits seldom comes first, so that reading counts only if it is the nearest to the start.
        farthest = {x: max(abs(found[x]) for found in options.values()) for x in possible}
        possible = [x for x in possible if x != "ymd" or min(farthest, key=farthest.__getitem__) == x]
    if (cell := doubtful()) is not None:  # type: ignore[assignment]
        either = " or ".join(dict.fromkeys(_shown(since, options[cell][x]) for x in possible))
        keys = " or ".join(f'date_order = "{x}"' for x in possible)
        raise TableError(f"{quoted(cell)} could mean {either}; set {keys}", first_row[cell], name)
    _check_not_half_converted(name, first_row, options)
    if (example := proof if example is None else example) is not None and not order:
        read = _shown(since, options[example][possible[0]])
        grid.notes.append(f"in column {quoted(name)}, read {quoted(example)} as {read}")
    days = {cell: found[possible[0]] for cell, found in options.items()}
    if _span(days) > 50 * 365:  # years of two digits may have been put into the wrong century
        shifted = ({cell: _readings(cell, since, x).get(possible[0], days[cell]) for cell in days} for x in (40, -40))
        days = min(days, *shifted, key=_span)
    return days


def _span(days: Mapping[Cell, float]) -> float:
    return max(days.values()) - min(days.values())


def _check_no_lookalikes(name: str, first_row: Mapping[Cell, int]) -> None:
    """Columns in which every cell is a date, but probably not the one that is meant."""
    texts = [text_of(cell) for cell in first_row]
    if all((x := _SEASON.fullmatch(text)) and (int(x[1]) + 1) % 100 == int(x[2]) for text in texts):
        cause = "could be a season or a month; give the day on which it starts"
    elif all(_YEAR_AND_MONTH.fullmatch(text) for text in texts):
        cause = "could be a decimal year or a month; write a month as 2021-05, or shift years with 'plus'"
    else:
        return
    cell, row = next(iter(first_row.items()))
    raise TableError(f"{quoted(cell)} {cause}", row, name)


def _check_not_half_converted(
    name: str, first_row: Mapping[Cell, int], options: Mapping[Cell, Mapping[str, float]]
) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
    left = [cell for cell, found in options.items() if ("dmy" in found) != ("mdy" in found)]
    rest = [_MONTH_AND_DAY.match(text_of(cell)) for cell in options.keys() - set(left)]
    if left and all(x and int(x[2]) <= 12 for x in rest) and any(x and x[1] != x[2] for x in rest):
        cause = f"{quoted(left[0])} is text, while all dates up to the 12th were converted, so a spreadsheet may have "
        raise TableError(f"{cause}swapped their day and month; write them all in one way", first_row[left[0]], name)


def _shown(since: date, days: float) -> str:
    return (since + days * _DAY).isoformat()


def _why_not(cell: Cell) -> str:
    if re.fullmatch(r"[0-9]{5}(\.[0-9]*)?", text_of(cell)):
        return "is not a date; if it is a spreadsheet's number for one, format the column as dates and save it again"
    return "is not a date such as 2021-05-14, 14/05/2021 or May 14, 2021"


def _readings(cell: Cell, since: date, later: int = 0) -> dict[str, float]:
    """The days since a date, under each order that makes the cell a date.

    A year of two digits is the nearest to the one that is so many years ``later``.
    """
    text, start = text_of(cell), datetime.combine(since, time())
    if len(text) > 60:
        return {}
    if _YEAR.fullmatch(text):
        year, part = int(text[:4]), float(text) % 1
        return dict.fromkeys(ORDERS, (date(year, 1, 1) - since).days + part * (365 + calendar.isleap(year)))
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return dict.fromkeys(ORDERS, (moment - start.replace(tzinfo=moment.tzinfo and UTC)) / _DAY)
    text, clock = label(text), 0.0
    if found := _CLOCK.search(text):
        hour, minute, second = int(found[1]), int(found[2]), float(found[3] or 0)
        if hour > (12 if found[4] else 24) or minute > 59 or second > 60:
            return {}
        hour = hour % 12 + 12 * (found[4] == "p") if found[4] else hour
        text, clock = text[: found.start()], (3600 * hour + 60 * minute + second) / 86400
    days, near = {}, since.year + later
    for order, (y, m, d) in _arrangements(text).items():
        with suppress(ValueError):
            year = int(y) if len(y) == 4 else near + (int(y) - near + 50) % 100 - 50
            if len(y) in (2, 4) and len(m) <= 2 and len(d) <= 2:
                days[order] = (date(year, int(m), int(d)) - since).days + clock
    return days


def _arrangements(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day, under each order that the spelling allows."""
    parts = [part for part in _PARTS.findall(text) if not _FILLER.fullmatch(part)]
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    month = None
    if words := [part for part in parts if part not in numbers]:
        months = [i for i, names in enumerate(_MONTHS, 1) if any(x.startswith(words[0]) for x in names.split())]
        if len(words) > 1 or len(months) != 1 or len(words[0]) < 3:
            return {}
        month = str(months[0])
    elif len(numbers) == 2 and re.search("[-/月]", text):
        month, *numbers = sorted(numbers, key=len)
    if month is None:
        if len(numbers) != 3:
            return {}
        a, b, c = numbers
        return (
            dict.fromkeys(ORDERS, (a, b, c)) if len(a) == 4 else {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        )
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return dict.fromkeys(ORDERS, (numbers[0], month, "1"))
    if len(numbers) != 2:
        return {}
    a, b = numbers
    if len(a) == 4 or len(b) == 4 or parts[0] in words:
        return dict.fromkeys(ORDERS, (a, month, b) if len(a) == 4 else (b, month, a))
    return {"dmy": (b, month, a), "mdy": (b, month, a), "ymd": (a, month, b)}
