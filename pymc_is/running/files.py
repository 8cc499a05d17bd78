"""Writes that happen whole or not at all."""

import os
import stat
import time
import uuid
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

#: What follows a file's name while it is being written, as a regular expression.
PARTIAL = r"(\.[0-9a-f]{8})?\.partial"
# The seconds between tries of a rename. Windows refuses one while any program has the file open,
# as a reader, a virus scanner or a backup does for a moment.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)


def write_whole(
    path: Path,
    pieces: Iterable[bytes | memoryview],
    check: Callable[[], None] = lambda: None,
    *,
    follow_link: bool = True,
) -> dict[str, int]:
    """Write a file under another name and then rename it. Return its size and checksum.

    A file that is replaced keeps its permissions. If ``path`` is a symbolic link, the file that it
    points to is replaced. ``check`` is called just before the rename, and may raise to stop it.
    """
    path = Path(os.path.realpath(path)) if follow_link else path
    # Two writers must not share the other name.
    partial, size, crc = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial"), 0, 0
    try:
        with open(partial, "xb", opener=lambda name, flags: _create(name, flags, path)) as file:
            for piece in pieces:
                size, crc = size + file.write(piece), zlib.crc32(piece, crc)
            file.flush()
            os.fsync(file.fileno())
        _rename(partial, path, check)
    finally:
        with suppress(OSError):
            partial.unlink()
    # This makes the new name outlast a power cut. Not every system can open a folder.
    with suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    return {"bytes": size, "crc32": crc}


def _create(name: str, flags: int, like: Path) -> int:
    """Open a new file with the permissions of another, before it holds anything."""
    try:
        old = like.stat()
    except FileNotFoundError:
        return os.open(name, flags, 0o666)
    if not stat.S_ISREG(old.st_mode):
        raise ValueError(f"{like} is not an ordinary file, so it is not replaced: name another")
    descriptor = os.open(name, flags, 0o600)
    # Only a member of the group may give it a file, and some file systems have no permissions.
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(name, -1, old.st_gid)
    with suppress(OSError):
        os.chmod(name, stat.S_IMODE(old.st_mode))
    return descriptor


def _rename(partial: Path, path: Path, check: Callable[[], None]) -> None:
    for pause in (*_PAUSES, None):
        check()
        try:
            return os.replace(partial, path)
        except PermissionError as error:
            if pause is None:
                error.add_note(f"{path} is unchanged: close any program that has it open")
                raise
            time.sleep(pause)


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
