"""The state-space likelihood as a term of a model."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array
from pymc_is.core.errors import warn
from pymc_is.core.pointwise import Pointwise
from pymc_is.core.refusals import MayRefuse
from pymc_is.core.scoring import Backtests, Plan
from pymc_is.core.state import State
from pymc_is.core.term import Estimate, Health, LeavesOut, LeftOut, Replicas, Term
from pymc_is.core.variable import find_terms
from pymc_is.inference.resolution import sampling_state
from pymc_is.statespace.data_checks import check_data
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.nonlinear.moving_grid import IMPOSSIBLE
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.unbounded import find_spikes, has_only_signs
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.model.observed import Observed
from pymc_is.statespace.model.predictive import Predictive
from pymc_is.statespace.refusals import lost_shocks, moving_jump
from pymc_is.statespace.results.backtesting import labelled_scores, unit_scores
from pymc_is.statespace.results.coefficients import coefficient_table
from pymc_is.statespace.results.forecasting import forecast_points
from pymc_is.statespace.results.future import lengthen
from pymc_is.statespace.results.lagged_backtest import lagged_backtest
from pymc_is.statespace.results.lags import lagged_inputs, warn_of_copies
from pymc_is.statespace.results.leave_one_out import left_out
from pymc_is.statespace.results.nonlinear_paths import prior_observations
from pymc_is.statespace.results.one_step import one_step_densities
from pymc_is.statespace.results.prior_paths import prior_signal
from pymc_is.statespace.results.series import Points, Summary
from pymc_is.statespace.sites.fixed_point import MATCHED

NO_UNITS = "units is only for a term with panel=True or unit="


class StateSpaceTerm(Term, LeavesOut, MayRefuse, Backtests):
    """A state-space likelihood: a model's arrays, and the estimator that integrates them."""

    independent = False
    unbiased = True
    has_minor_graph = True

    def __init__(self, observed: Observed, labels: Labels, estimator: Estimator) -> None:
        self.observed, self.labels, self.estimator = observed, labels, estimator
        self.assembly = assembly = observed.assembly
        self.discretised = estimator.discretised
        self.has_coefficients = any(part.is_regression for part in assembly.parts)
        self.cores = estimator.cores

    @cached_property
    def predictive(self) -> Predictive:
        """The observations' law given the signal."""
        return Predictive(self.assembly)

    def __copy__(self) -> Self:
        # Copies share the predictive law, so that its graphs are built only once.
        other = object.__new__(type(self))
        vars(other).update(vars(self), predictive=self.predictive)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "predictive"}

    @property
    def method(self) -> str:
        return self.estimator.name

    def total(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.estimator.logp(*self.observed.symbolic(value, *inputs))

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        total = self.total(value, *inputs)
        shape = [(~pt.isnan(value)).sum()] if self.observed.has_gaps else value.shape
        shares = pt.full(shape, total / pt.prod(shape))
        return Pointwise(self._elements)(shares, value, *inputs)

    def best_density(self, *arguments: NDArray) -> Approximation:
        """Fit the density that smoothing and prediction use, whatever the likelihood's method."""
        if self.assembly.step is not None:
            # Results ask for it only after the exact filter has failed.
            raise ValueError(f"the parameters cannot be used: {IMPOSSIBLE.advice}")
        approximation = Approximation(*self.assembly.numeric(*arguments), MATCHED)
        for problem in approximation.problems:
            if not approximation.exists:
                raise ValueError(f"the parameters cannot be used: {problem.advice}")
            warn(str(problem))
        return approximation

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        return self.estimator.estimate(*self.observed.numeric(value, *inputs), rng)

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        return self.estimator.log_unbiased(*self.observed.numeric(value, *inputs), rng)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        return self.estimator.diagnose(*self.observed.numeric(value, *inputs), self.times(value))

    def times(self, value: NDArray) -> pd.Index:
        """Return the labels of the system's times."""
        return self.labels.times(len(value))

    def check_new_data(self, model: Any) -> None:
        """Refuse data that skip dates or leave a state unbounded."""
        self.labelled_by(model)
        for bound in find_terms(model) if self.assembly.is_diffuse else []:
            if bound.term is self and bound.arguments[0] in model.data_vars:
                y = as_array(bound.arguments[0], "observed", missing=True)
                check_data(self.observed, y, self.labels)

    def why_impossible(self, value: NDArray, *inputs: NDArray) -> str | None:
        return self.estimator.why_impossible(*self.observed.numeric(value, *inputs))

    def why_unbounded(self, value: NDArray, *inputs: NDArray) -> str | None:
        system, layout = self.observed.numeric(value, *inputs)
        value_row = self.assembly.observation.density.rows.value
        # Only a flat start lets the likelihood of signs rise without limit.
        is_flat = self.assembly.is_diffuse and self.assembly.step is None
        if is_flat and has_only_signs(system, layout, value_row):
            return (
                "it keeps rising with the state's variance, since the observations give only the "
                "signal's sign, and these do not fix its scale. Hold sigma at a value, or use "
                "fit_map with a prior on it"
            )
        count, ceiling = find_spikes(system, layout, value_row)
        rng = np.random.default_rng(0)
        if ceiling == np.inf or not self.estimator.log_unbiased(system, layout, rng) > ceiling:
            return None
        return (
            f"{count:,} observation(s) have a density that rises without limit with the state's "
            "variance, as returns of exactly zero do, and the search ran that way. Make them NaN "
            "if nothing was traded, or model the rounding, as Skellam does for whole ticks"
        )

    def why_no_gradient(self, value: NDArray, *inputs: NDArray) -> str | None:
        return None if self.assembly.step is None else moving_jump(*self._units(value, *inputs))

    def why_inaccurate(self, value: NDArray, *inputs: NDArray) -> str | None:
        is_kalman = self.assembly.step is None and self.assembly.observation.is_gaussian
        return lost_shocks(self._units(value, *inputs)[1]) if is_kalman else None

    def _units(self, *arguments: NDArray) -> tuple[Estimator, Iterable[tuple[System, Layout]]]:
        """Return the estimator of one series, and the arrays of each independent one."""
        return self.estimator, [self.observed.numeric(*arguments)]

    def set_by_fits(self) -> dict[str, Any]:
        return self.estimator.set_by_fits()

    def given(self, state: State) -> Self:
        if (term := super().given(state)) is not self:
            term.estimator = self.estimator.given(state)
        return term

    def refine(self, value: NDArray, *inputs: NDArray) -> State:
        return self.estimator.refine([self.observed.numeric(value, *inputs)])

    def sampling_state(self, model: Any) -> State:
        return sampling_state(model) if self.is_refinable else {}

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        return self.estimator.replicas(rng)

    def warm_up(self) -> State:
        return self.estimator.warm_up()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        """Simulate a new path. A diffuse state has no law but its posterior, so it starts there."""
        value = inputs[-1] if self.assembly.is_diffuse else np.full(shape, np.nan)
        if self.assembly.step is not None:
            return prior_observations(self, [value, *inputs], rng).reshape(shape)
        signal = prior_signal(*self.assembly.numeric(value, *inputs), rng)
        signal[self.assembly.unknown(value, *inputs)] = np.nan
        draws = self.predictive.draw([value, *inputs], signal.reshape(1, shape[0], -1), rng)
        return draws.reshape(shape)

    def forecast(
        self,
        points: Sequence[Sequence[NDArray]],
        *,
        steps: int,
        rng: np.random.Generator,
        **options: Any,
    ) -> xr.Dataset:
        return forecast_points(self, points, steps, rng, **options)

    def coefficients(self, value: NDArray, *inputs: NDArray) -> pd.DataFrame:
        units = [self.assembly.numeric(value, *inputs)]
        return coefficient_table(self.assembly, self.estimator, units, None)

    def timeline(self, value: NDArray, *inputs: NDArray) -> tuple[pd.Index, NDArray]:
        return self.labels.times(len(value)), np.indices(value.shape)[0]

    def backtest(self, points: Points, plan: Plan, units: Any) -> xr.Dataset:
        warn_of_copies(self.assembly, points[0], plan.steps)
        if lags := self.lags(points[0]):
            return self.join(lagged_backtest(self, lags, points, plan), points[0][0], units)
        return self.summarise(
            lambda x, own: labelled_scores(x, unit_scores(x, own, plan)), points, units
        )

    def lags(self, point: Sequence[NDArray]) -> list[int]:
        """Return the places in a point of the inputs that a forecast fills with its own draws."""
        return lagged_inputs(self.assembly, point)

    def left_out(self, points: Iterable[Sequence[NDArray]], rng: np.random.Generator) -> LeftOut:
        points = list(points)
        return left_out(self.refined(*points[0]), points, rng)

    def labelled_by(self, model: Any) -> Self:
        term = copy(self)
        term.labels = replace(self.labels, model=model)
        term.labels.check_coordinates()
        return term

    def summarise(self, summary: Summary, points: Points, units: Any = None) -> xr.Dataset:
        """Return a result. A panel gives that of each of its ``units``."""
        if units is not None:
            raise ValueError(NO_UNITS)
        return summary(self.refined(*points[0]), points)

    def split(self, points: Points) -> list[tuple["StateSpaceTerm", Points]]:
        """Return each unit's term and points, for a result that needs them all at once."""
        return [(self.refined(*points[0]), points)]

    def join(self, results: Sequence[xr.Dataset], value: NDArray, units: Any) -> xr.Dataset:
        """Return one result from that of each unit."""
        if units is not None:
            raise ValueError(NO_UNITS)
        return results[0]

    def summarise_ahead(
        self,
        summary: Callable[..., xr.Dataset],
        points: Points,
        future: Any,
        steps: int,
        units: Any,
    ) -> xr.Dataset:
        """Do the same past the end of the data. The summary takes the coming ``times`` too."""
        longer, times = lengthen(self.assembly, self.labels, points, future, steps)
        return self.summarise(partial(summary, times=times), longer, units)

    def _elements(self, value: NDArray, *inputs: NDArray) -> NDArray:
        """Return the one-step log density for each element of `logp`, or NaN if it is diffuse."""
        table, is_seen = self._one_step(value, *inputs), ~np.isnan(value)
        return table[is_seen] if self.observed.has_gaps else np.where(is_seen, table, 0.0)

    def _one_step(self, value: NDArray, *inputs: NDArray) -> NDArray:
        return one_step_densities(self, [value, *inputs]).reshape(value.shape)
