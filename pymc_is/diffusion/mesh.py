"""Cells round one transition of a scalar process, on each of which the coefficients are constant.

The cells lie along a coordinate ξ that has no bounds: the state itself, the logarithm of its
distance from one bound, or its logit between two. With the transition's length as the unit of
time, the generator is (f'' + r f') / q, where

    q = 2 x'² / σ²,      r = 2 μ x' / σ² − x'' / x',

and primes are derivatives in ξ. Two chains of cells run outwards from the transition's end, and
one of them passes through its start. Each step is as long as the coefficients allow, and is cut
into two cells whose constants mix the values at its two Gauss points. That gives an error of fourth
order in the step (the commutator-free scheme of Blanes and Moan, 2006).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.symbols import call_row

#: The most cells in a chain. Its far end takes one more column, and the transition's end another.
MAX_CELLS = 1_200
#: A cell's rows: its width, q, r (positive for a drift towards the transition's end), the weight of
#: its own Gauss point, and the log density's derivatives in q and r.
WIDTH, Q, R, MIX, Q_SLOPE, R_SLOPE = range(6)
#: The rows of its Gauss point: the state, x', σ, q, and the drift's part of r.
STATE, STRETCH, SIGMA, POINT_Q, PULL = range(6, 11)
ROWS = 11

_GAUSS = 0.5 - math.sqrt(3) / 6
_MIX = 0.5 + math.sqrt(3) / 3
# A chain ends where what lies beyond changes the density by exp(−2 × this).
_DECAY = 6.0


class Transition(NamedTuple):
    """A move of a scalar process, and the range that it keeps to."""

    start: float
    end: float
    span: float
    lower: float
    upper: float


class Reader(NamedTuple):
    """A `compile_values` function, with its arguments and an array for its results."""

    address: int
    lanes: NDArray
    fixed: NDArray
    out: NDArray


@inline
def _coordinate(x: float, lower: float, upper: float) -> float:
    if lower == -np.inf and upper == np.inf:
        return x
    below = math.log(x - lower) if lower > -np.inf else 0.0
    return below - (math.log(upper - x) if upper < np.inf else 0.0)


@inline
def _state(xi: float, lower: float, upper: float) -> float:
    if upper == np.inf:
        return xi if lower == -np.inf else lower + math.exp(xi)
    if lower == -np.inf:
        return upper - math.exp(-xi)
    gap = (upper - lower) / (1 + math.exp(abs(xi)))
    return lower + gap if xi < 0 else upper - gap


@inline
def _stretch(x: float, lower: float, upper: float) -> tuple[float, float]:
    """Return x' and x'' / x'."""
    if upper == np.inf:
        return (1.0, 0.0) if lower == -np.inf else (x - lower, 1.0)
    if lower == -np.inf:
        return upper - x, -1.0
    return (x - lower) * (upper - x) / (upper - lower), (upper + lower - 2 * x) / (upper - lower)


@kernel
def _read(reader: Reader, move: Transition, chain: NDArray, at: int, sign: float) -> bool:
    """Fill in the two points whose states are in columns ``at`` on. Tell whether both are sound."""
    for k in range(2):
        reader.lanes[0, k] = chain[STATE, at + k]
    call_row(reader.address, reader.lanes, reader.fixed, reader.out, 2)
    sound = True
    for k in range(2):
        stretch, bend = _stretch(chain[STATE, at + k], move.lower, move.upper)
        drift, sigma = reader.out[0, k], reader.out[1, k]
        q, pull = 2 * (stretch / sigma) ** 2 / move.span, 2 * (drift / sigma) * (stretch / sigma)
        chain[STRETCH, at + k], chain[SIGMA, at + k] = stretch, sigma
        chain[POINT_Q, at + k], chain[PULL, at + k] = q, pull
        chain[Q, at + k], chain[R, at + k] = q, -sign * (pull - bend)
        sound &= 0 < q < 1e200 and abs(pull) < 1e100
    return sound


@kernel
def _close(reader: Reader, move: Transition, chain: NDArray, n: int, sign: float, x: float) -> bool:
    """Put the coefficients at ``x`` in column n, to hold for ever past the chain's last cell.

    They are constant in the state, not in ξ. So a bound where σ vanishes reflects if the drift
    points away from it, and absorbs if not. Column n + 1 gets the transition's end.
    """
    stretch = chain[STRETCH, n]
    chain[STATE, n], chain[STATE, n + 1] = x, move.end
    sound = _read(reader, move, chain, n, sign)
    ratio = stretch / chain[STRETCH, n]
    chain[STRETCH, n] = stretch
    chain[Q, n] = chain[POINT_Q, n] = chain[POINT_Q, n] * ratio**2
    chain[PULL, n] *= ratio
    chain[R, n] = -sign * chain[PULL, n]
    return sound


@inline
def _allowed(q: float, r: float, q_rate: float, r_rate: float, distance: float) -> float:
    """Return the step at a coarseness of 1, ``distance`` standard deviations from the end."""
    by_noise = q / (2 + distance**2)
    by_drift = 4 * r_rate**2 / (r_rate + (0.03 * r) ** 2 + 1e-300)
    # Close to a bound the process spends so little time that q hardly matters.
    by_scale = 6 * q_rate**2 * math.sqrt(math.sqrt(q / (q + q_rate**2)))
    return 1 / math.sqrt(by_noise + by_drift + by_scale)


@inline
def _mix_cells(chain: NDArray, n: int, step: float) -> None:
    """Turn the values at a step's Gauss points, in columns n and n + 1, into those of two cells."""
    q0, q1, r0, r1 = chain[Q, n], chain[Q, n + 1], chain[R, n], chain[R, n + 1]
    # Mixing very different values could make q negative.
    mix = _MIX if q0 < 10 * q1 and q1 < 10 * q0 else 1.0
    chain[Q, n], chain[Q, n + 1] = q1 + mix * (q0 - q1), q0 + mix * (q1 - q0)
    chain[R, n], chain[R, n + 1] = r1 + mix * (r0 - r1), r0 + mix * (r1 - r0)
    for k in range(n, n + 2):
        chain[WIDTH, k], chain[MIX, k] = step / 2, mix


