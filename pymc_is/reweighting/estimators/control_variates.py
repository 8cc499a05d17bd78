"""Fitting each unit's Gaussian control variate q to its solved likelihood. It costs no solves.

log f is regressed on a quadratic. Where f falls off an edge that the regression cannot see, q is
instead the curve that gives the unit's posterior its mean and covariance.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import log_mean
from pymc_is.reweighting.estimators.quadratics import Quadratics, matvec
from pymc_is.reweighting.estimators.regression import (
    QuadraticRegression,
    fewest_effective,
    posterior_moments,
    temper,
)

# The most that log q may rise, along any axis, beyond the middle of the regression's draws.
_RISE = 2.0
# Draws a unit whose log q is corrected for having been fitted to them.
_LOO_DRAWS = 128
# The median effective draws below which control variates are not used.
_TRUST = 3
# f has an edge if this share of q's weight is where log f is this far below log q.
_PAST_EDGE, _CLIFF = 0.2, 8.0
# The draws on which that is judged.
_PROBES = 1_024


class ControlVariates(NamedTuple):
    """Some units' control variates, and how well each fits."""

    slopes: NDArray
    curvatures: NDArray
    #: Some draws, and how much higher log q would be at each had it not been fitted to that draw.
    loo_draws: NDArray
    loo_shifts: NDArray
    #: The standard deviation of log f − log q over the regression's draws.
    residual: NDArray
    #: The effective number of draws before tempering.
    effective_draws: NDArray


def fit_controls(
    points: NDArray, log_f: NDArray, log_w: NDArray, population: Quadratics, fewest: int
) -> ControlVariates:
    """Fit rows ``log_f`` (units, draws) at ``points`` (1 or units, d, draws).

    ``log_w`` weights the draws to a normal ``population``, whose log density is given.
    """
    log_fw = log_f + log_w
    design = QuadraticRegression(points, log_fw, fewest)
    y, x, weights = design.targets(log_f), design.x, design.weights
    coefficients = matvec(design.pulls, y)
    errors = y - matvec(x.mT, coefficients)
    residual = np.sqrt(np.vecdot(weights, errors * errors))

    # Leaving a draw out would move log q there, and its integral by the move at the mean feature.
    leverage = np.einsum("ips,ips->is", x, design.pulls)
    at_mean = matvec(design.pulls.mT, matvec(x, temper(design.log_weights, 10)))
    loo_shifts = (at_mean - leverage) * errors / np.maximum(1 - weights - leverage, 0.05)
    largest = np.argsort(-abs(loo_shifts), axis=1)[:, :_LOO_DRAWS]
    loo_draws = np.take_along_axis(design.chosen, largest, 1)
    loo_shifts = np.take_along_axis(np.clip(loo_shifts, -3, 3), largest, 1)

    # q must fall away in every direction, or a fit could climb it for ever. Curvature is added
    # only in proportion to the residual, so an exact quadratic stays exact.
    slopes, curvatures = Quadratics.of_coefficients(coefficients, design.d)
    sizes, axes = np.linalg.eigh(curvatures)
    least = np.minimum(matvec(axes.mT, slopes) ** 2 / (2 * _RISE), 0.3 * residual[:, None])
    curvatures = (axes * np.maximum(sizes, least)[:, None]) @ axes.mT
    curves = design.unwhiten(Quadratics(slopes, curvatures))

    if (edged := has_edge(curves, points, log_f, log_w, log_fw)).any():
        matched = _match_moments(
            points if len(points) == 1 else points[edged], log_fw[edged], population.rows(edged)
        )
        curves.slopes[edged], curves.curvatures[edged] = matched
        loo_shifts[edged], residual[edged] = 0.0, 1.0
    return ControlVariates(*curves, loo_draws, loo_shifts, residual, design.effective_draws)


def has_edge(
    curves: Quadratics, points: NDArray, log_f: NDArray, log_w: NDArray, log_fw: NDArray
) -> NDArray[np.bool_]:
    """Tell the units whose q puts much weight where f has none."""
    best = log_fw.argmax(axis=1)[:, None]
    peak = np.take_along_axis(points, best[:, None], 2)
    # The stride is odd, so that it meets both draws of antithetic pairs.
    some = slice(None, None, log_f.shape[1] // _PROBES | 1)
    with np.errstate(invalid="ignore"):
        log_q = curves.at(points[..., some]) + np.take_along_axis(log_f, best, 1) - curves.at(peak)
        past = np.where(log_q - log_f[:, some] > _CLIFF, log_q + log_w[:, some], -np.inf)
        edged = past.max(axis=1) > -np.inf
        excess = log_mean(past[edged])[0] - log_mean(log_fw[edged])[0]
    edged[edged] = excess > np.log(_PAST_EDGE)
    return edged


def _match_moments(points: NDArray, log_fw: NDArray, population: Quadratics) -> Quadratics:
    """Return the posterior's normal over the population's, kept falling in every direction."""
    mean, cov = posterior_moments(points, log_fw)
    root = np.linalg.cholesky(cov)
    sizes, axes = np.linalg.eigh(root.mT @ population.curvatures @ root)
    axes = np.linalg.inv(root).mT @ axes
    pull = matvec(population.curvatures, mean) - population.slopes
    least = matvec(np.linalg.inv(axes), pull) ** 2 / (2 * _RISE)
    curvatures = (axes * np.maximum(1 - sizes, np.minimum(least, 1))[:, None]) @ axes.mT
    return Quadratics(pull + matvec(curvatures, mean), curvatures)


def is_trusted(fitted: ControlVariates) -> bool:
    """Tell whether control variates can be used. From a starved bank they are extrapolations."""
    return bool(np.median(fitted.effective_draws) >= _TRUST or np.median(fitted.residual) < 1e-3)


def overfit_share(fitted: ControlVariates) -> float:
    """Return r = p / (p + n), for p coefficients in q and the median unit's n effective draws.

    It is the mean leverage of a draw on q, and so on the proposals that are made from q. Judging
    draws by fits that they have moved causes a bias, which is a power series in r. Leaving each
    draw out removes the first term. What is left is taken to be the second: r times as much.
    """
    d = fitted.slopes.shape[1]
    return float(1 / (1 + np.median(fitted.effective_draws) / (d * (d + 3) / 2)))


def likelihood_widths(fitted: ControlVariates, spread: NDArray) -> NDArray:
    """Return, for each coordinate, the variance over which a typical likelihood changes.

    It is at most the ``spread`` of the draws.
    """
    return spread / (1 + spread * np.diag(fitted.curvatures.mean(axis=0)))


def bandwidth_share(fitted: ControlVariates) -> float:
    """Return the usual share h of those variances over which f / q is taken to be constant.

    It is a bandwidth. When one coordinate of the population collapses, the slope of log(f / q)
    has a bias of order h. Its noise is of order h^(-1/2) m^(-1/2 - 1/d) for the m = n √h evenly
    spread draws that are left of n effective ones. Both are in proportion to how far log f is from
    a quadratic, which therefore cancels. They are equal where h^(7/4 + 1/(2d)) = n^(-1/2 - 1/d),
    that is at h = n^(-(2d + 4) / (7d + 2)). The factor h^(-1/2) in the noise comes from the other
    coordinates, so with d = 1 it is absent, and h = n^(-6/7). The constants in those orders are
    taken as 1, and `refine` then corrects h by measuring both.
    """
    d = fitted.slopes.shape[1]
    n = max(float(np.median(fitted.effective_draws)), fewest_effective(d))
    return float(n ** -((2 * d + 4) / (7 * d + 2) if d > 1 else 6 / 7))
