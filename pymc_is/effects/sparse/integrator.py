"""The integrator of effects that each row reads through one linear predictor."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Estimate, Health
from pymc_is.direct import weights
from pymc_is.effects.integrator import Integrator, Setting
from pymc_is.effects.joint import Joint
from pymc_is.effects.sparse.annealing import STEPS, anneal, rising_powers, weight_variance
from pymc_is.effects.sparse.checking import Check, checked
from pymc_is.effects.sparse.clusters import find_clusters
from pymc_is.effects.sparse.correction import MOST_LEVEL, Correction, correct
from pymc_is.effects.sparse.gaussian import Improper
from pymc_is.effects.sparse.likelihood import cavities_of, gaussian_terms, gradient_of
from pymc_is.effects.sparse.propagation import Approximation, approximate
from pymc_is.effects.sparse.propriety import has_undefined_mean, refuse_edges, refuse_improper
from pymc_is.effects.sparse.rows import Rows
from pymc_is.native.kernels.interrupts import off_main_thread

# On a step of the sites: for a fit's first steps; for a value that nothing differentiates; and for
# a proposal, whose log weights gain a variance of about its square.
_LOOSE, _ROUGH, _PROPOSAL = 3e-2, 0.1, 0.5
# Annealing takes steps in proportion to the effects, and a step's work is in proportion to the
# rows. Above this product it is too slow for every draw of a posterior.
_MOST_EXACT, _MOST_STEPS = 3e7, 2_000
# In the log-likelihood, the error that the correction's quadrature may have.
_GRID_ERROR = 0.01


def _as_one_kernel(method: Callable[..., Any]) -> Any:
    """Run a method off the main thread, so that its many kernels need not each start a thread."""
    quiet = np.errstate(all="ignore")(method)

    @wraps(method)
    def run(*arguments: Any, **keywords: Any) -> Any:
        return off_main_thread(partial(quiet, *arguments, **keywords))

    return run


class SparsePropagation(Integrator):
    """Corrected expectation propagation, whose error is measured by annealing.

    Level -1 has no correction, and the levels above 0 have finer quadrature.
    """

    def __init__(self, joint: Joint) -> None:
        self._rows = rows = Rows(joint)
        self._names = joint.names
        design, count = rows.design, rows.count
        with np.errstate(all="ignore"):
            refuse_improper(joint, rows)
        self._clusters = find_clusters(design, count) if count else None
        self.method = "corrected expectation propagation" if count else "a sparse Cholesky factor"
        self.has_levels = self._clusters is not None
        self.cheap_level = -1 if self.has_levels else None
        # The sites' last steps point every way, and so cancel in the gradient when they are many.
        self._tolerance = float(np.clip(2e-11 * count**2, 1e-6, 1e-3))
        self.unbiased = count * design.size <= _MOST_EXACT

        self.effect_groups, self._groups = rows.independent_groups()
        self.groups = int(self._groups.max()) + 1
        self.row_groups = [self._groups[own] for own in rows.slices]
        # A fit asks for the estimate and for the health at one point.
        self._latest: tuple[Any, Check] | None = None

    @_as_one_kernel
    def evaluate(
        self, values: NDArray, setting: Setting, *, gradient: bool = False
    ) -> tuple[NDArray, NDArray]:
        tolerance = self._tolerance if setting.level >= 0 else _LOOSE
        found = self._approximate(values, setting, tolerance)
        if found is None or has_undefined_mean(found):
            return np.full(self.groups, -np.inf), np.zeros(values.size * gradient)
        if gradient and not found.is_settled:
            refuse_edges(found, self._names)
        correction = self._correction(found, setting, gradient)
        totals = self._totals(found, correction)
        if not (gradient and np.isfinite(totals).all()):
            return totals, np.zeros(values.size * gradient)
        return totals, self._rows.pullback(gradient_of(found, correction, tolerance))

    def estimate(
        self, values: NDArray, setting: Setting, rng: np.random.Generator | None
    ) -> Estimate:
        if rng is None:
            return self._kept_check(values, setting).estimate(is_fresh=False)
        return self._check(values, setting, rng, is_fresh=True).estimate(is_fresh=True)

    def health(self, values: NDArray, setting: Setting) -> Health:
        problems = self._kept_check(values, setting).problems()
        shares = np.bincount(self.effect_groups, minlength=self.groups).astype(float)
        return Health(0, np.full(1, np.nan), lambda: np.nan, shares, None, problems)

    @_as_one_kernel
    def draw(
        self, values: NDArray, setting: Setting, rng: np.random.Generator
    ) -> tuple[float, NDArray]:
        design, count = self._rows.design, self._rows.count
        found = self._approximate(values, setting, _PROPOSAL if self.unbiased else _ROUGH)
        if found is None:
            return -math.inf, np.zeros(design.size)
        if not count:
            z = found.mean + found.gaussian.colour(rng.standard_normal((1, design.size)))[0]
            return self._total(found, setting), z[design.numbers]
        variance = weight_variance(found, rng, 8 if self.unbiased else 4)
        powers = rising_powers(min(STEPS * variance, _MOST_STEPS) * self.unbiased)
        chains = int(np.clip(3_000 // count, 1, 16)) if self.unbiased else 1
        # The last steps, at the posterior itself, are for callers that do not use the weight.
        # Choosing among many chains does most of their job.
        powers = np.append(powers, np.ones(max(2, 8 - powers.size - chains // 2)))
        log_weights, effects = anneal(found, powers, variance, chains, rng)
        if not log_weights.max() > -math.inf:
            return -math.inf, np.zeros(design.size)
        z = effects[rng.choice(chains, p=weights.normalise(log_weights))][design.numbers]
        if self.unbiased:
            return float(self._gaussian(found).sum() + weights.log_mean(log_weights)[0]), z
        return self._total(found, setting), z

    @_as_one_kernel
    def cavities(self, values: NDArray, setting: Setting) -> list[NDArray]:
        table = np.full((3, self._rows.design.count), np.nan)
        if (found := self._approximate(values, setting, _LOOSE)) is not None:
            table = cavities_of(found)
        return [table[:, own] for own in self._rows.slices]

    @_as_one_kernel
    def is_coarse(self, values: NDArray, setting: Setting) -> bool:
        if self._clusters is None or setting.level >= MOST_LEVEL:
            return False
        if (found := self._approximate(values, setting, _ROUGH)) is None or not found.is_settled:
            return False
        own, finer = (
            correct(found, self._clusters, setting.level + k, False).values.sum() for k in (0, 1)
        )
        # The correction itself is no better than a few hundredths of its size.
        return bool(abs(own - finer) > _GRID_ERROR * max(1.0, abs(finer)))

    def _approximate(
        self, values: NDArray, setting: Setting, tolerance: float
    ) -> Approximation | None:
        try:
            return approximate(self._rows.problem(values), tolerance, setting.level > 0)
        except Improper:
            return None

    def _correction(
        self, found: Approximation, setting: Setting, gradient: bool
    ) -> Correction | None:
        if self._clusters is None or setting.level < 0 or not found.is_settled:
            return None
        return correct(found, self._clusters, min(setting.level, MOST_LEVEL), gradient)

    def _gaussian(self, found: Approximation) -> NDArray:
        """Return each group's log integral, with sites that are 1 at the mean for densities."""
        by_row, by_effect = gaussian_terms(found)
        groups = np.append(self._groups, self.effect_groups[self._rows.design.order])
        return np.bincount(groups, np.append(by_row, by_effect), self.groups)

    def _totals(self, found: Approximation, correction: Correction | None) -> NDArray:
        by_row = found.levels()
        if correction and (clusters := self._clusters):
            np.add.at(by_row, clusters.rows[clusters.starts[:-1]], correction.values)
        totals = self._gaussian(found) + np.bincount(
            self._groups[: by_row.size], by_row, self.groups
        )
        return np.where(totals < math.inf, totals, -math.inf)

    def _total(self, found: Approximation, setting: Setting) -> float:
        return float(self._totals(found, self._correction(found, setting, False)).sum())

    def _kept_check(self, values: NDArray, setting: Setting) -> Check:
        point = values.tobytes(), setting
        if (latest := self._latest) is None or latest[0] != point:
            rng = np.random.default_rng(setting.seed)
            latest = self._latest = point, self._check(values, setting, rng, is_fresh=False)
        return latest[1]

    @_as_one_kernel
    def _check(
        self, values: NDArray, setting: Setting, rng: np.random.Generator, *, is_fresh: bool
    ) -> Check:
        if (found := self._approximate(values, setting, self._tolerance)) is None:
            return Check(-math.inf, Estimate(-math.inf, 0.0))
        value = self._total(found, setting)
        if not (self._rows.count and value > -math.inf):
            return Check(value, Estimate(value, 0.0))
        return checked(found, value, float(self._gaussian(found).sum()), rng, is_fresh=is_fresh)
