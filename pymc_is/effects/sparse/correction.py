"""What expectation propagation misses in each cluster of rows, and its derivatives.

The likelihood is the Gaussian model's times E[Π w], where a row's weight w is its density over its
site. Expectation propagation takes that to be Π E[w]. Here the predictors of a cluster are

    mean + loadings · t + residual × e,

with one or two standard normal *common factors* t, and an independent e for each row. The factors
are the principal components of what the shared effects explain. With W(t) = E[w | t], a cluster
adds log E[Π W], less the same for each of its units. Both means are found by quadrature.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from pymc_is.effects.sparse.clusters import Clusters
from pymc_is.effects.sparse.common_factors import CommonFactors, Pullback
from pymc_is.effects.sparse.densities import MEAN, SIGNAL, VARIANCE, Density
from pymc_is.effects.sparse.propagation import Approximation
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry, part
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp, log
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.observations.sites import CURVATURE

# What a weight depends on, before its density's parameters. The level only keeps it near 1.
_NAMES = ("mean", "first", "second", "residual", "slope", "curvature", "level")
_MEAN, _FIRST, _SECOND, _RESIDUAL, _SLOPE, _CURVATURE, _LEVEL = range(len(_NAMES))
# This share of a variance is always residual, so that its square root has a derivative.
_LEFT = 1e-9
# At each level, Gauss and Hermite's nodes for a lone or first factor, a second factor, and e.
_NODES = ((8, 5, 3), (16, 7, 4), (32, 12, 6), (64, 20, 9))
MOST_LEVEL = len(_NODES) - 1


class Correction(NamedTuple):
    """Each cluster's correction, and the derivatives of their sum."""

    values: Vector
    #: (4, rows) by each row's mean, variance, slope at the mean and curvature
    by_rows: NDArray
    #: (most moving parameters, rows)
    by_parameters: NDArray
    #: Through the loadings.
    by_gaussian: Pullback


class _Grid(NamedTuple):
    """A rule in (t, e). The nodes of t vary fastest."""

    lanes: Matrix  # (4, nodes) the two factors, e, and the weight of e
    weights: Vector  # of t


def correct(
    found: Approximation, clusters: Clusters, level: int, want_gradient: bool
) -> Correction:
    """Return the correction. Its derivatives are zeros unless they are wanted."""
    problem, sites, rows = found.problem, found.sites, clusters.rows
    factors = CommonFactors(found, clusters)
    residuals = sites[VARIANCE, rows] * (1 + _LEFT) - np.sum(factors.loadings**2, axis=1)
    residuals = np.sqrt(np.maximum(residuals, 1e-24))
    moving = max(batch.density.moving for batch in problem.batches)
    table = np.zeros(
        (problem.site_count, len(_NAMES) + max(len(x.parameters) for x in problem.batches))
    )
    addresses = np.zeros(problem.site_count, np.int64)
    for batch in problem.batches:
        table[batch.rows, len(_NAMES) : len(_NAMES) + len(batch.parameters)] = batch.parameters.T
        addresses[batch.rows] = _weight_row(batch.density, moving).address
    for column, row in ((_MEAN, sites[MEAN]), (_CURVATURE, sites[CURVATURE])):
        table[:, column] = row[: problem.site_count]
    table[:, _SLOPE], table[:, _LEVEL] = found.slopes()[: problem.site_count], found.levels()
    table = table[rows]
    table[:, _FIRST : _SECOND + 1], table[:, _RESIDUAL] = factors.loadings, residuals

    values = np.zeros(len(clusters.shared))
    bars = np.zeros((rows.size * want_gradient, _LEVEL + moving))
    members = _Members(clusters.starts, clusters.units, addresses[rows], table, 2 + moving)
    for is_double in np.unique(clusters.is_double):
        chosen = np.flatnonzero(clusters.is_double == is_double)
        _integrate(members, chosen, _grid(level, bool(is_double)), values, bars)
    if not want_gradient:
        return Correction(values, bars, bars, Pullback(*np.zeros((3, 0))))

    by_square = bars[:, _RESIDUAL] / (2 * residuals) * (residuals > 1e-12)
    by_loadings = bars[:, _FIRST : _SECOND + 1] - 2 * by_square[:, None] * factors.loadings
    by_members = [bars[:, _MEAN], by_square * (1 + _LEFT), *bars[:, _SLOPE:].T]
    by_rows = np.array([np.bincount(rows, x, problem.site_count) for x in by_members])
    return Correction(values, by_rows[:4], by_rows[4:], factors.pullback(by_loadings))


@lru_cache(maxsize=256)
def _weight_row(density: Density, moving: int) -> RowFunction:
    """Return the row function, over a grid's lanes, of a weight and its derivatives.

    Those are by the predictor, and by the moving parameters.
    """
    lanes = first, second, own, mass = [ex.variable(name) for name in ("t1", "t2", "e", "mass")]
    fixed = [ex.variable(name) for name in _NAMES]
    gap = fixed[_FIRST] * first + fixed[_SECOND] * second + fixed[_RESIDUAL] * own
    slopes = derivatives(density.logp, [SIGNAL, *density.parameters[: density.moving]])
    logp, *slopes = ex.substitute([density.logp, *slopes], {SIGNAL: fixed[_MEAN] + gap})
    log_site = gap * (fixed[_SLOPE] - 0.5 * fixed[_CURVATURE] * gap) + fixed[_LEVEL]
    slopes[0] -= fixed[_SLOPE] - fixed[_CURVATURE] * gap
    weight, rest = mass * ex.exp(logp - log_site), [ex.ZERO] * (moving - density.moving)
    outputs = [ex.where(weight > 0, x * weight, 0) for x in (ex.ONE, *slopes, *rest)]
    return RowFunction(lanes, fixed + density.parameters, outputs)


