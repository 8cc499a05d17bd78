"""The exact filter and smoother of one state, on a grid that moves with it (Kitagawa 1987).

    predicted[t](x) = ∫ filtered[t - 1](v) N(x; drift + φ v, q) dv
    filtered[t](x) ∝ predicted[t](x) p(y[t] | x)
    later[t](v) = ∫ N(x; drift + φ v, q) p(y[t + 1] | x) later[t + 1](x) dx

It is slower than the Hermite filter, but positive, and it assumes nothing of the posterior's shape.
It also gives the filtered and predicted laws, which the Hermite filter's nodes do not cover.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry, fallback, part
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.native.kernels.vecmath import exp
from pymc_is.statespace.estimators.one_state.grid_convolution import WIDEST_SPACING, convolve
from pymc_is.statespace.estimators.one_state.grid_nodes import (
    EVERYWHERE,
    NOTHING,
    Mesh,
    find_feature,
    new_mesh,
    place_nodes,
    site_log_density,
)
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT

#: Rows of a grid's table, all but the first in logs: the nodes, their weights, the predicted
#: density, the observations' density, the posterior's mass, and the later data's density.
X, LOG_WIDTH, PREDICTED, DENSITY, POSTERIOR, LATER = range(6)
# Rows of the posterior's moments at each time, from the pass before.
_MEAN, _SD = range(2)
# A grid covers the predicted law down to this many logs below its top, or more if it must.
_DEPTH = 30.0
# The most evenly spaced nodes that are spent to avoid interpolation, and the fewest in any grid.
_MOST_EVEN, _FEWEST = 240, 56
_PASSES = 6


class Grid(NamedTuple):
    """Time t has the columns of the table from ``starts[t]`` to ``starts[t + 1]``."""

    table: Matrix
    starts: Indices
    step_bars: Matrix  # (4, sites) the log-likelihood's derivatives by the chain's steps
    #: (times,) the posterior's mass at the two end nodes, which should be negligible
    at_ends: Vector
    value: float


@inline
def _step(chain: Chain, s: int, mean: float) -> tuple[float, float, float]:
    """Return a step's drift, φ and sd. The last two are kept from zero, by too little to matter."""
    phi = chain.steps[CARRY, s]
    sd = math.sqrt(chain.steps[ADDED, s] + 1e-22 * (1.0 + mean * mean))
    return chain.steps[DRIFT, s], math.copysign(max(abs(phi), 1e-50), phi), sd


@part
def normalise(log_mass: Vector) -> float:
    """Scale masses, given as logs, to sum to 1. Return the log of their former sum."""
    top, total = NOTHING, 0.0
    for k in range(log_mass.size):
        top = max(top, log_mass[k])
    for k in range(log_mass.size):
        total += exp(log_mass[k] - top)
    level = top + math.log(total)
    for k in range(log_mass.size):
        log_mass[k] -= level
    return level


@inline
def _support(x: Vector, log_mass: Vector, depth: float) -> tuple[float, float, float]:
    """Return the mode of normalised masses, and how far they reach below and above it."""
    mode, first, last = 0, 0, x.size - 1
    for k in range(x.size):
        mode = k if log_mass[k] > log_mass[mode] else mode
    while first < mode - 1 and log_mass[first + 1] < log_mass[mode] - depth:
        first += 1
    while last > mode + 1 and log_mass[last - 1] < log_mass[mode] - depth:
        last -= 1
    return x[mode], x[mode] - x[first], x[last] - x[mode]


