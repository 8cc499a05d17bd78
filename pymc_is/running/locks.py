"""One writer to a folder, on file systems with and without locks.

The system's lock refuses a second writer, and is freed however the first one ends. But some cluster
file systems have no locks, and some keep them to one machine. So a writer also leaves its name in
the folder, and checks before each write that the name is still there. If two writers get past the
lock, the later one carries on and the earlier one stops.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

LOCK, WRITER = "lock", ".writer"


@contextmanager
def sole_writer(folder: Path) -> Iterator[Callable[[], None]]:
    """Be a folder's writer for a block, which gets a function that raises if it no longer is."""
    name = uuid.uuid4().hex.encode()

    def check() -> None:
        if _writer(folder) != name:
            raise ValueError(
                f"another writer has taken over the bank in {folder}, whose file system did not "
                "lock it out: let it end, and open the bank again with load_bank"
            )

    # A soft lock would outlive a job that was killed on another machine.
    lock = FileLock(folder / LOCK, blocking=False, fallback_to_soft=False)
    try:
        _acquire(lock, folder)
        # A new file, since the last writer's may belong to another user.
        (folder / WRITER).unlink(missing_ok=True)
        (folder / WRITER).write_bytes(name)
        yield check
    finally:
        if _writer(folder) == name:
            (folder / WRITER).unlink(missing_ok=True)
        lock.release()


def _acquire(lock: FileLock, folder: Path) -> None:
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"another writer is filling the bank in {folder}: wait for it to end, choose another "
            "path, or read the bank with load_bank"
        ) from None
    except OSError as error:
        # File systems that have no locks say so with many different errors.
        if isinstance(error, PermissionError):
            raise


def _writer(folder: Path) -> bytes:
    try:
        return (folder / WRITER).read_bytes()
    except OSError:
        return b""
