"""Transition densities, estimated from paths that are drawn between the observations.

A path x_0, ..., x_K between two observations is drawn from the bridge q, with steps of length h.
Its weight, and the estimate from M paths, are (Durham and Gallant, 2002)

    w = Π_k N(x_{k+1}; x_k + μ h, σσ' h) / Π_{k < K−1} q(x_{k+1} | x_k),      log(Σ w / M).

The gradient is Σ w ∇log w / Σ w, with each path's normal numbers held fixed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.diffusion import batch as on
from pymc_is.diffusion.batch import EULER, WIDTH, PathBatch, Rows, TimeRows
from pymc_is.diffusion.extrapolation import GridEstimates, richardson
from pymc_is.diffusion.schedule import (
    DRAWS,
    MAX_FACTOR,
    STEPS,
    UNIT,
    Observations,
    check_parameters,
    schedule,
)
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.vecmath import log


class Settings(NamedTuple):
    """The options of a simulation. Kernels get them as one array."""

    bridge: int
    substeps: int
    draws: int
    #: The number of grids. Each has twice the substeps of the one before.
    levels: int
    antithetic: int
    #: The rows in a block of the batch.
    height: int = 0


class Simulation(NamedTuple):
    """What to simulate: the `Settings` as an array, the seed, and rows of the `schedule`."""

    settings: NDArray
    seed: int
    table: NDArray


class _Sums(NamedTuple):
    """What the paths of one transition have given so far, on each grid."""

    top: NDArray  # (grids,) the largest log w
    total: NDArray  # (grids,) Σ w, in units of the largest
    gradient: NDArray  # (grids, parameters or 0) Σ w ∇log w, in the same units
    log_weights: NDArray  # (grids, paths)
    escaped: NDArray  # (paths or 0,) 1 if the path passes a bound on the finest grid


def workspace_bytes(settings: Settings) -> int:
    """Return the most memory that a run can need, apart from its results."""
    blocks = (settings.substeps << settings.levels) * settings.height * WIDTH
    return 8 * MAX_FACTOR * (blocks + 7 * settings.draws)


@kernel
def estimate_grids(
    functions: tuple[Rows, Rows, TimeRows],
    parameters: NDArray,
    observations: Observations,
    simulation: Simulation,
    want_gradient: bool,
    want_errors: bool,
) -> GridEstimates:
    """Estimate the log density of each scheduled transition, on each grid.

    ``functions`` begin with the plain and guarded ones of `substep`, and ``parameters`` has shape
    (transition, parameter).
    """
    options, seed, table = simulation
    bridge, levels, paired, height = options[0], options[3], options[4], options[5]
    forcing, grids = functions[2].forcing, []
    steps, paths, guides, count = 1, 1, False, parameters.shape[1]
    for transition in table:
        edges = on.coarsest_grid(
            forcing, parameters[transition[UNIT]], observations, transition, bridge
        )
        grids.append(edges)
        steps, paths = max(steps, len(edges) - 1), max(paths, transition[DRAWS] + WIDTH)
        guides |= on.is_guided(bridge, edges, transition)
    batch = on.new_batch(observations, count, steps << (levels - 1), bridge, height, guides)
    log_weights, weights = np.zeros((levels, paths)), np.zeros((levels, paths * want_errors))
    gradient, escaped = np.zeros((levels, count * want_gradient)), np.zeros(paths * want_errors)
    sums = _Sums(np.zeros(levels), np.zeros(levels), gradient, log_weights, escaped)
    found = GridEstimates(
        np.zeros((len(table), levels)),
        np.zeros((len(table) * want_gradient, levels, count)),
        np.zeros((len(table) * want_errors, levels, levels)),
        np.zeros((len(table) * want_errors, 2)),
        log_weights,
    )
    for index in range(len(table)):
        transition, edges = table[index], grids[index]
        unit, draws = transition[UNIT], transition[DRAWS]
        on.load_transition(batch, observations, transition, parameters[unit])
        _clear(sums)
        for first in range(0, draws if len(edges) > 1 else 0, WIDTH):
            n, stream = min(draws - first, WIDTH), (unit << 24) + first
            on.draw_shocks(batch, (len(edges) - 1) << (levels - 1), n, paired, seed, stream)
            _add_batch(functions, batch, observations, transition, edges, first, sums)
        _average(sums, draws, found, index)
        if want_errors:
            _measure_errors(sums, draws, paired, weights, found, index)
    return found


@inline
def _clear(sums: _Sums) -> None:
    for level in range(len(sums.top)):
        sums.top[level], sums.total[level] = -np.inf, 0.0
        for p in range(sums.gradient.shape[1]):
            sums.gradient[level, p] = 0.0
    for j in range(len(sums.escaped)):
        sums.escaped[j] = 0.0


@inline
def _add_batch(
    functions: tuple[Rows, Rows, TimeRows],
    batch: PathBatch,
    observations: Observations,
    transition: NDArray,
    edges: NDArray,
    first: int,
    sums: _Sums,
) -> None:
    """Follow the paths from number ``first`` on, on each grid from the finest down."""
    (plain, guarded, in_time), finest = functions, len(sums.top) - 1
    n = min(transition[DRAWS] - first, WIDTH)
    for level in range(finest, -1, -1):
        steps, rows = (len(edges) - 1) << level, plain
        if level < finest:
            on.coarsen(batch, steps)
        span = on.place_knots(batch, edges, level, observations, transition)
        if on.is_guided(batch.bridge, edges, transition):
            on.follow_reference(in_time.reference, batch, steps)
        on.forward(rows, batch, steps, n)
        if guarded.forward != plain.forward and on.neared_bound(batch, steps, n):
            rows = guarded
            on.forward(rows, batch, steps, n)
            if len(sums.escaped) and level == finest:
                on.mark_escapes(batch, steps, observations.bounds, sums.escaped[first:])

        logs, before = sums.log_weights[level, first:], sums.top[level]
        top = sums.top[level] = max(before, on.log_weights(batch, steps, span, n, logs))
        if top == -np.inf:
            continue
        shrink = math.exp(before - top)
        sums.total[level] = shrink * sums.total[level] + on.weigh(logs, top, batch.scratch)
        count = sums.gradient.shape[1]
        if count:
            on.backward(rows, batch, steps, count, n)
        for p in range(count):
            slope = on.weighted_slope(batch, p, batch.scratch)
            sums.gradient[level, p] = shrink * sums.gradient[level, p] + slope


@inline
def _average(sums: _Sums, draws: int, found: GridEstimates, index: int) -> None:
    for level in range(len(sums.top)):
        total = max(sums.total[level], 1.0)
        found.values[index, level] = sums.top[level] + math.log(total / draws)
        for p in range(sums.gradient.shape[1]):
            found.gradients[index, level, p] = sums.gradient[level, p] / total


@inline
def _measure_errors(
    sums: _Sums, draws: int, paired: int, weights: NDArray, found: GridEstimates, index: int
) -> None:
    """Fill in a transition's health and covariance. ``weights`` (grids, paths) is scratch space."""
    finest = len(weights) - 1
    for level in range(finest + 1):
        log_total = max(sums.top[level] + math.log(max(sums.total[level], 1.0)), -1e308)
        for first in range(0, draws, WIDTH):
            on.weigh(sums.log_weights[level, first:], log_total, weights[level, first:])
    squares = outside = 0.0
    for j in range(draws):
        squares += weights[finest, j] ** 2
        outside += weights[finest, j] * sums.escaped[j]
    found.health[index, 0], found.health[index, 1] = 1 / squares if squares > 0 else 0.0, outside
    _jackknife(weights, draws, paired, found.covariance[index])


