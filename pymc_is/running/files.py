"""Files that appear whole or not at all, and the lock that admits one writer to a folder."""

import os
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial"
LOCK = "lock"

_held: set[Path] = set()
_guard = threading.Lock()


def write_whole(path: Path, pieces: Iterable[bytes | memoryview]) -> dict[str, int]:
    """Write a file under another name and then rename it. Return its size and checksum."""
    partial, size, crc = path.with_name(path.name + PARTIAL), 0, 0
    try:
        with open(partial, "wb") as file:
            for piece in pieces:
                size, crc = size + file.write(piece), zlib.crc32(piece, crc)
            file.flush()
            os.fsync(file.fileno())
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


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, which the system frees however this process ends."""
    busy = ValueError(
        f"another writer is filling the bank in {folder}: wait for it to end, choose another path, "
        "or read the bank with load_bank"
    )
    # The system's lock belongs to the process, so it would not stop a second thread.
    with _guard:
        if folder in _held:
            raise busy
        _held.add(folder)
    try:
        with open(folder / LOCK, "ab") as file:
            try:
                _lock(file.fileno())
            except (BlockingIOError, PermissionError):
                raise busy from None
            yield
    finally:
        _held.discard(folder)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Not flock, which forked workers would go on holding after this process was killed.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
