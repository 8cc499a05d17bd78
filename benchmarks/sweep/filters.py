"""Exact filters of state-space models: sums over grids, and dense Gaussian algebra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

from benchmarks.sweep.case import EFFORT, STEPS, Forecast

# A transition matrix with more entries would take too long, so the oracle gives NaN.
_MOST_ENTRIES = 300_000
_STENCIL = np.arange(-4, 5)
_FROM_MOMENTS = np.linalg.inv(np.vander(_STENCIL, increasing=True))


class Chain(NamedTuple):
    """A state on a grid. ``step @ weights`` are the weights one time later."""

    nodes: np.ndarray
    first: np.ndarray
    step: Any


#: Its filter gives NaN.
UNKNOWN = Chain(np.zeros(1), np.full(1, np.nan), np.ones((1, 1)))


class Filtered(NamedTuple):
    """Each row's log density given the earlier ones, and the weights for the row after the last."""

    scores: np.ndarray
    weights: np.ndarray
    predict: Callable[[np.ndarray], np.ndarray]

    def ahead(self) -> np.ndarray:
        """Return the weights of the next `STEPS` rows, (steps, *nodes)."""
        rows = [self.weights]
        for _ in range(STEPS - 1):
            rows.append(self.predict(rows[-1]))
        return np.array(rows)


