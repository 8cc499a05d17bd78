"""The state-space likelihood as a term of a model."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.core.op import ValueGradOp
from pymc_is.core.term import Estimate, Health, Replicas, State, Term
from pymc_is.direct.weights import log_mean
from pymc_is.native.linking import load_callees
from pymc_is.native.rows import padded
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.health import (
    FAILURES,
    examine,
    pair_spread,
    site_strain,
    with_pilot,
)
from pymc_is.statespace.estimators.whole_series import log_likelihood
from pymc_is.statespace.gaussian.arrays import System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.model.predictive import Predictive
from pymc_is.statespace.results.forecasting import forecast_points
from pymc_is.statespace.results.pointwise import Pointwise, leave_one_out
from pymc_is.statespace.results.sampling import prior_signal
from pymc_is.statespace.sites.fixed_point import ROUGH, Method, tight_tolerance
from pymc_is.statespace.sites.regression import QUADRATURE, TAYLOR

_REPLICAS = 12


class LikelihoodOp(ValueGradOp):
    """The Op of `log_likelihood`, whose callees must be in memory before it is."""

    def compiled(self, inputs: Sequence[Any]) -> Any:
        load_callees(log_likelihood.py_func)
        return super().compiled(inputs)


class StateSpaceTerm(Term):
    """A state-space likelihood, with its seed and number of antithetic pairs as shared state."""

    independent = False
    unbiased = True

    def __init__(
        self,
        assembly: Assembly,
        labels: Labels,
        *,
        method: str,
        pairs: int,
        seed: int,
        drop_missing: bool,
    ) -> None:
        self.assembly, self.labels = assembly, labels
        self.is_exact = assembly.observation.is_gaussian
        self._method, self._drop_missing = "nais" if self.is_exact else method, drop_missing
        self._rule = TAYLOR if self._method == "spdk" else QUADRATURE
        self._lanes = padded(min(max(pairs, 32), 128)) if self._method == "meis" else 0
        self.pairs = pytensor.shared(
            np.array(0 if self.is_exact else pairs), name=f"{labels.name}_pairs"
        )
        self.seed = pytensor.shared(np.array(seed), name=f"{labels.name}_seed")
        self._op = LikelihoodOp(log_likelihood, len(System._fields), 0, assembly.observation.rows)

    @cached_property
    def predictive(self) -> Predictive:
        """The observations' law given the signal."""
        return Predictive(self.assembly)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "predictive"}

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        total = self._op(
            *self.assembly.symbolic(value, *inputs),
            *self.assembly.pattern,
            np.int64(self.assembly.observation.moving),
            np.bool_(self.assembly.observation.shared),
            self._rule,
            pt.switch(self.pairs > 0, np.int64(self._lanes), np.int64(0)),
            self.pairs,
            self.seed,
        )
        shape = [(~pt.isnan(value)).sum()] if self._drop_missing else value.shape
        shares = pt.full(shape, total / pt.prod(shape))
        return Pointwise(self._leave_out)(shares, value, *inputs)

    def approximate(self, *arguments: NDArray, seed: int | None = None) -> Approximation:
        """Fit the term's own importance density at a value and inputs."""
        lanes = self._lanes if self.pairs.get_value() else 0
        method = Method(self._rule, lanes, self._seed(seed), tight_tolerance(arguments[0].size))
        return Approximation(*self.assembly.numeric(*arguments), method)

    def best_density(self, *arguments: NDArray) -> Approximation:
        """Fit the density that smoothing and prediction use, whatever the likelihood's method."""
        system, layout = self.assembly.numeric(*arguments)
        return Approximation(system, layout, ROUGH._replace(tolerance=1e-5))

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        seed, pairs = self._seed(rng and new_seed(rng)), int(self.pairs.get_value())
        approximation = self.approximate(value, *inputs, seed=seed)
        if not approximation.exists:
            return Estimate(-np.inf, 0.0)
        if rng is not None and approximation.status in FAILURES:
            # On the fixed numbers, the caller also asks `diagnose`.
            warn(str(FAILURES[approximation.status]))
        base = approximation.log_normaliser()
        if self.is_exact:
            return Estimate(base + approximation.mean_log_weight(), 0.0)
        weights = with_pilot(approximation, seed, pairs)
        mean, error = log_mean(np.logaddexp(*weights[:, : pairs or None]) - math.log(2))
        if not pairs:
            rough = approximation.mean_log_weight()
            return Estimate(base + rough, math.hypot(mean - rough, error))
        return Estimate(float(base + mean + error**2 / 2), pair_spread(weights) / math.sqrt(pairs))

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        if self.is_exact:
            return self.estimate(value, *inputs).value
        approximation = Approximation(*self.assembly.numeric(value, *inputs), ROUGH)
        if not approximation.exists:
            return -np.inf
        pairs = padded(max(int(self.pairs.get_value()) // 4, 16))
        mean, _ = log_mean(approximation.log_weights(int(new_seed(rng)), pairs).ravel())
        return approximation.log_normaliser() + float(mean)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        approximation, strain = self.approximate(value, *inputs), np.zeros(len(value))
        if approximation.exists:
            strain = site_strain(approximation, self.assembly.observation.rows[0])
            strain = strain.reshape(len(value), -1).sum(axis=1)
        pairs, times = int(self.pairs.get_value()), self.labels.times(len(value))
        return examine(approximation, strain, times, self._seed(), pairs, self._method == "spdk")

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        if not self.pairs.get_value():
            return None
        states = [{self.seed: np.array(new_seed(rng))} for _ in range(_REPLICAS)]
        return Replicas(states, 1 / (_REPLICAS - 1))

    def warm_up(self) -> State:
        return {self.pairs: np.array(0)} if self.pairs.get_value() else {}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        """Simulate a new path. A diffuse state has no law but its posterior, so it starts there."""
        value = inputs[-1] if self.assembly.is_diffuse else np.full(shape, np.nan)
        signal = prior_signal(self.best_density(value, *inputs), rng)
        if signal is None:
            return np.full(shape, np.nan)
        signal = signal.reshape(1, shape[0], -1)
        return self.predictive.draw([value, *inputs], signal, rng).reshape(shape)

    def forecast(
        self,
        points: Sequence[Sequence[NDArray]],
        *,
        steps: int,
        rng: np.random.Generator,
        **options: Any,
    ) -> xr.Dataset:
        return forecast_points(self, points, steps, rng, **options)

    def _seed(self, given: Any = None) -> int:
        return int(self.seed.get_value() if given is None else given)

    def _leave_out(self, value: NDArray, *inputs: NDArray) -> NDArray:
        approximation, densities = self.approximate(value, *inputs), np.full(value.size, -np.inf)
        if approximation.exists:
            pairs = 8 if self.is_exact else max(int(self.pairs.get_value()), 48)
            densities = leave_one_out(approximation, self._seed(), pairs)
            # ArviZ refuses an entry that is the same in every draw, so this is not quite zero.
            densities[np.isnan(densities)] = 1e-10 * np.nansum(densities) / value.size
        table = densities.reshape(value.shape)
        return table[~np.isnan(value)] if self._drop_missing else table
