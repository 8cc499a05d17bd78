"""Vectorised loops over a tile of draws, small enough to stay in the cache.

A Gaussian log density and a control variate are both linear in the *features* of a draw: its
coordinates, their squares and their cross products. So the weights are one matrix product, and
their gradient a second. ``points`` has a row for each coordinate and then a row of ones, and
feature p is the product of rows ``pairs[p]``, formed in registers. Both products take four units
and four features a pass, which is as many sums as there are registers for.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.maximum import larger

TILE = 512
BLOCK = 4
# Stands for the log of zero where it is subtracted, because -inf - -inf is NaN.
LOWEST = -1e300
# 2**x on [-1/2, 1/2], to 2e-14.
_POWER = tuple(
    np.polynomial.Chebyshev.interpolate(np.exp2, 9, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


class Tile(NamedTuple):
    """The draws from ``start`` on, of which there are at most `TILE`."""

    points: NDArray  # (d + 1, draws)
    pairs: NDArray  # (features + 3, 2)
    start: int
    size: int


@inline
def _exp(x: float) -> float:
    """exp(x) for x below 700, at half the cost of the general one. It is 0 below 1e-180."""
    power = x * (1 / np.log(2.0))
    whole = np.rint(power)
    rest, c = power - whole, _POWER
    square = rest * rest
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * c[9])))
    exponent = np.float64(whole + 1.5 * 2**52).view(np.int64) << 52
    result = np.int64(np.float64(even + rest * odd).view(np.int64) + exponent).view(np.float64)
    return result if power > -600 else 0.0


@inline
def _features(points: NDArray, pairs: tuple, s: int) -> tuple[float, float, float, float]:
    a, b, c, d, e, f, g, h = pairs
    # An unsigned index spares the test for a negative one.
    at = np.uint64(s)
    return (
        points[a, at] * points[b, at],
        points[c, at] * points[d, at],
        points[e, at] * points[f, at],
        points[g, at] * points[h, at],
    )


@inline
def _four_pairs(pairs: NDArray, p: int) -> tuple:
    return (
        pairs[p, 0], pairs[p, 1], pairs[p + 1, 0], pairs[p + 1, 1],
        pairs[p + 2, 0], pairs[p + 2, 1], pairs[p + 3, 0], pairs[p + 3, 1],
    )  # fmt: skip


@inline
def _four(table: NDArray, i: int, p: int) -> tuple[float, float, float, float]:
    return table[i, p], table[i, p + 1], table[i, p + 2], table[i, p + 3]


@inline
def _plus_dot(total: float, a: tuple, x: tuple) -> float:
    return total + a[0] * x[0] + a[1] * x[1] + a[2] * x[2] + a[3] * x[3]


@inline
def _plus_scaled(total: tuple, r: float, x: tuple) -> tuple[float, float, float, float]:
    return total[0] + r * x[0], total[1] + r * x[1], total[2] + r * x[2], total[3] + r * x[3]


@kernel
def feature_pairs(d: int) -> NDArray:
    """List the coordinates, the squares, then the cross products, with some spare at the end."""
    pairs = np.empty((d * (d + 3) // 2 + 3, 2), np.uint64)
    for p in range(len(pairs)):
        pairs[p, 0] = pairs[p, 1] = d
    p = 2 * d
    for j in range(d):
        pairs[j, 0] = pairs[d + j, 0] = pairs[d + j, 1] = j
        for k in range(j):
            pairs[p, 0], pairs[p, 1] = j, k
            p += 1
    return pairs


@kernel
def combine(rows: NDArray, weights: NDArray, count: int, tile: Tile) -> None:
    """Add to four ``rows`` (flat, `TILE` apart) their ``weights`` times the first features.

    ``count`` is rounded up to a multiple of four.
    """
    points, pairs, start, n = tile
    for p in range(0, count, 4):
        which = _four_pairs(pairs, p)
        a, b = _four(weights, 0, p), _four(weights, 1, p)
        c, d = _four(weights, 2, p), _four(weights, 3, p)
        for s in range(min(n, TILE)):
            x = _features(points, which, start + s)
            rows[s] = _plus_dot(rows[s], a, x)
            rows[TILE + s] = _plus_dot(rows[TILE + s], b, x)
            rows[2 * TILE + s] = _plus_dot(rows[2 * TILE + s], c, x)
            rows[3 * TILE + s] = _plus_dot(rows[3 * TILE + s], d, x)


@kernel
def project(sums: NDArray, rows: NDArray, count: int, tile: Tile) -> None:
    """Add to ``sums`` the products of four ``rows`` with the first features."""
    points, pairs, start, n = tile
    for p in range(0, count, 4):
        which = _four_pairs(pairs, p)
        a = b = c = d = (0.0, 0.0, 0.0, 0.0)
        for s in range(min(n, TILE)):
            x = _features(points, which, start + s)
            a = _plus_scaled(a, rows[s], x)
            b = _plus_scaled(b, rows[TILE + s], x)
            c = _plus_scaled(c, rows[2 * TILE + s], x)
            d = _plus_scaled(d, rows[3 * TILE + s], x)
        for k in range(4):
            sums[0, p + k] += a[k]
            sums[1, p + k] += b[k]
            sums[2, p + k] += c[k]
            sums[3, p + k] += d[k]


@kernel
def lower(row: NDArray) -> float:
    """Subtract a row's maximum (at least `LOWEST`) from it, and return that."""
    top = LOWEST
    for s in range(row.size):
        top = larger(top, row[s])
    for s in range(row.size):
        row[s] -= top
    return top


@kernel
def weigh(
    above: NDArray, below: NDArray, log_w: NDArray, log_f: NDArray, log_q: NDArray, scales: tuple
) -> tuple[float, float, float, float]:
    """Write f w and q w, each over a scale near its largest value. Return each log scale and sum.

    The guesses ``scales`` are nearly always good enough. That saves a pass to find the maxima, in
    which the processor would only wait for memory.
    """
    scale_f, scale_q = scales
    while True:
        top_f = top_q = LOWEST
        total_f = total_q = 0.0
        for s in range(above.size):
            x, y = log_w[s] + log_f[s], log_w[s] + log_q[s]
            top_f, top_q = larger(top_f, x), larger(top_q, y)
            x, y = _exp(x - scale_f), _exp(y - scale_q)
            above[s], below[s] = x, y
            total_f += x
            total_q += y
        if not (abs(top_f - scale_f) > 200 or abs(top_q - scale_q) > 200):
            return scale_f, total_f, scale_q, total_q
        scale_f, scale_q = top_f, top_q


@kernel
def exponentiate(row: NDArray) -> None:
    """Turn logs into values over the largest of them."""
    top = LOWEST
    for s in range(row.size):
        top = larger(top, row[s])
    for s in range(row.size):
        row[s] = _exp(row[s] - top)


@kernel
def copy(out: NDArray, source: NDArray) -> None:
    """Copy a row. Slice assignment would be slower, and much slower to compile."""
    for s in range(out.size):
        out[s] = source[s]


@kernel
def aligned(size: int) -> NDArray:
    """Return zeros that start on a cache line, where vector loads are quickest."""
    buffer = np.zeros(size + 8)
    skip = (8 - np.int64(buffer.ctypes.data) // 8 % 8) % 8
    return buffer[skip : skip + size]
