"""Filling an empty compile cache on all cores.

A kernel knows the others only by their symbols and annotations, so any process can compile it
alone. The process that needs the kernels starts from the first, and helpers start from the last.
Whoever compiles a kernel holds a lock on its file, so no two processes do the same work. Whatever
goes wrong in a helper, the process that needs the kernels just compiles the rest itself.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numba
from filelock import FileLock

# Each helper spends a second on starting numba, so more would gain little.
_MOST_PROCESSES = 6
# With fewer kernels than this for each process, a helper would cost more than it saves.
_FEWEST_EACH = 3
_HELPER = "from pymc_is.native.kernels.linking import compile_share; compile_share({!r})"


@contextmanager
def claimed(path: Path | None, patience: float) -> Iterator[bool]:
    """Hold the right to compile a kernel's file, and tell whether it was had in time."""
    with ExitStack() as stack:
        is_ours = False
        if path is not None:
            with suppress(OSError):
                stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=patience))
                is_ours = True
        yield is_ours


@contextmanager
def helped_with(symbols: list[str]) -> Iterator[None]:
    """Have helper processes put some kernels in the disk cache during a block."""
    with ExitStack() as stack:
        with suppress(OSError):
            for _ in range(_helpers_for(len(symbols))):
                stack.callback(stack.enter_context(_start(_HELPER.format(symbols[::-1]))).kill)
        yield


def _helpers_for(kernels: int) -> int:
    if kernels < 2 * _FEWEST_EACH or getattr(sys, "frozen", False) or not sys.executable:
        return 0
    from joblib import cpu_count

    return int(min(cpu_count(), _MOST_PROCESSES, kernels // _FEWEST_EACH)) - 1


def _start(script: str) -> subprocess.Popen[bytes]:
    paths = [str(Path(__file__).parents[3]), *filter(None, sys.path)]
    settings = {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
    command, quiet = [sys.executable, "-P", "-c", script], subprocess.DEVNULL
    return subprocess.Popen(
        command, env=os.environ | settings, stdin=quiet, stdout=quiet, stderr=quiet
    )