@cache
def _grid(level: int, is_double: bool) -> _Grid:
    counts = _NODES[level][0], _NODES[level][1] if is_double else 1, _NODES[level][2]
    (first, along), (second, across), (own, masses) = map(hermegauss, counts)
    products = np.outer(along, across) / (2 * math.pi)
    chosen = np.nonzero(products > 1e-7 ** (1 + level / 2))
    lanes = first[chosen[0]], second[chosen[1]], own[:, None], masses[:, None] / masses.sum()
    weights = products[chosen] / products[chosen].sum()
    return _Grid(np.reshape(np.broadcast_arrays(*lanes), (4, -1)), weights)


class _Members(NamedTuple):
    starts: Indices
    units: Indices
    addresses: Indices  # of each one's `_weight_row`
    table: Matrix  # (members, what a weight depends on)
    outputs: int


@part
def _normalise(logs: Vector, weights: Vector) -> float:
    """Replace logs at the nodes by the masses that they give. Return the log of their total."""
    top, total = -math.inf, 0.0
    for node in range(logs.size):
        top = logs[node] if logs[node] > top else top
    for node in range(logs.size):
        logs[node] = weights[node] * exp(logs[node] - top)
        total += logs[node]
    for node in range(logs.size):
        logs[node] /= total
    return top + math.log(total)


@part
def _pull_back(lanes: Matrix, fixed: Vector, outputs: Matrix, pulls: Vector, bar: Vector) -> None:
    """Fill the derivatives by what a weight depends on, given those by its values at the nodes."""
    mean = first = second = residual = slope = curvature = 0.0
    for node in range(pulls.size):
        t1, t2, e = lanes[0, node], lanes[1, node], lanes[2, node]
        gap = fixed[_FIRST] * t1 + fixed[_SECOND] * t2 + fixed[_RESIDUAL] * e
        by_log, by_gap = pulls[node] * outputs[0, node], pulls[node] * outputs[1, node]
        mean, first, second = mean + by_gap, first + by_gap * t1, second + by_gap * t2
        residual, slope = residual + by_gap * e, slope - by_log * gap
        curvature += 0.5 * by_log * gap * gap
    bar[_MEAN], bar[_FIRST], bar[_SECOND] = mean, first, second
    bar[_RESIDUAL], bar[_SLOPE], bar[_CURVATURE] = residual, slope, curvature
    for k in range(len(outputs) - 2):
        for node in range(pulls.size):
            bar[_LEVEL + k] += pulls[node] * outputs[2 + k, node]


@entry
def _integrate(members: _Members, chosen: Indices, grid: _Grid, out: Vector, bars: Matrix) -> None:
    """Write some clusters' corrections, and their derivatives if ``bars`` has rows for them."""
    (starts, units, addresses, table, outputs), (lanes, weights) = members, grid
    nodes, size, most = weights.size, lanes.shape[1], 0
    for cluster in chosen:
        most = max(most, starts[cluster + 1] - starts[cluster])
    # Each member's W, and in the row of a unit's first member the masses that the unit gives.
    means, masses = np.empty((most, nodes)), np.empty((most, nodes))
    whole, pulls, work = np.empty(nodes), np.empty(size), np.empty((most, outputs, size))
    for cluster in chosen:
        start, count, head = starts[cluster], starts[cluster + 1] - starts[cluster], 0
        for node in range(nodes):
            whole[node] = 0.0
        for k in range(count):
            call_row(addresses[start + k], lanes, table[start + k], work[k], size)
            head = head if units[start + k] == units[start + head] else k
            mean, unit = means[k], masses[head]
            for node in range(nodes):
                mean[node], unit[node] = 1e-300, unit[node] if k > head else 0.0
            for e in range(size // nodes):
                for node in range(nodes):
                    mean[node] += work[k, 0, np.uint64(e * nodes + node)]
            for node in range(nodes):
                logarithm = log(mean[node])
                whole[node], unit[node] = whole[node] + logarithm, unit[node] + logarithm
            if k + 1 == count or units[start + k + 1] != units[start + k]:
                out[cluster] -= _normalise(unit, weights)
        out[cluster] += _normalise(whole, weights)

        head = 0
        for k in range(count if len(bars) else 0):
            head = head if units[start + k] == units[start + head] else k
            for node in range(nodes):
                pulls[node] = (whole[node] - masses[head, node]) / means[k, node]
            for e in range(1, size // nodes):
                for node in range(nodes):
                    pulls[np.uint64(e * nodes + node)] = pulls[node]
            _pull_back(lanes, table[start + k], work[k], pulls, bars[start + k])