@part
def _choose_mesh(
    system: System,
    layout: Layout,
    chain: Chain,
    t: int,
    earlier: tuple[float, float, float],
    guide: tuple[float, float, float],
    fineness: float,
) -> Mesh:
    """Cover the prediction from the ``earlier`` support, and the posterior that the guide gives."""
    series, (mean, sd, depth) = system.design.shape[1], guide
    (drift, phi, shock), reach = _step(chain, t * series, mean), math.sqrt(2 * depth)
    centre, below, above = drift + phi * earlier[0], phi * earlier[1], phi * earlier[2]
    below, above = (below, above) if phi > 0 else (above, below)
    below, above = math.hypot(below, reach * shock), math.hypot(above, reach * shock)
    # A flat prediction has no ends, so it is cut off far from the posterior.
    far = 1e7 * sd + abs(centre - mean) * (below + above < 1e40)
    rival = chain.mean[t * series] + chain.other_mode[t * series]
    least, greatest = (
        (min(mean, rival), max(mean, rival)) if chain.other_mode[t * series] else (mean, mean)
    )
    low = max(min(centre - below, least - reach * sd), mean - far)
    high = min(max(centre + above, greatest + reach * sd), mean + far)
    coarse = min(below + above, high - low) / _FEWEST * math.sqrt(_DEPTH / depth)
    narrowest = shock
    if (t + 1) * series < system.offset.size:
        _, phi, shock = _step(chain, (t + 1) * series, mean)
        narrowest = min(narrowest, shock / abs(phi))
    even = 0.95 * WIDEST_SPACING * narrowest
    feature, core = find_feature(system, layout, t, low, high), reach * max(sd, narrowest)
    core += greatest - least
    # A kink outlasts a small shock, and it or a second mode would need a second focus.
    most = _MOST_EVEN * (12 if feature[1] < 1e-3 * min(sd, coarse) or least < greatest else 1)
    if high - low < most * even:
        return new_mesh((low, high), feature, (mean, EVERYWHERE), min(coarse, even), fineness)
    if high - low > 8 * core:
        coarse = min(2 * core / _FEWEST, max(0.7 * even, core / 80))
        return new_mesh((low, high), feature, (mean, core), coarse, fineness)
    feature = (mean, 0.5 * sd) if 0.5 * sd < feature[1] else feature
    coarse = max(coarse, (high - low) / (4 * most))
    return new_mesh((low, high), feature, (mean, EVERYWHERE), coarse, fineness)


@part
def _filter(
    system: System, layout: Layout, chain: Chain, guide: Matrix, depth: float, fineness: float
) -> Grid:
    """Fill the table, with the filtered masses in place of the posterior's."""
    series = system.design.shape[1]
    length = system.offset.size // series
    table, starts = np.empty((6, 64 * length)), np.zeros(length + 1, np.int64)
    value, earlier = 0.0, (0.0, 0.0, 0.0)
    for t in range(length):
        mean = guide[_MEAN, t]
        mesh = _choose_mesh(
            system, layout, chain, t, earlier, (mean, guide[_SD, t], depth), fineness
        )
        first = starts[t]
        last = starts[t + 1] = first + mesh.size
        if last > table.shape[1]:
            table, filled = np.empty((6, 2 * last)), table
            for row in range(LATER):
                for k in range(first):
                    table[row, k] = filled[row, k]
        x, log_width = table[X, first:last], table[LOG_WIDTH, first:last]
        place_nodes(mesh, x, log_width)
        (drift, phi, shock), out = _step(chain, t * series, mean), np.empty((3, x.size))
        if t:
            past = starts[t - 1]
            sources, log_f, places = table[X, past:first], np.empty(first - past), np.empty(x.size)
            for k in range(first - past):
                log_f[k] = table[POSTERIOR, past + k] - table[LOG_WIDTH, past + k]
                log_f[k] -= math.log(abs(phi))
            for k in range(x.size):
                places[k] = (x[k] - drift) / phi
            w = shock / abs(phi)
            convolve(sources, table[LOG_WIDTH, past:first], log_f, places, w, out)
        else:
            for k in range(x.size):
                out[0, k] = -0.5 * (
                    ((x[k] - drift) / shock) ** 2 + math.log(2 * math.pi * shock**2)
                )
        density, log_mass = table[DENSITY, first:last], table[POSTERIOR, first:last]
        for k in range(x.size):
            table[PREDICTED, first + k], density[k] = out[0, k], 0.0
        for s in range(t * series, (t + 1) * series):
            site_log_density(system, layout, s, x, density)
        for k in range(x.size):
            log_mass[k] = out[0, k] + density[k] + log_width[k]
        value += normalise(log_mass)
        if not value > 0.1 * NOTHING:
            value = -math.inf
            break
        earlier = _support(x, log_mass, depth)
    return Grid(table, starts, zero_rows(4, system.offset.size), np.zeros(length), value)


