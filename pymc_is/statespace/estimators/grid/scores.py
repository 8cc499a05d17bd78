"""One step's part in the gradient: the posterior mean of the complete-data score.

That is Fisher's identity. Here it is also the exact derivative of the filter's sums, with the nodes
held still. ``pairs`` has the posterior masses and the other sums of `transition`.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import WIDTH, empty_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import choose, load, repeated, store, total
from pymc_is.statespace.estimators.grid.arrays import (
    LOADING,
    OFFSET,
    Steps,
    is_linear,
    linear_step,
)
from pymc_is.statespace.estimators.grid.start import truncation
from pymc_is.statespace.estimators.grid.transition import BY_MEAN, BY_VARIANCE, MASS, U
from pymc_is.statespace.gaussian.arrays import Layout, at

#: The row of a step's nodes that holds link(u), which is the last of a step row's results.
X = 2
# Rows of a gradient row's results. Those by the parameters follow.
_VALUE, _BY_SIGNAL = range(2)


@borrowing
def _weighted_sum(masses: Matrix, values: Matrix, row: int, size: int) -> float:
    """Return Σ mass × value, to which a node with no mass adds nothing even if its value is NaN."""
    sums = repeated(0.0)
    for k in range(0, size, WIDTH):
        mass = load(masses, MASS, k)
        sums += choose(mass - 1e-100, mass * load(values, row, k), 0.0)
    return total(sums)


@borrowing
def add_step_score(
    steps: Steps, i: int, size: int, pairs: Matrix, slopes: Matrix, by_step: Matrix
) -> None:
    """Add the derivatives by the arguments of the step that leaves some nodes."""
    t = at(steps.time[i], by_step)
    if is_linear(steps):
        sd = linear_step(steps, i)[2]
        for k in range(size):
            by_step[t, 0] += pairs[BY_MEAN, k]
            by_step[t, 1] += pairs[BY_MEAN, k] * pairs[U, k]
            by_step[t, 2] += pairs[BY_VARIANCE, k] * 2 * sd
        return
    call_row(steps.dynamics.pullback_row, pairs, steps.arguments[i], slopes, size)
    for p in range(by_step.shape[1]):
        sums = repeated(0.0)
        for k in range(0, size, WIDTH):
            sums += choose(load(pairs, MASS, k) - 1e-100, load(slopes, p, k), 0.0)
        by_step[t, p] += total(sums)


@borrowing
def site_score(
    address: int,
    site: Vector,
    size: int,
    nodes: Matrix,
    pairs: Matrix,
    slopes: Matrix,
    score: Vector,
) -> None:
    """Fill the derivatives by a site's loading, its offset and its moving parameters."""
    for k in range(0, size, WIDTH):
        store(slopes, _VALUE, k, site[OFFSET] + site[LOADING] * load(nodes, X, k))
    call_row(address, slopes, site, slopes, size)
    for row in range(_BY_SIGNAL, score.size):
        score[row] = _weighted_sum(pairs, slopes, row, size)
    by_loading = repeated(0.0)
    for k in range(0, size, WIDTH):
        mass = load(pairs, MASS, k)
        by_loading += choose(
            mass - 1e-100, mass * load(slopes, _BY_SIGNAL, k) * load(nodes, X, k), 0.0
        )
    score[0] = total(by_loading)


@borrowing
def _is_inside(address: int, parameters: Vector, signal: float, row: Matrix) -> bool:
    row[0, 0] = signal
    call_row(address, row, parameters, row, 1)
    return row[0, 0] > -math.inf


@part
def _edge(address: int, parameters: Vector, inside: float, outside: float) -> float:
    """Return the signal at which a density's support ends, by bisection."""
    row = empty_rows(1, 1)
    for _ in range(50):
        middle = 0.5 * (inside + outside)
        is_inside = _is_inside(address, parameters, middle, row)
        inside, outside = (middle, outside) if is_inside else (inside, middle)
    return inside


@part
def _edge_slopes(layout: Layout, parameters: Vector, inside: float, outside: float) -> Vector:
    """Return how fast the edge of the support between two signals moves with each parameter."""
    slopes, row = np.zeros(layout.moving), empty_rows(1, 1)
    for p in range(layout.moving):
        value = parameters[p]
        for step in (-1e-6 * (abs(value) + 1e-3), 1e-6 * (abs(value) + 1e-3)):
            parameters[p] = value + step
            # The signals widen only until they hold the edge again, or they might pass another.
            margin = outside - inside
            for _ in range(60):
                if _is_inside(
                    layout.value_row, parameters, inside - margin, row
                ) and not _is_inside(layout.value_row, parameters, outside + margin, row):
                    break
                margin *= 2
            edge = _edge(layout.value_row, parameters, inside - margin, outside + margin)
            slopes[p] += edge / (2 * step)
        parameters[p] = value
    return slopes


@part
def add_edge_score(
    layout: Layout, site: Vector, x: Vector, posterior: Vector, densities: Vector, score: Vector
) -> None:
    """Add to `site_score` where a site's log densities jump to -inf, as a uniform one's do.

    The edge of the integral then moves too. By Leibniz's rule that adds the posterior's density
    there, times the edge's speed. That density is read from a line through two nodes further in,
    whose weights the edge has not changed.
    """
    offset, loading = site[OFFSET], site[LOADING]
    for k in range(x.size):
        for side in (-1, 1):
            near, far = k - 2 * side, k - 3 * side
            if not (0 <= k + side < x.size and 2 < far < x.size - 3 and posterior[k] > 1e-100):
                continue
            if densities[k + side] > -math.inf:
                continue
            inside, outside = offset + loading * x[k], offset + loading * x[k + side]
            edge = (_edge(layout.value_row, site, inside, outside) - offset) / loading
            height = posterior[near] / _width(x, near)
            slope = (height - posterior[far] / _width(x, far)) / (x[near] - x[far])
            height = math.copysign((height + slope * (edge - x[near])) / loading, outside - inside)
            speeds = _edge_slopes(layout, site, inside, outside)
            score[0] -= height * edge
            score[_BY_SIGNAL] -= height
            for p in range(layout.moving):
                score[2 + p] += height * speeds[p]


@borrowing
def _width(x: Vector, k: int) -> float:
    """Return x'(k). A difference of sixth order follows the nodes of a mesh as they spread."""
    return (45 * (x[k + 1] - x[k - 1]) - 9 * (x[k + 2] - x[k - 2]) + (x[k + 3] - x[k - 3])) / 60


@part
def start_score(steps: Steps, size: int, nodes: Matrix, pairs: Matrix) -> tuple[float, float]:
    """Return the derivatives by the start's mean and sd."""
    _, lost_by_mean, lost_by_sd = truncation(steps)
    by_mean = by_sd = 0.0
    for k in range(size):
        z = (nodes[X, k] - steps.start_mean) / steps.start_sd if pairs[MASS, k] else 0.0
        by_mean, by_sd = by_mean + pairs[MASS, k] * z, by_sd + pairs[MASS, k] * (z * z - 1.0)
    return by_mean / steps.start_sd - lost_by_mean, by_sd / steps.start_sd - lost_by_sd
