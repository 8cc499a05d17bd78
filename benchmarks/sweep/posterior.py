"""The posterior of an exact likelihood, by importance sampling on Sobol points."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.sweep.case import EFFORT, Case, effort
from benchmarks.sweep.maximum import Maximum, Space

_DRAWS, _KERNELS = 512, 64


class Summary(NamedTuple):
    """Each parameter's mean and sd, and the log evidence, all with their Monte Carlo errors."""

    mean: np.ndarray
    mean_se: np.ndarray
    sd: np.ndarray
    sd_se: np.ndarray
    evidence: float
    evidence_se: float


def summarise(points: np.ndarray, log_weights: np.ndarray) -> Summary:
    weights = special.softmax(log_weights)
    points, weights = points[weights > 0], weights[weights > 0]
    gaps = points - weights @ points
    variance = weights @ gaps**2
    return Summary(
        weights @ points,
        np.sqrt(weights**2 @ gaps**2),
        np.sqrt(variance),
        np.sqrt(weights**2 @ (gaps**2 - variance) ** 2 / (4 * variance)),
        special.logsumexp(log_weights) - np.log(len(log_weights)),
        np.sqrt(max(weights @ weights - 1 / len(log_weights), 0)),
    )


def integrate(case: Case, hints: np.ndarray, top: Maximum, rng: np.random.Generator) -> Summary:
    """Sample round some hinted points, round the exact maximum, and round the true values.

    The weights are exact, so poor hints only raise the errors. With more `EFFORT` the sampler goes
    on from its own draws. The evidence is NaN if the oracle cannot reach enough of the posterior.
    """
    space = Space(case)
    priors = [parameter.prior()[2] for parameter in case.parameters.values()]
    anchors, centres = (
        space.free(np.array([space.inside(top.point), space.truth])),
        space.free(hints),
    )
    for count in [_DRAWS] if EFFORT.get() == 1 else [_DRAWS, 4 * _DRAWS]:
        z, log_proposal = _propose(centres, anchors, count, rng)
        points = space.natural(z)
        with np.errstate(all="ignore"):
            rest = sum(prior.logpdf(x) for prior, x in zip(priors, points.T, strict=True))
            rest += np.log(space.slope(z)).sum(axis=1) - log_proposal
        # The grids keep their usual size, and skip the points that the prior rules out.
        matters = rest > np.median(rest) - 25
        log_weights = np.full(count, -np.inf)
        with effort(1):
            log_weights[matters] = rest[matters] + [case.at(point) for point in points[matters]]
        unknown = np.isnan(log_weights)
        log_weights[unknown] = -np.inf
        if not np.isfinite(log_weights).any():
            return Summary(*[np.nan] * 6)
        centres = np.vstack(
            [centres[::4], rng.choice(z, len(hints), p=special.softmax(log_weights))]
        )
    summary = summarise(points, log_weights)
    lost = np.mean([np.isnan(case.at(x)) for x in rng.choice(hints, 100)]) if unknown.any() else 0
    return summary._replace(evidence=np.nan) if lost > 0.01 else summary


def _propose(
    centres: np.ndarray, anchors: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw from t laws: narrow ones at some of the centres, and wide ones at their mean and at
    the anchors. Return the draws and their log density."""
    size, mean = centres.shape[1], centres.mean(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(centres.T)))
    # A variance comes mostly from the far points, as in a funnel's mouth, so they get more kernels.
    shares = 1 + np.sum(np.linalg.solve(root, (centres - mean).T) ** 2, axis=0)
    chosen = rng.choice(centres, _KERNELS, p=shares / shares.sum())
    places = np.vstack([chosen, np.tile(mean, (56, 1)), np.repeat(anchors, 4, axis=0)])
    scales = np.where(np.arange(len(places)) < _KERNELS, 0.55, 1.0)
    uniforms = stats.qmc.Sobol(size + 1, seed=rng).random(count).clip(1e-9, 1 - 1e-9)
    shocks = special.ndtri(uniforms[:, 1:]) / np.sqrt(stats.chi2.ppf(uniforms[:, :1], 5) / 5)
    which = rng.permutation(count) % len(places)
    z = places[which] + scales[which, None] * shocks @ root.T
    gaps = (z[:, None] - places) @ np.linalg.inv(root).T / scales[:, None]
    logs = stats.multivariate_t(np.zeros(size), df=5).logpdf(gaps) - size * np.log(scales)
    return z, special.logsumexp(logs, axis=1) - np.log(len(places)) - np.log(np.diag(root)).sum()
