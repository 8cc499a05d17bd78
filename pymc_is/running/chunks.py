"""Sharing one evaluation among threads, unless the caller is itself one of several."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def is_alone() -> bool:
    """Tell the main thread of the main process. A sampler's parallel chains run anywhere else."""
    is_main = threading.get_ident() == threading.main_thread().ident
    return is_main and multiprocessing.parent_process() is None


def in_chunks(
    function: Callable[[slice], None], count: int, size: int, cores: int, *, each: int = 2
) -> None:
    """Call a function that releases the GIL on each slice of ``size`` of ``count`` items.

    A thread is started only if it would get ``each`` slices. The threads end with the call, so none
    is left when PyMC forks.
    """
    pending = [slice(start, start + size) for start in range(0, count, size)][::-1]

    def work() -> None:
        try:
            while True:
                try:
                    chunk = pending.pop()
                except IndexError:
                    return
                function(chunk)
        finally:
            # After an error or Ctrl-C, the others stop too.
            pending.clear()

    helpers = min(cores, len(pending) // each) - 1 if is_alone() else 0
    if helpers < 1:
        return work()
    with ThreadPoolExecutor(helpers) as pool:
        others = [pool.submit(work) for _ in range(helpers)]
        work()
    for other in others:
        other.result()
