"""The integrator of a `GraphDensity`: one lattice for all groups, each round its own mode."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.effects.groups import rules
from pymc_is.effects.integrator import Integrator, Setting
from pymc_is.effects.untraced.density import GraphDensity
from pymc_is.effects.untraced.grouping import are_separate

# By level, the lattice's step and radius in u, where x = u sinh(r) / r and r = |u| / 5.
_LATTICES = ((0.95, 5.0), (0.7, 6.5), (0.45, 8.0), (0.25, 9.0), (0.15, 10.0))
_MOST_NODES, _MOST_STEPS, _MOST_CUTS = 20_000, 100, 30
# In the log-likelihood: the error aimed at, and one to warn of.
_ERROR, _LARGE_ERROR = 5e-4, 0.1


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
        self._is_normal[self._at] = is_normal

    def evaluate(
        self, values: NDArray, setting: Setting, *, gradient: bool = False
    ) -> tuple[NDArray, NDArray]:
        found, masses, nodes = self._integrate(values, setting.level, np.zeros(self._size))
        slope = np.zeros(values.size * gradient)
        if gradient and np.isfinite(found).all():
            # Where a node has no mass the density may have no slope, so the best node stands in.
            best = nodes[masses.argmax(axis=0), np.arange(self.groups)]
            for z, mass in zip(nodes, masses, strict=True):
                if mass.max() > 1e-10:
                    z = np.where(mass[:, None] > 1e-30, z, best)
                    slope += self._density.slopes(values, z[self._at], mass[self._rows])[0]
        return found, slope

    def estimate(
        self, values: NDArray, setting: Setting, rng: np.random.Generator | None
    ) -> Estimate:
        found, errors = self._with_errors(values, setting)
        return Estimate(float(found.sum()), _total(errors))

    def health(self, values: NDArray, setting: Setting) -> Health:
        errors, problems = self._with_errors(values, setting)[1], []
        if (error := _total(errors)) > _LARGE_ERROR:
            advice = f"the integrand is too rough, and the log-likelihood may be {error:.2g} off"
            problems.append(Problem("quadrature not accurate", f"{advice}; use pm.sample"))
        if not are_separate(self._density, values, self.effect_groups, self._rows):
            advice = "here some rows read other groups' effects, so the likelihood is wrong"
            problems.append(Problem("quadrature not accurate", f"{advice}; use pm.sample"))
        return Health(0, np.full(1, np.nan), lambda: np.nan, errors**2, None, problems)

    def draw(
        self, values: NDArray, setting: Setting, rng: np.random.Generator
    ) -> tuple[float, NDArray]:
        shifts = rng.random((self.groups, self._size)) - 0.5
        found, masses, nodes = self._integrate(values, setting.level, shifts)
        chosen = (masses.cumsum(axis=0) < rng.random(self.groups)).sum(axis=0) % len(nodes)
        return float(found.sum()), nodes[chosen, np.arange(self.groups)][self._at]

    def is_coarse(self, values: NDArray, setting: Setting) -> bool:
        is_last = setting.level == rules.MOST_LEVEL
        return not is_last and self.estimate(values, setting, None).se > _ERROR

    def _with_errors(self, values: NDArray, setting: Setting) -> tuple[NDArray, NDArray]:
        """Return each group's value, and how far that of a finer lattice is from it."""
        found = self.evaluate(values, setting)[0]
        if not np.isfinite(found).all():
            return found, np.zeros(found.size)
        return found, found - self._integrate(values, setting.level + 1, np.full(self._size, 0.3))[
            0
        ]

    def _integrate(
        self, values: NDArray, level: int, shifts: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the log integrals, and the masses and the effects at each node of each group."""
        (step, radius), (lattice, classes, _) = _LATTICES[level], rules.lattices((self._size,))
        shells = min(math.ceil(radius / step), classes[0, :_MOST_NODES].max() - 1)
        step = max(step, 5 / shells)
        u = step * (lattice[: self._size, classes[0] <= shells].T[:, None] + shifts)
        r = np.maximum(np.linalg.norm(u, axis=-1), 1e-8) / 5
        stretch, (mode, spread) = np.sinh(r) / r, self._gaussian(values)
        nodes = mode + (spread @ (u * stretch[..., None])[..., None])[..., 0]
        logs = np.array([self._log_density(values, z) for z in nodes])
        logs += np.log(step**self._size * stretch ** (self._size - 1) * np.cosh(r))
        with np.errstate(invalid="ignore", divide="ignore"):
            found = special.logsumexp(logs, axis=0)
            return found + np.linalg.slogdet(spread)[1], np.exp(logs - found), nodes

    def _log_density(self, values: NDArray, z: NDArray) -> NDArray:
        rows = np.bincount(self._rows, self._density(values, z[self._at]), self.groups)
        return rows - np.vecdot(self._is_normal, z * z + math.log(2 * math.pi)) / 2

    def _slope(self, values: NDArray, z: NDArray) -> NDArray:
        slope = -self._is_normal * z
        slope[self._at] += self._density.slopes(values, z[self._at], np.ones(self._rows.size))[1]
        return np.nan_to_num(slope, posinf=0, neginf=0).clip(-1e100, 1e100)

    def _gaussian(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return each group's mode, by Newton's method, and a root of its covariance there."""
        z = np.zeros((self.groups, self._size))
        value = self._log_density(values, z)
        for start in range(1, 12):
            if not (is_lost := value == -np.inf).any():
                break
            z[is_lost] = 0.1 * start**2 * np.cos(start * (3 + 0.3 * np.arange(self._size)))
            value = self._log_density(values, z)
        for _ in range(_MOST_STEPS):
            slope = self._slope(values, z)
            changes = [slope - self._slope(values, z + move) for move in 1e-6 * np.eye(self._size)]
            curvatures, axes = np.linalg.eigh(np.stack(changes, axis=-1) / 1e-6)
            spread = axes / np.sqrt(np.maximum(abs(curvatures), 0.05))[:, None] @ axes.mT
            step = (spread @ spread @ slope[..., None])[..., 0]
            is_far = (np.vecdot(slope, step) > 1e-3) & (value > -np.inf)
            z[~is_far], before = (z + step)[~is_far], value
            for _ in range(_MOST_CUTS * bool(is_far.any())):
                found = self._log_density(values, z + step * is_far[:, None])
                is_taken = is_far & (found > value)
                z[is_taken] += step[is_taken]
                value, is_far, step = (
                    np.where(is_taken, found, value),
                    is_far ^ is_taken,
                    0.3 * step,
                )
                if not is_far.any():
                    break
            if not (value > before + 1e-6).any():
                break
        return z, spread


def _total(errors: NDArray) -> float:
    return float(max(abs(errors.sum()), np.linalg.norm(errors)))
