"""The likelihood of a linear process, dX = (α + J X) dt + S dW, whose transitions are Gaussian.

The mean and covariance obey m' = α + J m and V' = J V + V J' + S S'. Over a stretch of constant
coefficients they are carried exactly, by a Taylor series on a short time and then by doubling it.
Coefficients that depend on t are replaced on each substep by two such stretches, which mix their
values at its Gauss points (Blanes and Moan, 2006). That leaves an error of fourth order.
The substeps end at every jump in time, and crowd round a pulse.

The same arithmetic on complex numbers gives the gradient: each coefficient gets its derivative in
one parameter as a tiny imaginary part, and the result's imaginary part is then its own derivative
(the complex step of Squire and Trapp, 1998).
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.forcing.pieces import substeps_of
from pymc_is.diffusion.schedule import (
    END,
    MAX_FACTOR,
    PATH,
    START,
    Observations,
    check_parameters,
    load_fixed,
    pieces_between,
    schedule,
)
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.rows import clear
from pymc_is.native.kernels.symbols import call_row

_TINY = 1e-40
_GAUSS = 0.5 - math.sqrt(3) / 6
_MIX = 0.5 + math.sqrt(3) / 3
# A law is three blocks (row, column): a matrix, a vector in the first column, and a covariance.
# They hold (J, α, SS') for coefficients, and (F − I, c, V) for a move from x to N(F x + c, V).
_MATRIX, _VECTOR, _COVARIANCE = range(3)
# The laws in the workspace, by their first block.
_RATES, _STEP, _TERM, _NEXT, _COPY = range(0, 15, 3)
# Then comes the move so far, once for each parameter.
_MOVES = _COPY + 1


class _Probes(NamedTuple):
    """A `compile_values` function, read at a state and at that state moved along each axis.

    Each probe has a lane for each coefficient, whose unit weight picks out its derivatives.
    """

    address: int
    lanes: NDArray  # (components + coefficients, probes × coefficients)
    fixed: NDArray  # the time, the parameters, the covariates and the substep's ends
    out: NDArray  # (coefficients + parameters, probes × coefficients)
    scales: NDArray  # (components,) how far each is moved


@inline
def _multiply(work: NDArray, left: int, law: int, out: int) -> None:
    """Put the block ``left`` times each block of a law in another."""
    size = work.shape[1]
    for i in range(size):
        for j in range(size):
            matrix = vector = covariance = 0j
            for k in range(size):
                matrix += work[left, i, k] * work[law + _MATRIX, k, j]
                vector += work[left, i, k] * work[law + _VECTOR, k, j]
                covariance += work[left, i, k] * work[law + _COVARIANCE, k, j]
            work[out + _MATRIX, i, j], work[out + _VECTOR, i, j] = matrix, vector
            work[out + _COVARIANCE, i, j] = covariance


@kernel
def _follow(work: NDArray, law: int) -> None:
    """Replace a move by itself followed by the move `_STEP`, which it may be."""
    size = work.shape[1]
    _multiply(work, _STEP, law, _NEXT)
    for i in range(size):
        for j in range(size):
            # F V F' = (V + E V) (I + E)', with E = F − I.
            total = work[_NEXT + _COVARIANCE, i, j]
            for k in range(size):
                half = work[law + _COVARIANCE, i, k] + work[_NEXT + _COVARIANCE, i, k]
                total += half * work[_STEP, j, k]
            work[_COPY, i, j] = total
    for i in range(size):
        for j in range(size):
            work[_NEXT + _COVARIANCE, i, j] = work[_COPY, i, j]
            for b in range(3):
                work[law + b, i, j] += work[_NEXT + b, i, j] + work[_STEP + b, i, j]


@kernel
def _integrate(work: NDArray, span: float, by_euler: bool) -> None:
    """Put in `_STEP` the move that the coefficients `_RATES` make in a time ``span``."""
    size, norm, doublings = work.shape[1], 0.0, 0
    for i in range(size):
        for j in range(size):
            norm += abs(work[_RATES, i, j].real) * span
    while not by_euler and norm > 0.125 and doublings < 200:
        norm, span, doublings = norm / 2, span / 2, doublings + 1
    for b in range(3):
        for i in range(size):
            for j in range(size):
                work[_STEP + b, i, j] = work[_TERM + b, i, j] = span * work[_RATES + b, i, j]
    remainder = 1.0
    for order in range(2, 2 if by_euler else 16):
        _multiply(work, _RATES, _TERM, _NEXT)
        for b in range(3):
            for i in range(size):
                for j in range(size):
                    term = work[_NEXT + b, i, j]
                    term += work[_NEXT + b, j, i] if b == _COVARIANCE else 0j
                    work[_TERM + b, i, j] = term * (span / order)
                    work[_STEP + b, i, j] += work[_TERM + b, i, j]
        remainder *= 2 * norm / order
        if remainder < 1e-13:
            break
    for _ in range(doublings):
        _follow(work, _STEP)


@kernel
def _read_rates(probes: _Probes, is_diagonal: bool, rates: NDArray) -> None:
    """Fill ``rates`` (parameter, block, row, column) from the coefficients at the probes."""
    address, lanes, fixed, out, scales = probes
    call_row(address, lanes, fixed, out, lanes.shape[1])
    size, count = len(scales), out.shape[1] // (len(scales) + 1)
    shocks = (count - size) // size
    for p in range(len(rates)):
        row = min(count + p, len(out) - 1)
        for i in range(size):
            drift = complex(out[i, 0], _TINY * out[row, i])
            for j in range(size):
                lane = (j + 1) * count + i
                moved = complex(out[i, lane], _TINY * out[row, lane])
                rates[p, _MATRIX, i, j] = (moved - drift) * (1 / scales[j])
                rates[p, _VECTOR, i, j] = drift
                total = 0j
                for k in range(shocks if i == j or not is_diagonal else 0):
                    a, b = size + i * shocks + k, size + j * shocks + k
                    left = complex(out[a, 0], _TINY * out[row, a])
                    total += left * complex(out[b, 0], _TINY * out[row, b])
                rates[p, _COVARIANCE, i, j] = total


@kernel
def _log_density(work: NDArray, law: int, start: NDArray, end: NDArray) -> complex:
    """Return the density of a change of state under a move, which the elimination uses up."""
    size, mean, covariance = len(start), law + _VECTOR, law + _COVARIANCE
    total = complex(-0.5 * size * math.log(2 * math.pi))
    for i in range(size):
        pivot, residual = work[covariance, i, i], end[i] - start[i] - work[mean, i, 0]
        if not 0 < pivot.real < np.inf:
            return complex(-np.inf)
        total -= 0.5 * (cmath.log(pivot) + residual * residual / pivot)
        for j in range(i + 1, size):
            slope = work[covariance, j, i] / pivot
            work[mean, j, 0] += slope * residual
            for k in range(i + 1, size):
                work[covariance, j, k] -= slope * work[covariance, i, k]
    return total


@kernel
def linear_loglik(
    address: int,
    forcing: int,
    parameters: NDArray,
    observations: Observations,
    entries: int,
    substeps: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray]:
    """Return the log density of each transition, and its gradient in its row of parameters.

    ``parameters`` has shape (transition, parameter). ``entries`` is the number of values that the
    diffusion gives. ``substeps`` is the number in a usual interval, or 0 if the coefficients do not
    depend on t, or -1 for one Euler step a piece.
    """
    table, (x, times, covariates, _) = schedule(observations, 1, 1), observations
    check_parameters(table, parameters)
    size, count = x.shape[2], parameters.shape[1]
    passes, usual = max(count * want_gradient, 1), (times[-1] - times[0]) / max(len(times) - 1, 1)
    values, gradients = np.empty(len(table)), np.zeros(parameters.shape)
    probes = _new_probes(address, size, size + entries, count, covariates.shape[2])
    rates = np.zeros((2, passes, 3, size, size), np.complex128)
    work = np.zeros((_MOVES + 3 * passes, size, size), np.complex128)
    whole = np.zeros(2)
    whole[1] = 1.0

    for unit in range(len(table)):
        first, last, path = table[unit, START], table[unit, END], table[unit, PATH]
        _place_probes(probes, x[first, path], x[last, path])
        clear(work[_MOVES:])
        is_resolved = True
        for row in range(first, last):
            load_fixed(probes.fixed, 1, parameters[unit], covariates, row, path)
            span, edges = times[row + 1] - times[row], whole
            if substeps:
                steps = max(substeps * min(math.ceil(span / usual - 0.25), MAX_FACTOR), substeps, 1)
                edges = pieces_between(
                    forcing, parameters[unit], observations, (row, row + 1), path
                )
                edges, is_resolved = substeps_of(edges, steps, 1.0), is_resolved and len(edges) > 0
            at_points = rates[: 2 if substeps > 0 else 1]
            for step in range(len(edges) - 1):
                begin, length = (
                    times[row] + edges[step] * span,
                    (edges[step + 1] - edges[step]) * span,
                )
                probes.fixed[-2], probes.fixed[-1] = begin, begin + length
                for half in range(len(at_points)):
                    probes.fixed[0] = begin + abs(half - _GAUSS) * length
                    _read_rates(probes, entries == size, at_points[half])
                _substep(work, at_points, length, substeps < 0)
        for p in range(passes):
            density = _log_density(work, _MOVES + 3 * p, x[first, path], x[last, path])
            is_finite = is_resolved and abs(density.real) < np.inf
            values[unit] = density.real if is_finite else -np.inf
            if p < count and is_finite:
                gradients[unit, p] = density.imag / _TINY
    return values, gradients


@inline
def _new_probes(address: int, size: int, outputs: int, count: int, covariates: int) -> _Probes:
    width = (size + 1) * outputs
    lanes, out = np.zeros((size + outputs, width)), np.empty((outputs + count, width))
    for lane in range(width):
        lanes[size + lane % outputs, lane] = 1.0
    return _Probes(address, lanes, np.zeros(3 + count + covariates), out, np.empty(size))


@inline
def _place_probes(probes: _Probes, start: NDArray, end: NDArray) -> None:
    lanes, outputs = probes.lanes, len(probes.lanes) - len(start)
    for i in range(len(start)):
        probes.scales[i] = max(abs(start[i]), abs(end[i]), 1.0)
        for lane in range(lanes.shape[1]):
            lanes[i, lane] = start[i] + probes.scales[i] * (lane // outputs == i + 1)


@inline
def _substep(work: NDArray, rates: NDArray, length: float, by_euler: bool) -> None:
    """Extend each parameter's move, given ``rates`` at one point or at the two Gauss points."""
    halves, passes, _, size, _ = rates.shape
    for p in range(passes):
        for half in range(halves):
            for b in range(3):
                for i in range(size):
                    for j in range(size):
                        own, other = rates[half, p, b, i, j], rates[halves - 1 - half, p, b, i, j]
                        work[_RATES + b, i, j] = other + _MIX * (own - other)
            _integrate(work, length / halves, by_euler)
            _follow(work, _MOVES + 3 * p)
