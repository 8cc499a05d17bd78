"""A compiled logp keeps its kernel in another process."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from oracles.toy_term import average_density

from pymc_is.core.op import ValueGradOp

# After a subinterpreter, `PyGILState_Check` says yes even in a thread that has no GIL.
CHILD = """
import pickle, sys, warnings
import numba
warnings.filterwarnings("error", "Numba will use object mode")
sys.path[:] = pickle.load(sys.stdin.buffer)
function, at = pickle.load(sys.stdin.buffer)
print(function(at).sum())
interpreters = __import__("_interpreters" if sys.version_info >= (3, 13) else "_xxsubinterpreters")
interpreters.destroy(interpreters.create())
inner = function.vm.jit_fn
print(numba.njit(lambda *x: inner(*x), nogil=True)(at)[0].sum())
"""


def test_a_spawned_process_calls_the_kernel_from_machine_code_with_or_without_the_gil():
    theta, at, y = pt.dmatrix(), np.ones((5, 2)), np.zeros(5)
    total = ValueGradOp(average_density, 1, 1)(theta, y, np.int64(1), np.int64(20))
    function = pytensor.function([theta], total, mode="NUMBA")
    sent = cloudpickle.dumps(sys.path) + cloudpickle.dumps((function, at))
    child = subprocess.run([sys.executable, "-c", CHILD], input=sent, capture_output=True)
    assert child.returncode == 0, child.stderr.decode()
    assert list(map(float, child.stdout.split())) == [function(at).sum()] * 2
