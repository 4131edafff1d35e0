"""Write a file whole or not at all."""

from pathlib import Path

from ibm.errors import InputError
from ibm.store.files import sync_folder, write_whole


def save(path: Path, content: bytes) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, content)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror}; name another place with --out") from None
    sync_folder(path.parent)
    return path
