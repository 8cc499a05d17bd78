"""Importance weights. Each function takes unnormalised log weights along the last axis."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: Above this tail shape, weighted means converge too slowly to use (Vehtari et al. 2024).
PARETO_LIMIT = 0.7
_FEWEST_FOR_TAIL = 25
_TRIES = 30


def _scaled(log_weights: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    log_weights = np.asarray(log_weights, dtype=np.float64)
    top = log_weights.max(axis=-1, keepdims=True)
    top = np.where(np.isneginf(top), 0.0, top)
    return np.exp(log_weights - top), top[..., 0]


def normalise(log_weights: ArrayLike) -> NDArray[np.float64]:
    """Return weights that sum to 1, or are all 0 if every log weight is -inf."""
    weights, _ = _scaled(log_weights)
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1.0)


def effective_size(log_weights: ArrayLike) -> NDArray[np.float64]:
    """Return (Σ w)² / Σ w², or 0 if there is no weight."""
    weights, _ = _scaled(log_weights)
    return weights.sum(axis=-1) ** 2 / np.maximum(np.square(weights).sum(axis=-1), 1.0)


def log_mean(log_weights: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the log of the mean weight, and its standard error for independent draws."""
    weights, top = _scaled(log_weights)
    mean = weights.mean(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = weights.std(axis=-1, ddof=1) / (mean * np.sqrt(weights.shape[-1]))
        return top + np.log(mean), error


def pareto_k(log_weights: ArrayLike) -> NDArray[np.float64]:
    """Return the shape of a generalised Pareto fit to the largest weights.

    It is NaN for fewer than 25 draws, and -inf if the largest weights are all equal.
    """
    return np.apply_along_axis(_tail_shape, -1, np.asarray(log_weights, dtype=np.float64))[()]


def _tail_shape(log_weights: NDArray[np.float64]) -> float:
    from arviz_stats.base import array_stats

    if log_weights.size < _FEWEST_FOR_TAIL:
        return np.nan
    if np.isneginf(log_weights).all():
        return np.inf
    log_weights = np.maximum(log_weights - log_weights.max(), -700.0)
    tail = int(min(log_weights.size / 5, 3 * np.sqrt(log_weights.size)))
    if np.sort(log_weights)[-tail] > -1e-8:
        return -np.inf
    with np.errstate(all="ignore"):
        try:
            # psislw is written for leave-one-out weights, and negates what it is given.
            shape = float(array_stats.psislw(-log_weights)[1])
        except ValueError:
            shape = np.nan
    if np.isfinite(shape):
        return shape
    # Ties defeat the fit. They come from a step in the weights, or from all but a few being 0.
    return np.inf if effective_size(log_weights) < tail else -np.inf


def resample(log_weights: ArrayLike, size: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return the indices of a systematic resample of one set of weights, in increasing order."""
    edges = np.cumsum(normalise(log_weights))
    if edges[-1] == 0:
        raise ValueError("every weight is zero, so there is nothing to resample")
    return np.searchsorted(edges, (np.arange(size) + rng.random()) * (edges[-1] / size), "right")


def balanced_resample(
    log_weights: NDArray, values: NDArray, size: int, rng: np.random.Generator
) -> NDArray[np.intp]:
    """Return a `resample` whose means and sds of ``values`` (draws, k) are near the weighted ones.

    A few far draws of little weight may hold much of a variance, and chance would keep too many of
    them or none. So the draws are taken in order of distance, and the best of some tries is kept.
    """
    kept = np.flatnonzero(normalise(log_weights) > 0)
    mean, sd, _ = moments(log_weights, values)
    with np.errstate(all="ignore"):
        z = np.nan_to_num((values[kept] - mean) / sd)
    order, errors = np.argsort(abs(z).max(axis=1)), np.hstack([z, (z**2 - (sd > 0)) / 2])
    tries = (order[resample(log_weights[kept[order]], size, rng)] for _ in range(_TRIES))
    return np.sort(kept[min(tries, key=lambda own: np.square(errors[own].mean(axis=0)).sum())])


def moments(log_weights: ArrayLike, values: ArrayLike) -> tuple[NDArray, NDArray, NDArray]:
    """Return the weighted mean, sd and numerical standard error of values (draws, ...).

    The error is Geweke's (1989): the root of Σ w² (h − mean)² with normalised weights.
    """
    weights = normalise(log_weights)
    # A function may be undefined where there is no weight.
    kept, weights = np.asarray(values, dtype=np.float64)[weights > 0], weights[weights > 0]
    mean = np.tensordot(weights, kept, 1)
    squares = np.square(kept - mean)
    spread, error = (np.sqrt(np.tensordot(w, squares, 1)) for w in (weights, weights**2))
    return mean[()], spread, error


def quantiles(log_weights: ArrayLike, values: ArrayLike, q: ArrayLike) -> NDArray[np.float64]:
    """Return weighted quantiles of values (draws, ...)."""
    weights = normalise(log_weights)
    kept = np.asarray(values, dtype=np.float64)[weights > 0]
    levels = np.asarray(q, dtype=np.float64)
    return np.quantile(kept, levels, axis=0, weights=weights[weights > 0], method="inverted_cdf")