@inline
def _end_chain(
    reader: Reader, move: Transition, chain: NDArray, n: int, sign: float, xi: float, at_bound: bool
) -> None:
    """Close n cells that reach to ``xi``, by the coefficients at the bound or the last cell."""
    edge = _state(xi, move.lower, move.upper)
    bound = move.lower if sign < 0 else move.upper
    nearest = bound - sign * max(1e-30 * abs(edge - bound), 4e-16 * abs(bound))
    for x in (nearest if at_bound else np.nan, chain[STATE, n - 1]):
        chain[STRETCH, n] = _stretch(edge, move.lower, move.upper)[0]
        if abs(x) < np.inf and _close(reader, move, chain, n, sign, x):
            break


@kernel
def march(
    reader: Reader, move: Transition, sign: float, coarseness: float, chain: NDArray
) -> tuple[int, int]:
    """Fill a chain (row, cell) outwards from the transition's end, in the direction ``sign``.

    Returns the number of cells, 0 if the coefficients are not sound on the way to the start, and
    how many of them lie between the end and the start.
    """
    lower, upper = move.lower, move.upper
    origin = _coordinate(move.end, lower, upper)
    target = max(sign * (_coordinate(move.start, lower, upper) - origin), 0.0)
    longest = np.inf if lower == -np.inf and upper == np.inf else 3.0
    chain[STATE, 0] = chain[STATE, 1] = move.end
    if not _read(reader, move, chain, 0, sign):
        return 0, 0
    # The density follows the drift at its very end, over a distance of 1 / r.
    length = min(coarseness / math.sqrt(chain[Q, 0] / 2 + (chain[R, 0] / 3) ** 2), longest)
    n = between = failures = 0
    position = distance = decay = depth = 0.0
    at_bound = is_shortened = False
    while n < MAX_CELLS and decay < _DECAY and failures < 400 and not at_bound:
        step = min(length, target - position) if position < target else length
        for k, share in enumerate((_GAUSS, 1 - _GAUSS)):
            chain[STATE, n + k] = _state(origin + sign * (position + share * step), lower, upper)
        if not _read(reader, move, chain, n, sign):
            length, failures = step / 4, failures + 4
            continue
        q0, q1, r0, r1 = chain[Q, n], chain[Q, n + 1], chain[R, n], chain[R, n + 1]
        q, r, gap = (q0 + q1) / 2, (r0 + r1) / 2, step * (1 - 2 * _GAUSS)
        if step > 1e-3 * length:
            q_rate, r_rate = abs(math.log(q1 / q0)) / gap, abs(r1 - r0) / gap
            # Steps lengthen as their influence fades, and as the cells run out.
            slack = (1 + decay / 4) * math.exp(max(n / MAX_CELLS - 0.5, 0.0) * 40)
            allowed = coarseness * slack * _allowed(q, r, q_rate, r_rate, distance)
            allowed = min(allowed, longest, 2 / (q_rate + 1e-300))
            # Both rules move the cells, and so the density, continuously with the parameters.
            most = allowed * (1.3 if n else 1.0)
            if step > most and not is_shortened:
                length, failures, is_shortened = max(most, step / 8), failures + 1, step < 8 * most
                continue
            length += (min(allowed, length * (1 + 2 * coarseness)) - length) * step / length
            # The squared distance, in standard deviations, to where a power of x would vanish.
            depth, before = q / (q_rate**2 + 1e-300), depth
            at_bound = position >= target and depth < min(before, 1e-10)
        _mix_cells(chain, n, step)
        n, is_shortened = n + 2, False
        distance += step * math.sqrt(q / 2)
        if position < target:
            between = n
            position = target if step == target - position else position + step
        else:
            # A drift makes excursions rare, but they still count if they last as much longer.
            net = r - max(math.log(q1 / q0) / gap, 0.0)
            decay += step * math.sqrt(4 * q + max(net, 0.0) ** 2 / 4)
            position += step
    if position < target or n == 0:
        return 0, 0
    _end_chain(reader, move, chain, n, sign, origin + sign * position, at_bound)
    return n, between


@kernel
def pull_back(
    reader: Reader, chain: NDArray, n: int, sign: float, gradient: NDArray, span: float
) -> None:
    """Add to the parameters' ``gradient`` what the slopes in a chain's q and r imply."""
    for j in range(n + 2):
        mix, other = (chain[MIX, j], j ^ 1) if j < n else (1.0, j)
        by_q = mix * chain[Q_SLOPE, j] + (1 - mix) * chain[Q_SLOPE, other]
        by_pull = -sign * (mix * chain[R_SLOPE, j] + (1 - mix) * chain[R_SLOPE, other])
        q, sigma = chain[POINT_Q, j], chain[SIGMA, j]
        reader.lanes[0, j] = chain[STATE, j]
        reader.lanes[1, j] = by_pull * q * span / chain[STRETCH, j]
        reader.lanes[2, j] = -2 * (by_q * q + by_pull * chain[PULL, j]) / sigma
    call_row(reader.address, reader.lanes, reader.fixed, reader.out, n + 2)
    for p in range(len(gradient)):
        for j in range(n + 2):
            gradient[p] += reader.out[2 + p, j]
