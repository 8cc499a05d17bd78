"""The gradient from the grid filter: the posterior mean of the complete-data score."""

import math

import numpy as np

from pymc_is.native.kernels.linking import Vector, fallback, part
from pymc_is.native.kernels.rows import empty_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
from pymc_is.statespace.estimators.one_state.grid_filter import LOG_WIDTH, POSTERIOR, Grid, X
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain, new_chain_pullback
from pymc_is.statespace.gaussian.scalar_steps import LOADING


@part
def _edge(address: int, parameters: Vector, inside: float, outside: float) -> float:
    """Return the signal at which a density's support ends, by bisection."""
    row = empty_rows(1, 1)
    for _ in range(50):
        middle = row[0, 0] = 0.5 * (inside + outside)
        call_row(address, row, parameters, row, 1)
        inside, outside = (middle, outside) if row[0, 0] > -math.inf else (inside, middle)
    return inside


@part
def _edge_slopes(layout: Layout, parameters: Vector, inside: float, outside: float) -> Vector:
    """Return how fast the edge of the support, near two signals, moves with each parameter."""
    slopes, margin = (
        np.zeros(layout.moving),
        math.copysign(1e-3 * (1 + abs(inside)), outside - inside),
    )
    for p in range(layout.moving):
        value = parameters[p]
        for step in (-1e-6 * (abs(value) + 1e-3), 1e-6 * (abs(value) + 1e-3)):
            parameters[p] = value + step
            slopes[p] += _edge(layout.value_row, parameters, inside - margin, outside + margin) / (
                2 * step
            )
        parameters[p] = value
    return slopes


@fallback
@part
def grid_gradient(
    system: System, layout: Layout, chain: Chain, grid: Grid, gradient: System
) -> None:
    """Add the log-likelihood's derivatives.

    Where a density jumps to zero, as a uniform one does, the edge of the integral moves too. By
    Leibniz's rule that adds the posterior's density there, times the edge's speed.
    """
    for s in range(system.offset.size):
        t, z = s // system.design.shape[1], chain.steps[LOADING, s]
        first, size = grid.starts[t], (grid.starts[t + 1] - grid.starts[t]) * layout.observed[s]
        x, out = grid.table[X, first:], empty_rows(2 + layout.moving, size + 1)
        offset, parameters = system.offset[s], system.parameters[:, s].copy()
        for k in range(size):
            out[0, k] = offset + z * x[k]
        call_row(layout.gradient_row, out, parameters, out, size)
        for k in range(size):
            mass = exp(grid.table[POSTERIOR, first + k])
            if not mass > 0.0:
                continue
            slope = mass * out[1, k]
            for p in range(layout.moving):
                gradient.parameters[p, s] += mass * out[2 + p, k]
            for other in (max(k - 1, 0), min(k + 1, size - 1)):
                if not out[0, other] > -math.inf:
                    inside, outside = offset + z * x[k], offset + z * x[other]
                    height = mass / exp(grid.table[LOG_WIDTH, first + k]) / abs(z)
                    height = math.copysign(height, outside - inside)
                    slope, speeds = (
                        slope - height,
                        _edge_slopes(layout, parameters, inside, outside),
                    )
                    for p in range(layout.moving):
                        gradient.parameters[p, s] += height * speeds[p]
            gradient.offset[s] += slope
            grid.step_bars[LOADING, s] += slope * x[k]
    new_chain_pullback(system, grid.step_bars, gradient)
