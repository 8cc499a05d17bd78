"""One BLAS, OpenMP and numba thread for a block of code, whichever Python threads run such blocks.

A matrix product's last digits depend on its number of threads, and workers that each start many
threads slow each other down.

threadpoolctl's own context manager is not enough. Some libraries have one limit for the process,
so the first block to end would lift it for the rest, and the last would restore a limit of one.
Others have a limit for each thread. So the process's limits are set when the first block starts and
restored when the last one ends, and each block sets what is then left for its own thread.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_is.running.interrupts import Interrupts


class _ProcessLimits:
    """The limits that belong to the whole process, and the blocks that need them to be one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks: set[object] = set()
        self._original: dict[str, tuple[Any, int]] = {}

    def hold(self, block: object, libraries: list[Any]) -> None:
        def limit() -> None:
            for library in new:
                self._original[library.filepath] = library, library.num_threads
                library.set_num_threads(1)

        with self._lock:
            self._blocks.add(block)
            new = [x for x in libraries if x.filepath not in self._original and x.num_threads != 1]
            if new:
                _in_new_thread(limit)

    def release(self, block: object) -> None:
        def restore() -> None:
            while self._original:
                library, threads = self._original.popitem()[1]
                library.set_num_threads(threads)

        with self._lock:
            self._blocks.discard(block)
            if self._original and not self._blocks:
                _in_new_thread(restore)


_process = _ProcessLimits()
if hasattr(os, "register_at_fork"):
    # The threads that hold the lock or run the blocks do not exist in a forked process.
    os.register_at_fork(after_in_child=lambda: _ProcessLimits.__init__(_process))


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded when the block starts, and restore the user's limits."""
    controller, block = _controller(len(sys.modules), int(time.monotonic())), object()
    try:
        _process.hold(block, controller.lib_controllers)
        left = [x.filepath for x in controller.lib_controllers if x.num_threads != 1]
        with (
            _one_numba_thread(),
            controller.select(filepath=left).limit(limits=1) if left else nullcontext(),
        ):
            yield
    finally:
        _process.release(block)


@contextmanager
def _one_numba_thread() -> Iterator[None]:
    """Set numba's limit, which belongs to the calling thread, if it has started its threads."""
    threads = 1
    # Asking for the limit would start them, after which a fork may abort.
    with suppress(KeyError, AttributeError, ValueError):
        (numba := sys.modules["numba"]).threading_layer()
        threads = numba.get_num_threads()
    if threads > 1:
        numba.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            numba.set_num_threads(threads)


@lru_cache(maxsize=1)
def _controller(modules: int, second: int) -> ThreadpoolController:
    """List the libraries. That takes milliseconds, so do it after an import or once a second."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        # SciPy has a BLAS of its own, which the user's function might load in mid-call.
        import scipy.linalg  # noqa: F401
    return ThreadpoolController()


def _in_new_thread(function: Callable[[], None]) -> None:
    """Call a function where limits for one thread alone have no lasting effect.

    threadpoolctl also lets only one living thread set OpenBLAS's limit, so this one must end.
    """
    # A process that can start no thread has only the calling one to limit.
    with Interrupts(), suppress(RuntimeError):
        thread = threading.Thread(target=function)
        thread.start()
        thread.join()
