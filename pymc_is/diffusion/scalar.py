"""The likelihood of a scalar process whose coefficients do not change during a transition."""

import math
from typing import NamedTuple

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


class _Work(NamedTuple):
    """Scratch space for `_solve`."""

    cells: NDArray  # (chain, row, cell)
    block: NDArray
    records: NDArray  # (chain, cell, BLOCK)
    slopes: NDArray  # (parameters,) of one inversion


@inline
def _solve(
    reader: Reader, move: Transition, coarseness: float, work: _Work, gradient: NDArray
) -> tuple[float, bool]:
    """Return a log density and whether it is only rough, and fill ``gradient`` unless it is empty.

    A move against a strong drift can be so improbable that rounding swamps its density. It is then
    found with σ² multiplied by H and by 2H, and log p + ½ log H is extrapolated linearly in 1 / H,
    which is exact for a Gaussian.
    """
    cells, block, records, slopes = work
    sign = 1.0 if move.start > move.end else -1.0
    near, between = march(reader, move, sign, coarseness, cells[0])
    far, _ = march(reader, move, -sign, coarseness, cells[1])
    if near == 0 or far == 0:
        return -np.inf, False
    chains, is_rough = Chains(cells, (near, far), between), False
    inflation, found, value = 1.0, 0, 0.0
    while inflation < 1e60 and found < 1 + is_rough:
        density = invert(chains, inflation, block, records, len(gradient) > 0)
        if np.isnan(density):
            inflation, found, value, is_rough = 8 * inflation, 0, 0.0, True
            gradient[:] = 0.0
            continue
        weight = 2 - inflation if found else 2 * inflation - 1
        value += weight * (density + 0.5 * math.log(inflation))
        if len(gradient):
            slopes[:] = 0.0
            pull_back(reader, cells[0], near, sign, slopes, move.span)
            pull_back(reader, cells[1], far, -sign, slopes, move.span)
            for p in range(len(gradient)):
                gradient[p] += weight * slopes[p]
        inflation, found = 2 * inflation, found + 1
    if inflation >= 1e60:
        return -np.inf, is_rough
    return value - math.log(cells[0, mesh.STRETCH, near + 1]), is_rough


@kernel
def scalar_loglik(
    address: int,
    parameters: NDArray,
    observations: Observations,
    resolution: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each transition's log density, its gradient, and whether it is only a rough one.

    A ``resolution`` of 0 gives a quasi-likelihood.

    The gradient, like ``parameters``, has shape (transition, parameter). It is exact for the cells
    as they lie. They move with the parameters, but that changes only the discretisation error, so
    following them would cost a second reverse pass and come no closer to the true gradient.
    """
    x, times, covariates, bounds = observations
    table = schedule(observations, 1, 1)
    check_parameters(table, parameters)
    count, lower, upper = parameters.shape[1], bounds[0, 0], bounds[1, 0]
    values, rough = np.zeros(len(table)), np.zeros(len(table), np.bool_)
    gradients, capacity = np.zeros(parameters.shape), MAX_CELLS + 2
    fixed = np.zeros(1 + count + covariates.shape[2])
    reader = Reader(address, np.zeros((3, capacity)), fixed, np.empty((2 + count, capacity)))
    cells, records = np.empty((2, mesh.ROWS, capacity)), np.empty((2, capacity, BLOCK))
    work = _Work(cells, np.empty(BLOCK), records, np.empty(count))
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
        else:
            wanted = gradients[unit, : count * want_gradient]
            values[unit], rough[unit] = _solve(reader, move, COARSENESS / resolution, work, wanted)
        if not abs(values[unit]) < np.inf:
            values[unit], gradients[unit] = -np.inf, 0.0
    return values, gradients, rough
