"""Products of small matrices, against NumPy's."""

import numba
import numpy as np
import pytest

from pymc_is.native.kernels import blocks
from pymc_is.native.kernels.linking import overload_of
from pymc_is.native.kernels.rows import padded, zero_rows

# A row of 53 takes strips of four vectors, of two and of one.
SIZES = [1, 8, 13, 53]


def matrix(rng, rows, length):
    out = zero_rows(rows, length)
    out[:, :length] = rng.normal(size=(rows, length))
    return out


@numba.njit
def dense(out, x, w, size, places):
    blocks.mix(out, 0, w, 1, x, 2, size)
    blocks.add_mix(out, 1, 0.5, w, 0, x, 1, places)
    blocks.add_dots(out, 2, -2.0, x, 1, size, w, 2)
    blocks.mix_each(out, 3, 2, w, 1, x, 0, size)
    blocks.add_outer(x, 1, places, 3.0, w, 0, w, 1)


@numba.njit
def sparse(out, rows, columns, values, x, size):
    blocks.multiply(out, blocks.by_rows(size, rows, columns), values, 1, x)
    blocks.transpose(out)


@pytest.mark.parametrize("size", SIZES)
def test_dense_products(size):
    rng = np.random.default_rng(size)
    out, x, w = matrix(rng, 5, size), matrix(rng, size + 2, size), matrix(rng, 3, size)
    places, expected, updated = rng.permutation(size)[:3], out.copy(), x.copy()
    expected[0], expected[3:] = w[1, :size] @ x[2:], w[1:, :size] @ x[:size]
    expected[1] += 0.5 * w[0, : places.size] @ x[1 + places]
    expected[2, :size] -= 2 * x[1:-1] @ w[2]
    updated[1 + places] += 3 * np.outer(w[0, : places.size], w[1])
    dense(out, x, w, size, places)
    assert out == pytest.approx(expected) and x == pytest.approx(updated)


@pytest.mark.parametrize("size", SIZES)
def test_a_sparse_product_with_empty_rows_and_its_transpose(size):
    rng = np.random.default_rng(size)
    rows, columns = rng.integers(size, size=(2, size))
    values, whole = rng.normal(size=(2, size)), np.zeros((size, size))
    np.add.at(whole, (rows, columns), values[1])
    out, x = zero_rows(padded(size), size), matrix(rng, size, size)
    overload_of(blocks.by_rows)
    sparse(out, rows, columns, values, x, size)
    assert out.T[:size] == pytest.approx(whole @ x) and not out.T[size:].any()
