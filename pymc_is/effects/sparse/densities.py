"""The rows' log densities as row functions, and the kernels that run them a batch at a time."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.linking import Mask, Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import add, add_product, dot, empty_rows, zero_rows
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.observations.expectation_propagation import (
    MATCHING,
    fitted_pullback,
    hermite,
    lower_bound,
    match_moments,
    matching_responses,
    refined,
    weights_pullback,
)
from pymc_is.observations.sites import LEVEL, PLACES, Marginals, at_nodes, density_arguments

SIGNAL = ex.variable(0)
#: Rows of the array that has the sites and their marginals, after the sites' own three.
MEAN, VARIANCE = 3, 4
# In the log-likelihood, the error of a tile above which `SHORT_RULE` is given up.
_TOLERATED = 1e-3


def _gauss_hermite(count: int) -> Matrix:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    weights /= weights.sum()
    return np.array([weights * nodes, weights * (1 - nodes**2), weights, nodes])


#: A third of the usual nodes. They are plenty where the data fix the predictors well.
SHORT_RULE = _gauss_hermite(8)
_HIGHEST = hermite(SHORT_RULE[PLACES], 7)[6:].copy()


class Density:
    """A log density of a predictor, variable 0, and of parameters, the first few of which move.

    Each row function is compiled when it is first used.
    """

    def __init__(self, logp: Expression, size: int, moving: int) -> None:
        self.logp, self.moving = logp, moving
        self.parameters = [ex.variable(k + 1) for k in range(size)]

    @cached_property
    def value(self) -> RowFunction:
        """Gives the log density, across rows."""
        return RowFunction([SIGNAL, *self.parameters], [], [self.logp])

    @cached_property
    def gradient(self) -> RowFunction:
        """Gives that, and its derivatives by the predictor and the moving parameters."""
        slopes = derivatives(self.logp, [SIGNAL, *self.parameters[: self.moving]])
        return RowFunction([SIGNAL, *self.parameters], [], [self.logp, *slopes])

    @cached_property
    def expansion(self) -> RowFunction:
        """Gives a Gaussian row's log density, slope and curvature."""
        return RowFunction([SIGNAL, *self.parameters], [], self.expanded())

    @cached_property
    def expansion_pullback(self) -> RowFunction:
        """Gives the derivatives by the moving parameters. Two last lanes weigh the expansion's."""
        value, slope, curvature = self.expanded()
        bars = [ex.variable("slope"), ex.variable("curvature")]
        total = value + bars[0] * slope + bars[1] * curvature
        slopes = derivatives(total, self.parameters[: self.moving])
        return RowFunction([SIGNAL, *self.parameters, *bars], [], slopes)

    def expanded(self) -> tuple[Expression, Expression, Expression]:
        """Return a Gaussian row's log density, slope and curvature."""
        (slope,) = derivatives(self.logp, [SIGNAL])
        return self.logp, slope, -derivatives(slope, [SIGNAL])[0]


density_of = lru_cache(maxsize=256)(Density)


class Batch(NamedTuple):
    """Consecutive rows with one density. They are few enough for their nodes to stay in cache."""

    density: Density
    rows: slice
    parameters: Matrix  # (parameters, rows)

    def evaluate(self, function: RowFunction, signals: NDArray, *last: Vector) -> NDArray:
        """Return (cases, outputs, rows), given the predictors of all rows (cases, all rows)."""
        own = signals[:, self.rows]
        lanes = np.empty((len(own), 1 + len(self.parameters) + len(last), own.shape[1]))
        lanes[:, 0], lanes[:, 1 : 1 + len(self.parameters)] = own, self.parameters
        for k, lane in enumerate(last, 1 + len(self.parameters)):
            lanes[:, k] = lane[self.rows]
        return function(lanes, np.empty((len(own), 0)))


class Tile(NamedTuple):
    """A batch as its kernels take it."""

    value: int  # the address of `Density.value`
    start: int
    parameters: Matrix
    rule: Matrix


@part
def _cut_out(matrix: Matrix, tile: Tile) -> Matrix:
    out = zero_rows(len(matrix), tile.parameters.shape[1])
    for row in range(len(matrix)):
        for s in range(tile.parameters.shape[1]):
            out[row, s] = matrix[row, tile.start + s]
    return out


