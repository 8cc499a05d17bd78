"""Kernels that call one another by symbol."""

from typing import NamedTuple

import numpy as np
import pytest
from numba import types

from pymc_is.native.kernels import linking
from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.linking import Vector, entry, fallback, part
from pymc_is.native.kernels.records import compiled_for


class Pair(NamedTuple):
    first: Vector
    second: Vector


class Mixed(NamedTuple):
    count: int
    pair: Pair


@entry
def mixed(x: Vector) -> tuple[float, Mixed]:
    return x[0], Mixed(x.size, Pair(x, x[1:]))


@entry
def swapped(x: Vector) -> Pair:
    pair = mixed(x)[1].pair
    return Pair(pair.second, pair.first)


@fallback
@part
def seldom(x: Vector) -> float:
    if x[0] < -10:
        raise ValueError("far too low")
    return -x[0]


@entry
def size_of(x: Vector) -> float:
    return x[0] if x[0] >= 0 else seldom(x)


@part
def doubled(x: float) -> float:
    return 2 * x


@entry
def last_doubled(x: Vector) -> float:
    return [doubled(each) for each in x][-1]


@part
def halved(x: float) -> float:
    return x / 2


@kernel
def quartered(x):
    return halved(halved(x))


def test_the_callees_of_a_kernel_without_annotations_are_loaded():
    compiled = compiled_for(quartered, (types.float64,))
    assert linking._UNITS[halved].is_loaded
    assert compiled.entry_point(6.0) == 1.5


def test_a_kernel_that_only_a_comprehension_calls_is_loaded():
    assert linking._missing_callees(last_doubled.__wrapped__, []) == [linking._UNITS[doubled]]
    assert last_doubled(np.array([1.0, 4.0])) == 8


def test_records_keep_their_names_in_python_and_in_other_kernels():
    value, found = mixed(x := np.array([5.0, 6.0]))
    assert (value, found.count, found.pair.second.tolist()) == (5, 2, [6])
    assert swapped(x).first.tolist() == [6] and swapped(x).second.tolist() == [5, 6]


def test_a_fallback_kernel_is_loaded_when_it_is_first_reached(monkeypatch):
    assert size_of(np.array([2.0])) == 2
    assert not linking._UNITS[seldom].is_loaded
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(linking._Unit, "compile", lambda unit: 1 / 0)
        size_of(np.array([-3.0]))
    assert size_of(np.array([-3.0])) == 3
    with pytest.raises(ValueError, match="far too low"):
        size_of(np.array([-30.0]))
