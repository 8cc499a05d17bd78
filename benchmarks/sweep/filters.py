"""Exact likelihoods of state-space models: sums over grids, and dense Gaussian algebra."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

# A grid that needs more nodes is at parameters that no ordinary data set has as its estimate.
_MOST_NODES = 700


def normal(x: np.ndarray, mean: np.ndarray | float, sd: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def chain(phi: float, sigma: float, width: float, ends: tuple[float, float] | None = None) -> tuple:
    """Return the nodes of an AR(1) state, its first state's weights, and its transition matrix.

    ``width`` is the least standard deviation that one observation leaves the state. With ``ends``
    the first state is flat between them, and else it is stationary.
    """
    sd = np.inf if ends else sigma / np.sqrt(1 - phi**2)
    low, high = ends or (-7.5 * sd, 7.5 * sd)
    spacing = min(0.9 / np.sqrt(2 / sigma**2 + 1 / width**2), 0.4 * sd + 0.3 * width)
    if not (high - low) / spacing < _MOST_NODES:
        return np.zeros(1), np.zeros(1), np.zeros((1, 1))
    nodes = np.arange(low, high, spacing)
    first = spacing * (np.ones(len(nodes)) if ends else normal(nodes, 0, sd))
    return nodes, first, spacing * normal(nodes, phi * nodes[:, None], sigma)


def forward(first: np.ndarray, predict: Callable, logs: np.ndarray) -> float:
    """Run the filter on log densities (time, *nodes), which are NaN where nothing was seen."""
    logs = np.nan_to_num(logs, nan=0.0, neginf=-np.inf)
    tops = logs.max(axis=tuple(range(1, logs.ndim)), keepdims=True)
    weights, sums = first, np.empty(len(logs))
    for t, density in enumerate(np.exp(logs - tops)):
        weights = weights * density
        sums[t] = weights.sum()
        weights = predict(weights / sums[t])
    return float(np.log(sums).sum() + tops.sum())


def gaussian(y: np.ndarray, covariance: np.ndarray, flat: np.ndarray) -> float:
    """The density of y ~ N(flat b, covariance), with b integrated against a density of 1."""
    seen = ~np.isnan(y)
    try:
        root = linalg.cholesky(covariance[np.ix_(seen, seen)], lower=True)
    except (linalg.LinAlgError, ValueError):
        return -np.inf
    whitened = linalg.solve_triangular(root, np.column_stack([flat, y])[seen], lower=True)
    *scales, residual = abs(np.diag(np.linalg.qr(whitened, mode="r")))
    constant = (seen.sum() - len(scales)) * np.log(2 * np.pi) / 2
    return -np.log(np.diag(root)).sum() - np.log(scales).sum() - residual**2 / 2 - constant
