"""NAIS, MEIS and SPDK: the mean weight of a fixed set of draws of the whole signal."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.core.state import State
from pymc_is.core.term import Estimate, Health, Replicas
from pymc_is.direct.weights import log_mean
from pymc_is.native.kernels.rows import padded
from pymc_is.observations.sites import LEVEL
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.marginals import leave_one_out
from pymc_is.statespace.estimators.whole_series.density import ImportanceDensity
from pymc_is.statespace.estimators.whole_series.health import examine, pair_spread, with_pilot
from pymc_is.statespace.estimators.whole_series.likelihood import log_likelihood
from pymc_is.statespace.estimators.whole_series.sampling import SamplerSettings
from pymc_is.statespace.gaussian.arrays import Layout, System, by_time
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.sites.fixed_point import MATCHED, ROUGH, Method, tight_tolerance
from pymc_is.statespace.sites.nais_regression import QUADRATURE, TAYLOR

_REPLICAS = 12


class ImportanceSampler(Estimator):
    """Its seed and its number of antithetic pairs are shared variables, named after the term.

    With Gaussian observations every weight is 1, so it draws nothing and is the Kalman filter.
    """

    def __init__(self, assembly: Assembly, term: str, method: str, pairs: int, seed: int) -> None:
        super().__init__(assembly, log_likelihood)
        self._is_exact = assembly.observation.is_gaussian
        self.name = "Kalman filter" if self._is_exact else method.upper()
        self.is_simulated, self._unit = not self._is_exact, 0
        self._rule = TAYLOR if self.name == "SPDK" else QUADRATURE
        self._fitting_pairs = padded(min(max(pairs, 32), 128)) if self.name == "MEIS" else 0
        self.pairs = pytensor.shared(np.array(0 if self._is_exact else pairs), name=f"{term}_pairs")
        self.seed = pytensor.shared(np.array(seed), name=f"{term}_seed")

    def _settings(self) -> SamplerSettings:
        fitting_pairs = pt.switch(self.pairs > 0, np.int64(self._fitting_pairs), np.int64(0))
        return SamplerSettings._make([self._rule, fitting_pairs, self.pairs, self.seed])

    def approximate(self, system: System, layout: Layout, seed: int) -> ImportanceDensity:
        """Fit the method's own importance density."""
        pairs = self._fitting_pairs if self.pairs.get_value() else 0
        method = Method(self._rule, pairs, seed, tight_tolerance(system.offset.size))
        return ImportanceDensity(system, layout, method)

    def estimate(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Estimate:
        seed = self._own_seed() if rng is None else int(new_seed(rng))
        density, pairs = self.approximate(system, layout, seed), int(self.pairs.get_value())
        if not density.exists:
            return Estimate(-np.inf, 0.0)
        # On the fixed numbers, the caller also asks `diagnose`.
        for problem in density.problems if rng is not None else []:
            warn(str(problem))
        base = density.log_normaliser()
        if self._is_exact:
            return Estimate(base + density.mean_log_weight(), 0.0)
        weights = with_pilot(density, seed, pairs)
        mean, error = log_mean(np.logaddexp(*weights[:, : pairs or None]) - math.log(2))
        if not pairs:
            rough = density.mean_log_weight()
            return Estimate(base + rough, math.hypot(mean - rough, error))
        return Estimate(float(base + mean + error**2 / 2), pair_spread(weights) / math.sqrt(pairs))

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        if self._is_exact:
            return self.estimate(system, layout, None).value
        density = ImportanceDensity(system, layout, ROUGH)
        if not density.exists:
            return -np.inf
        pairs = padded(max(int(self.pairs.get_value()) // 4, 16))
        mean, _ = log_mean(density.log_weights(int(new_seed(rng)), pairs).ravel())
        return density.log_normaliser() + float(mean)

    def diagnose(self, system: System, layout: Layout, times: pd.Index) -> Health:
        seed, pairs = self._own_seed(), int(self.pairs.get_value())
        density, variances = self.approximate(system, layout, seed), np.zeros(len(times))
        if density.exists:
            by_site = density.weight_variances(self._assembly.observation.density.rows.value)
            variances = by_time(layout, by_site)
        return examine(density, variances, times, seed, pairs, self.name == "SPDK")

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        """Use the local correction, since the weights that leave one out have heavy tails."""
        if self._is_exact:
            density = self.approximate(system, layout, 0)
        else:
            density = ImportanceDensity(system, layout, MATCHED)
        if not density.exists:
            return np.full(system.offset.size, -np.inf)
        if not self._is_exact:
            return leave_one_out(density)
        # The density is its site, times its value at the mean. The fit holds its mean logarithm.
        mean_log = density.gaussian.fitted[LEVEL, : density.count]
        return mean_log + 0.5 * density.curvature * density.variance - density.cavity()[1]

    def for_unit(self, unit: int, units: int) -> Self:
        own = super().for_unit(unit, units)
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
