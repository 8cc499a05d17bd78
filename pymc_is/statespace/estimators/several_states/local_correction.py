"""The estimator for several states: expectation propagation with a local correction."""

import math
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.errors import warn
from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.direct.weights import log_mean
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.estimator import Estimator, LikelihoodOp
from pymc_is.statespace.estimators.health import FAILURES
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.estimators.several_states.corrected_likelihood import (
    corrected,
    corrected_log_likelihood,
)
from pymc_is.statespace.estimators.several_states.marginals import leave_one_out
from pymc_is.statespace.gaussian.arrays import Layout, System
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


class Check(NamedTuple):
    """The value beside the particle filter's."""

    value: float
    filtered: Estimate
    particles: int
    variances: NDArray  # (sites,) of the log weights
    status: int

    @property
    def gap(self) -> float:
        return abs(self.value - self.filtered.value)

    @property
    def is_off(self) -> bool:
        return self.gap > max(_TOLERATED, 3 * self.filtered.se)


class LocalCorrection(Estimator):
    """The value is smooth and has no random numbers. A particle filter measures its error."""

    name = "corrected expectation propagation"
    is_simulated = True
    # In a panel, whose units' variances add up and whose units share the work allowed.
    _units = 1

    def __init__(self, assembly: Assembly, draws: int, seed: int) -> None:
        self._assembly, self._effort, self._seed = assembly, max(draws / 100, 1.0), seed
        rows = assembly.observation.rows
        self._op = LikelihoodOp(corrected_log_likelihood, len(System._fields), 0, rows)
        self._latest: Check | None = None

    def logp(self, system: System, observed: TensorVariable) -> TensorVariable:
        moving = np.int64(self._assembly.observation.moving)
        return self._op(*system, observed, *self._assembly.pattern, moving)

    def estimate(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Estimate:
        return self.estimate_from(self.check(system, layout, rng), rng)

    def estimate_from(self, check: Check, rng: np.random.Generator | None) -> Estimate:
        """Return the value and its error, given their `check`."""
        if check.value == -np.inf:
            return Estimate(-np.inf, 0.0)
        if rng is not None:
            # On the fixed numbers, the caller also asks `diagnose`.
            if check.status in FAILURES:
                warn(str(FAILURES[check.status]))
            if check.gap > 4 * check.filtered.se + 0.05:
                # Nothing differentiates a fresh estimate, so it can be the better of the two.
                return check.filtered
        return Estimate(check.value, check.gap + 2 * check.filtered.se)

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        approximation = Approximation(system, layout, ROUGH_MATCHED)
        if not approximation.exists:
            return -np.inf
        particles = ParticleFilter(approximation)
        wanted = min(max(_PARTICLES * particles.total_variance() * self._units, 64), 4096)
        return particles.log_likelihood(wanted * self._effort, rng)

    def diagnose(self, system: System, layout: Layout, times: pd.Index) -> Health:
        return self.health_from(self.check(system, layout, None), times)

    def health_from(self, check: Check, times: pd.Index) -> Health:
        """Report on a `check`."""
        problems = [FAILURES[check.status]] if check.status in FAILURES else []
        shares = check.variances.reshape(len(times), -1).sum(axis=1)
        if check.is_off:
            advice = (
                f"the log-likelihood is off by about {check.gap:.2g}, because the signal's "
                "posterior is far from Gaussian; use pmi.sample_importance, or pmi.correct after "
                "pm.sample, which are exact, or limit the signal's variance"
            )
            problems.append(Problem("rough approximation", advice))
        elif check.filtered.se > 2 * _TOLERATED:
            advice = (
                f"the particle filter that checks the log-likelihood has an error of "
                f"{check.filtered.se:.2g} itself; raise draws, or limit the signal's variance"
            )
            problems.append(Problem("unchecked approximation", advice))
        return Health(
            check.particles, np.full(1, np.nan), lambda: np.nan, shares, list(times), problems
        )

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        approximation = Approximation(system, layout, MATCHED)
        if not approximation.exists:
            return np.full(system.offset.size, -np.inf)
        return leave_one_out(approximation)

    def for_unit(self, unit: int, units: int) -> Self:
        own = copy(self)
        own._seed, own._units, own._latest = self._seed + unit, units, None
        return own

    def check(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Check:
        """Run particle filters beside the value."""
        value, latest = corrected(system, layout, False)[0], self._latest
        # A fit asks for the estimate and for the diagnosis at the same point.
        if rng is None and latest is not None and latest.value == value > -np.inf:
            return latest
        approximation, count = Approximation(system, layout, MATCHED), system.offset.size
        if value == -np.inf or not approximation.exists:
            return Check(-np.inf, Estimate(-np.inf, 0.0), 0, np.zeros(count), approximation.status)
        particles = ParticleFilter(approximation)
        variance, moves = particles.total_variance(), count * (2 + system.start.size / 4)
        wanted = min(variance * self._units / _AIM**2, _MOST_MOVES / moves / self._units)
        wanted *= self._effort / _FILTERS
        # A filter with fewer particles than its total variance is too skewed to average.
        size = math.ceil(max(wanted, 64, min(variance, 1024)))
        source = np.random.default_rng(self._seed) if rng is None else rng
        mean, se = log_mean([particles.log_likelihood(size, source) for _ in range(_FILTERS)])
        filtered = Estimate(float(mean + se**2 / 2), float(se))
        check = Check(
            value, filtered, size * _FILTERS, particles.weighing.variance, approximation.status
        )
        if rng is None:
            self._latest = check
        return check
