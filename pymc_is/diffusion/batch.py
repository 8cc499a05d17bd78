"""Kernel pieces that run one batch of paths through the blocks that `substep` describes.

A loop over the batch's full width has a length that the compiler knows, so it needs no scalar tail.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.forcing.pieces import substeps_of
from pymc_is.diffusion.reference import SUMS
from pymc_is.diffusion.schedule import BY_ROW, END, PATH, START, STEPS, Observations, pieces_between
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp, log

BRIDGES = ("modified", "brownian", "pedersen", "euler", "guided")
MODIFIED, BROWNIAN, PEDERSEN, EULER, GUIDED = range(5)
#: Paths in a batch: whole vectors, and enough for the default draws in one go.
WIDTH = 104
# The row functions' fixed values begin with these, which `substep` explains. Then come the two
# observations, the parameters, the covariates and the sums of the `reference` path.
_TIME, _LENGTH, _SHARE, _PULL, _FOLLOW, _SPREAD, _LAST, _IS_GUIDED = range(8)
_ENDS = 8
# A substep's knot holds its time, its length, the time left over that length, and the covariates.
_LEFT, _COVARIATES = 2, 3


class Rows(NamedTuple):
    """The addresses of a substep's row functions."""

    logarithms: int
    forward: int
    backward: int


class TimeRows(NamedTuple):
    """The addresses of the row functions for the reference path, and for cutting time."""

    reference: int
    forcing: int


class PathBatch(NamedTuple):
    """Work arrays for up to `WIDTH` paths of one transition."""

    blocks: NDArray  # (blocks × height, WIDTH)
    fixed: NDArray
    knots: NDArray  # (substeps, 3 + covariates)
    sums: NDArray  # (substeps or 0, 3, a block of the reference path)
    normals: NDArray  # the shocks, before they are paired and put in their blocks
    scratch: NDArray  # (WIDTH,)
    bridge: int
    height: int  # the rows of a block
    size: int  # the state's components


