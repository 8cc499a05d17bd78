"""The likelihood of a scalar process whose coefficients do not change during a transition."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.diffusion import mesh
from pymc_is.diffusion.mesh import MAX_CELLS, Reader, Transition, march, pull_back
from pymc_is.diffusion.resolvent import BLOCK, Chains, invert
from pymc_is.diffusion.schedule import (
    BY_ROW,
    END,
    PATH,
    START,
    Observations,
    check_parameters,
    load_fixed,
    schedule,
)
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.symbols import call_row

#: The coarseness of the cells at a resolution of 1. A higher resolution divides it.
COARSENESS = 0.8


@inline
def _quasi_density(reader: Reader, move: Transition, gradient: NDArray) -> float:
    """One Gaussian step, whose σ² is the mean of those at the start and where the drift leads.

    Euler's own variance would vanish at a bound that the drift leaves.
    """
    lanes, out, span = reader.lanes, reader.out, move.span
    lanes[0, 0] = move.start
    call_row(reader.address, lanes, reader.fixed, out, 1)
    shift = out[0, 0] * span
    is_inside = move.lower < move.start + shift < move.upper
    lanes[0, 1] = min(max(move.start + shift, move.lower), move.upper)
    lanes[0, 2] = lanes[0, 1] - 1e-6 * shift
    call_row(reader.address, lanes, reader.fixed, out, 3)
    used = 2 if abs(out[1, 1]) < np.inf else 1
    variance = (out[1, 0] ** 2 + (out[1, 1] ** 2 if used == 2 else 0.0)) * span / 2
    residual = move.end - move.start - shift
    by_variance = (residual**2 / variance - 1) / (2 * variance)
    lanes[1, 0], lanes[1, 1] = residual * span / variance, 0.0
    if used == 2 and is_inside and lanes[0, 1] != lanes[0, 2]:
        slope = (out[1, 1] - out[1, 2]) / (lanes[0, 1] - lanes[0, 2])
        lanes[1, 0] += by_variance * out[1, 1] * slope * span**2
    for k in range(2):
        lanes[2, k] = by_variance * out[1, k] * span
    call_row(reader.address, lanes, reader.fixed, out, 2)
    for p in range(len(gradient)):
        gradient[p] = out[2 + p, 0] + (out[2 + p, 1] if used == 2 and is_inside else 0.0)
    return -0.5 * (residual**2 / variance + math.log(2 * math.pi * variance))


@inline
def _inside(x: NDArray, bounds: NDArray) -> tuple[float, float]:
    """Where an observation on each bound is taken to lie: halfway to the nearest other one."""
    lower, upper = bounds[0, 0], bounds[1, 0]
    above = below = np.inf
    for value in x.flat:
        above = min(above, value - lower) if value > lower else above
        below = min(below, upper - value) if value < upper else below
    low = lower + (above / 2 if above < np.inf else 1e-8)
    return low, upper - (below / 2 if below < np.inf else 1e-8)


@kernel
def scalar_loglik(
    address: int,
    parameters: NDArray,
    observations: Observations,
    resolution: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each transition's log density, its gradient, and whether it is only a rough one.

    A move against a strong drift can be so improbable that rounding swamps its density. It is then
    found with σ² multiplied by H and by 2H, and log p + ½ log H is extrapolated linearly in 1 / H,
    which is exact for a Gaussian. A ``resolution`` of 0 gives a quasi-likelihood.

    The gradient, like ``parameters``, has shape (transition, parameter). It is exact for the cells
    as they lie. They move with the parameters, but that changes only the discretisation error, so
    following them would cost a second reverse pass and come no closer to the true gradient.
    """
    x, times, covariates, bounds = observations
    table = schedule(observations, 1, 1)
    check_parameters(table, parameters)
    count, lower, upper = parameters.shape[1], bounds[0, 0], bounds[1, 0]
    values, rough = np.zeros(len(table)), np.zeros(len(table), np.bool_)
    gradients, part = np.zeros(parameters.shape), np.zeros(count)
    capacity = MAX_CELLS + 2
    fixed = np.zeros(1 + count + covariates.shape[2])
    reader = Reader(address, np.zeros((3, capacity)), fixed, np.empty((2 + count, capacity)))
    cells, work = np.empty((2, mesh.ROWS, capacity)), np.empty(BLOCK)
    tapes = np.empty((2, capacity, BLOCK))
    low, high = _inside(x, bounds)

    for unit in range(len(table)):
        first, last, path = table[unit, START], table[unit, END], table[unit, PATH]
        if table[unit, BY_ROW]:
            raise ValueError(
                "covariates now change inside a gap of observed: build the Diffusion again"
            )
        load_fixed(fixed, 1, parameters[unit], covariates, first, path)
        start, end = x[first, path, 0], x[last, path, 0]
        start = low if start == lower else high if start == upper else start
        end = low if end == lower else high if end == upper else end
        move = Transition(start, end, times[last] - times[first], lower, upper)
        if resolution == 0:
            values[unit] = _quasi_density(reader, move, gradients[unit])
            continue
        sign = 1.0 if start > end else -1.0
        near, between = march(reader, move, sign, COARSENESS / resolution, cells[0])
        far, _ = march(reader, move, -sign, COARSENESS / resolution, cells[1])
        values[unit] = -np.inf
        if near == 0 or far == 0:
            continue
        chains, inflation, found, value = Chains(cells, (near, far), between), 1.0, 0, 0.0
        while inflation < 1e60 and found < 1 + rough[unit]:
            density = invert(chains, inflation, work, tapes, want_gradient)
            if np.isnan(density):
                inflation, found, value, rough[unit] = 8 * inflation, 0, 0.0, True
                gradients[unit] = 0.0
                continue
            weight = 2 - inflation if found else 2 * inflation - 1
            value += weight * (density + 0.5 * math.log(inflation))
            if want_gradient:
                part[:] = 0.0
                pull_back(reader, cells[0], near, sign, part, move.span)
                pull_back(reader, cells[1], far, -sign, part, move.span)
                for p in range(count):
                    gradients[unit, p] += weight * part[p]
            inflation, found = 2 * inflation, found + 1
        if inflation < 1e60:
            values[unit] = value - math.log(cells[0, mesh.STRETCH, near + 1])
    for unit in range(len(table)):
        if not abs(values[unit]) < np.inf:
            values[unit], gradients[unit] = -np.inf, 0.0
    return values, gradients, rough
