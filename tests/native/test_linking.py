"""The two ways in which kernels put off or skip compiling, which lean on numba's insides."""

import numba
import numpy as np
import pytest

from pymc_is.native.kernels import linking
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Vector, entry, fallback, part


@inline
def scaled(x, row):
    return x[row] * row


@fallback
@part
def seldom(x: Vector) -> float:
    if x[0] < -10:
        raise ValueError("far too low")
    return -x[0]


@entry
def size_of(x: Vector) -> float:
    return x[0] if x[0] >= 0 else seldom(x)


def test_an_inlined_function_gets_no_machine_code_of_its_own():
    caller = numba.njit(lambda x: scaled(x, 1) + scaled(x, 2))
    assert caller(np.array([1.0, 2.0, 3.0])) == 8
    assert (len(scaled._lowered), scaled.signatures) == (1, [])
    assert scaled(np.array([1.0, 2.0]), 1) == 2


def test_a_fallback_kernel_is_loaded_when_it_is_first_reached():
    assert size_of(np.array([2.0])) == 2
    assert not linking._UNITS[seldom].is_loaded
    assert size_of(np.array([-3.0])) == 3
    with pytest.raises(ValueError, match="far too low"):
        size_of(np.array([-30.0]))
