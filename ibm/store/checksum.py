"""A checksum of a whole Parquet file, kept between its data and its footer, where readers do not look.

Parquet's own checksums cover only the pages, not the names and types in the footer.
"""

import os
import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

_MARK = b"fish-ibm crc32 "
_TAIL = 8  # the footer's length, then PAR1


def _footer_start(content: bytes) -> int:
    return len(content) - _TAIL - int.from_bytes(content[-_TAIL:-4], "little")


def _checksum(data: memoryview, footer: memoryview) -> bytes:
    return _MARK + zlib.crc32(footer, zlib.crc32(data)).to_bytes(4, "little")


def with_checksum(content: bytes) -> bytes:
    view, start = memoryview(content), _footer_start(content)
    return b"".join([view[:start], _checksum(view[:start], view[start:]), view[start:]])


def checksum_differs(content: bytes) -> bool:
    """A file that another program has rewritten has no checksum, and passes."""
    view, start = memoryview(content), _footer_start(content)
    mark = start - len(_MARK) - 4
    return mark > 0 and content.startswith(_MARK, mark) and content[mark:start] != _checksum(view[:mark], view[start:])


def is_rewritten(file: Path) -> bool:
    """Whether another program wrote this file: it is sound Parquet, but has no checksum."""
    try:
        with file.open("rb") as stream:
            stream.seek(-_TAIL, os.SEEK_END)
            footer = int.from_bytes(stream.read(4), "little")
            stream.seek(-_TAIL - footer - 4 - len(_MARK), os.SEEK_END)
            return stream.read(len(_MARK)) != _MARK and bool(pq.read_metadata(stream))
    except (OSError, pa.ArrowException):
        return False
