"""Fitting each unit's Gaussian control variate to its solved likelihood. It costs no solves.

log f is regressed on a quadratic over the draws that matter to the unit. Where only a few matter,
their weights are tempered until there are enough for the regression.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import effective_size, normalise
from pymc_is.reweighting.estimators.quadratics import Quadratics, features, matvec

# Past this dimension the regression leaves out the cross products, whose cost grows as d to the 6.
_MOST_CROSSED = 20
# Draws in the regression, and effective draws, for each coefficient.
_KEPT, _COUNTED = 6, 2
# The most that log q may rise, along any axis, beyond the middle of the regression's draws.
_RISE = 2.0
# Draws a unit whose log q is corrected for having been fitted to them.
_NUDGED = 128
# The median effective draws below which control variates are not used.
_TRUST = 3
# The largest log of a ratio that single precision holds.
_WIDEST = 80
# The floor's standard deviation over the likelihood's, at six effective draws and at the most.
# A lower floor lets noise into the Hessian, and a higher limit biases a thin bank's likelihood.
_FLOOR, _HIGHEST_FLOOR = 1.0, 0.45


class ControlVariates(NamedTuple):
    """Some units' control variates, and how well each fits."""

    slopes: NDArray
    curvatures: NDArray
    #: Some draws, and how much higher log q would be at each had it not been fitted to that draw.
    nudged: NDArray
    nudges: NDArray
    #: The standard deviation of log f − log q, and of log f, over the regression's draws.
    residual: NDArray
    spread: NDArray
    #: The effective number of draws before tempering.
    effective_draws: NDArray
    #: Whether the likelihood is zero at any draw.
    vanishes: NDArray


def fit_controls(points: NDArray, log_f: NDArray, log_weights: NDArray) -> ControlVariates:
    """Fit rows ``log_f`` (units, draws) at ``points`` (1 or units, d, draws)."""
    draws, d = log_f.shape[1], points.shape[1]
    count = d * (d + 3) // 2
    if d > _MOST_CROSSED or draws < 3 * count:
        count = 2 * d
    chosen, log_weights, effective = _choose(log_weights, max(_KEPT * count, 300))
    y = np.take_along_axis(log_f, chosen, 1)
    log_weights = np.where(y > -np.inf, log_weights, -np.inf)
    weights = _temper(log_weights, max(_COUNTED * count, 60))
    y = np.where(weights > 0, y, 0.0)
    y -= np.vecdot(weights, y)[:, None]

    # On coordinates that are white under the weights, the regression is well conditioned.
    u, centre, cov = _moments(points, chosen, weights)
    whitener = np.linalg.inv(np.linalg.cholesky(cov))
    x = features(np.where(weights[:, None] > 0, whitener @ u, 0.0), count)
    x -= matvec(x, weights)[..., None]
    weighted = x * weights[:, None]
    inverse = np.linalg.inv(weighted @ x.mT + 1e-11 * np.eye(count))
    inverse[(weights > 0).sum(axis=1) < 1.5 * count + 1] = 0.0
    coefficients = matvec(inverse, matvec(weighted, y))
    errors = y - matvec(x.mT, coefficients)
    residual, spread = (np.sqrt(np.vecdot(weights, v * v)) for v in (errors, y))

    # Leaving a draw out would move log q there, and its integral by the move at the mean feature.
    pulls = inverse @ weighted
    leverage = np.einsum("ips,ips->is", x, pulls)
    at_mean = matvec(pulls.mT, matvec(x, _temper(log_weights, 10)))
    nudges = (at_mean - leverage) * errors / np.maximum(1 - weights - leverage, 0.05)
    largest = np.argsort(-abs(nudges), axis=1)[:, :_NUDGED]
    nudged, nudges = (np.take_along_axis(v, largest, 1) for v in (chosen, np.clip(nudges, -3, 3)))

    # A control variate must fall away in every direction, or a fit could climb it for ever.
    # Curvature is added only as far as the residual leaves room for doubt, so an exact quadratic
    # stays exact.
    slopes, curvatures = Quadratics.of_coefficients(coefficients, d)
    sizes, axes = np.linalg.eigh(curvatures)
    least = np.minimum(matvec(axes.mT, slopes) ** 2 / (2 * _RISE), 0.3 * residual[:, None])
    axes = whitener.mT @ axes
    curvatures = (axes * np.maximum(sizes, least)[:, None]) @ axes.mT
    slopes = matvec(whitener.mT, slopes) + matvec(curvatures, centre)
    vanishes = log_f.min(axis=1) == -np.inf
    return ControlVariates(
        slopes, curvatures, nudged, nudges, residual, spread, effective, vanishes
    )


