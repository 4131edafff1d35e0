"""Write a file whole or not at all."""

import contextlib
import os
import uuid
from pathlib import Path

from ibm.errors import InputError


def save(path: Path, content: bytes) -> Path:
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror}; name another place with --out") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return path
