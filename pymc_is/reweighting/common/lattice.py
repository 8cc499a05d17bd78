"""One or two random coefficients, alike for all units: the integral by a shifted lattice.

The nodes are evenly spaced quantiles of a wide t law. The integrand over its density then falls to
zero at both ends, so the error falls faster than any power of the nodes' number. A random shift
makes each unit's likelihood unbiased, and needs nothing of the expansion. But the units share it,
so their product has a bias of about the square of its error, which must be small at every point.
A second coefficient steps through its quantiles by the golden ratio, as in a Fibonacci lattice.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_is.direct.weights import effective_size
from pymc_is.reweighting.bank.scales import from_normal, log_jacobian
from pymc_is.reweighting.estimators.gaussian import GaussianPath
from pymc_is.reweighting.estimators.general import JointPath
from pymc_is.reweighting.estimators.paths import Path
from pymc_is.reweighting.estimators.quadratics import Quadratics
from pymc_is.reweighting.estimators.tables import held

#: By the coefficients: the sizes past which the units' posteriors are sharp enough for the sample
#: to serve them better, and then the most nodes at a point that needs more than the others do.
SIZES = {1: (16, 24, 32, 48, 64, 1_024), 2: (144, 610, 5_000)}
# With more units, two coefficients' spreads are known well enough for the sample to cover them.
_FEW_UNITS = 60
# The t law's scale in population sds, which spaces the nodes nearly evenly out to 3 of them.
_WIDTH, _DF = 2.0, 4
# Further out than this many sds, the solver is spared and f is taken to have levelled off.
_FURTHEST = 8.0


def suits(path: Path, inputs: Sequence[NDArray]) -> bool:
    """Tell whether one lattice can serve all the units, however narrow their population is."""
    tables = path.tables
    if tables.d > 1 + (tables.units <= _FEW_UNITS) or not tables.bank.shared:
        return False
    if isinstance(path, JointPath):
        return tables.d == 1 and not path.population.by_unit
    return len(inputs[0]) == 1 and all((x == x[:, :1]).all() for x in inputs)


def lattice(
    path: Path, inputs: Sequence[NDArray], size: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray] | None:
    """Return the nodes u (size, d) and their log weights, or None for an impossible population."""
    centre, root = _extent(path, inputs)
    if not (np.isfinite(centre.sum() + root.sum()) and root.any()):
        return None
    t, log_q = _quantiles(size, rng.random(centre.size))
    if isinstance(path, GaussianPath):
        log_w = -np.sum((_WIDTH * t) ** 2, axis=1) / 2 - log_q
    else:
        log_w = log_population(path, inputs, (centre + _WIDTH * t @ root.T).T[None])[0] - log_q
    z = centre + np.clip(_WIDTH * t, -_FURTHEST, _FURTHEST) @ root.T
    # The solver need not know what to do outside the population's support.
    z = np.where(log_w[:, None] > -np.inf, z, z[log_w.argmax()])
    # Normalising makes a likelihood that is flat exact.
    return from_normal(z, *path.bounds), log_w - special.logsumexp(log_w)


def by_halves(log_terms: NDArray, weights: NDArray) -> tuple[float, float]:
    """Return the total's error from the two lattices of alternate nodes, and the most it may hide.

    Both halves would miss alike only by chance. The whole is far better than either.
    """
    even, odd = (special.logsumexp(log_terms[:, k::2], axis=1) for k in range(2))
    gaps = np.nan_to_num(weights * np.tanh((even - odd) / 2))
    return float(np.hypot(gaps.sum(), np.linalg.norm(gaps)) / 2), float(abs(gaps).sum())


def aliasing(log_terms: NDArray, weights: NDArray) -> tuple[float, float]:
    """Return the total's error from the peaks of the terms (units, nodes), and their unseen height.

    By Poisson summation, a normal peak with a variance of v squared spacings is off by the share
    2 exp(−2π² v) times a cosine. Its second difference is −1 / v, wherever the nodes fall.
    """
    tops = log_terms.argmax(axis=1)[:, None] + np.arange(3)
    padded = np.pad(log_terms, [(0, 0), (1, 1)], constant_values=-np.inf)
    before, top, after = np.take_along_axis(padded, tops, axis=1).T
    curvatures = 2 * top - before - after
    # A top at an edge has no curvature. Two nodes can tie on any peak, but more show its width.
    by_count = np.maximum(effective_size(log_terms) - 2, 0) ** 2 / (4 * np.pi)
    errors = np.sqrt(2) * np.exp(-2 * np.pi**2 * np.maximum(1 / curvatures, by_count))
    heights = np.where(curvatures < np.inf, (after - before) ** 2 / (8 * curvatures), np.inf)
    # A unit that is impossible at every node has no peak.
    kept = (top > -np.inf) & (weights > 0)
    return float(np.linalg.norm((weights * errors)[kept])), float(weights[kept] @ heights[kept])


def log_population(path: Path, inputs: Sequence[NDArray], z: NDArray) -> NDArray:
    """Return the log density (1 or units, n) of points z (1 or units, d, n) on the normal scale.

    A normal population is widened by the bandwidth, so that it never falls between the points.
    """
    if isinstance(path, JointPath):
        u = from_normal(z.mT, *path.bounds)
        log_p = path.population.density_at(u, inputs) - log_jacobian(u, *path.bounds)
        return np.where(log_p < np.inf, log_p, -np.inf)
    origin, bandwidth, parts = held(path.tables.origin), held(path.tables.bandwidth), []
    for weight, mean, cov in zip(*inputs, strict=True):
        normals, constants = Quadratics.of_normals(mean - origin, cov + np.diag(bandwidth))
        parts.append(normals.at(z - origin[:, None]) + (constants + np.log(weight))[:, None])
    return np.logaddexp.reduce(parts)


def _extent(path: Path, inputs: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """Return the population's middle and a root of its covariance, or what stand for them."""
    if isinstance(path, GaussianPath):
        return inputs[1][0, 0], _root(inputs[2][0, 0])
    z = path.normal_points(slice(1))
    centre, sd, (t, log_q) = z.mean(), z.std(), _quantiles(256, np.array([0.5]))
    # The density costs no solves, so a fine lattice closes in on the population's quantiles.
    for _ in range(8):
        z = centre + _WIDTH * sd * t[:, 0]
        shares = special.softmax(log_population(path, inputs, z[None, None])[0] - log_q)
        low, high = np.interp(special.ndtr([-1.5, 1.5]), np.cumsum(shares) - shares / 2, z)
        centre, sd, before = (low + high) / 2, (high - low) / 3, sd
        if not sd < before / 4 and not sd > 4 * before:
            break
    return np.array([centre]), np.array([[sd]])


def _root(cov: NDArray) -> NDArray:
    """Return a Cholesky factor, which moves smoothly with the covariance, even a singular one."""
    first = cov[:, 0] / np.sqrt(cov[0, 0] + 1e-300)
    rest = np.sqrt(np.maximum(np.diag(cov) - first**2, 0.0))
    return np.column_stack([first, np.diag(rest)[:, 1:]])


def _quantiles(size: int, shifts: NDArray) -> tuple[NDArray, NDArray]:
    """Return the nodes (size, d) of a standard t law, and their log density."""
    strides = np.array([1, round(size * (np.sqrt(5) - 1) / 2)])[: shifts.size]
    t = special.stdtrit(_DF, (np.arange(size)[:, None] * strides % size + shifts) / size)
    return t, -(_DF + 1) / 2 * np.log1p(t**2 / _DF).sum(axis=1)
