"""Where to evaluate next: to fill the box, to improve on the best, or to measure the top."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import erfcx, log_ndtr, ndtr
from scipy.stats import qmc

from pymc_is.kriging.box import Box
from pymc_is.kriging.peak import Peak
from pymc_is.kriging.process import Array, Process
from pymc_is.kriging.surface import Evaluations, Surface

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_CANDIDATES = 150  # For each parameter.


def latin_hypercube(box: Box, count: int, rng: np.random.Generator) -> Array:
    """Give the least clumped of several Latin hypercubes."""
    sampler = qmc.LatinHypercube(box.size, seed=rng)
    designs = [sampler.random(count) for _ in range(20 if count <= 500 else 1)]
    return box.lower + box.width * min(designs, key=qmc.discrepancy)


def fill_gaps(box: Box, data: Evaluations, count: int, rng: np.random.Generator) -> Array:
    """Give points far from all the others, and from the faces, beyond which nothing is found."""
    unit = rng.random((_CANDIDATES * box.size + count, box.size))
    distances = cdist(unit, (data.points - box.lower) / box.width).min(1)
    distances, chosen = np.minimum(distances, 2 * box.size * np.minimum(unit, 1 - unit).min(1)), []
    for _ in range(count):
        chosen.append(unit[np.argmax(distances)])
        distances = np.minimum(distances, np.linalg.norm(unit - chosen[-1], axis=1))
    return box.lower + box.width * np.array(chosen)


def scout(box: Box, data: Evaluations, count: int, rng: np.random.Generator) -> Array:
    """Look for finite values while there are too few to fit: near those found, if any were."""
    points = box.lower + box.width * rng.random((_CANDIDATES * box.size + count, box.size))
    if not data.good.any():
        return points[:count]
    unit = [x / box.width for x in (points, data.points[data.good], data.points[~data.good])]
    return points[np.argsort(~_nearer_to_good(*unit), kind="stable")[:count]]


def log_improvement(gain: Array | float, sd: Array | float) -> Array:
    """Give the log of the expected improvement (eq. 11), which itself underflows far down."""
    u = np.asarray(gain / sd)
    high, low = np.maximum(u, -1.0), np.minimum(u, -1.0)
    direct = np.log(high * ndtr(high) + np.exp(-0.5 * high**2 - _LOG_ROOT_TWO_PI))
    mills = 1 + low * np.sqrt(np.pi / 2) * erfcx(-low / np.sqrt(2))
    tail = np.log(np.where(low > -1e3, mills, low**-2.0)) - 0.5 * low**2 - _LOG_ROOT_TWO_PI
    return np.log(sd) + np.where(u > -1, direct, tail)


def log_improvement_at(process: Process, best: float, z: Array) -> tuple[float, Array]:
    """Give the log expected improvement at one point, and its gradient (from eq. 15)."""
    mean, slope, sd, sd_slope = process.moments(z)
    u = max((mean - best) / sd, -1e4)
    value = float(log_improvement(u * sd, sd))
    by_mean, by_sd = np.exp([log_ndtr(u) - value, -0.5 * u * u - _LOG_ROOT_TWO_PI - value])
    return value, by_mean * slope + by_sd * sd_slope


def improve(
    peak: Peak, data: Evaluations, best: float, count: int, shrink: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """Give points of greatest expected improvement on ``best``, and that of the first.

    The trust region is scaled by ``shrink`` about the incumbent. Each later point of a batch takes
    those before it to have returned their kriging mean.
    """
    surface, process = peak.surface, peak.surface.process
    trust = surface.incumbent + shrink * (surface.trust - surface.incumbent)
    shape = (_CANDIDATES * len(peak.z) + count, len(peak.z))
    close = peak.z + 0.1 * np.ptp(trust, axis=0) * rng.normal(size=shape) * rng.random(
        (shape[0], 1)
    )
    anywhere = rng.uniform(trust[0], trust[1], shape)
    z = _admissible(surface, data, np.vstack([anywhere, close.clip(*trust)]))
    scores = log_improvement(process.mean(z) - best, np.sqrt(process.variance(z)))
    start = z[np.argmax(scores)]
    polished = surface.climb(lambda z: log_improvement_at(process, best, z), start, trust)
    z = _admissible(surface, data, np.vstack([polished, z]))

    pool, improvements = _Pool(peak, z), []
    for _ in range(count):
        scores = log_improvement(pool.mean - best, np.sqrt(pool.variance))
        scores[pool.chosen] = -np.inf
        pool.choose(index := int(np.argmax(scores)))
        best = max(best, pool.mean[index])
        improvements.append(scores[index])
    return surface.frame.outward(z[pool.chosen]), float(np.exp(improvements[0]))


def measure(peak: Peak, data: Evaluations, count: int, rng: np.random.Generator) -> Array:
    """Give the points that most cut the variance of the slope and the curvature at the top.

    Expected improvement crowds its points at the top, where they say least about either. These
    lie as far out as the surface is smooth, which the process judges for itself.
    """
    surface, size = peak.surface, len(peak.z)
    steps = rng.normal(size=(_CANDIDATES * size + count, size))
    radii = np.sqrt(2 * surface.reach * rng.random(len(steps)))
    steps *= (radii / np.linalg.norm(steps, axis=1))[:, None]
    z = _admissible(surface, data, peak.z + steps @ peak.axes)
    depth = peak.value - surface.process.mean(z)
    z = z[depth <= max(1.5 * surface.reach, np.quantile(depth, 0.2))]

    pool = _Pool(peak, z)
    points, projection = peak.stencil
    # The covariance of each candidate's value with each slope and curvature.
    links = projection[1:] @ surface.process.covariance(points, z)
    links[size:] *= 1.5
    for _ in range(count):
        total = pool.variance + pool.noise
        index = int(np.argmax((links**2).sum(0) / total))
        links -= np.outer(links[:, index] / np.sqrt(total[index]), pool.choose(index))
    return surface.frame.outward(z[pool.chosen])


def centre_points(peak: Peak, count: int, rng: np.random.Generator) -> Array:
    """Give points at the top, to measure its height, as a central composite design does."""
    size = len(peak.z)
    steps = rng.normal(0, 0.2 / size**0.5, (count, size))
    return peak.surface.frame.outward(peak.z + steps @ peak.axes)


class _Pool:
    """Candidates, whose variances fall as some are chosen, before any value is known."""

    def __init__(self, peak: Peak, z: Array) -> None:
        surface = peak.surface
        self._process, self._z = surface.process, z
        self._known, self._unknown = surface.process.factors(z)
        self._updates = np.zeros((0, len(z)))
        self.chosen: list[int] = []
        self.mean, self.variance = surface.process.mean(z), surface.process.variance(z)
        self.noise = surface.noise**2 + (surface.growth * (peak.value - self.mean)) ** 2
        # Rounding in the covariances, which the noise of an exact function would not cover.
        self.noise += 1e-11 * surface.process.amplitude

    def choose(self, index: int) -> Array:
        """Condition on a candidate, and give each one's covariance with its standardised value."""
        covariance = self._process.prior(self._z[[index]], self._z)[0]
        covariance += self._unknown @ self._unknown[index] - self._known @ self._known[index]
        covariance -= self._updates[:, index] @ self._updates
        update = covariance / np.sqrt(self.variance[index] + self.noise[index])
        self._updates = np.vstack([self._updates, update])
        self.variance = np.maximum(self.variance - update**2, 1e-6 * self.variance)
        self.chosen.append(index)
        return update


def _admissible(surface: Surface, data: Evaluations, z: Array) -> Array:
    """Move candidates into the box, and drop those that are likely to fail."""
    frame = surface.frame
    points = surface.box.inside(frame.outward(z))
    z = frame.inward(points)
    if data.good.all():
        return z
    failed = data.points[~data.good]
    keep = _nearer_to_good(z, frame.inward(data.points[data.good]), frame.inward(failed))
    # One failure may be an accident, and the search must be able to get round it.
    confirmed = (surface.constraints.slack(failed) < 0).sum(0) >= 3
    keep &= np.all(surface.constraints.slack(points)[:, confirmed] >= 0, axis=1)
    return z[keep] if keep.any() else z


def _nearer_to_good(points: Array, good: Array, failed: Array) -> np.ndarray:
    return cdist(points, good).min(1) < cdist(points, failed).min(1, initial=np.inf)
