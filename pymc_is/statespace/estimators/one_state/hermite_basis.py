"""Gauss-Hermite nodes, and the transform between values there and Hermite coefficients.

Take K nodes z with weights ω that sum to 1, and the orthonormal Hermite polynomials h. Then
U[j, k] = √ω[k] h[j](z[k]) is orthogonal: it turns √ω f(z) into the coefficients of f, and back.

A row of values holds the positive nodes and then their mirror images. A row of coefficients holds
the even ones and then the odd. By symmetry U is then two blocks of half the size.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_hermitenorm

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH, empty_rows
from pymc_is.native.kernels.vectors import load, repeated, store

#: The numbers of nodes that are tried. Each half is a whole number of vectors.
FEWEST_NODES, MOST_NODES = 16, 128
#: Rows of a basis: z; √ω; the last two rows of U; the factors √(j + 1) and √((j + 1)(j + 2)) of
#: a coefficient's derivatives; 0, or -inf at a node that gets no weight; and three rows for the
#: bits of a column's number. U's blocks follow.
NODES, ROOTS, LAST, NEXT_TO_LAST, ONCE, TWICE, CUT, _BITS = range(8)
_BLOCKS = _BITS + 3
#: Further out than this, a weight could be large enough to magnify the transform's rounding.
FURTHEST = 12.0


@cache
def hermite_matrix(size: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the nodes, the degrees and U, each in the order that rows hold them."""
    nodes, weights = roots_hermitenorm(size)
    order = np.r_[size // 2 : size, size // 2 - 1 : -1 : -1]
    nodes, matrix = nodes[order], np.zeros((size, size))
    matrix[0] = np.sqrt(weights[order] / weights.sum())
    for j in range(size - 1):
        matrix[j + 1] = (nodes * matrix[j] - np.sqrt(j) * matrix[j - 1]) / np.sqrt(j + 1)
    degrees = np.r_[0:size:2, 1:size:2]
    return nodes, degrees, matrix[degrees]


def _basis(size: int) -> NDArray:
    (nodes, j, matrix), half = hermite_matrix(size), size // 2
    even, odd = matrix[:half, :half], matrix[half:, :half]
    once, twice = np.sqrt(j + 1) * (j + 1 < size), np.sqrt((j + 1) * (j + 2)) * (j + 2 < size)
    bits = [np.arange(size) >> bit & 1 for bit in range(3)]
    cut = np.where(abs(nodes) < FURTHEST, 0.0, -np.inf)
    rows = [nodes, matrix[0], matrix[-1], matrix[half - 1], once, twice, cut, *bits]
    return np.vstack([rows, np.hstack([even.T, odd.T]), np.hstack([even, odd])]).ravel()


_BASES = np.concatenate([_basis(size) for size in (16, 32, 64, 128)])


@part
def hermite_basis(size: int) -> Matrix:
    """Return the basis of one of the sizes."""
    first, smaller = 0, FEWEST_NODES
    while smaller < size:
        first, smaller = first + (_BLOCKS + smaller) * smaller, 2 * smaller
    basis = empty_rows(_BLOCKS + size, size)
    for i in range(_BLOCKS + size):
        for k in range(size):
            basis[i, k] = _BASES[first + i * size + k]
    return basis


@borrowing
def _blocks_times(basis: Matrix, first: int, half: int, x: Matrix, i: int, k: int) -> tuple:
    """Return a vector of each block's product with its half of ``x[i]``, from column k on."""
    even = odd = more_even = more_odd = repeated(0.0)
    for j in range(0, half, 2):
        even += load(basis, first + j, k) * x[i, j]
        odd += load(basis, first + j, half + k) * x[i, half + j]
        more_even += load(basis, first + j + 1, k) * x[i, j + 1]
        more_odd += load(basis, first + j + 1, half + k) * x[i, half + j + 1]
    return even + more_even, odd + more_odd


@borrowing
def values_at(basis: Matrix, half: int, coefficients: Matrix, i: int, k: int) -> tuple:
    """Return Uᵀ times a row of coefficients, at a vector of positive nodes and at their images."""
    even, odd = _blocks_times(basis, _BLOCKS + half, half, coefficients, i, k)
    return even + odd, even - odd


@borrowing
def to_coefficients(basis: Matrix, half: int, folded: Matrix, i: int, out: Matrix, j: int) -> None:
    """Set ``out[j]`` to U times values, given the sums and then the differences of their halves."""
    for k in range(0, half, WIDTH):
        even, odd = _blocks_times(basis, _BLOCKS, half, folded, i, k)
        store(out, j, k, even)
        store(out, j, half + k, odd)


@inline
def even_powers(basis: Matrix, rho: float) -> tuple:
    """Return the vector ρ⁰, ρ², ..., ρ¹⁴, and the factor ρ¹⁶ that gives the next."""
    powers, square = repeated(1.0), rho * rho
    for bit in range(3):
        is_set = load(basis, _BITS + bit, 0)
        powers *= is_set * square + (1.0 - is_set)
        square *= square
    return powers, square


@borrowing
def damp(basis: Matrix, half: int, rho: float, x: Matrix, i: int, out: Matrix, j: int) -> None:
    """Set ``out[j]`` to the coefficients ``x[i]``, each times ρ to the power of its degree."""
    powers, factor = even_powers(basis, rho)
    for k in range(0, half, WIDTH):
        store(out, j, k, powers * load(x, i, k))
        store(out, j, half + k, (rho * powers) * load(x, i, half + k))
        powers *= factor