@part
def _put_back(own: Matrix, tile: Tile, matrix: Matrix) -> None:
    for row in range(len(own)):
        for s in range(tile.parameters.shape[1]):
            matrix[row, tile.start + s] = own[row, s]


@part
def _tilt(tile: Tile, sites: Matrix, is_bound: bool) -> tuple[Mask, Marginals, Matrix, Matrix]:
    """Return the tile's mask of rows, their marginals, the tilted masses and the fit to those."""
    count, marginals = tile.parameters.shape[1], Marginals(sites[MEAN], sites[VARIANCE])
    every, fitted = np.full(count, True), zero_rows(3, count)
    masses, arguments = empty_rows(tile.rule.shape[1], count), density_arguments(tile.parameters)
    at_nodes(tile.value, every, marginals, tile.rule, arguments, masses)
    for node in range(len(masses)):
        for s in range(count, masses.shape[1]):
            masses[node, s] = 0.0
    if is_bound:
        lower_bound(every, sites, marginals, tile.rule, masses, fitted)
    else:
        match_moments(every, sites, marginals, tile.rule, masses, fitted)
    return every, marginals, masses, fitted


@part
def _slopes_at_nodes(
    tile: Tile, gradient: int, moving: int, marginals: Marginals, masses: Matrix
) -> Matrix:
    """Return `Density.gradient` at the nodes, with zeros at those that have no mass."""
    count, arguments = tile.parameters.shape[1], density_arguments(tile.parameters)
    out = zero_rows(len(masses) * (2 + moving), count)
    at_nodes(gradient, np.full(count, True), marginals, tile.rule, arguments, out)
    for row in range(len(out)):
        slopes, mass = out[row], masses[row // (2 + moving)]
        for s in range(count):
            slopes[s] = slopes[s] if mass[s] > 0.0 else 0.0
    return out


@part
def _next_rule(every: Mask, rule: Matrix, masses: Matrix, slack: float) -> Matrix:
    """Do as `refined`. The short rule's error is about the square of its highest coefficients."""
    if rule.shape[1] > _HIGHEST.shape[1]:
        return refined(every, rule, masses, slack)
    sums = zero_rows(2, every.size)
    for row in range(2):
        for node in range(len(masses)):
            add(sums, row, _HIGHEST[row, node], masses, node)
    is_enough = dot(sums, 0, sums, 0) + dot(sums, 1, sums, 1) < _TOLERATED + slack
    return rule if is_enough else MATCHING.copy()


@entry
def fit_tile(tile: Tile, sites: Matrix, slack: float, is_bound: bool, out: Matrix) -> Matrix:
    """Write the sites that match the tilted moments. Return the rule to use next."""
    every, _, masses, fitted = _tilt(tile, _cut_out(sites, tile), is_bound)
    rule = _next_rule(every, tile.rule, masses, slack) if slack < math.inf else tile.rule
    _put_back(fitted, tile, out)
    return rule


@entry
def differentiate_tile(
    tile: Tile, gradient: int, moving: int, sites: Matrix, is_bound: bool, out: Matrix
) -> Matrix:
    """Write the rows of `matching_responses`, whose level is that of `weights_pullback`.

    Return the derivatives of the slope, curvature and level by each moving parameter in turn.
    """
    count, rule, own = tile.parameters.shape[1], tile.rule, _cut_out(sites, tile)
    _, marginals, masses, fitted = _tilt(tile, own, False)
    by_logs = _tilt(tile, own, True)[2] if is_bound else masses
    slopes = _slopes_at_nodes(tile, gradient, moving, marginals, by_logs)
    responses = matching_responses(count, own, fitted, marginals, rule, masses, slopes)
    by_parameters = zero_rows(3 * moving, count)
    for row in range(3):
        bar = by_logs
        if row < LEVEL and moving:
            unit, bar = zero_rows(3, count), zero_rows(len(masses), count)
            for s in range(count):
                unit[row, s] = 1.0
            fitted_pullback(count, marginals, rule, masses, unit, bar)
        for k in range(moving):
            for node in range(len(masses)):
                slope = node * (2 + moving) + 2 + k
                add_product(by_parameters, 3 * k + row, 1.0, bar, node, slopes, slope)
    by_level = weights_pullback(count, own, marginals, rule, slopes, by_logs)
    for by in range(4):
        for s in range(count):
            responses[3 * by + LEVEL, s] = by_level[by, s]
    _put_back(responses, tile, out)
    return by_parameters
