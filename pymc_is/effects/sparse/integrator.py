"""The integrator of effects that each row reads through one linear predictor."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.direct import weights
from pymc_is.effects.integrator import Integrator, Setting
from pymc_is.effects.joint import Joint
from pymc_is.effects.sparse.annealing import anneal, weight_variance
from pymc_is.effects.sparse.clusters import find_clusters
from pymc_is.effects.sparse.correction import MOST_LEVEL, Correction, correct
from pymc_is.effects.sparse.gaussian import Improper
from pymc_is.effects.sparse.likelihood import gaussian_terms, gradient_of
from pymc_is.effects.sparse.propagation import Approximation, approximate
from pymc_is.effects.sparse.propriety import refuse_improper
from pymc_is.effects.sparse.rows import Rows
from pymc_is.native.kernels.interrupts import off_main_thread

# On a step of the sites: for a fit's first steps; for a value that nothing differentiates; and for
# a proposal, whose log weights gain a variance of about its square.
_LOOSE, _ROUGH, _PROPOSAL = 3e-2, 0.1, 0.5
# Annealing takes steps in proportion to the effects, and a step's work is in proportion to the
# rows. Above this product it is too slow for every draw of a posterior.
_MOST_EXACT = 3e7
# With this many steps for each unit of `weight_variance`, a chain's log weight has about 1/2.
_STEPS = 6
# The check's chains and the error it aims at; the rows it may weigh for that; and its very most.
_CHAINS, _AIM, _CHEAP, _MOST_WORK = 12, 0.02, 2e6, 2e8
# In the log-likelihood: an error of the correction's quadrature, and one to warn of.
_GRID_ERROR, _TOLERATED = 0.01, 0.25
_EXACT_ONES = "pmi.sample_importance, or pm.sample on the whole model"


def _as_one_kernel(method: Callable[..., Any]) -> Any:
    """Run a method off the main thread, so that its many kernels need not each start a thread."""
    quiet = np.errstate(all="ignore")(method)

    @wraps(method)
    def run(*arguments: Any, **keywords: Any) -> Any:
        return off_main_thread(partial(quiet, *arguments, **keywords))

    return run


class _Check(NamedTuple):
    """The value beside annealing's."""

    value: float
    annealed: Estimate
    problems: list[Problem]

    @property
    def error(self) -> float:
        if not self.value > -math.inf:
            return 0.0
        return abs(self.value - self.annealed.value) + 2 * self.annealed.se


