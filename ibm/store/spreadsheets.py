"""Keep text from being computed when a spreadsheet opens a CSV file."""

import re
from typing import Any

_FORMULA = re.compile(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r]")


def as_text(cell: Any) -> Any:
    """CSV cannot mark a cell as text, so text that a spreadsheet would compute gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
