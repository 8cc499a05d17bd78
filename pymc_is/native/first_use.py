"""Filling an empty compile cache on all cores.

A kernel knows the others only by their symbols and annotations, so any process can compile it
alone. Whatever goes wrong here, the process that asked just compiles the rest itself.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import joblib
import numba

# Each helper spends some seconds on starting numba, so more would gain little.
_MOST_HELPERS = 6
_PATIENCE = 600
_HELPER = "from pymc_is.native.linking import compile_share; compile_share({!r}, {!r})"
# With fewer kernels than this for each, starting the helpers would cost more than they save.
_FEWEST_EACH = 3


def compile_on_all_cores(symbols: list[str]) -> None:
    """Have helper processes put some kernels in the disk cache, taking them in this order."""
    count = min(joblib.cpu_count(), _MOST_HELPERS, len(symbols) // _FEWEST_EACH)
    if count < 2 or getattr(sys, "frozen", False) or not sys.executable:
        return
    paths = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    settings = {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
    quiet = subprocess.DEVNULL
    with suppress(OSError, subprocess.TimeoutExpired), ExitStack() as stack:
        claims, helpers = stack.enter_context(tempfile.TemporaryDirectory()), []
        command = [sys.executable, "-P", "-c", _HELPER.format(claims, symbols)]
        for _ in range(count):
            helper = subprocess.Popen(
                command, env=os.environ | settings, stdin=quiet, stdout=quiet, stderr=quiet
            )
            helpers.append(stack.enter_context(helper))
            stack.callback(helper.kill)
        for helper in helpers:
            helper.wait(_PATIENCE)
