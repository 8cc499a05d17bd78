"""The proposal of `sample_importance`: a mixture of t laws, fitted to weighted draws."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_is.direct import weights
from pymc_is.inference.funnel import Funnel
from pymc_is.inference.warp import Warp

# Guards are wide copies of the components, and of their whole, with few degrees of freedom. Their
# tails are polynomial, and a posterior's on the unconstrained scale are seldom over exponential.
# They cost about a tenth of the effective draws, and bound the weights in a funnel.
_GUARD_SHARE, _GUARD_DF = 0.3, 3.0
# A guard is twice as wide, but has at most this many times the volume, or its draws would all miss.
_GUARD_VOLUME = 8.0
_MOST_COMPONENTS = 5
# Spokes are copies of the whole that are this many times as wide in one parameter alone. They find
# the plateau on which that has lost its effect, where a guard's draw is far off in all the others.
_SPOKE_SHARE, _SPOKE_LENGTH, _MOST_SPOKES = 0.1, 5.0, 24


@dataclass(frozen=True)
class Proposal:
    """A mixture of t laws, for the points after each of the ``warps`` in turn."""

    shares: NDArray[np.float64]
    centres: NDArray[np.float64]
    scales: NDArray[np.float64]
    dfs: NDArray[np.float64]
    warps: tuple[Warp | Funnel, ...] = ()

    @classmethod
    def guarded(cls, shares: NDArray, centres: NDArray, scales: NDArray) -> "Proposal":
        centre = shares @ centres
        gaps = centres - centre
        spread = np.tensordot(shares, scales, 1) + (shares * gaps.T) @ gaps
        # A small component marks a tail, so it gets more than its share of guarding.
        guards = np.append(0.3 * (shares + 1 / shares.size), 0.4)
        width = _guard_width(centre.size)
        return cls(
            np.append((1 - _GUARD_SHARE) * shares, _GUARD_SHARE * guards),
            np.vstack([centres, centres, centre]),
            np.concatenate([scales, width**2 * scales, [width**2 * spread]]),
            np.repeat([_df(centre.size), _GUARD_DF], [shares.size, guards.size]),
        )

    @classmethod
    def standard(cls, size: int) -> "Proposal":
        """The proposal for a posterior that its Laplace approximation has made standard normal."""
        return cls.guarded(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    def with_spokes(self, basis: NDArray) -> "Proposal":
        """Give some of the guards' share to spokes, if the parameters ``basis`` @ point are few."""
        if not 1 < (size := len(basis)) <= _MOST_SPOKES:
            return self
        centre, spread = self.centres[-1], self.scales[-1] / _guard_width(size) ** 2
        steps = (np.linalg.inv(basis) * np.sqrt(np.diag(basis @ spread @ basis.T))).T
        kept = np.where(self.dfs == _GUARD_DF, 1 - _SPOKE_SHARE / _GUARD_SHARE, 1.0)
        return Proposal(
            np.append(self.shares * kept, np.full(size, _SPOKE_SHARE / size)),
            np.vstack([self.centres, np.tile(centre, (size, 1))]),
            np.vstack([self.scales, spread + _SPOKE_LENGTH**2 * steps[..., None] * steps[:, None]]),
            np.append(self.dfs, np.full(size, _df(size))),
        )

    def draw(self, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        which = rng.choice(self.shares.size, count, p=self.shares)
        stretch = np.sqrt(self.dfs[which] / rng.chisquare(self.dfs[which]))
        points = stretch[:, None] * rng.normal(size=(count, self.centres.shape[1]))
        for k, root in enumerate(np.linalg.cholesky(self.scales)):
            points[which == k] = self.centres[k] + points[which == k] @ root.T
        for warp in reversed(self.warps):
            points = warp.backward(points)
        return points

    def log_density(self, points: NDArray) -> NDArray[np.float64]:
        log_jacobian = np.zeros(len(points))
        for warp in self.warps:
            points, own = warp.forward(points)
            log_jacobian += own
        parts = _log_parts(points, self.shares, self.centres, self.scales, self.dfs)
        return np.logaddexp.reduce(parts) + log_jacobian


def adapt(
    points: NDArray,
    log_weights: NDArray,
    basis: NDArray,
    rng: np.random.Generator,
    slopes: NDArray | None = None,
) -> Proposal:
    """Fit a proposal to weighted draws, with as many components as they can support.

    The parameters are the mode plus ``basis`` @ point, and each one's spread may depend on those
    before it. ``slopes`` are the gradients at the points of the target's log density, or of one
    that is near it.
    """
    size = points.shape[1]
    # Flatten the weights until enough draws count, so that one lucky draw cannot take over.
    while weights.effective_size(log_weights) < min(
        10 + 5 * size, np.isfinite(log_weights).sum() / 2
    ):
        log_weights = 0.8 * log_weights
    mass, effective = weights.normalise(log_weights), float(weights.effective_size(log_weights))
    warp = Warp.fitted(points, mass, effective, basis)
    points, slopes = _through(warp, points, slopes)
    funnel = Funnel.fitted(points, mass, effective, basis, slopes)
    points, slopes = _through(funnel, points, slopes)
    unknowns = 1 + size * (size + 3) / 2
    most = int(np.clip(effective / (5 * unknowns), 1, _MOST_COMPONENTS))
    fits = [_fit_mixture(points, mass, effective, count, rng) for count in range(1, most + 1)]
    if slopes is not None:
        fits.insert(0, _fit_slopes(points, mass, slopes))
    # Akaike's criterion. A fit to the slopes owes little to where the draws happened to fall.
    costs = unknowns * np.arange(len(fits))
    scores = effective * np.array([mass @ fit.log_density(points) for fit in fits]) - costs
    return replace(fits[int(np.argmax(scores))].with_spokes(basis), warps=(warp, funnel))


def _through(
    warp: Warp | Funnel, points: NDArray, slopes: NDArray | None
) -> tuple[NDArray, NDArray | None]:
    return warp.forward(points)[0], None if slopes is None else warp.slopes(points, slopes)


def _guard_width(size: int) -> float:
    return float(min(2.0, _GUARD_VOLUME ** (1 / size)))


def _df(size: int) -> float:
    """A t law's radius is too variable in many dimensions, unless its df grow with them."""
    return 8.0 + size


def _log_parts(
    points: NDArray, shares: NDArray, centres: NDArray, scales: NDArray, dfs: NDArray
) -> NDArray[np.float64]:
    """Return each share times its t density. SciPy takes longer to set up a law than to use it."""
    size, roots, dfs = points.shape[1], np.linalg.cholesky(scales), dfs[:, None]
    white = (points - centres[:, None]) @ np.linalg.inv(roots).mT
    heights = np.log(special.poch(dfs / 2, size / 2)) - size / 2 * np.log(np.pi * dfs)
    heights += (np.log(shares) - np.linalg.slogdet(roots)[1])[:, None]
    return heights - (dfs + size) / 2 * np.log1p(np.vecdot(white, white) / dfs)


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
