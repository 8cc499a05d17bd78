"""Writes that happen whole or not at all."""

import os
import uuid
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

#: What follows a file's name while it is being written, as a regular expression.
PARTIAL = r"(\.[0-9a-f]{8})?\.partial"


def write_whole(
    path: Path, pieces: Iterable[bytes | memoryview], check: Callable[[], None] | None = None
) -> dict[str, int]:
    """Write a file under another name and then rename it. Return its size and checksum.

    ``check`` is called just before the rename, and may raise to stop it.
    """
    # Two writers must not share the other name.
    partial, size, crc = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial"), 0, 0
    try:
        with open(partial, "wb") as file:
            for piece in pieces:
                size, crc = size + file.write(piece), zlib.crc32(piece, crc)
            file.flush()
            os.fsync(file.fileno())
        if check is not None:
            check()
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    # This makes the new name outlast a power cut. Not every system can open a folder.
    with suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    return {"bytes": size, "crc32": crc}


def fingerprint(path: Path) -> dict[str, int]:
    """Return a file's size and checksum."""
    size, crc = 0, 0
    with open(path, "rb") as file:
        while piece := file.read(2**20):
            size, crc = size + len(piece), zlib.crc32(piece, crc)
    return {"bytes": size, "crc32": crc}


def append_whole(path: Path, data: bytes) -> None:
    """Add to a file, and take back what was written if the disk fills half way."""
    with open(path, "ab", buffering=0) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(size)
            raise
        os.fsync(file.fileno())
