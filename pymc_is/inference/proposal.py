"""The proposal of `sample_importance`: a mixture of t laws, fitted to weighted draws."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from pymc_is.direct import weights
from pymc_is.inference.warp import Warp

# Guards are wide copies of the components, and of their whole, with few degrees of freedom. Their
# tails are polynomial, and a posterior's on the unconstrained scale are seldom over exponential.
# They cost about a tenth of the effective draws, and bound the weights in a funnel.
_GUARD_SHARE, _GUARD_DF = 0.3, 3.0
# A guard is twice as wide, but has at most this many times the volume, or its draws would all miss.
_GUARD_VOLUME = 8.0
_MOST_COMPONENTS = 5


@dataclass(frozen=True)
class Proposal:
    """A mixture of t laws, for the points after their ``warp``."""

    shares: NDArray[np.float64]
    centres: NDArray[np.float64]
    scales: NDArray[np.float64]
    dfs: NDArray[np.float64]
    warp: Warp

    @classmethod
    def guarded(cls, shares: NDArray, centres: NDArray, scales: NDArray) -> "Proposal":
        centre = shares @ centres
        gaps = centres - centre
        spread = np.tensordot(shares, scales, 1) + (shares * gaps.T) @ gaps
        # A small component marks a tail, so it gets more than its share of guarding.
        guards = np.append(0.3 * (shares + 1 / shares.size), 0.4)
        width = min(2.0, _GUARD_VOLUME ** (1 / centre.size))
        return cls(
            np.append((1 - _GUARD_SHARE) * shares, _GUARD_SHARE * guards),
            np.vstack([centres, centres, centre]),
            np.concatenate([scales, width**2 * scales, [width**2 * spread]]),
            np.repeat([_df(centre.size), _GUARD_DF], [shares.size, guards.size]),
            Warp.none(centre.size),
        )

    @classmethod
    def standard(cls, size: int) -> "Proposal":
        """The proposal for a posterior that its Laplace approximation has made standard normal."""
        return cls.guarded(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    def draw(self, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        which = rng.choice(self.shares.size, count, p=self.shares)
        stretch = np.sqrt(self.dfs[which] / rng.chisquare(self.dfs[which]))
        points = stretch[:, None] * rng.normal(size=(count, self.centres.shape[1]))
        for k, root in enumerate(np.linalg.cholesky(self.scales)):
            points[which == k] = self.centres[k] + points[which == k] @ root.T
        return self.warp.backward(points)

    def log_density(self, points: NDArray) -> NDArray[np.float64]:
        warped, log_jacobian = self.warp.forward(points)
        parts = _log_parts(warped, self.shares, self.centres, self.scales, self.dfs)
        return special.logsumexp(parts, axis=0) + log_jacobian


def adapt(
    points: NDArray,
    log_weights: NDArray,
    basis: NDArray,
    rng: np.random.Generator,
    slopes: NDArray | None = None,
) -> Proposal:
    """Fit a proposal to weighted draws, with as many components as they can support.

    The parameters are the mode plus ``basis`` @ point. ``slopes`` are the gradients at the points
    of the target's log density, or of one that is near it.
    """
    size = points.shape[1]
    # Flatten the weights until enough draws count, so that one lucky draw cannot take over.
    while weights.effective_size(log_weights) < min(
        10 + 5 * size, np.isfinite(log_weights).sum() / 2
    ):
        log_weights = 0.8 * log_weights
    mass, effective = weights.normalise(log_weights), float(weights.effective_size(log_weights))
    warp = Warp.fitted(points, mass, effective, basis)
    warped, unknowns = warp.forward(points)[0], 1 + size * (size + 3) / 2
    most = int(np.clip(effective / (5 * unknowns), 1, _MOST_COMPONENTS))
    fits = [_fit_mixture(warped, mass, effective, count, rng) for count in range(1, most + 1)]
    if slopes is not None:
        fits.insert(0, _fit_slopes(warped, mass, warp.slopes(points, slopes)))
    # Akaike's criterion. A fit to the slopes owes little to where the draws happened to fall.
    costs = unknowns * np.arange(len(fits))
    scores = effective * np.array([mass @ fit.log_density(warped) for fit in fits]) - costs
    return replace(fits[int(np.argmax(scores))], warp=warp)


def _df(size: int) -> float:
    """A t law's radius is too variable in many dimensions, unless its df grow with them."""
    return 8.0 + size


def _log_parts(
    points: NDArray, shares: NDArray, centres: NDArray, scales: NDArray, dfs: NDArray
) -> NDArray[np.float64]:
    laws = map(scipy.stats.multivariate_t, centres, scales, dfs)
    return np.log(shares)[:, None] + np.array([np.ravel(law.logpdf(points)) for law in laws])


def _fit_slopes(points: NDArray, mass: NDArray, slopes: NDArray) -> Proposal:
    """Estimate the mean and covariance, with the slopes g as control variates.

    E g = 0 and Cov(z, g) = −I by Stein's identity. So if z = a − B g + r, the mean is a and the
    covariance is B + Cov r. For a normal law r is zero, and a few more draws than dimensions do.
    """
    root, design = np.sqrt(mass)[:, None], np.column_stack([np.ones(len(points)), -slopes])
    coefficients = np.linalg.lstsq(root * design, root * points)[0]
    residuals = root * (points - design @ coefficients)
    sizes, axes = np.linalg.eigh(coefficients[1:] + coefficients[1:].T)
    scale = axes * np.maximum(abs(sizes) / 2, 1e-6) @ axes.T + residuals.T @ residuals
    return Proposal.guarded(np.ones(1), coefficients[:1], scale[None])


def _fit_mixture(
    points: NDArray, mass: NDArray, effective: float, count: int, rng: np.random.Generator
) -> Proposal:
    """Weighted EM, with each scale matrix shrunk towards the Laplace approximation's."""
    size = points.shape[1]
    anchors = points[rng.choice(len(points), count, p=mass)]
    belonging = special.softmax(-0.5 * np.square(points - anchors[:, None]).sum(axis=2), axis=0)
    for _ in range(1 if count == 1 else 25):
        held = belonging * mass + 1e-300
        shares = held.sum(axis=1)
        centres = held @ points / shares[:, None]
        scales = np.empty((count, size, size))
        for k, gaps in enumerate(points - centres[:, None]):
            scatter = (held[k] * gaps.T) @ gaps / shares[k]
            shrink = (size + 1) / (size + 1 + effective * shares[k])
            scales[k] = (1 - shrink) * scatter + shrink * np.eye(size)
        parts = _log_parts(points, shares, centres, scales, np.full(count, _df(size)))
        belonging = special.softmax(parts, axis=0)
    return Proposal.guarded(shares / shares.sum(), centres, scales)
