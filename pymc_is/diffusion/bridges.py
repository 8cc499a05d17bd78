"""Kernels that estimate transition densities from paths drawn between the observations."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.diffusion import tape as on
from pymc_is.diffusion.schedule import (
    BY_ROW,
    DRAWS,
    END,
    MAX_FACTOR,
    PATH,
    START,
    STEPS,
    UNIT,
    Observations,
    schedule,
)
from pymc_is.diffusion.tape import CONTROLS, EULER, GUIDED, KNOT, MODIFIED, WIDTH, Rows
from pymc_is.native.jit import inline, kernel
from pymc_is.native.normals import fill_normal
from pymc_is.native.vecmath import log

# The difference between two grids' log densities at which half of it is trusted.
_DISAGREEMENT = 2.0


class Settings(NamedTuple):
    """The options of a simulation. Kernels get them as one array."""

    bridge: int
    substeps: int
    draws: int
    #: The number of grids. Each has twice the substeps of the one before.
    levels: int
    antithetic: int
    #: The rows in a block of the tape.
    height: int = 0


class Simulation(NamedTuple):
    """What to simulate: the `Settings` as an array, the seed, and rows of the `schedule`."""

    settings: NDArray
    seed: int
    table: NDArray


def workspace_bytes(settings: Settings) -> int:
    """Return the most memory that a run can need, apart from its results."""
    tape = (settings.substeps << settings.levels) * settings.height * WIDTH
    return 8 * MAX_FACTOR * (tape + 7 * settings.draws)


@inline
def _spread(weights: NDArray, n: int, paired: int, covariance: NDArray) -> None:
    """Fill the covariance of the grids' log densities. It uses up the normalised weights.

    This is the jackknife. Unlike the variance of the weights, it keeps growing after one path has
    taken nearly all the weight.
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
def _place_knots(
    knots: NDArray, steps: int, transition: NDArray, times: NDArray, covariates: NDArray
) -> None:
    """Cut a transition into even substeps, or into as many for each row that it spans."""
    first, last = transition[START], transition[END]
    path = min(transition[PATH], covariates.shape[1] - 1)
    stride = 1 if transition[BY_ROW] else last - first
    pieces, later = (last - first) // stride, times[last] - times[first]
    for k in range(steps - 1, -1, -1):
        row, share = first + k * pieces // steps, k * pieces % steps / steps
        elapsed = times[row] - times[first] + share * (times[row + stride] - times[row])
        knots[k, 0], knots[k, 1] = times[first] + elapsed, later - elapsed
        knots[k, 2], later = (times[last] - times[first] - elapsed) / knots[k, 1], elapsed
        for c in range(covariates.shape[2]):
            knots[k, KNOT + c] = covariates[row, path, c]


