"""Filling an empty compile cache on all cores.

A kernel knows the others only by their symbols and annotations, so any process can compile it
alone. The process that needs the kernels starts from the first, and helpers start from the last.
Whatever goes wrong in a helper, that process just compiles the rest itself.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numba

# Each helper spends a second on starting numba, so more would gain little.
_MOST_PROCESSES = 6
# With fewer kernels than this for each process, a helper would cost more than it saves.
_FEWEST_EACH = 3
_PATIENCE = 600
_HELPER = "from pymc_is.native.kernels.linking import compile_share; compile_share({!r}, {!r})"


def claim(folder: str, symbol: str) -> bool:
    """Take on a kernel, unless another process has."""
    with suppress(OSError):
        Path(folder, symbol).mkdir()
        return True
    return False


@contextmanager
def helped_with(symbols: list[str]) -> Iterator[Callable[[str], None]]:
    """Have helper processes put some kernels in the disk cache during a block.

    It gives a function to call before loading each kernel, which waits if a helper has taken it.
    """
    helpers: list[subprocess.Popen[bytes]] = []

    def take(symbol: str) -> None:
        if helpers and symbol in symbols and not claim(folder, symbol):
            with suppress(subprocess.TimeoutExpired):
                while helpers:
                    helpers.pop().wait(_PATIENCE)

    with ExitStack() as stack:
        with suppress(OSError):
            if count := _helpers_for(len(symbols)):
                folder = stack.enter_context(tempfile.TemporaryDirectory())
            for _ in range(count):
                helpers.append(stack.enter_context(_start(_HELPER.format(folder, symbols[::-1]))))
                stack.callback(helpers[-1].kill)
        yield take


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
