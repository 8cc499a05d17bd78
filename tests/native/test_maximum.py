import numba
import numpy as np

from pymc_is.native.kernels.maximum import larger


def test_the_llvm_maximum_agrees_with_numpy():
    pairs = [(1.0, 2.0), (-3.0, -np.inf), (np.inf, 0.0), (-np.inf, -np.inf)]
    compiled = numba.njit(lambda x, y: larger(x, y))
    assert [compiled(*pair) for pair in pairs] == [max(pair) for pair in pairs]
