"""The estimator for several states: expectation propagation with a local correction."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor
from numpy.typing import NDArray

from pymc_is.core.state import State
from pymc_is.core.term import Estimate, Problem
from pymc_is.direct.weights import log_mean
from pymc_is.observations.expectation_propagation import kink_error
from pymc_is.statespace.estimators.approximation import FAILURES, Approximation
from pymc_is.statespace.estimators.checked import Check, CheckedEstimator
from pymc_is.statespace.estimators.marginals import leave_one_out
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.estimators.several_states.likelihood import log_likelihood
from pymc_is.statespace.gaussian.arrays import Layout, System, by_time
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.sites.fixed_point import MATCHED, ROUGH_MATCHED

# The check runs this many particle filters, and aims at this standard error at 100 draws.
_FILTERS, _AIM = 16, 0.01
# It stops short of that aim at about this many moves of one particle's state.
_MOST_MOVES = 8e7
# Errors in the log-likelihood above this are warned of.
_TOLERATED = 0.25
# An unbiased estimate has this many particles for each unit of the log weights' total variance.
_PARTICLES = 16


class Comparison(NamedTuple):
    """The value beside the particle filter's."""

    value: float
    filtered: Estimate
    particles: int
    variances: NDArray  # (time,) of the log weights
    status: int  # of the approximation

    def judged(self, *, is_fresh: bool) -> Check:
        """Return the value with its error, and what is wrong with it."""
        gap, se = abs(self.value - self.filtered.value), self.filtered.se
        estimate = Estimate(self.value, gap + 2 * se if self.value > -np.inf else 0.0)
        problems = [FAILURES[self.status]] if self.status in FAILURES else []
        if is_fresh:
            # Nothing differentiates a fresh estimate, so it can be the better of the two.
            estimate = self.filtered if gap > 4 * se + 0.05 else estimate
        elif gap > max(_TOLERATED, 3 * se):
            advice = (
                f"the log-likelihood is off by about {gap:.2g}, because the signal's "
                "posterior is far from Gaussian; use pmi.sample_importance, or pmi.correct after "
                "pm.sample, which are exact, or limit the signal's variance"
            )
            problems.append(Problem("rough approximation", advice, is_bias=True))
        elif se > 2 * _TOLERATED:
            advice = (
                f"the particle filter that checks the log-likelihood has an error of "
                f"{se:.2g} itself; raise draws, or limit the signal's variance"
            )
            problems.append(Problem("unchecked approximation", advice))
        return Check(estimate, self.variances, problems, self.particles)


class LocalCorrection(CheckedEstimator):
    """The value is smooth and has no random numbers. A particle filter measures its error."""

    name = "corrected expectation propagation"
    is_simulated = True
    # In a panel, whose units' variances add up and whose units share the work allowed.
    _units = 1

    def __init__(self, assembly: Assembly, term: str, draws: int, seed: int) -> None:
        super().__init__(assembly, log_likelihood)
        self._effort, self._seed = max(draws / 100, 1.0), seed
        self._is_rough = pytensor.shared(np.array(False), name=f"{term}_is_rough")

    def _settings(self) -> list[Any]:
        return [self._is_rough]

    def warm_up(self) -> State:
        return {self._is_rough: np.array(True)}

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        approximation = Approximation(system, layout, ROUGH_MATCHED)
        if not approximation.exists:
            return -np.inf
        particles = ParticleFilter(approximation)
        wanted = min(max(_PARTICLES * particles.total_variance() * self._units, 64), 4096)
        return particles.log_likelihood(wanted * self._effort, rng)

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        approximation = Approximation(system, layout, MATCHED)
        if not approximation.exists:
            return np.full(system.offset.size, -np.inf)
        return leave_one_out(approximation)

    def for_unit(self, unit: int, units: int) -> Self:
        own = super().for_unit(unit, units)
        own._seed, own._units = self._seed + unit, units
        return own

    def check(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Check:
        return self.compare(system, layout, rng).judged(is_fresh=rng is not None)

    def compare(
        self, system: System, layout: Layout, rng: np.random.Generator | None
    ) -> Comparison:
        """Run particle filters beside the value."""
        value = log_likelihood(system, layout, False, False)[0]
        approximation, count = Approximation(system, layout, MATCHED), system.offset.size
        if value == -np.inf or not approximation.exists:
            nothing = Estimate(-np.inf, 0.0)
            return Comparison(
                -np.inf, nothing, 0, by_time(layout, np.zeros(count)), approximation.status
            )
        particles = ParticleFilter(approximation)
        variance, moves = particles.total_variance(), count * (2 + system.start.size / 4)
        wanted = min(variance * self._units / _AIM**2, _MOST_MOVES / moves / self._units)
        wanted *= self._effort / _FILTERS
        # A filter with fewer particles than its total variance is too skewed to average.
        size = math.ceil(max(wanted, 64, min(variance, 1024)))
        source = np.random.default_rng(self._seed) if rng is None else rng
        mean, se = log_mean(particles.log_likelihoods(size, _FILTERS, source, self.cores))
        # The particles leave a sharp site to the nodes, and so share their error there. With a
        # kink midway between two nodes, that is some ten times its usual measure.
        unweighed = layout.observed & (particles.weighing.variance == 0)
        shared = 10 * kink_error(unweighed, particles.masses)
        filtered = Estimate(float(mean + se**2 / 2), math.hypot(se, shared))
        variances = by_time(layout, particles.weighing.variance)
        return Comparison(value, filtered, size * _FILTERS, variances, approximation.status)
