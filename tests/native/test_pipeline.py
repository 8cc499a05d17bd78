"""The kernels' own compiler, against the same functions run by Python."""

import gc
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from pymc_is.native.kernels.garbage import collection_paused
from pymc_is.native.kernels.jit import inline


class Pair(NamedTuple):
    table: np.ndarray
    row: np.ndarray


@inline
def either(pair, k):
    """``best`` is by turns a view of an argument and a new array."""
    best = pair.row
    for i in range(k):
        best = np.zeros(2) if i % 2 else pair.table[i]
        best[-1] += i + 0.5
    return Pair(pair.table[1:], best)


@inline
def trace(pair):
    (table, _), total = pair, 0.0
    for i in range(len(table)):
        total += table[i][i - 2] + table[np.uint64(i), -1]
    return total


@inline
def blanks(n):
    flags = np.empty((n, 2), np.bool_)
    flags[0, -1] = 2.5
    return np.zeros(n, np.int64), flags[0, 1]


def new_pair():
    return Pair(np.arange(8.0).reshape(4, 2).copy(), np.ones(2))


@pytest.mark.parametrize("k", range(4))
def test_a_view_keeps_its_array_alive_for_just_as_long_as_itself(k):
    pair = new_pair()
    table, row = map(weakref.ref, pair)
    found, expected = either(pair, k), either.py_func(new_pair(), k)
    del pair
    assert table() is not None and (row() is not None) == (k == 0)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    del found, ours
    assert table() is None and row() is None


def test_parts_of_arguments_are_indexed_as_by_numpy_and_count_no_references():
    assert trace(new_pair()) == trace.py_func(new_pair())
    [compiled] = trace.overloads.values()
    code = str(compiled.library.get_function(compiled.fndesc.llvm_func_name))
    assert "NRT_" not in code and not compiled.metadata["prune_stats"].basicblock


def test_new_arrays_have_their_shape_and_dtype():
    zeros, flag = blanks(3)
    assert (zeros.tolist(), zeros.dtype, flag) == ([0, 0, 0], np.int64, True)
    with pytest.raises(ValueError, match="negative"):
        blanks(-1)


def test_a_pause_leaves_the_collector_as_it_was():
    with pytest.raises(KeyError), collection_paused():
        with collection_paused():
            pass
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()