@inline
def new_batch(
    observations: Observations, parameters: int, steps: int, bridge: int, height: int, guides: bool
) -> PathBatch:
    """Return work arrays for paths of up to ``steps`` substeps."""
    size, covariates = observations.states.shape[2], observations.covariates.shape[2]
    # A vector that straddles two cache lines costs two loads.
    rows, block = (steps + 2) * height, SUMS * size * (1 + parameters)
    memory = np.zeros(rows * WIDTH + 8)
    skip = -(np.int64(memory.ctypes.data) // 8) % 8
    return PathBatch(
        memory[skip : skip + rows * WIDTH].reshape((rows, WIDTH)),
        np.zeros(_ENDS + 2 * size + parameters + covariates + 3 * block),
        np.zeros((steps, _COVARIATES + covariates)),
        np.zeros((steps * guides, 3, block)),
        np.zeros((steps * size + 1) * WIDTH),
        np.zeros(WIDTH),
        bridge,
        height,
        size,
    )


@inline
def _rule(bridge: int, left: float) -> tuple[float, float, float]:
    """The pull, follow and spread of a sampler with ``left`` substeps to go."""
    if left <= 1:
        return 1.0, 0.0, 0.0
    if bridge == PEDERSEN:
        return 0.0, 1.0, 1.0
    return 1 / left, 0.0, 1.0 if bridge == BROWNIAN else math.sqrt(1 - 1 / left)


@inline
def is_guided(bridge: int, edges: NDArray, transition: NDArray) -> bool:
    """Tell whether paths follow the reference. The modified bridge would miss a jump or a pulse."""
    return bridge == GUIDED or (bridge == MODIFIED and len(edges) - 1 > transition[STEPS])


@inline
def _fill(blocks: NDArray, row: int, value: float) -> None:
    for j in range(WIDTH):
        blocks[row, j] = value


@inline
def load_transition(
    batch: PathBatch, observations: Observations, transition: NDArray, parameters: NDArray
) -> None:
    """Start every path at the first observation of a row of the `schedule`."""
    fixed, size, x = batch.fixed, batch.size, observations.states
    for i in range(size):
        fixed[_ENDS + i] = x[transition[START], transition[PATH], i]
        fixed[_ENDS + size + i] = x[transition[END], transition[PATH], i]
        _fill(batch.blocks, i, fixed[_ENDS + i])
    for p in range(len(parameters)):
        fixed[_ENDS + 2 * size + p] = parameters[p]


@inline
def draw_shocks(batch: PathBatch, steps: int, n: int, paired: int, seed: int, stream: int) -> None:
    """Fill in the normal numbers of n paths. If ``paired``, each precedes its negative."""
    blocks, normals, size, distinct = batch.blocks, batch.normals, batch.size, n // (1 + paired)
    fill_normal(normals[: ((steps - 1) * size * distinct + 63) // 64 * 64], seed, stream)
    for k in range(steps - 1):
        for i in range(size):
            # An unsigned index cannot count from the end, which would stop the loops vectorising.
            row, at = (k + 1) * batch.height - size + i, np.uint64((k * size + i) * distinct)
            if paired:
                for j in range(WIDTH // 2):
                    shock = normals[at + np.uint64(j)]
                    blocks[row, 2 * j], blocks[row, 2 * j + 1] = shock, -shock
            else:
                for j in range(WIDTH):
                    blocks[row, j] = normals[at + np.uint64(j)]


@inline
def coarsen(batch: PathBatch, steps: int) -> None:
    """Merge the shocks in pairs, so that ``steps`` substeps follow the paths of twice as many."""
    blocks, scratch, height = batch.blocks, batch.scratch, batch.height
    for k in range(steps - 1):
        pull, _, later = _rule(batch.bridge, 2 * (steps - k) - 1)
        earlier = _rule(batch.bridge, 2 * (steps - k))[2] * (1 - pull)
        norm = 1 / math.sqrt(earlier * earlier + later * later)
        for row in range(height - batch.size, height):
            source = 2 * k * height + row
            for j in range(WIDTH):
                scratch[j] = norm * (
                    earlier * blocks[source, j] + later * blocks[source + height, j]
                )
            for j in range(WIDTH):
                blocks[k * height + row, j] = scratch[j]


@kernel
def coarsest_grid(
    forcing: int, parameters: NDArray, observations: Observations, transition: NDArray, bridge: int
) -> NDArray:
    """Return the edges of a transition's substeps, from 0 to 1, or to its number of rows.

    Each of its pieces gets as many as the whole would. There are none if the pieces are too many.
    """
    first, last, steps = transition[START], transition[END], transition[STEPS]
    stride = 1 if transition[BY_ROW] else last - first
    count, edges = (last - first) // stride, np.zeros(1)
    if bridge == EULER or steps < count:
        edges = np.zeros(steps + 1)
        for k in range(steps + 1):
            edges[k] = k * count / steps
        return edges
    for k in range(count):
        rows = first + k * stride, first + (k + 1) * stride
        cuts = pieces_between(forcing, parameters, observations, rows, transition[PATH])
        if not len(cuts):
            return np.zeros(1)
        earlier, own = edges, substeps_of(cuts, steps // count, 1.0)
        edges = np.zeros(len(earlier) + len(own) - 1)
        for j in range(len(edges)):
            edges[j] = earlier[j] if j < len(earlier) else k + own[j + 1 - len(earlier)]
    return edges


@inline
def place_knots(
    batch: PathBatch, edges: NDArray, level: int, observations: Observations, transition: NDArray
) -> float:
    """Halve the substeps of the `coarsest_grid` some times. Return the transition's length."""
    knots, (_, times, covariates, _) = batch.knots, observations
    first, last, steps = transition[START], transition[END], (len(edges) - 1) << level
    path = min(transition[PATH], covariates.shape[1] - 1)
    stride = 1 if transition[BY_ROW] else last - first
    later = span = times[last] - times[first]
    for k in range(steps - 1, -1, -1):
        j = k >> level
        place = edges[j] + (edges[j + 1] - edges[j]) * (k - (j << level)) / (1 << level)
        row, share = first + int(place), place - int(place)
        elapsed = times[row] - times[first] + share * (times[row + stride] - times[row])
        knots[k, _TIME], knots[k, _LENGTH] = times[first] + elapsed, later - elapsed
        knots[k, _LEFT], later = (span - elapsed) / knots[k, _LENGTH], elapsed
        for c in range(covariates.shape[2]):
            knots[k, _COVARIATES + c] = covariates[row, path, c]
    batch.fixed[_SHARE], batch.fixed[_IS_GUIDED] = (steps > 1) / steps, 0.0
    return span


@kernel
def follow_reference(address: int, batch: PathBatch, steps: int) -> None:
    """Fill the sums of the reference path, by which the substeps are steered from now on."""
    sums, own = batch.sums, np.zeros((batch.sums.shape[2], 1))
    batch.fixed[_IS_GUIDED] = 1.0
    # The sums before each substep are filled going forwards, and then those after it going back.
    for side, first, stride in ((0, 0, 1), (2, steps - 1, -1)):
        for k in range(first, first + stride * steps, stride):
            for j in range(len(own)):
                sums[k, 2, j] = 0.0
                sums[k, side, j] = sums[k - stride, side, j] + own[j, 0] if k != first else 0.0
            _set_controls(batch, k, steps)
            call_row(address, own, batch.fixed, own, 1)
            for j in range(len(own)):
                sums[k, 1, j] = own[j, 0]


@inline
def _set_controls(batch: PathBatch, k: int, steps: int) -> None:
    fixed, knots, is_last = batch.fixed, batch.knots, k == steps - 1
    time, length, left = knots[k, _TIME], knots[k, _LENGTH], knots[k, _LEFT]
    fixed[_TIME], fixed[_LENGTH] = time, length
    fixed[_PULL], fixed[_FOLLOW], fixed[_SPREAD] = _rule(batch.bridge, 1.0 if is_last else left)
    fixed[_LAST] = is_last
    block = batch.sums.shape[2]
    first_sum = len(fixed) - 3 * block
    for c in range(_COVARIATES, knots.shape[1]):
        fixed[first_sum - knots.shape[1] + c] = knots[k, c]
    for b in range(3 if fixed[_IS_GUIDED] else 0):
        for j in range(block):
            fixed[first_sum + b * block + j] = batch.sums[k, b, j]


@inline
def forward(rows: Rows, batch: PathBatch, steps: int, n: int) -> None:
    """Run n paths to the second observation."""
    blocks, fixed, height, size = batch.blocks, batch.fixed, batch.height, batch.size
    # The last substep is not drawn.
    for row in range(steps * height - size, steps * height):
        _fill(blocks, row, 0.0)
    for k in range(steps):
        _set_controls(batch, k, steps)
        call_row(
            rows.logarithms, blocks[k * height :], fixed, blocks[(k + 1) * height + size + 2 :], n
        )
        call_row(rows.forward, blocks[k * height :], fixed, blocks[(k + 1) * height :], n)


@inline
def backward(rows: Rows, batch: PathBatch, steps: int, parameters: int, n: int) -> None:
    """Leave each path's derivatives, in the state and then the parameters, in block 1."""
    blocks, height = batch.blocks, batch.height
    for i in range(batch.size + parameters):
        _fill(blocks, (steps + 1) * height + i, 0.0)
    for k in range(steps - 1, -1, -1):
        _set_controls(batch, k, steps)
        call_row(rows.backward, blocks[k * height :], batch.fixed, blocks[(k + 1) * height :], n)


@inline
def neared_bound(batch: PathBatch, steps: int, n: int) -> bool:
    """Tell whether the plain functions have marked any of n paths with a NaN weight."""
    count, row = 0, steps * batch.height + batch.size
    for j in range(WIDTH):
        count += (j < n) & np.isnan(batch.blocks[row, j])
    return count > 0


@inline
def log_weights(batch: PathBatch, steps: int, span: float, n: int, out: NDArray) -> float:
    """Write the log weights, with -inf for a lost path or none, and return the largest."""
    blocks, row, top = batch.blocks, steps * batch.height + batch.size, -np.inf
    # The product of the spreads is 1 / √steps if they shrink, and else 1.
    shrinks = (batch.bridge == MODIFIED) | (batch.bridge == GUIDED)
    constant = math.log(2 * math.pi * (span if shrinks else batch.knots[steps - 1, _LENGTH]))
    for j in range(WIDTH):
        value = blocks[row, j] - log(abs(blocks[row + 1, j])) - 0.5 * batch.size * constant
        out[j] = value if (value < np.inf) & (j < n) else -np.inf
    for j in range(n):
        top = out[j] if out[j] > top else top
    return top


@inline
def weigh(logs: NDArray, top: float, weights: NDArray) -> float:
    """Write a batch's weights in units of exp(top), and return their sum."""
    total = 0.0
    for j in range(WIDTH):
        weights[j] = exp(logs[j] - top)
        total += weights[j]
    return total


@inline
def weighted_slope(batch: PathBatch, p: int, weights: NDArray) -> float:
    """Return Σ w ∇log w in parameter p, after `backward`. A path with no weight may hold NaN."""
    total, row = 0.0, batch.height + batch.size + p
    for j in range(WIDTH):
        value = weights[j] * batch.blocks[row, j]
        total += value if weights[j] > 0 else 0.0
    return total


@inline
def mark_escapes(batch: PathBatch, steps: int, bounds: NDArray, out: NDArray) -> None:
    """Write 1 for each path that passes a bound."""
    for k in range(1, steps):
        for i in range(batch.size):
            lower, upper = bounds[0, i], bounds[1, i]
            for j in range(WIDTH):
                state = batch.blocks[k * batch.height + i, j]
                out[j] = 1.0 if (state < lower) | (state > upper) else out[j]
