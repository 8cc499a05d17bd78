"""One writer to a folder, on file systems with and without locks.

The system's lock refuses a second writer, and is freed however the first one ends. But some cluster
file systems have no locks, and some keep them to one machine. So a writer also leaves its name in
the folder, and checks before each write that the name is still there. If two writers get past the
lock, the later one carries on and the earlier one stops.
"""

import errno
import os
import socket
import struct
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

LOCK, WRITER = "lock", ".writer"

_held: dict[Path, IO[bytes]] = {}


@contextmanager
def sole_writer(folder: Path) -> Iterator[Callable[[], None]]:
    """Be a folder's writer for a block, which gets a function that raises if it no longer is."""
    name = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
    busy = ValueError(
        f"another writer is filling the bank in {folder}: wait for it to end, choose another path, "
        "or read the bank with load_bank"
    )

    def check() -> None:
        if _writer(folder) != name:
            raise ValueError(
                f"another writer has taken over the bank in {folder}, whose file system did not "
                "lock it out: let it end, and open the bank again with load_bank"
            )

    with open(folder / LOCK, "ab", buffering=0) as file:
        if _held.setdefault(folder, file) is not file:
            raise busy
        try:
            if not _admits(folder, file):
                raise busy
            # A new file, since the last writer's may belong to another user.
            (folder / WRITER).unlink(missing_ok=True)
            (folder / WRITER).write_text(name)
            yield check
        finally:
            _held.pop(folder, None)
            if _writer(folder) == name:
                (folder / WRITER).unlink(missing_ok=True)


def _admits(folder: Path, file: IO[bytes]) -> bool:
    try:
        _lock(file.fileno())
    except OSError as error:
        # Any other error means that the file system has no locks.
        return error.errno not in (errno.EAGAIN, errno.EACCES) and not _runs_here(folder)
    return True


def _lock(descriptor: int) -> None:
    """Take a lock that belongs to this open file.

    A plain POSIX record lock belongs to the process, and is dropped when that closes any descriptor
    of the file, as a backup of the folder does.
    """
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        if sys.platform == "linux" and hasattr(fcntl, "F_OFD_SETLK"):
            # Unlike Linux's flock, this also excludes the record lock of earlier releases.
            # The zeros after the kind of lock stand for the whole file.
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("h62x", fcntl.F_WRLCK))
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _writer(folder: Path) -> str:
    try:
        return (folder / WRITER).read_text(errors="replace")
    except OSError:
        return ""


def _runs_here(folder: Path) -> bool:
    """Tell whether the folder's writer is another process of this machine that is still running."""
    import psutil

    with suppress(ValueError, OSError, psutil.Error):
        host, number, _ = _writer(folder).split()
        if host == socket.gethostname() and int(number) != os.getpid():
            process = psutil.Process(int(number))
            # The number may since have gone to another process.
            is_older = process.create_time() < (folder / WRITER).stat().st_mtime + 2
            return is_older and process.status() != psutil.STATUS_ZOMBIE
    return False


def _let_go_after_fork() -> None:
    """Close a forked worker's copies, which would keep the locks after its parent was killed."""
    while _held:
        _held.popitem()[1].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_after_fork)
