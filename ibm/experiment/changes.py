"""Tell whether two scenarios give the same replicates, and name what differs."""

import hashlib
import json
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ibm.errors import InputError

_ABSENT = object()
_FREE_TO_CHANGE = ("run.replicates", "run.max_fish", "run.accept", "description")
# The order within these decides that of the random draws, or of the rows and columns.
_ORDERED = {
    "parameters",
    "traits",
    "totals",
    "environment",
    "histograms",
    "events",
    "gears",
    "set",
    "on_release",
    "on_keep",
}


def refuse_changes(folder: Path, kind: str, changes: Iterable[str]) -> None:
    if found := list(changes):
        more = [f"and {len(found) - 8} more"] if len(found) > 8 else []
        raise InputError("\n  ".join([f"{folder}: cannot resume, as this is not the same {kind}:", *found[:8], *more]))


def differences(key: str, old: Any, new: Any) -> Iterator[str]:
    if key in _FREE_TO_CHANGE:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from differences(f"{key}.{name}".lstrip("."), old.get(name, _ABSENT), new.get(name, _ABSENT))
        if key.rpartition(".")[2] in _ORDERED and old.keys() == new.keys() and list(old) != list(new):
            yield f"{key}: the order has changed"
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{key}: had {len(old)} entries, now {len(new)}"
        else:
            for position, pair in enumerate(zip(old, new, strict=True)):
                yield from differences(f"{key}[{position}]", *pair)
    elif old != new:
        was, now = ("absent" if x is _ABSENT else f"{x!r:.80}" for x in (old, new))
        yield f"{key}: was {was}, now {now}"


def scenario_digest(files: Mapping[str, bytes]) -> str:
    """Of ``portable_files``: the same if there are no ``differences``. Runs keep it, so this must never change."""
    tables = {name: hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest() for name, content in files.items()}
    del tables["scenario.toml"]
    settings = _canonical("", tomllib.loads(files["scenario.toml"].decode()))
    return hashlib.sha256(json.dumps([settings, sorted(tables.items())], default=str).encode()).hexdigest()


def _canonical(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        keys = {x: f"{key}.{x}".lstrip(".") for x in (value if key.rpartition(".")[2] in _ORDERED else sorted(value))}
        return {name: _canonical(x, value[name]) for name, x in keys.items() if x not in _FREE_TO_CHANGE}
    if isinstance(value, list):
        return [_canonical(f"{key}[{position}]", x) for position, x in enumerate(value)]
    return int(value) if isinstance(value, float) and value.is_integer() else value
