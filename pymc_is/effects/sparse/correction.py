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
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import WIDTH, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.uncounted import uncounted
from pymc_is.native.kernels.unsigned import unsigned
from pymc_is.native.kernels.vectors import (
    exponential,
    larger,
    largest,
    load,
    logarithm,
    repeated,
    store,
    total,
)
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
    """A rule in (t, e). The nodes of t vary fastest, and fill whole vectors."""

    lanes: Matrix  # (4, nodes) the two factors, e, and the weight of e
    weights: Matrix  # (1, nodes of t)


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
    table = np.array([first[chosen[0]], second[chosen[1]], products[chosen]])
    table = np.pad(table, ((0, 0), (0, -table.shape[1] % WIDTH)))
    lanes = *table[:2], own[:, None], masses[:, None] / masses.sum()
    return _Grid(np.reshape(np.broadcast_arrays(*lanes), (4, -1)), table[2:] / table[2].sum())


class _Members(NamedTuple):
    starts: Indices
    units: Indices
    addresses: Indices  # of each one's `_weight_row`
    table: Matrix  # (members, what a weight depends on)
    outputs: int


@borrowing
def _normalise(logs: Matrix, row: int, weights: Matrix) -> float:
    """Replace a row of logs by the masses that they give. Return the log of their total."""
    highest, added = repeated(-math.inf), repeated(0.0)
    for n in range(0, weights.size, WIDTH):
        highest = larger(load(logs, row, n), highest)
    top = largest(highest)
    for n in range(0, weights.size, WIDTH):
        mass = load(weights, 0, n) * exponential(load(logs, row, n) - top)
        store(logs, row, n, mass)
        added += mass
    for n in range(0, weights.size, WIDTH):
        store(logs, row, n, load(logs, row, n) * (1 / total(added)))
    return top + math.log(total(added))


@borrowing
def _pull_back(lanes: Matrix, fixed: Vector, outputs: Matrix, pulls: Matrix, bar: Vector) -> None:
    """Fill the derivatives by what a weight depends on, given those by its values at the nodes."""
    mean = first = second = residual = slope = curvature = repeated(0.0)
    for n in range(0, pulls.size, WIDTH):
        t1, t2, e = load(lanes, 0, n), load(lanes, 1, n), load(lanes, 2, n)
        gap, pull = (
            fixed[_FIRST] * t1 + fixed[_SECOND] * t2 + fixed[_RESIDUAL] * e,
            load(pulls, 0, n),
        )
        by_log, by_gap = pull * load(outputs, 0, n), pull * load(outputs, 1, n)
        mean, first, second = mean + by_gap, first + by_gap * t1, second + by_gap * t2
        residual, slope = residual + by_gap * e, slope - by_log * gap
        curvature += 0.5 * by_log * gap * gap
    bar[_MEAN], bar[_FIRST], bar[_SECOND] = total(mean), total(first), total(second)
    bar[_RESIDUAL], bar[_SLOPE], bar[_CURVATURE] = total(residual), total(slope), total(curvature)
    for k in range(bar.size - _LEVEL):
        added = repeated(0.0)
        for n in range(0, pulls.size, WIDTH):
            added += load(pulls, 0, n) * load(outputs, 2 + k, n)
        bar[_LEVEL + k] = total(added)


class _Room(NamedTuple):
    """For one cluster at a time."""

    work: Matrix  # (members × outputs, nodes) what each `_weight_row` gives
    means: Matrix  # (members, nodes of t) each one's W
    #: In the row of a unit's first member, the masses that the unit gives. The last is the whole's.
    masses: Matrix
    pulls: Matrix  # (1, nodes)


@part
def _each_cluster(
    members: _Members, chosen: Indices, grid: _Grid, room: _Room, out: Vector, slopes: Matrix
) -> None:
    own, (lanes, weights), (work, means, masses, pulls), bars = unsigned(
        uncounted((members, grid, room, slopes))
    )
    (starts, units, addresses, table, outputs), nodes = own, weights.size
    for cluster in chosen:
        start, count, whole = starts[cluster], starts[cluster + 1] - starts[cluster], len(means)
        # Each loop is short, so that the processor overlaps its turns.
        for k in range(count):
            call_row(addresses[start + k], lanes, table[start + k], work[k * outputs :], pulls.size)
        for n in range(0, nodes, WIDTH):
            head, of_whole, of_unit = 0, repeated(0.0), repeated(0.0)
            for k in range(count):
                mean = repeated(1e-300)
                for node in range(n, pulls.size, nodes):
                    mean += load(work, k * outputs, node)
                if units[start + k] != units[start + head]:
                    head, of_unit = k, repeated(0.0)
                of_whole, of_unit = of_whole + logarithm(mean), of_unit + logarithm(mean)
                store(means, k, n, mean)
                store(masses, head, n, of_unit)
            store(masses, whole, n, of_whole)
        out[cluster] = _normalise(masses, whole, weights)
        for k in range(count):
            if not k or units[start + k] != units[start + k - 1]:
                out[cluster] -= _normalise(masses, k, weights)
        head = 0
        for k in range(count if len(bars) else 0):
            head = head if units[start + k] == units[start + head] else k
            for n in range(0, nodes, WIDTH):
                pull = (load(masses, whole, n) - load(masses, head, n)) / load(means, k, n)
                for node in range(n, pulls.size, nodes):
                    store(pulls, 0, node, pull)
            _pull_back(lanes, table[start + k], work[k * outputs :], pulls, bars[start + k])


@entry
def _integrate(members: _Members, chosen: Indices, grid: _Grid, out: Vector, bars: Matrix) -> None:
    """Write some clusters' corrections, and their derivatives if ``bars`` has rows for them."""
    nodes, size, most = grid.weights.size, grid.lanes.shape[1], 0
    for cluster in chosen:
        most = max(most, members.starts[cluster + 1] - members.starts[cluster])
    work, pulls = zero_rows(most * members.outputs, size), zero_rows(1, size)
    room = _Room(work, zero_rows(most, nodes), zero_rows(most + 1, nodes), pulls)
    _each_cluster(members, chosen, grid, room, out, bars)