@part
def _smooth(series: int, chain: Chain, grid: Grid, guide: Matrix) -> bool:
    """Turn the filtered masses into the posterior's, and find the derivatives by the steps.

    The guide becomes the posterior's moments. Return whether the nodes resolved it at every time.
    """
    table, starts, bars, resolved = grid.table, grid.starts, grid.step_bars, True
    later = np.zeros(0)
    for t in range(len(starts) - 2, -1, -1):
        first, last = starts[t], starts[t + 1]
        x, log_mass = table[X, first:last], table[POSTERIOR, first:last]
        out, s = np.zeros((3, x.size)), (t + 1) * series
        if later.size:
            (drift, phi, shock), places = _step(chain, s, guide[_MEAN, t + 1]), np.empty(x.size)
            for k in range(x.size):
                places[k] = drift + phi * x[k]
            sources, log_width = table[X, last : starts[t + 2]], table[LOG_WIDTH, last:]
            convolve(sources, log_width, later, places, shock, out)
        for k in range(x.size):
            table[LATER, first + k] = out[0, k]
            log_mass[k] += out[0, k]
        level, later, mean, square, heaviest = normalise(log_mass), np.empty(x.size), 0.0, 0.0, 0
        for k in range(x.size):
            later[k] = max(out[0, k] + table[DENSITY, first + k] - level, NOTHING)
            mass, gap = exp(log_mass[k]), x[k] - guide[_MEAN, t]
            mean, square = mean + mass * gap, square + mass * gap * gap
            heaviest = k if log_mass[k] > log_mass[heaviest] else heaviest
            if t + 2 < len(starts):
                bars[DRIFT, s] += mass * out[1, k]
                bars[CARRY, s] += mass * out[1, k] * x[k]
                bars[ADDED, s] += 0.5 * mass * out[2, k]
        # Half the mass on one node means a posterior narrower than the spacing.
        spacing, sd = math.exp(table[LOG_WIDTH, first + heaviest]), math.sqrt(abs(square - mean**2))
        resolved &= log_mass[heaviest] < math.log(0.35)
        guide[_MEAN, t], guide[_SD, t] = guide[_MEAN, t] + mean, max(sd, 0.1 * spacing)
        grid.at_ends[t] = math.exp(log_mass[0]) + math.exp(log_mass[-1])
    drift, _, shock = _step(chain, 0, guide[_MEAN, 0])
    bars[DRIFT, 0] = (guide[_MEAN, 0] - drift) / shock**2
    bars[ADDED, 0] = 0.5 * (bars[DRIFT, 0] ** 2 + ((guide[_SD, 0] / shock) ** 2 - 1) / shock**2)
    return resolved


@fallback
@entry
def run_grid(system: System, layout: Layout, chain: Chain, fineness: float) -> Grid:
    """Filter and smooth, on new grids until they cover and resolve the posterior.

    The chain's Gaussian posterior guides the first.
    """
    series = system.design.shape[1]
    guide, depth = np.empty((2, system.offset.size // series)), _DEPTH
    for t in range(guide.shape[1]):
        mean = guide[_MEAN, t] = chain.mean[t * series]
        guide[_SD, t] = math.sqrt(chain.variance[t * series] + 1e-22 * (1.0 + mean * mean))
    passes = 0
    while True:
        grid, passes = _filter(system, layout, chain, guide, depth, fineness), passes + 1
        if grid.value == -math.inf:
            return grid
        resolved, at_ends = _smooth(series, chain, grid, guide), 0.0
        for t in range(guide.shape[1]):
            at_ends += grid.at_ends[t]
        if (resolved and at_ends < 1e-7) or passes == _PASSES:
            return grid
        depth *= 2.0 if resolved else 1.0