@inline
def _jackknife(weights: NDArray, n: int, paired: int, covariance: NDArray) -> None:
    """Fill the covariance of the grids' log densities. It uses up the normalised weights.

    Unlike the variance of the weights, it keeps growing after one path has taken nearly all the
    weight.
    """
    groups = n // (1 + paired)
    for a in range(len(weights)):
        shares, total = weights[a], 0.0
        for j in range(groups * paired):
            shares[j] = shares[2 * j] + shares[2 * j + 1]
        for j in range(groups):
            shares[j] = log(1 + 1e-12 - shares[j])
            total += shares[j]
        for j in range(groups):
            shares[j] -= total / groups
        for b in range(a + 1):
            total = 0.0
            for j in range(groups):
                total += shares[j] * weights[b, j]
            covariance[a, b] = covariance[b, a] = total * (groups - 1) / groups


@kernel
def transitions(observations: Observations, settings: NDArray) -> NDArray:
    """Return the schedule under these settings."""
    table = schedule(observations, settings[1], settings[2])
    if settings[0] == EULER:
        for unit in range(len(table)):
            table[unit, STEPS] = table[unit, DRAWS] = 1
    return table


@kernel
def diffusion_loglik(
    plain: Rows,
    guarded: Rows,
    in_time: TimeRows,
    parameters: NDArray,
    observations: Observations,
    settings: NDArray,
    seed: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray]:
    """Return the log density of each transition, and its gradient in its row of parameters."""
    table = transitions(observations, settings)
    check_parameters(table, parameters)
    simulation = Simulation(settings, seed, table)
    grids = estimate_grids(
        (plain, guarded, in_time), parameters, observations, simulation, want_gradient, False
    )
    value, slopes = richardson(grids.values, 0, grids.values.shape[1] - 1)
    gradient = np.zeros(parameters.shape)
    for unit in range(len(grids.gradients)):
        for p in range(parameters.shape[1]):
            coarse, fine = grids.gradients[unit, 0, p], grids.gradients[unit, -1, p]
            gradient[unit, p] = fine + slopes[unit] * (fine - coarse) if slopes[unit] else fine
    return value, gradient