def tabulate(log_q: NDArray, log_f: NDArray, typical: NDArray) -> tuple[NDArray, NDArray]:
    """Return q / f over its level at some ``typical`` draws, and the log of that level.

    The level is NaN for a unit whose q is far above f, or f zero, anywhere that q counts.
    """
    with np.errstate(invalid="ignore"):
        gaps = log_q - log_f
        levels = np.median(np.take_along_axis(gaps, typical, 1), axis=1, keepdims=True)
        gaps -= levels
        counts = log_q > np.take_along_axis(log_q, typical, 1).min(axis=1, keepdims=True) - 30
        levels[(counts & ~(gaps < _WIDEST)).any(axis=1)] = np.nan
    return np.exp(np.clip(gaps, -_WIDEST, _WIDEST, out=gaps), out=gaps), levels[:, 0]


def is_trusted(fitted: ControlVariates) -> bool:
    """Tell whether control variates can be used. From a starved bank they are extrapolations."""
    return bool(np.median(fitted.effective_draws) >= _TRUST or np.median(fitted.residual) < 1e-3)


def overfit_share(fitted: ControlVariates) -> float:
    """Return the coefficients of a control over these and the median unit's effective draws."""
    d = fitted.slopes.shape[1]
    return float(1 / (1 + np.median(fitted.effective_draws) / (d * (d + 3) / 2)))


def likelihood_widths(fitted: ControlVariates, spread: NDArray) -> NDArray:
    """Return, for each coordinate, the variance over which a typical likelihood changes.

    It is at most the ``spread`` of the draws. It is zero if the likelihoods are not smooth enough
    for their control variates to show it.
    """
    if fitted.vanishes.any() or not np.median(fitted.residual) < 0.6 * np.median(fitted.spread):
        return np.zeros_like(spread)
    return spread / (1 + spread * np.diag(fitted.curvatures.mean(axis=0)))


def floor_share(fitted: ControlVariates) -> float:
    """Return the share of those variances over which f / q is taken to be constant."""
    # It shrinks as the bank grows, and fastest in few dimensions, where draws lie close together.
    rate = 1 / min(fitted.slopes.shape[1] + 0.5, 5)
    share = _FLOOR * (max(np.median(fitted.effective_draws), 30) / 6) ** -rate
    return float(min(share, _HIGHEST_FLOOR)) ** 2


def posterior_moments(points: NDArray, log_weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return each unit's mean and covariance, on weights tempered until they can give one."""
    chosen, log_weights, _ = _choose(log_weights, max(30 * points.shape[1], 300))
    return _moments(points, chosen, _temper(log_weights, 3 * points.shape[1] + 5))[1:]


def _moments(
    points: NDArray, chosen: NDArray, weights: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each unit's chosen points less their mean, that mean, and their covariance."""
    if len(points) == 1:
        u = points[0][:, chosen].swapaxes(0, 1)
    else:
        u = np.take_along_axis(points, chosen[:, None], 2)
    centre = matvec(u, weights)
    ridge = 1e-9 * u.var(axis=2)[..., None] + 1e-100
    u = u - centre[..., None]
    return u, centre, (u * weights[:, None]) @ u.mT + ridge * np.eye(points.shape[1])


def _choose(log_weights: NDArray, count: int) -> tuple[NDArray, NDArray, NDArray]:
    """Take a priority sample of each row: its indices, its log weights, and the effective size.

    The heaviest draws keep their weights, and some of the lighter stand for all of those.
    """
    draws = log_weights.shape[1]
    if draws <= count:
        return (
            np.broadcast_to(np.arange(draws), log_weights.shape),
            log_weights,
            effective_size(log_weights),
        )
    # Evenly spread in (0, 1), and the same on every run.
    uniforms = np.arange(1, draws + 1) * (np.sqrt(5) - 1) / 2 % 1
    priority = log_weights - np.log(uniforms)
    order = np.argpartition(priority, draws - count - 1, axis=1)[:, draws - count - 1 :]
    threshold, chosen = np.take_along_axis(priority, order[:, :1], 1), order[:, 1:]
    own = np.take_along_axis(log_weights, chosen, 1)
    raised = np.where(own > -np.inf, np.maximum(own, threshold), -np.inf)
    with np.errstate(all="ignore"):
        squares = np.vecdot(normalise(raised) ** 2, np.nan_to_num(np.exp(own - raised)))
        return chosen, raised, np.where(squares > 0, 1 / squares, 0.0)


def _temper(log_weights: NDArray, wanted: float) -> NDArray:
    """Raise each row's weights to the largest power, up to 1, at which enough draws count."""
    wanted = np.minimum(wanted, 0.6 * np.isfinite(log_weights).sum(axis=1))
    low, high = np.full(len(log_weights), -16.0), np.zeros(len(log_weights))
    low[effective_size(log_weights) >= wanted] = 0.0
    for _ in range(8 if low.any() else 0):
        middle = (low + high) / 2
        enough = effective_size(np.exp(middle)[:, None] * log_weights) >= wanted
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
    return normalise(np.exp(low)[:, None] * log_weights)
