"""Kernel pieces that run one batch of paths along the tape, which `substep` describes.

A loop over the tape's full width has a length that the compiler knows, so it needs no scalar tail.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.jit import inline
from pymc_is.native.symbols import call_row
from pymc_is.native.vecmath import exp, log

BRIDGES = ("modified", "brownian", "pedersen", "euler", "guided")
MODIFIED, BROWNIAN, PEDERSEN, EULER, GUIDED = range(5)
#: Paths on the tape at once: whole vectors, and enough for the default draws in one go.
WIDTH = 104
#: The row functions' fixed values begin with t, h, share, pull, follow, spread, last, guide, and
#: the time at the transition's end.
CONTROLS = 9
#: The addresses of a substep's logarithms, forward function and backward function.
Rows = tuple[int, int, int]
#: A substep's knot holds its time, its length, the time left over that length, and the covariates.
KNOT = 3
#: A transition's knots, its sampler, its substeps, and the height of a block.
Grid = tuple[NDArray, int, int, int]


@inline
def _rule(bridge: int, left: float) -> tuple[float, float, float]:
    """The pull, follow and spread of a sampler with ``left`` substeps to go."""
    if left <= 1:
        return 1.0, 0.0, 0.0
    if bridge == PEDERSEN:
        return 0.0, 1.0, 1.0
    return 1 / left, 0.0, 1.0 if bridge == BROWNIAN else math.sqrt(1 - 1 / left)


@inline
def fill(tape: NDArray, row: int, value: float) -> None:
    for j in range(WIDTH):
        tape[row, j] = value


@inline
def place_shocks(tape: NDArray, row: int, normals: NDArray, first: int, paired: int) -> None:
    """Copy normal numbers to a row; if ``paired``, each is followed by its negative."""
    # An unsigned index cannot count from the end, which would stop the loops from vectorising.
    at = np.uint64(first)
    if paired:
        for j in range(WIDTH // 2):
            shock = normals[at + np.uint64(j)]
            tape[row, 2 * j], tape[row, 2 * j + 1] = shock, -shock
    else:
        for j in range(WIDTH):
            tape[row, j] = normals[at + np.uint64(j)]


@inline
def coarsen(
    tape: NDArray, row: int, height: int, bridge: int, steps: int, scratch: NDArray
) -> None:
    """Merge a component's shocks in pairs, so that ``steps`` substeps follow the same paths."""
    for k in range(steps - 1):
        pull, _, later = _rule(bridge, 2 * (steps - k) - 1)
        earlier = _rule(bridge, 2 * (steps - k))[2] * (1 - pull)
        norm, source = 1 / math.sqrt(earlier * earlier + later * later), 2 * k * height + row
        for j in range(WIDTH):
            scratch[j] = norm * (earlier * tape[source, j] + later * tape[source + height, j])
        for j in range(WIDTH):
            tape[k * height + row, j] = scratch[j]


@inline
def _set_controls(fixed: NDArray, knots: NDArray, bridge: int, k: int, steps: int) -> None:
    fixed[0], fixed[1] = knots[k, 0], knots[k, 1]
    fixed[3], fixed[4], fixed[5] = _rule(bridge, knots[k, 2] if k < steps - 1 else 1.0)
    fixed[6] = k == steps - 1
    fixed[7] = (1 - fixed[3]) / 2 if bridge == GUIDED else 0.0
    fixed[8] = knots[k, 0] + knots[k, 1] * knots[k, 2]
    for c in range(KNOT, knots.shape[1]):
        fixed[len(fixed) - knots.shape[1] + c] = knots[k, c]


@inline
def forward(rows: Rows, tape: NDArray, fixed: NDArray, grid: Grid, size: int, n: int) -> None:
    knots, bridge, steps, height = grid
    for k in range(steps):
        _set_controls(fixed, knots, bridge, k, steps)
        call_row(rows[0], tape[k * height :], fixed, tape[(k + 1) * height + size + 2 :], n)
        call_row(rows[1], tape[k * height :], fixed, tape[(k + 1) * height :], n)


@inline
def backward(rows: Rows, tape: NDArray, fixed: NDArray, grid: Grid, count: int, n: int) -> None:
    """Leave each path's ``count`` derivatives, in the state and the parameters, in block 1."""
    knots, bridge, steps, height = grid
    for i in range(count):
        fill(tape, (steps + 1) * height + i, 0.0)
    for k in range(steps - 1, -1, -1):
        _set_controls(fixed, knots, bridge, k, steps)
        call_row(rows[2], tape[k * height :], fixed, tape[(k + 1) * height :], n)


@inline
def has_nan(tape: NDArray, row: int, n: int) -> bool:
    count = 0
    for j in range(WIDTH):
        count += (j < n) & np.isnan(tape[row, j])
    return count > 0


@inline
def finish(tape: NDArray, row: int, constant: float, n: int, out: NDArray, top: float) -> float:
    """Write the log weights, -inf for a lost path or none. Return the largest of them and top."""
    for j in range(WIDTH):
        value = tape[row, j] - log(abs(tape[row + 1, j])) + constant
        out[j] = value if (value < np.inf) & (j < n) else -np.inf
    for j in range(n):
        top = out[j] if out[j] > top else top
    return top


@inline
def weigh(log_weights: NDArray, top: float, weights: NDArray) -> float:
    total = 0.0
    for j in range(WIDTH):
        weights[j] = exp(log_weights[j] - top)
        total += weights[j]
    return total


@inline
def weighted_sum(tape: NDArray, row: int, weights: NDArray) -> float:
    """A path with no weight may hold NaN, and counts for nothing."""
    total = 0.0
    for j in range(WIDTH):
        value = weights[j] * tape[row, j]
        total += value if weights[j] > 0 else 0.0
    return total


@inline
def mark_escapes(tape: NDArray, height: int, steps: int, bounds: NDArray, out: NDArray) -> None:
    for k in range(1, steps):
        for i in range(bounds.shape[1]):
            lower, upper = bounds[0, i], bounds[1, i]
            for j in range(WIDTH):
                state = tape[k * height + i, j]
                out[j] = 1.0 if (state < lower) | (state > upper) else out[j]
