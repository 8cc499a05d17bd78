"""The integrator of a `GraphDensity`: one lattice for all groups, each round its own mode."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.effects.groups import rules
from pymc_is.effects.integrator import INACCURATE, Integrator, Setting, inaccurate, total_error
from pymc_is.effects.untraced.density import GraphDensity
from pymc_is.effects.untraced.grouping import are_separate
from pymc_is.effects.untraced.mode import Groups, gaussians

# By level, the lattice's step and radius in u, where x = u sinh(r) / r and r = |u| / 5.
_LATTICES = ((0.95, 5.0), (0.7, 6.5), (0.45, 8.0), (0.25, 9.0), (0.15, 10.0))
_MOST_NODES = 20_000
# In the log-likelihood, the error aimed at.
_ERROR = 5e-4
# Points that stand for a group's law are chosen among at least this many nodes.
_CANDIDATES = 100


class GraphQuadrature(Integrator):
    """A group with fewer effects than the largest is filled up with idle standard normals."""

    method, has_levels = "adaptive quadrature of the model's graph", True

    def __init__(
        self, density: GraphDensity, is_normal: NDArray, effects: NDArray, rows: NDArray
    ) -> None:
        self._density, self._rows, self.effect_groups = density, rows, effects
        self.row_groups = np.split(rows, np.cumsum([size for _, size in density.runs])[:-1])
        self.groups = int(max(effects.max(), rows.max(initial=0))) + 1
        order = np.argsort(effects, kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(order.size) - np.searchsorted(effects[order], effects[order])
        self._size, self._at = int(places.max()) + 1, (effects, places)
        self._is_normal = np.ones((self.groups, self._size))
        self._is_normal[self._at], self.shared = is_normal, density.shared

    def evaluate(
        self, values: NDArray, setting: Setting, *, gradient: bool = False
    ) -> tuple[NDArray, NDArray]:
        density = self._groups(values, setting)
        found, masses, nodes = self._integrate(density, setting.level, [0.0])
        slope = np.zeros(values.size * gradient)
        if gradient and np.isfinite(found).all():
            # Where a node has no mass the density may have no slope, so the best node stands in.
            best = nodes[masses.argmax(axis=0), np.arange(self.groups)]
            for z, mass in zip(nodes, masses, strict=True):
                if mass.max() > 1e-10:
                    z = np.where(mass[:, None] > 1e-30, z, best)
                    slope += density.rows.slopes(z[self._at], mass[self._rows])[0]
        return found, slope

    def estimate(
        self, values: NDArray, setting: Setting, rng: np.random.Generator | None
    ) -> Estimate:
        found, errors = self._with_errors(values, setting)
        return Estimate(float(found.sum()), total_error(errors))

    def health(self, values: NDArray, setting: Setting) -> Health:
        problems = inaccurate(total_error(errors := self._with_errors(values, setting)[1]))
        if not are_separate(self._groups(values, setting).rows, self.effect_groups, self._rows):
            advice = "here some rows read other groups' effects, so the likelihood is wrong"
            problems.append(Problem(INACCURATE, f"{advice}; use pm.sample"))
        return Health(0, np.full(1, np.nan), lambda: np.nan, errors**2, None, problems)

    def draw(
        self, values: NDArray, setting: Setting, rng: np.random.Generator
    ) -> tuple[float, NDArray]:
        shifts = [rng.random((self.groups, self._size)) - 0.5]
        found, masses, nodes = self._integrate(self._groups(values, setting), setting.level, shifts)
        return float(found.sum()), _at_quantiles(masses, nodes, rng.random(self.groups))[self._at]

    def spread(self, values: NDArray, setting: Setting, count: int) -> NDArray | None:
        """Return points z of equal weight that stand for its law given the data, if it has one.

        Each group's are at evenly spaced quantiles of one effect, in an order of their own. They
        are then moved to have the group's own mean and covariance.
        """
        rng, lattices = np.random.default_rng(0), math.ceil(_CANDIDATES / 12**self._size)
        shifts = list((np.arange(lattices) + 0.5) / lattices - 0.5)
        found, masses, nodes = self._integrate(self._groups(values, setting), setting.level, shifts)
        if not np.isfinite(found).all():
            return None
        order = np.argsort(nodes[..., 0], axis=0), np.arange(self.groups)
        masses, nodes = masses[order], nodes[order]
        shares = rng.permuted(np.tile(np.arange(0.5, count) / count, (self.groups, 1)), axis=1)
        points = np.array([_at_quantiles(masses, nodes, share) for share in shares.T])
        mean, root = _moments(masses, nodes)
        own_mean, own_root = _moments(np.full(points.shape[:2], 1 / count), points)
        moved = root @ np.linalg.pinv(own_root, rtol=1e-6) @ (points - own_mean)[..., None]
        return (mean + moved[..., 0])[:, *self._at]

    def is_coarse(self, values: NDArray, setting: Setting) -> bool:
        is_last = setting.level == rules.MOST_LEVEL
        return not is_last and self.estimate(values, setting, None).se > _ERROR

    def groups_of(self, name: str) -> NDArray:
        """Return the group of each row of a variable."""
        pairs = zip(self._density.runs, self.row_groups, strict=True)
        return np.concatenate([groups for (own, _), groups in pairs if own == name])

    def _groups(self, values: NDArray, setting: Setting) -> Groups:
        rows = self._density.at(values, setting.shared)
        return Groups(rows, self._rows, self._at, self._is_normal)

    def _with_errors(self, values: NDArray, setting: Setting) -> tuple[NDArray, NDArray]:
        """Return each group's value, and how far that of a finer lattice is from it."""
        found = self.evaluate(values, setting)[0]
        if not np.isfinite(found).all():
            return found, np.zeros(found.size)
        finer = self._integrate(self._groups(values, setting), setting.level + 1, [0.3])[0]
        return found, found - finer

    def _integrate(
        self, density: Groups, level: int, shifts: Sequence[Any]
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the log integrals, and the masses and the effects at each node of each group.

        The rule is the mean of one lattice for each of the ``shifts``, which are in steps.
        """
        (step, radius), (lattice, _, ends, _) = _LATTICES[level], rules.lattices((self._size,))
        most = int(np.sum(ends[self._size] <= _MOST_NODES)) - 1
        step = max(step, 5 / (shells := min(math.ceil(radius / step), most)))
        whole = lattice[: self._size, : int(ends[self._size, shells])].T[:, None]
        u = step * np.concatenate([whole + shift for shift in shifts])
        r = np.maximum(np.linalg.norm(u, axis=-1), 1e-8) / 5
        stretch, (mode, spread) = np.sinh(r) / r, gaussians(density)
        nodes = mode + (spread @ (u * stretch[..., None])[..., None])[..., 0]
        logs = np.array([density(z) for z in nodes]) - math.log(len(shifts))
        logs += np.log(step**self._size * stretch ** (self._size - 1) * np.cosh(r))
        with np.errstate(invalid="ignore", divide="ignore"):
            found = special.logsumexp(logs, axis=0)
            return found + np.linalg.slogdet(spread)[1], np.exp(logs - found), nodes


def _at_quantiles(masses: NDArray, nodes: NDArray, shares: NDArray) -> NDArray:
    """Return for each group the node at which its masses reach a share."""
    chosen = (masses.cumsum(axis=0) < shares).sum(axis=0) % len(nodes)
    return nodes[chosen, np.arange(chosen.size)]


def _moments(masses: NDArray, nodes: NDArray) -> tuple[NDArray, NDArray]:
    """Return each group's mean, and the symmetric root of its covariance."""
    gaps = nodes - (mean := np.einsum("ng,ngi->gi", masses, nodes))
    variances, axes = np.linalg.eigh(np.einsum("ng,ngi,ngj->gij", masses, gaps, gaps))
    return mean, axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.mT
