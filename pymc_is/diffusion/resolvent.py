"""A scalar transition density, from its Laplace transform in time.

The transform is the Green's function of f'' + r f' = λ q f, on the cells of `mesh`. Let u be the
solution that decays at a chain's far end, and ρ = u' / u, taken inwards. With x the transition's
start and y its end,

    G(λ) = q(y) u(x) / (u(y) (ρ_left(y) + ρ_right(y))).

A cell of width h carries ρ across exactly. With a = r h / 2, w² = a² + λ q h² and T = tanh(w) / w,

    D = 1 + T (a + h ρ),    ρ ← (ρ + T (λ q h − a ρ)) / D,    u ← u D cosh(w) exp(−a).

The density is (1 / 2πi) ∫ exp(λ) G(λ) dλ. The trapezoid rule on a parabola round the negative axis
converges geometrically (Weideman and Trefethen, 2007). Here the parabola passes near the
integrand's saddle point, so that a density far out in a tail keeps its relative accuracy.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.diffusion.mesh import Q_SLOPE, R_SLOPE, WIDTH, Q, R
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.normals import sine_cosine
from pymc_is.native.kernels.vecmath import exp

#: Points of the contour that are worked on at once, as vectors.
LANES = 16
# A record has a block for each cell and one for the chain's end. A block's rows hold the real and
# imaginary parts of λ, ρ on leaving the cell, T, dT / dw², 1 / D, and u's gain in two parts; and
# for the reverse pass the integrand, ρ's adjoint, and the slopes in q and r.
_LAMBDA, _RATIO, _TANH, _TANH_SLOPE, _INVERSE, _FACTOR, _EXPONENT = range(0, 14, 2)
_TERM, _ADJOINT, _SLOPES = range(14, 20, 2)
# Add this to a row's number for that of the next block out. A loop vectorises only if it keeps to
# one flat array, at distances that the compiler knows.
_OUTER = 20
BLOCK = _OUTER * LANES
# The contour's scratch block holds u(x) / u(y) in two parts.
_PRODUCT, _SUM = _FACTOR, _EXPONENT
_MAX_BATCHES = 12
# Past this ratio of the terms' sizes to their sum, too few digits of the sum are right.
_CANCELLATION = 1e8


class Chains(NamedTuple):
    """Both chains of a transition. The first is the one that passes through its start."""

    #: Shape (chain, row, cell), as `march` fills them.
    cells: NDArray
    counts: tuple[int, int]
    between: int


@inline
def _get(rows: NDArray, row: int, j: int) -> complex:
    return complex(rows[row * LANES + j], rows[(row + 1) * LANES + j])


@inline
def _set(rows: NDArray, row: int, j: int, value: complex) -> None:
    rows[row * LANES + j], rows[(row + 1) * LANES + j] = value.real, value.imag


@inline
def _reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@inline
def _root(z: complex) -> complex:
    large = math.sqrt((math.sqrt(z.real * z.real + z.imag * z.imag) + abs(z.real)) / 2) + 1e-150
    small = abs(z.imag) / (2 * large)
    real, imaginary = (large, small) if z.real >= 0 else (small, large)
    return complex(real, math.copysign(imaginary, z.imag))


@inline
def _exp(z: complex) -> complex:
    sine, cosine = sine_cosine(z.imag)
    size = exp(z.real)
    return complex(size * cosine, size * sine)


@inline
def _travel(cells: NDArray, between: int, shift: float, inflation: float) -> tuple[float, float]:
    """The mean and variance of the time from start to end, tilted by exp(−shift × time)."""
    mean = variance = 0.0
    for j in range(between):
        area = cells[Q, j] * cells[WIDTH, j] ** 2 / inflation
        square = (cells[R, j] * cells[WIDTH, j] / (2 * inflation)) ** 2 + shift * area + 1e-300
        time = area / (2 * math.sqrt(square))
        mean += time
        variance += time * area / (2 * square)
    return mean, variance


@kernel
def _contour(cells: NDArray, between: int, inflation: float) -> tuple[float, float, float]:
    """Return the vertex, width and node spacing of λ(v) = vertex + i width v − v² / 2."""
    vertex = 3.4
    mean, variance = _travel(cells, between, vertex, inflation)
    for _ in range(100):
        if mean < 1 or (mean - 1) ** 2 < 0.1 * variance:
            break
        # Newton's step for 1 / mean² = 1, which is linear in λ if q and r are constant.
        vertex += mean * (mean * mean - 1) / (2 * variance)
        mean, variance = _travel(cells, between, vertex, inflation)
    for _ in range(3):
        width = 1 / math.sqrt(variance + max(1 - mean, 0.0) / (2 * vertex))
        # A strong drift widens the parabola, and so brings the poles closer to its nodes.
        if width < vertex or width < 3.7:
            break
        vertex = 1.3 * width
        mean, variance = _travel(cells, between, vertex, inflation)
    gap = width - math.sqrt(max(width * width - 2 * vertex, 0.0))
    return vertex, width, min(0.5, gap / 4)


@kernel
def _carry_in(cells: NDArray, n: int, inflation: float, work: NDArray, record: NDArray) -> None:
    """Carry ρ from a chain's far end to the transition's end, at each λ."""
    q, half, block = cells[Q, n] / inflation, cells[R, n] / (2 * inflation), record[n]
    for j in range(LANES):
        source = q * _get(work, _LAMBDA, j)
        _set(block, _LAMBDA, j, _get(work, _LAMBDA, j))
        root = _root(half * half + source)
        _set(block, _RATIO, j, source * _reciprocal(root + half) if half > 0 else root - half)
        _set(block, _INVERSE, j, _reciprocal(root))
    flat = record.ravel()
    for k in range(n - 1, -1, -1):
        h, block = cells[WIDTH, k], flat[k * BLOCK :]
        a, mass = cells[R, k] * h / (2 * inflation), cells[Q, k] * h / inflation
        for j in range(LANES):
            _set(block, _LAMBDA, j, _get(block, _OUTER + _LAMBDA, j))
            square = a * a + mass * h * _get(block, _LAMBDA, j)
            w = _root(square)
            decay = _exp(-2.0 * w)
            inverse = _reciprocal((square + 1e-100) * (1.0 + decay))
            tanh = (1.0 - decay) * w * inverse
            slope = (1.0 - tanh - square * tanh * tanh) * (0.5 + 0.5 * decay) * inverse
            # Both forms cancel for a small w, where their series are exact to rounding.
            series = 1.0 + square * (-1 / 3 + square * (2 / 15 - 17 / 315 * square))
            small = 1.0 * (w.real + abs(w.imag) < 0.02)
            _set(block, _TANH, j, (1 - small) * tanh + small * series)
            _set(block, _TANH_SLOPE, j, (1 - small) * slope + small * (4 / 15 * square - 1 / 3))
            _set(block, _FACTOR, j, 0.5 + 0.5 * decay)
            _set(block, _EXPONENT, j, w - a)
        for j in range(LANES):
            ratio, tanh = _get(block, _OUTER + _RATIO, j), _get(block, _TANH, j)
            inverse = _reciprocal(1.0 + tanh * (a + h * ratio))
            source = mass * _get(block, _LAMBDA, j)
            _set(block, _RATIO, j, (ratio + tanh * (source - a * ratio)) * inverse)
            _set(block, _INVERSE, j, inverse)


@kernel
def _carry_out(
    cells: NDArray, n: int, between: int, inflation: float, work: NDArray, record: NDArray
) -> None:
    """Reverse `_carry_in`: add the integrand's derivatives in each cell's q and r to its slopes."""
    block, flat = record[0], record.ravel()
    for j in range(LANES):
        _set(block, _TERM, j, _get(work, _TERM, j))
        _set(block, _ADJOINT, j, _get(work, _ADJOINT, j))
    for k in range(n):
        h, block = cells[WIDTH, k], flat[k * BLOCK :]
        a, mass = cells[R, k] * h / (2 * inflation), cells[Q, k] * h / inflation
        crossed = -1.0 if k < between else 0.0
        for j in range(LANES):
            ratio, tanh, shift = (
                _get(block, _OUTER + _RATIO, j),
                _get(block, _TANH, j),
                _get(block, _LAMBDA, j),
            )
            by_growth, adjoint = crossed * _get(block, _TERM, j), _get(block, _ADJOINT, j)
            by_top = adjoint * _get(block, _INVERSE, j)
            by_bottom = (by_growth - adjoint * _get(block, _RATIO, j)) * _get(block, _INVERSE, j)
            by_tanh = by_top * (mass * shift - a * ratio) + by_bottom * (a + h * ratio)
            by_square = by_tanh * _get(block, _TANH_SLOPE, j) + 0.5 * by_growth * tanh
            by_a = tanh * (by_bottom - by_top * ratio) + 2 * a * by_square - by_growth
            by_mass = (by_top * tanh + h * by_square) * shift
            _set(block, _SLOPES, j, complex(by_mass.real, by_a.real))
            _set(block, _OUTER + _TERM, j, _get(block, _TERM, j))
            _set(block, _OUTER + _ADJOINT, j, by_top + tanh * (h * by_bottom - a * by_top))
        by_q = by_r = 0.0
        for j in range(LANES):
            by_q, by_r = by_q + _get(block, _SLOPES, j).real, by_r + _get(block, _SLOPES, j).imag
        cells[Q_SLOPE, k] += by_q * h / inflation
        cells[R_SLOPE, k] += by_r * h / (2 * inflation)
    block, by_q, by_r = record[n], 0.0, 0.0
    for j in range(LANES):
        adjoint = _get(block, _ADJOINT, j) * _get(block, _INVERSE, j)
        by_q += (adjoint * _get(block, _LAMBDA, j)).real
        by_r -= (adjoint * _get(block, _RATIO, j)).real
    cells[Q_SLOPE, n] += by_q / (2 * inflation)
    cells[R_SLOPE, n] += by_r / (2 * inflation)


@kernel
def invert(
    chains: Chains, inflation: float, work: NDArray, records: NDArray, want_slopes: bool
) -> float:
    """Return the log density of ξ with σ² times ``inflation``, or NaN if rounding swamps it.

    If ``want_slopes``, the chains get its derivatives in every q and r. ``work`` (BLOCK,) and
    ``records`` (chain, cell, BLOCK) are scratch space.
    """
    cells, counts, between = chains
    vertex, width, spacing = _contour(cells[0], between, inflation)
    for side in range(2):
        for k in range(counts[side] + 2):
            cells[side, Q_SLOPE, k] = cells[side, R_SLOPE, k] = 0.0
    total = sizes = level = last = 0.0
    for batch in range(_MAX_BATCHES):
        for j in range(LANES):
            v = (batch * LANES + j + 0.5) * spacing
            _set(work, _LAMBDA, j, complex(vertex - v * v / 2, width * v))
            _set(work, _SUM, j, complex(vertex - v * v / 2, width * v))
            _set(work, _PRODUCT, j, complex(width, v))
        for side in range(2):
            _carry_in(cells[side], counts[side], inflation, work, records[side])
        for k in range(between):
            block = records[0, k]
            for j in range(LANES):
                gain = _get(block, _INVERSE, j) * _reciprocal(_get(block, _FACTOR, j))
                _set(work, _PRODUCT, j, _get(work, _PRODUCT, j) * gain)
                _set(work, _SUM, j, _get(work, _SUM, j) - _get(block, _EXPONENT, j))
        level = level if batch else _get(work, _SUM, 0).real
        near, far = records[0, 0], records[1, 0]
        for j in range(LANES):
            inverse = _reciprocal(_get(near, _RATIO, j) + _get(far, _RATIO, j))
            term = _exp(_get(work, _SUM, j) - level) * _get(work, _PRODUCT, j) * inverse
            _set(work, _TERM, j, term)
            _set(work, _ADJOINT, j, -term * inverse)
        for j in range(LANES):
            term = _get(work, _TERM, j)
            last = abs(term.real) + abs(term.imag)
            total, sizes = total + term.real, sizes + last
        for side in range(2 * want_slopes):
            _carry_out(
                cells[side], counts[side], between * (1 - side), inflation, work, records[side]
            )
        if not last > max(1e-8 * total, 1e-16 * sizes):
            break
    if not (sizes < _CANCELLATION * total and last <= 1e-8 * total):
        return np.nan
    for side in range(2 * want_slopes):
        for k in range(counts[side] + 1):
            cells[side, Q_SLOPE, k] /= total
            cells[side, R_SLOPE, k] /= total
    at_end = cells[0, Q, counts[0] + 1]
    cells[0, Q_SLOPE, counts[0] + 1] = 1 / at_end
    return level + math.log(total * spacing / math.pi) + math.log(at_end / inflation)