class SparsePropagation(Integrator):
    """Corrected expectation propagation, whose error is measured by annealing.

    Level -1 has no correction, and the levels above 0 have finer quadrature.
    """

    def __init__(self, joint: Joint) -> None:
        self._rows = rows = Rows(joint)
        design, count = rows.design, rows.count
        with np.errstate(all="ignore"):
            refuse_improper(joint, rows)
        self._clusters = find_clusters(design, count) if count else None
        self.method = "corrected expectation propagation" if count else "a sparse Cholesky factor"
        self.has_levels, self.cheap_level = self._clusters is not None, -1 if count else None
        # The sites' last steps point every way, and so cancel in the gradient when they are many.
        self._tolerance = float(np.clip(4e-8 * count, 1e-6, 3e-4))
        self.unbiased = count * design.size <= _MOST_EXACT

        links = design.order[design.columns], design.size + design.rows
        graph = scipy.sparse.coo_array(
            (np.ones(links[0].size), links), [design.size + design.count] * 2
        )
        self.groups, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
        self.effect_groups, self._groups = np.split(labels.astype(np.int64), [design.size])
        self.row_groups = [self._groups[own] for own in rows.slices]
        # A fit asks for the estimate and for the health at one point.
        self._latest: tuple[Any, _Check] | None = None

    @_as_one_kernel
    def evaluate(
        self, values: NDArray, setting: Setting, *, gradient: bool = False
    ) -> tuple[NDArray, NDArray]:
        tolerance = self._tolerance if setting.level >= 0 else _LOOSE
        if (found := self._approximate(values, setting, tolerance)) is None:
            return np.full(self.groups, -np.inf), np.zeros(values.size * gradient)
        correction = self._correction(found, setting, gradient)
        totals = self._totals(found, correction)
        if not (gradient and np.isfinite(totals).all()):
            return totals, np.zeros(values.size * gradient)
        return totals, self._rows.pullback(gradient_of(found, correction, tolerance))

    def estimate(
        self, values: NDArray, setting: Setting, rng: np.random.Generator | None
    ) -> Estimate:
        if rng is None:
            check = self._kept_check(values, setting)
            return Estimate(check.value, check.error)
        check = self._check(values, setting, rng)
        # Nothing differentiates a fresh estimate, so it can be the better of the two.
        if abs(check.value - check.annealed.value) > 4 * check.annealed.se + 0.05:
            return check.annealed
        return Estimate(check.value, check.error)

    def health(self, values: NDArray, setting: Setting) -> Health:
        problems, shares = (
            self._kept_check(values, setting).problems,
            np.bincount(self.effect_groups, minlength=self.groups),
        )
        return Health(
            0, np.full(1, np.nan), lambda: np.nan, shares.astype(float), None, [*problems]
        )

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
            return float(self._totals(found, None).sum()), z[design.numbers]
        variance = weight_variance(found, rng, 8)
        # The last steps, at the posterior itself, are for callers that do not use the weight.
        steps = min(math.ceil(_STEPS * variance), 2_000) if self.unbiased else 0
        powers = np.append(np.arange(1, steps + 1) / (steps + 1), np.ones(3 if steps else 8))
        chains = int(np.clip(5_000 // count, 1, 16)) if self.unbiased else 1
        log_weights, effects = anneal(found, powers, variance, chains, rng)
        if not log_weights.max() > -math.inf:
            return -math.inf, np.zeros(design.size)
        z = effects[rng.choice(chains, p=weights.normalise(log_weights))][design.numbers]
        if self.unbiased:
            return float(self._gaussian(found).sum() + weights.log_mean(log_weights)[0]), z
        return float(self._totals(found, self._correction(found, setting, False)).sum()), z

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

    def _kept_check(self, values: NDArray, setting: Setting) -> _Check:
        point = values.tobytes(), setting
        if (latest := self._latest) is None or latest[0] != point:
            rng = np.random.default_rng(setting.seed)
            latest = self._latest = point, self._check(values, setting, rng)
        return latest[1]

    @_as_one_kernel
    def _check(self, values: NDArray, setting: Setting, rng: np.random.Generator) -> _Check:
        found, count = self._approximate(values, setting, self._tolerance), self._rows.count
        value = -math.inf
        if found is not None:
            value = float(self._totals(found, self._correction(found, setting, False)).sum())
        if found is None or not count or value == -math.inf:
            return _Check(value, Estimate(value, 0.0), [])
        variance = weight_variance(found, rng, 16)
        # Each chain must be good enough alone for their mean to have an honest error.
        steps = max(
            min(_STEPS / 2 * variance / _AIM**2, _CHEAP / (count + 500)) / _CHAINS,
            _STEPS * variance,
        )
        steps = math.ceil(min(steps, max(_MOST_WORK / _CHAINS / (count + 500), 10)))
        powers = np.arange(1, steps + 1) / (steps + 1)
        log_weights = anneal(found, powers, variance, _CHAINS, rng)[0]
        mean, se = weights.log_mean(log_weights)
        # Uneven weights hide their own error, but the mean of their logs is a lower bound.
        se = max(se, (mean - log_weights.mean()) / 3)
        annealed = Estimate(float(self._gaussian(found).sum() + mean), float(se))
        return _Check(value, annealed, _problems(value, annealed, found.is_settled))


def _problems(value: float, annealed: Estimate, is_settled: bool) -> list[Problem]:
    if not is_settled:
        advice = "expectation propagation did not settle, so the log-likelihood is a lower bound"
        return [Problem("rough approximation", f"{advice}; use {_EXACT_ONES}")]
    if (gap := abs(value - annealed.value)) > max(_TOLERATED, 3 * annealed.se):
        advice = f"the effects are far from Gaussian, and the log-likelihood is about {gap:.2g} off"
        return [Problem("rough approximation", f"{advice}; use {_EXACT_ONES}")]
    if not annealed.se < 2 * _TOLERATED:
        advice = f"the check of the log-likelihood has an error of {annealed.se:.2g} itself"
        return [Problem("unchecked approximation", f"{advice}; compare with pm.sample")]
    return []
