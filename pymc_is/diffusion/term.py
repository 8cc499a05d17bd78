"""A diffusion's likelihood as the rest of the package sees it, whatever the method."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.special import logsumexp

from pymc_is.core.forcing.pieces import TOO_MANY_PIECES
from pymc_is.core.scoring import Backtests, Plan
from pymc_is.core.state import State
from pymc_is.core.term import Problem, Term
from pymc_is.diffusion.backtesting import backtest_paths
from pymc_is.diffusion.coefficients import Coefficients
from pymc_is.diffusion.data_axes import DataAxes
from pymc_is.diffusion.forecasting import forecast_paths
from pymc_is.diffusion.path_step import compile_path_step
from pymc_is.diffusion.paths import Simulator, ends
from pymc_is.diffusion.schedule import END, PATH, START, Observations, pieces_between, schedule
from pymc_is.diffusion.series import Data
from pymc_is.inference.resolution import sampling_state
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import broadcast


class DiffusionTerm(Term, Backtests):
    """The inputs are the parameters, the clock, the covariates and the observations.

    The parameters are one row, or one a path. The clock is the spacing of the rows, or their times.
    The observations are an input as well as the value because predictive paths start from them.
    """

    unbiased = discretised = True
    #: Euler steps in a usual interval of a simulated path.
    path_substeps = 200

    def __init__(self, model: Coefficients, bounds: NDArray, data_axes: DataAxes) -> None:
        self.model, self.bounds, self.data_axes = model, read_only(bounds), data_axes
        self.forcing = model.compile_forcing()
        # A list, which copies of the term share, so that it is compiled only once.
        self._simulator: list[Simulator] = []

    @abstractmethod
    def densities(self, *arrays: Any) -> TensorVariable:
        """Apply the kernel to parameters (transition, ·), states, times, covariates and bounds."""

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        parameters, clock, covariates, _ = inputs
        states = self.data_axes.states(pt.as_tensor(value).astype("float64"))
        seen = pt.switch(pt.isnan(states[:, :, 0]), np.int64(0), np.int64(1))
        counts = pt.maximum(seen.sum(axis=0) - 1, 0)
        if parameters.type.broadcastable[0]:
            rows = broadcast(parameters, [counts.sum(), parameters.shape[1]])
        else:
            rows = pt.specify_shape(parameters, (counts.shape[0], None))
            rows = rows[pt.repeat(pt.arange(counts.shape[0]), counts)]
        times = clock if clock.ndim else clock * pt.arange(states.shape[0], dtype="float64")
        return self.densities(rows, states, times, covariates, self.bounds)

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return len(self.transitions(self.data(value, *inputs)))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        parameters, states, times, covariates = data = self.data(inputs[-1], *inputs)
        self.transitions(data)
        first, _ = ends(states)
        start, spacing = states[first, np.arange(len(first))], np.diff(times).mean()
        paths = self.simulator.run(start, first, parameters, times, covariates, spacing, rng)
        paths[np.arange(len(times))[:, None] < first] = np.nan
        return paths.reshape(shape)

    def forecast(
        self,
        points: Sequence[Sequence[NDArray]],
        *,
        steps: int,
        rng: np.random.Generator,
        **options: Any,
    ) -> xr.Dataset:
        parameters = np.stack([self.data(*point).parameters for point in points])
        data = self.data(*points[0])._replace(parameters=parameters)
        return forecast_paths(self.simulator, self.data_axes, data, steps, rng, **options)

    def timeline(self, value: NDArray, *inputs: NDArray) -> tuple[pd.Index, NDArray]:
        return self.data_axes.row_labels(len(value)), np.indices(value.shape)[0]

    def backtest(self, points: Sequence[Sequence[NDArray]], plan: Plan, units: Any) -> xr.Dataset:
        if units is not None:
            raise ValueError("units is only for a StateSpace panel: use .sel on the result")
        each, densities = [self.data(*x) for x in points], partial(self._with_gaps, points, plan)
        return backtest_paths(self.simulator, self.data_axes, each, densities, plan)

    def for_gaps(self, data: Data, draws: int) -> "DiffusionTerm":
        """Return a term for data with new gaps. One that simulates takes this many draws."""
        return self

    def _with_gaps(
        self, points: Sequence[Sequence[NDArray]], plan: Plan, states: NDArray
    ) -> NDArray:
        """Return (time, path) the log density of each of some states, averaged over the points."""
        value = states.reshape(points[0][0].shape)
        each = [self.data(value, *point[1:]) for point in points]
        term = self.for_gaps(each[0], plan.draws // len(points)).refined(value, *points[0][1:])
        arrays = [pt.tensor(dtype="float64", shape=(None,) * x.ndim) for x in each[0]]
        graph = Graph(arrays, [term.densities(*arrays, self.bounds)])
        logs = [graph(self.parameter_rows(data), *data[1:], state=term.state)[0] for data in each]
        result, table = np.full(states.shape[:2], np.nan), self.transitions(each[0])
        result[table[:, END], table[:, PATH]] = logsumexp(logs, axis=0) - np.log(len(logs))
        return result

    def why_impossible(self, value: NDArray, *inputs: NDArray) -> str | None:
        return self.diagnose(value, *inputs).problems[0].advice

    def entry_labels(self, value: NDArray, *inputs: NDArray) -> list[Any]:
        return self.labels(self.data(value, *inputs))

    def labelled_by(self, model: Any) -> Self:
        term = copy(self)
        if self.data_axes.dims:
            term.data_axes = self.data_axes.labelled_by(model)
        return term

    def sampling_state(self, model: Any) -> State:
        return sampling_state(model) if self.is_refinable else {}

    @property
    def simulator(self) -> Simulator:
        if not self._simulator:
            model = self.model
            shocks = len(model.diffusion) // (1 if model.is_diagonal else len(model.state))
            step = compile_path_step(model, self.bounds)
            self._simulator.append(
                Simulator(step, self.forcing, shocks, self.bounds, self.path_substeps)
            )
        return self._simulator[0]

    def data(self, value: NDArray, *inputs: NDArray) -> Data:
        parameters, clock, covariates, _ = inputs
        states = read_only(self.data_axes.states(np.asarray(value)))
        if len(parameters) not in (1, states.shape[1]):
            raise ValueError(
                f"observed has {states.shape[1]} paths, but the parameters of drift and diffusion "
                f"are for {len(parameters)}"
            )
        times = clock if np.ndim(clock) else clock * np.arange(len(states), dtype=np.float64)
        by_path = np.broadcast_to(parameters, (states.shape[1], parameters.shape[1]))
        return Data(by_path, states, read_only(times), read_only(covariates))

    def transitions(self, data: Data) -> NDArray:
        """Check the data, and return their `schedule`."""
        return schedule(self.observations(data), 1, 1)

    def observations(self, data: Data) -> Observations:
        return Observations(data.states, data.times, data.covariates, self.bounds)

    def parameter_rows(self, data: Data) -> NDArray:
        """Return the parameters with a row for each transition."""
        return read_only(data.parameters[self.transitions(data)[:, PATH]])

    def labels(self, data: Data) -> list[Any]:
        table = self.transitions(data)
        return self.data_axes.label(data.states.shape, table[:, END], table[:, PATH])

    def zero_likelihood(self, data: Data, values: NDArray) -> Problem:
        """Say why some transitions have no density."""
        first, last, path = self.transitions(data)[np.isinf(values).argmax(), [START, END, PATH]]
        arguments = read_only(data.parameters[path]), self.observations(data), (first, last), path
        cause = (
            "diffusion is zero, NaN or short of full rank there: give each component of a "
            "nonlinear process noise of its own, and the state's range as lower and upper"
        )
        if not len(pieces_between(self.forcing.address, *arguments)):
            cause = f"{TOO_MANY_PIECES}: check the units of t, or use the average over a cycle"
        advice = f"{np.isinf(values).sum()} transition(s) have no density, since {cause}"
        return Problem("zero likelihood", advice)


def read_only(x: Any, dtype: type = np.float64) -> NDArray:
    """The Op's kernel gets read-only arrays, and any other kind would compile it all again."""
    view: NDArray = np.ascontiguousarray(x, dtype=dtype).view()
    view.flags.writeable = False
    return view
