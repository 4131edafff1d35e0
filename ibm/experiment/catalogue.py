"""The shipped scenarios: list them, and copy one to edit."""

import os
import tomllib
from pathlib import Path

from ibm.errors import InputError, suggestion
from ibm.spec.files import shipped_scenarios


def list_scenarios() -> dict[str, str]:
    """The name and description of each shipped scenario."""
    return {
        name: tomllib.loads(path.read_text("utf-8")).get("description", "")
        for name, path in shipped_scenarios().items()
    }


def new(name: str, *, out: str | os.PathLike[str] | None = None) -> Path:
    """Copy a shipped scenario, with its comments, to the file or folder ``out``; by default to NAME.toml here."""
    shipped, name = shipped_scenarios(), str(name).removesuffix(".toml")
    if name not in shipped:
        advice = f"To start a file of this name from one: ibm new bass-pond --out {name}.toml"
        raise InputError(f"{name}: no such shipped scenario{suggestion(name, shipped)}\n{advice}")
    target = Path(out or ".")
    if os.path.isdir(target):
        target /= f"{name}.toml"
    if os.path.lexists(target):
        raise InputError(f"{target}: this file exists already; choose another name with --out")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(shipped[name].read_bytes())
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from None
    return target