@kernel
def estimate_grids(
    functions: tuple[Rows, Rows],
    parameters: NDArray,
    observations: Observations,
    simulation: Simulation,
    want_gradient: bool,
    want_errors: bool,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Estimate the log density of each scheduled transition, on each grid.

    A path x_0, ..., x_K between two observations is drawn from the bridge q, with steps of length
    h. Its weight, and the estimate from M paths, are (Durham and Gallant, 2002)

        w = Π_k N(x_{k+1}; x_k + μ h, σσ' h) / Π_{k < K−1} q(x_{k+1} | x_k),      log(Σ w / M).

    The gradient is Σ w ∇log w / Σ w, with each path's normal numbers held fixed. ``functions`` are
    the plain and guarded ones of `substep`, and ``parameters`` has shape (transition, parameter).
    The results are the fields of `accuracy.GridEstimates`.
    """
    (plain, guarded), (settings, seed, table) = functions, simulation
    x, times, covariates, bounds = observations
    bridge, levels, paired, height = settings[0], settings[3], settings[4], settings[5]
    size, count = x.shape[2], parameters.shape[1]
    z = height - size
    most_steps = capacity = 1
    for index in range(len(table)):
        most_steps = max(most_steps, table[index, STEPS] << (levels - 1))
        capacity = max(capacity, table[index, DRAWS] + WIDTH)

    values, totals = np.zeros((len(table), levels)), np.zeros(levels)
    gradients = np.zeros((len(table) * want_gradient, levels, count))
    covariance = np.zeros((len(table) * want_errors, levels, levels))
    health = np.zeros((len(table) * want_errors, 2))
    log_weights, weights, escaped = (
        np.zeros((levels, capacity)),
        np.zeros((levels, capacity)),
        np.zeros(capacity),
    )
    fixed, scratch = np.zeros(CONTROLS + 2 * size + count + covariates.shape[2]), np.zeros(WIDTH)
    knots = np.zeros((most_steps, KNOT + covariates.shape[2]))
    normals = np.zeros((most_steps * size + 1) * WIDTH)
    # A vector that straddles two cache lines costs two loads.
    memory = np.zeros((most_steps + 2) * height * WIDTH + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    tape = memory[skip : len(memory) - 8 + skip].reshape(-1, WIDTH)

    for index in range(len(table)):
        unit, path, draws = table[index, UNIT], table[index, PATH], table[index, DRAWS]
        start, end = times[table[index, START]], times[table[index, END]]
        for i in range(size):
            fixed[CONTROLS + i] = x[table[index, START], path, i]
            fixed[CONTROLS + size + i] = x[table[index, END], path, i]
            on.fill(tape, i, fixed[CONTROLS + i])
        for p in range(count):
            fixed[CONTROLS + 2 * size + p] = parameters[unit, p]
        # Until the transition is done, its values hold the largest log weights so far.
        for level in range(levels):
            values[index, level], totals[level] = -np.inf, 0.0

        for first in range(0, draws, WIDTH):
            n, steps = min(draws - first, WIDTH), table[index, STEPS] << (levels - 1)
            half = n // (1 + paired)
            needed = ((steps - 1) * size * half + 63) // 64 * 64
            fill_normal(normals[:needed], seed, (unit << 24) + first)
            for k in range(steps - 1):
                for i in range(size):
                    on.place_shocks(
                        tape, k * height + z + i, normals, (k * size + i) * half, paired
                    )

            for level in range(levels - 1, -1, -1):
                steps = table[index, STEPS] << level
                for i in range(size):
                    if level < levels - 1:
                        on.coarsen(tape, z + i, height, bridge, steps, scratch)
                    on.fill(tape, (steps - 1) * height + z + i, 0.0)
                _place_knots(knots, steps, table[index], times, covariates)
                fixed[2] = (steps > 1) / steps
                final, grid, rows = steps * height, (knots, bridge, steps, height), plain
                on.forward(rows, tape, fixed, grid, size, n)
                if guarded[1] != plain[1] and on.has_nan(tape, final + size, n):
                    rows = guarded
                    on.forward(rows, tape, fixed, grid, size, n)
                    if want_errors and level == levels - 1:
                        on.mark_escapes(tape, height, steps, bounds, escaped[first:])

                # The product of the spreads is 1 / √steps if they shrink, and else 1.
                span = end - start if bridge in (MODIFIED, GUIDED) else fixed[1]
                constant = -0.5 * size * math.log(2 * math.pi * span)
                logs, before = log_weights[level, first:], values[index, level]
                top = values[index, level] = on.finish(
                    tape, final + size, constant, n, logs, before
                )
                if top == -np.inf:
                    continue
                shrink = math.exp(before - top)
                totals[level] = shrink * totals[level] + on.weigh(logs, top, scratch)
                if want_gradient:
                    on.backward(rows, tape, fixed, grid, size + count, n)
                    for p in range(count):
                        total = on.weighted_sum(tape, height + size + p, scratch)
                        gradients[index, level, p] = shrink * gradients[index, level, p] + total

        for level in range(levels):
            total = max(totals[level], 1.0)
            for p in range(count * want_gradient):
                gradients[index, level, p] /= total
            top = max(values[index, level] + math.log(total), -1e308)
            for first in range(0, draws * want_errors, WIDTH):
                on.weigh(log_weights[level, first:], top, weights[level, first:])
            values[index, level] += math.log(total / draws)
        if want_errors:
            squares = outside = 0.0
            for j in range(draws):
                squares += weights[levels - 1, j] ** 2
                outside += weights[levels - 1, j] * escaped[j]
            for j in range(draws + WIDTH):
                escaped[j] = 0.0
            health[index, 0], health[index, 1] = 1 / squares if squares > 0 else 0.0, outside
            _spread(weights, draws, paired, covariance[index])
    return values, gradients, covariance, health, log_weights


@kernel
def richardson(grids: NDArray, coarse: int, fine: int) -> tuple[NDArray, NDArray]:
    """Extrapolate two columns of log densities. Also return the derivatives in their difference.

    With d the fine column less the coarse one, the result is fine + d / (1 + (d / 2)⁴).
    The correction fades when the grids disagree by more than a couple of units. The expansion does
    not hold there, and an optimiser would climb to wherever the coarse grid fails.
    """
    values, slopes = np.empty(len(grids)), np.zeros(len(grids))
    for i in range(len(grids)):
        values[i], difference = grids[i, fine], grids[i, fine] - grids[i, coarse]
        if abs(difference) < 1e30:
            excess = (difference / _DISAGREEMENT) ** 4
            values[i] += difference / (1 + excess)
            slopes[i] = (1 - 3 * excess) / (1 + excess) ** 2
    return values, slopes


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
    logarithms: int,
    forward: int,
    backward: int,
    guarded_logarithms: int,
    guarded_forward: int,
    guarded_backward: int,
    parameters: NDArray,
    x: NDArray,
    times: NDArray,
    covariates: NDArray,
    bounds: NDArray,
    settings: NDArray,
    seed: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray]:
    """Return the log density of each transition, and its gradient in its row of parameters.

    An Op passes addresses and arrays one by one, and this gathers them for `estimate_grids`.
    """
    observations = Observations(x, times, covariates, bounds)
    table = transitions(observations, settings)
    if len(table) != len(parameters):
        raise ValueError("drift and diffusion have a parameter whose length does not fit observed")
    # Not a literal, for which numba would compile a second copy of the kernel.
    want_errors = len(table) < 0
    plain = logarithms, forward, backward
    guarded = guarded_logarithms, guarded_forward, guarded_backward
    simulation = Simulation(settings, seed, table)
    values, gradients, _, _, _ = estimate_grids(
        (plain, guarded), parameters, observations, simulation, want_gradient, want_errors
    )
    value, slopes = richardson(values, np.int64(0), values.shape[1] - 1)
    gradient = np.zeros(parameters.shape)
    for unit in range(len(gradients)):
        for p in range(parameters.shape[1]):
            coarse, fine = gradients[unit, 0, p], gradients[unit, -1, p]
            gradient[unit, p] = fine + slopes[unit] * (fine - coarse) if slopes[unit] else fine
    return value, gradient
