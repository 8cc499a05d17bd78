"""NAIS, MEIS and SPDK: the mean weight of a fixed set of draws of the whole signal."""

import math
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.core.term import Estimate, Health, Replicas, State
from pymc_is.direct.weights import log_mean
from pymc_is.native.rows import padded
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.estimator import Estimator, LikelihoodOp
from pymc_is.statespace.estimators.health import (
    FAILURES,
    examine,
    pair_spread,
    site_strain,
    with_pilot,
)
from pymc_is.statespace.estimators.whole_series.leave_one_out import leave_one_out
from pymc_is.statespace.estimators.whole_series.likelihood import log_likelihood
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.sites.fixed_point import ROUGH, Method, tight_tolerance
from pymc_is.statespace.sites.regression import QUADRATURE, TAYLOR

_REPLICAS = 12


class ImportanceSampler(Estimator):
    """Its seed and its number of antithetic pairs are shared variables, named after the term.

    With Gaussian observations every weight is 1, so it draws nothing and is the Kalman filter.
    """

    def __init__(self, assembly: Assembly, term: str, method: str, pairs: int, seed: int) -> None:
        self._assembly, self._is_exact = assembly, assembly.observation.is_gaussian
        self.name = "Kalman filter" if self._is_exact else method.upper()
        self.is_simulated, self._unit = not self._is_exact, 0
        self._rule = TAYLOR if self.name == "SPDK" else QUADRATURE
        self._lanes = padded(min(max(pairs, 32), 128)) if self.name == "MEIS" else 0
        self.pairs = pytensor.shared(np.array(0 if self._is_exact else pairs), name=f"{term}_pairs")
        self.seed = pytensor.shared(np.array(seed), name=f"{term}_seed")
        self._op = LikelihoodOp(log_likelihood, len(System._fields), 0, assembly.observation.rows)

    def logp(self, system: System, observed: TensorVariable) -> TensorVariable:
        return self._op(
            *system,
            observed,
            *self._assembly.pattern,
            np.int64(self._assembly.observation.moving),
            np.bool_(self._assembly.observation.shared),
            self._rule,
            pt.switch(self.pairs > 0, np.int64(self._lanes), np.int64(0)),
            self.pairs,
            self.seed,
        )

    def approximate(self, system: System, layout: Layout, seed: int) -> Approximation:
        """Fit the method's own importance density."""
        lanes = self._lanes if self.pairs.get_value() else 0
        method = Method(self._rule, lanes, seed, tight_tolerance(system.offset.size))
        return Approximation(system, layout, method)

    def estimate(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Estimate:
        seed = self._own_seed() if rng is None else int(new_seed(rng))
        approximation, pairs = self.approximate(system, layout, seed), int(self.pairs.get_value())
        if not approximation.exists:
            return Estimate(-np.inf, 0.0)
        if rng is not None and approximation.status in FAILURES:
            # On the fixed numbers, the caller also asks `diagnose`.
            warn(str(FAILURES[approximation.status]))
        base = approximation.log_normaliser()
        if self._is_exact:
            return Estimate(base + approximation.mean_log_weight(), 0.0)
        weights = with_pilot(approximation, seed, pairs)
        mean, error = log_mean(np.logaddexp(*weights[:, : pairs or None]) - math.log(2))
        if not pairs:
            rough = approximation.mean_log_weight()
            return Estimate(base + rough, math.hypot(mean - rough, error))
        return Estimate(float(base + mean + error**2 / 2), pair_spread(weights) / math.sqrt(pairs))

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        if self._is_exact:
            return self.estimate(system, layout, None).value
        approximation = Approximation(system, layout, ROUGH)
        if not approximation.exists:
            return -np.inf
        pairs = padded(max(int(self.pairs.get_value()) // 4, 16))
        mean, _ = log_mean(approximation.log_weights(int(new_seed(rng)), pairs).ravel())
        return approximation.log_normaliser() + float(mean)

    def diagnose(self, system: System, layout: Layout, times: pd.Index) -> Health:
        seed, pairs = self._own_seed(), int(self.pairs.get_value())
        approximation, strain = self.approximate(system, layout, seed), np.zeros(len(times))
        if approximation.exists:
            strain = site_strain(approximation, self._assembly.observation.rows[0])
            strain = strain.reshape(len(times), -1).sum(axis=1)
        return examine(approximation, strain, times, seed, pairs, self.name == "SPDK")

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        seed = self._own_seed()
        approximation = self.approximate(system, layout, seed)
        if not approximation.exists:
            return np.full(system.offset.size, -np.inf)
        pairs = 8 if self._is_exact else max(int(self.pairs.get_value()), 48)
        return leave_one_out(approximation, seed, pairs)

    def for_unit(self, unit: int, units: int) -> Self:
        own = copy(self)
        own._unit = unit
        return own

    @staticmethod
    def seed_of_unit(seed: Any, unit: Any) -> Any:
        """Return the seed of a panel's unit. Its last bit is left for the pilot draws to flip."""
        return seed ^ (2 * unit)

    def _own_seed(self) -> int:
        return self.seed_of_unit(int(self.seed.get_value()), self._unit)

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        if not self.pairs.get_value():
            return None
        states = [{self.seed: np.array(new_seed(rng))} for _ in range(_REPLICAS)]
        return Replicas(states, 1 / (_REPLICAS - 1))

    def warm_up(self) -> State:
        return {self.pairs: np.array(0)} if self.pairs.get_value() else {}
