"""Kernels that draw paths between observations and weigh them. `substep` describes the tape."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.jit import inline, kernel
from pymc_is.core.normals import fill_normal
from pymc_is.core.symbols import call_row
from pymc_is.core.vecmath import exp, log
from pymc_is.diffusion.schedule import DRAWS, END, MAX_FACTOR, PATH, START, STEPS, UNIT, schedule

BRIDGES = ("modified", "brownian", "pedersen", "euler")
_MODIFIED, _BROWNIAN, _PEDERSEN, _EULER = range(4)
# Paths on the tape at once: whole vectors, and enough for the default draws in one go.
_WIDTH = 104
_CONTROLS = 7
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


def workspace_bytes(settings: Settings) -> int:
    """Return the most memory that a sweep can need, apart from its results."""
    tape = (settings.substeps << (settings.levels - 1)) * settings.height * _WIDTH
    return 8 * MAX_FACTOR * (tape + 7 * settings.draws)


@inline
def _rule(bridge: int, left: int) -> tuple[float, float, float]:
    """The pull, follow and spread of a sampler with ``left`` substeps to go."""
    if left == 1:
        return 1.0, 0.0, 0.0
    if bridge == _PEDERSEN:
        return 0.0, 1.0, 1.0
    return 1 / left, 0.0, math.sqrt(1 - 1 / left) if bridge == _MODIFIED else 1.0


@inline
def _set_controls(fixed: NDArray, bridge: int, k: int, steps: int, start: float) -> None:
    fixed[0] = start + k * fixed[1]
    fixed[3], fixed[4], fixed[5] = _rule(bridge, steps - k)
    fixed[6] = k == steps - 1


@inline
def _fill(row: NDArray, value: float) -> None:
    for j in range(_WIDTH):
        row[j] = value


@inline
def _coarsen(tape: NDArray, z: int, size: int, height: int, bridge: int, steps: int) -> None:
    """Merge the shocks in pairs, so that ``steps`` substeps follow the same Brownian paths."""
    for k in range(steps - 1):
        pull, _, later = _rule(bridge, 2 * (steps - k) - 1)
        earlier = _rule(bridge, 2 * (steps - k))[2] * (1 - pull)
        norm = 1 / math.sqrt(earlier * earlier + later * later)
        for i in range(z, z + size):
            out, second = tape[k * height + i], tape[(2 * k + 1) * height + i]
            for j in range(_WIDTH):
                second[j] = norm * (earlier * tape[2 * k * height + i, j] + later * second[j])
            for j in range(_WIDTH):
                out[j] = second[j]


@inline
def _weigh(log_weights: NDArray, top: float, weights: NDArray) -> float:
    total = 0.0
    for j in range(len(log_weights)):
        weights[j] = exp(log_weights[j] - top)
        total += weights[j]
    return total


@inline
def _spread(
    weights: NDArray, escaped: NDArray, n: int, paired: int, covariance: NDArray, health: NDArray
) -> None:
    """Fill the covariance of the levels' log densities. It uses up the normalised weights.

    This is the jackknife. Unlike the variance of the weights, it keeps growing after one path has
    taken nearly all the weight.
    """
    levels, groups = len(weights), n // (1 + paired)
    squares = outside = 0.0
    for j in range(n):
        squares += weights[levels - 1, j] ** 2
        outside += weights[levels - 1, j] * escaped[j]
    health[0], health[1] = 1 / squares if squares > 0 else 0.0, outside
    for a in range(levels):
        shares, total = weights[a], 0.0
        for first in range(0, n * paired, _WIDTH):
            half = min(n - first, _WIDTH) // 2
            for j in range(half):
                shares[first // 2 + j] = shares[first + j] + shares[first + half + j]
        for j in range(groups):
            shares[j] = log(max(1 - shares[j], 1e-14))
            total += shares[j]
        for j in range(groups):
            shares[j] -= total / groups
        for b in range(a + 1):
            total = 0.0
            for j in range(groups):
                total += shares[j] * weights[b, j]
            covariance[a, b] = covariance[b, a] = total * (groups - 1) / groups


@kernel
def sweep(
    forward: int,
    backward: int,
    parameters: NDArray,
    x: NDArray,
    times: NDArray,
    bounds: NDArray,
    settings: NDArray,
    seed: int,
    table: NDArray,
    want_gradient: bool,
    want_errors: bool,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Estimate the log density of each transition in ``table``, on each grid.

    Returns the log densities (transition, level); their gradients (…, parameter); their covariance
    (…, level); on the finest grid, the effective draws and the weight of paths that left the
    bounds (transition, 2); and the last transition's log weights (level, path).
    """
    bridge, _, _, levels, paired, height = settings
    size, count = x.shape[2], parameters.shape[1]
    z, adjoint = height - count - 2 * size, height - count - size
    most_steps = most_draws = 1
    for row in table:
        most_steps = max(most_steps, row[STEPS] << (levels - 1))
        most_draws = max(most_draws, row[DRAWS])

    values = np.empty((len(table), levels))
    gradients = np.zeros((len(table) * want_gradient, levels, count))
    covariance = np.zeros((len(table) * want_errors, levels, levels))
    health = np.zeros((len(table) * want_errors, 2))
    log_weights, weights = np.zeros((levels, most_draws)), np.zeros((levels, most_draws))
    escaped, totals = np.zeros(most_draws), np.zeros(levels)
    fixed, normals = (
        np.zeros(_CONTROLS + 2 * size + count),
        np.zeros(most_steps * size * _WIDTH + 64),
    )
    # A vector that straddles two cache lines costs two loads.
    memory = np.zeros((most_steps + 1) * height * _WIDTH + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    tape = memory[skip : len(memory) - 8 + skip].reshape(-1, _WIDTH)

    for index in range(len(table)):
        row = table[index]
        draws, start = row[DRAWS], times[row[START]]
        for i in range(size):
            fixed[_CONTROLS + i] = x[row[START], row[PATH], i]
            fixed[_CONTROLS + size + i] = x[row[END], row[PATH], i]
            _fill(tape[i], fixed[_CONTROLS + i])
        for p in range(count):
            fixed[_CONTROLS + 2 * size + p] = parameters[row[UNIT], p]
        # Until the transition is done, its values hold the largest log weights so far.
        for level in range(levels):
            values[index, level], totals[level] = -np.inf, 0.0

        for first in range(0, draws, _WIDTH):
            n, steps = min(draws - first, _WIDTH), row[STEPS] << (levels - 1)
            half = n // (1 + paired)
            needed = (steps - 1) * size * half
            fill_normal(normals[: (needed + 63) // 64 * 64], seed, (row[UNIT] << 24) + first)
            for k in range((steps - 1) * size):
                source, plus = normals[k * half :], tape[k // size * height + z + k % size]
                minus = plus[half:]
                for j in range(half):
                    plus[j] = source[j]
                for j in range(n - half):
                    minus[j] = -source[j]

            for level in range(levels - 1, -1, -1):
                if level < levels - 1:
                    steps //= 2
                    _coarsen(tape, z, size, height, bridge, steps)
                for i in range(size):
                    _fill(tape[(steps - 1) * height + z + i], 0.0)
                fixed[1], fixed[2] = (times[row[END]] - start) / steps, (steps > 1) / steps
                for k in range(steps):
                    _set_controls(fixed, bridge, k, steps, start)
                    call_row(forward, tape[k * height :], fixed, tape[(k + 1) * height :], n)

                # The product of the spreads is 1 / √steps for the modified bridge, and else 1.
                span = fixed[1] * (steps if bridge == _MODIFIED else 1)
                constant = -0.5 * size * math.log(2 * math.pi * span)
                final, logs = tape[steps * height :], log_weights[level, first : first + n]
                for j in range(n):
                    value = final[size, j] - log(abs(final[size + 1, j])) + constant
                    logs[j] = value if value < np.inf else -np.inf
                top = values[index, level]
                for j in range(n):
                    top = max(top, logs[j])
                if want_errors and level == levels - 1:
                    _mark_escapes(tape, height, steps, bounds, escaped[first : first + n])
                if top == -np.inf:
                    continue
                shrink, block = math.exp(values[index, level] - top), weights[level]
                values[index, level] = top
                totals[level] = shrink * totals[level] + _weigh(logs, top, block)
                if not want_gradient:
                    continue

                for i in range(adjoint, height):
                    _fill(final[i], 0.0)
                for k in range(steps - 1, -1, -1):
                    _set_controls(fixed, bridge, k, steps, start)
                    call_row(backward, tape[k * height :], fixed, tape[k * height + adjoint :], n)
                for p in range(count):
                    slopes, total = tape[adjoint + size + p], 0.0
                    for j in range(n):
                        total += block[j] * (slopes[j] if block[j] > 0 else 0.0)
                    gradients[index, level, p] = shrink * gradients[index, level, p] + total

        for level in range(levels):
            if totals[level] > 0:
                for p in range(count * want_gradient):
                    gradients[index, level, p] /= totals[level]
            if want_errors:
                top = values[index, level] + math.log(totals[level]) if totals[level] > 0 else 0.0
                _weigh(log_weights[level, :draws], top, weights[level])
            values[index, level] += math.log(totals[level] / draws)
        if want_errors:
            _spread(weights, escaped, draws, paired, covariance[index], health[index])
    return values, gradients, covariance, health, log_weights


@inline
def _mark_escapes(tape: NDArray, height: int, steps: int, bounds: NDArray, out: NDArray) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(1, steps):
        for i in range(bounds.shape[1]):
            states, lower, upper = tape[k * height + i], bounds[0, i], bounds[1, i]
            for j in range(len(out)):
                out[j] = 1.0 if (states[j] < lower) | (states[j] > upper) else out[j]


@kernel
def richardson(grids: NDArray, coarse: int, fine: int) -> tuple[NDArray, NDArray]:
    """Extrapolate two columns of log densities. Also return the derivatives in their difference.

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
def transitions(x: NDArray, times: NDArray, bounds: NDArray, settings: NDArray) -> NDArray:
    """Return the schedule under these settings."""
    bridge, substeps, draws, _, _, _ = settings
    table = schedule(x, times, bounds, substeps, draws)
    if bridge == _EULER:
        for row in table:
            row[STEPS] = row[DRAWS] = 1
    return table


@kernel
def diffusion_loglik(
    forward: int,
    backward: int,
    parameters: NDArray,
    x: NDArray,
    times: NDArray,
    bounds: NDArray,
    settings: NDArray,
    seed: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray]:
    """Return the log density of each transition, and its gradient in its row of parameters."""
    table = transitions(x, times, bounds, settings)
    if len(table) != len(parameters):
        raise ValueError("drift and diffusion have a parameter whose length does not fit observed")
    # Not a literal, for which numba would compile a second copy of the sweep.
    want_errors = len(table) < 0
    values, gradients, _, _, _ = sweep(
        forward,
        backward,
        parameters,
        x,
        times,
        bounds,
        settings,
        seed,
        table,
        want_gradient,
        want_errors,
    )
    value, slopes = richardson(values, np.int64(0), values.shape[1] - 1)
    gradient = np.zeros(parameters.shape)
    for unit in range(len(gradients)):
        for p in range(parameters.shape[1]):
            coarse, fine = gradients[unit, 0, p], gradients[unit, -1, p]
            gradient[unit, p] = fine + slopes[unit] * (fine - coarse) if slopes[unit] else fine
    return value, gradient
