"""Write a file whole or not at all, make it last through a power cut, and keep other writers out of a folder."""

import errno
import logging
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from ibm.errors import InputError

LOCK, UNFINISHED = ".lock", ".unfinished"  # Parquet readers skip names that start with a dot

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_folder(folder: Path) -> None:
    """Make the names in it last. Windows, and some network disks, have no way to ask."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(file: Path, content: bytes, *, through: Path | None = None) -> None:
    """The content reaches the disk before it gets its name. Until then it lies in ``through``, or beside the file."""
    unfinished = (through or file.parent) / f"{UNFINISHED}-{uuid.uuid4().hex[:12]}"
    try:
        with unfinished.open("xb") as stream:
            stream.write(content)
            stream.flush()
            sync(stream.fileno())
        os.replace(unfinished, file)
    except BaseException:
        with suppress(OSError):
            unfinished.unlink()
        raise


def visible_files(folder: Path) -> set[str]:
    """All but those that a writer or the system leaves behind."""
    return {name for name in os.listdir(folder) if name not in (LOCK, ".DS_Store") and not name.startswith(UNFINISHED)}


def _has_locks(folder: Path) -> bool:
    """Asked first, since filelock takes most failures for a lock that another process holds."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=UNFINISHED) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, which the system frees if this process dies."""
    with ExitStack() as stack:
        try:
            if _has_locks(folder):
                stack.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
                for leftover in folder.glob(f"{UNFINISHED}*"):
                    leftover.unlink(missing_ok=True)
            else:
                logging.getLogger("ibm").warning(f"{folder}: this disk has no locks; let no other process write here.")
        except filelock.Timeout:
            raise InputError(f"{folder}: another process is writing to this folder; wait for it to end") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot write here: {error.strerror}") from None
        yield
