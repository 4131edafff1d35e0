"""Find and read scenario files."""

import codecs
import os
from importlib import resources
from pathlib import Path

from ibm.errors import InputError, suggestion

MAX_SCENARIO_BYTES = 1_000_000
MAX_TABLE_BYTES = 50_000_000

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def shipped_scenarios() -> dict[str, Path]:
    folder = Path(str(resources.files("ibm.scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def scenario_path(name: str | os.PathLike[str]) -> Path:
    """A file of that name comes before a shipped scenario."""
    if os.path.isfile(name):
        return Path(name)
    shipped = shipped_scenarios()
    if str(name) in shipped:
        return shipped[str(name)]
    if os.path.exists(name):
        raise InputError(f"{name}: this is not a file; expected a scenario")
    hint = suggestion(str(name), shipped) or "; 'ibm list' shows the shipped ones"
    raise InputError(f"{name}: no such file or shipped scenario{hint}")


def read_bytes(path: Path, limit: int) -> bytes:
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file")
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit:,} bytes")
    return content


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes that UTF-16 puts beside digits and line ends."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:4000:2].count(0), content[1:4000:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(content[:4000]) / 20) and content[:4000].rstrip(b"\0").count(0):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_scenario(content: bytes, name: str) -> str:
    try:
        return content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{name}, line {line}: the text is not UTF-8; save the file as UTF-8") from None