def normal(x: np.ndarray, mean: np.ndarray | float, sd: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def chain(phi: float, sigma: float, width: float, n: int, ends: tuple | None = None) -> Chain:
    """Put an AR(1) state on a grid.

    ``width`` is the least standard deviation that one of the ``n`` observations leaves the state.
    With ``ends`` the first state is flat between them, and else it is stationary.
    """
    sd = np.inf if ends else sigma / np.sqrt(1 - phi**2)
    low, high = ends or np.array([-1, 1]) * 7.5 * EFFORT.get() * sd
    spacing = spacing_for(sigma, width, n, sd)
    if not (high - low) / spacing < _MOST_ENTRIES / 50 * EFFORT.get():
        return UNKNOWN
    nodes = np.arange(low, high, spacing)
    first = spacing * (np.ones(len(nodes)) if ends else normal(nodes, 0, sd))
    return with_steps(nodes, first, phi * nodes, sigma)


def spacing_for(sigma: float, width: float, n: int, sd: float = np.inf) -> float:
    """Resolve a shock or, if that is finer, what all the observations together leave of a state."""
    by_shocks = 0.9 / np.sqrt(2 / sigma**2 + 1 / width**2)
    return max(by_shocks, 0.35 / np.sqrt(n / width**2 + 1 / sd**2)) / np.sqrt(EFFORT.get())


def with_steps(nodes: np.ndarray, first: np.ndarray, means: np.ndarray, sigma: float) -> Chain:
    """Add the matrix that moves each of some evenly spaced nodes to a normal law round its mean."""
    size, spacing = len(nodes), nodes[1] - nodes[0]
    places, spread = ((means - nodes[0]) / spacing).clip(-1e6, 1e6), sigma / spacing
    reach = int(10 * EFFORT.get() * spread) + 4
    if not (size * min(size, 2 * reach) < _MOST_ENTRIES * EFFORT.get() ** 3 and places.max() < 1e7):
        return UNKNOWN
    if spread >= 1 and size < 100 + 4 * reach:
        return Chain(nodes, first, normal(np.arange(size)[:, None], places, spread))
    nearest = np.rint(places).astype(int)
    if spread >= 1:
        columns = nearest[:, None] + np.arange(-reach, reach + 1)
        values = normal(columns, places[:, None], spread)
    else:
        # A shock narrower than the grid goes to nine nodes, with weights that match its moments.
        columns, moments = nearest[:, None] + _STENCIL, [np.ones(size), places - nearest]
        for k in range(1, len(_STENCIL) - 1):
            moments.append(moments[1] * moments[k] + k * spread**2 * moments[k - 1])
        values = np.column_stack(moments) @ _FROM_MOMENTS
    values = np.where((columns >= 0) & (columns < size), values, 0)
    starts = np.arange(size + 1) * columns.shape[1]
    entries = values.ravel(), columns.clip(0, size - 1).ravel(), starts
    return Chain(nodes, first, sparse.csc_array(entries, shape=(size, size)))


def forward(first: np.ndarray, predict: Callable, logs: np.ndarray) -> Filtered:
    """Run the filter on log densities (time, *nodes), which are NaN where nothing was seen.

    A last axis that ``first`` lacks is one of independent units.
    """
    logs, axes = np.where(np.isnan(logs), 0.0, logs), tuple(range(first.ndim))
    tops = logs.max(axis=tuple(axis + 1 for axis in axes), keepdims=True)
    weights = first if logs.ndim == first.ndim + 1 else first[..., None]
    sums = np.empty((len(logs), *logs.shape[first.ndim + 1 :]))
    joints = np.exp(logs - tops)
    for t, joint in enumerate(joints):
        weights = np.multiply(weights, joint, out=joint)
        sums[t] = total = np.add.reduce(weights, axes)
        weights = predict(weights / total)
    # So small a sum comes from the tails, which the grids cut off.
    sums[sums < 1e-12 ** EFFORT.get()] = np.nan
    # Data that are far from the mean can also drive the state to a grid's edge by degrees.
    if first[[0, -1]].max() < 1e-9 * first.max():
        sums[joints[:, [0, -1]].sum(axis=tuple(axis + 1 for axis in axes)) > 1e-3 * sums] = np.nan
    return Filtered(np.log(sums) + tops.reshape(sums.shape), weights, predict)


def kalman(y: np.ndarray, noise: float, phi: float, sigma: float) -> np.ndarray:
    """Return the scores of an AR(1), or of a level if phi is 1, under noise of some variance."""
    mean, scores = np.zeros(y.shape[1:]), np.zeros(y.shape)
    variance = mean + (1e10 * sigma**2 if phi == 1 else sigma**2 / (1 - phi**2))
    if phi == 1:
        # The first value is seen, and a level's start has a density of 1.
        mean, scores[0] = y[0], np.log(2 * np.pi * variance) / 2
    for t, row in enumerate(y):
        seen, total = ~np.isnan(row), variance + noise
        gap = np.where(seen, row - mean, 0)
        scores[t] -= seen * (np.log(2 * np.pi * total) + gap**2 / total) / 2
        mean = phi * (mean + variance / total * gap)
        variance = phi**2 * variance * np.where(seen, noise / total, 1) + sigma**2
    return scores


def mixture(weights: np.ndarray, law: Any) -> Forecast:
    """Average a frozen SciPy law over its last axis, which has the nodes."""
    means, variances = law.stats()
    mean = np.sum(weights * means, axis=-1)
    variance = np.sum(weights * (variances + (means - mean[..., None]) ** 2), axis=-1)
    return Forecast(mean, np.sqrt(variance), lambda y: np.sum(weights * law.cdf(y[..., None]), -1))


def stacked(forecasts: list[Forecast]) -> Forecast:
    """Join the forecasts of several series or units as columns."""
    means, sds, cdfs = zip(*forecasts, strict=True)

    def cdf(y: np.ndarray) -> np.ndarray:
        return np.column_stack([f(column) for f, column in zip(cdfs, y.T, strict=True)])

    return Forecast(np.column_stack(means), np.column_stack(sds), cdf)


def gaussian(y: np.ndarray, covariance: np.ndarray, flat: np.ndarray) -> float:
    """The density of y ~ N(flat b, covariance), with b integrated against a density of 1."""
    seen = np.flatnonzero(~np.isnan(y))
    covariance, flat = covariance[np.ix_(seen, seen)], flat[seen]
    if np.linalg.matrix_rank(flat / (np.linalg.norm(flat, axis=0) + 1e-300)) < flat.shape[1]:
        return np.nan
    # This changes nothing, but keeps the matrix regular as the noise goes to zero.
    covariance = covariance + covariance[-1, -1] * (flat / np.sum(flat**2, axis=0)) @ flat.T
    try:
        root = linalg.cholesky(covariance, lower=True)
        whitened = linalg.solve_triangular(root, np.column_stack([flat, y[seen]]), lower=True)
    except (linalg.LinAlgError, ValueError):
        return np.nan
    *scales, residual = abs(np.diag(np.linalg.qr(whitened, mode="r")))
    constant = (len(seen) - len(scales)) * np.log(2 * np.pi) / 2
    return -np.log(np.diag(root)).sum() - np.log(scales).sum() - residual**2 / 2 - constant


def gaussian_scores(y: np.ndarray, covariance: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Return the last five rows' log densities given the earlier ones, and NaN for the rest."""
    totals = [gaussian(y[:end], covariance, flat) for end in range(len(y) - 5, len(y) + 1)]
    return np.where(np.isnan(y), np.nan, np.r_[np.full(len(y) - 5, np.nan), np.diff(totals)])


def gaussian_forecast(y: np.ndarray, covariance: np.ndarray, flat: np.ndarray) -> Forecast:
    """Predict the rows of the matrices that come after ``y``, by universal kriging."""
    seen, later = np.flatnonzero(~np.isnan(y)), np.arange(len(y), len(flat))
    flat = flat / np.linalg.norm(flat, axis=0) * covariance[-1, -1]
    bordered = np.block([[covariance, flat], [flat.T, np.zeros((flat.shape[1],) * 2)]])
    known = np.r_[seen, len(flat) : len(bordered)]
    sides = bordered[np.ix_(known, later)]
    weights = np.linalg.solve(bordered[np.ix_(known, known)], sides)
    mean = y[seen] @ weights[: len(seen)]
    sd = np.sqrt(np.diag(covariance)[later] - np.sum(weights * sides, axis=0))
    return Forecast(mean, sd, stats.norm(mean, sd).cdf)
