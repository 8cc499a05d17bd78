"""A kernel of records, called with their fields. This leans on numba's calling convention."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from pymc_is.core.op import argument_types
from pymc_is.native.kernels.linking import Vector, entry, overload_of
from pymc_is.native.kernels.records import Address, address_places, flattened
from pymc_is.native.kernels.symbols import by_symbol


class Pair(NamedTuple):
    x: Vector
    y: Vector


class Options(NamedTuple):
    negate: bool
    row: Address


@entry
def swap(pair: Pair, options: Options, scale: float) -> tuple[float, Pair]:
    return scale * (-options.row if options.negate else options.row), Pair(pair.y, pair.x)


KINDS = ("float64", 1), ("float64", 1), ("bool", 0), ("float64", 0)


def test_python_and_machine_code_both_pass_the_fields():
    assert address_places(swap) == (3,)
    flat = flattened(overload_of(swap), argument_types((3,), KINDS))
    call = by_symbol(flat, "test_records_swap")
    for function in (flat.entry_point, numba.njit(lambda *fields: call(fields))):
        value, first, second = function(np.zeros(1), np.ones(2), True, 7, 0.5)
        assert (value, list(first), list(second)) == (-3.5, [1, 1], [0])


def test_a_wrong_type_is_refused():
    with pytest.raises(TypeError, match="swap takes"):
        flattened(overload_of(swap), argument_types((3,), (("float32", 1), *KINDS[1:])))
