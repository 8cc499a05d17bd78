"""A diffusion's likelihood, as the rest of the package sees it."""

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
from pymc_is.core.op import ValueGradOp
from pymc_is.core.term import Estimate, Health, Problem, Replicas, State, Term
from pymc_is.diffusion.accuracy import Discretisation, Sweep, discretisation, find_problems
from pymc_is.diffusion.bridges import Settings, diffusion_loglik, sweep, transitions
from pymc_is.diffusion.coefficients import Coefficients
from pymc_is.diffusion.forecasting import forecast_paths
from pymc_is.diffusion.layout import Layout
from pymc_is.diffusion.paths import Simulator, ends
from pymc_is.diffusion.schedule import DRAWS, END, PATH
from pymc_is.diffusion.substep import compile_euler_step, compile_substep
from pymc_is.diffusion.tape import EULER, MODIFIED
from pymc_is.direct.weights import pareto_k

_REPLICAS = 12
# With fewer substeps, the error need not yet shrink at its final rate.
_ASYMPTOTIC = 8
# Pareto k is fitted to the noisiest transitions, with enough draws for the fit to mean something.
_WORST, _TAIL_DRAWS = 5, 2_000


class DiffusionTerm(Term):
    """The inputs are the parameters (one row, or one a path), the clock and the observations.

    The clock is the spacing of the rows, or their times. The observations are an input as well as
    the value because predictive paths start from them.
    """

    unbiased = True
    discretised = True

    def __init__(
        self,
        model: Coefficients,
        bounds: NDArray,
        layout: Layout,
        settings: Settings,
        seed: np.int64,
    ) -> None:
        self.model, self.bounds, self.layout = model, _read_only(bounds), layout
        rows, height = compile_substep(model, bounds)
        self.op = ValueGradOp(diffusion_loglik, 1, 1, rows)
        self.settings = settings._replace(height=height)
        self.shared_settings = pytensor.shared(np.array(self.settings))
        self.seed = pytensor.shared(np.array(seed))

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        parameters, clock, _ = inputs
        states = self.layout.states(pt.as_tensor(value).astype("float64"))
        counts = pt.maximum(pt.sum(~pt.isnan(states[:, :, 0]), axis=0) - 1, 0)
        if parameters.type.broadcastable[0]:
            rows = pt.alloc(parameters, counts.sum(), parameters.shape[1])
        else:
            rows = pt.specify_shape(parameters, (counts.shape[0], None))
            rows = rows[pt.repeat(pt.arange(counts.shape[0]), counts)]
        times = clock if clock.ndim else clock * pt.arange(states.shape[0], dtype="float64")
        return self.op(rows, states, times, self.bounds, self.shared_settings, self.seed)

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        run, grid = self._with_errors(self._data(value, *inputs), rng, gradient=False)
        values, loadings = run.combine(self._extrapolates)
        if not np.isfinite(total := float(values.sum())):
            return Estimate(-np.inf, 0.0)
        return Estimate(total, run.se(loadings), grid.error)

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        run = self._sweep(self._data(value, *inputs), self.settings, new_seed(rng))
        return run.log_unbiased(self._extrapolates)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        data, settings = self._data(value, *inputs), self.settings
        run, grid = self._with_errors(data, None, gradient=True)
        values, loadings = run.combine(self._extrapolates)
        strain, table = run.variance(loadings), self._schedule(data, settings)

        def tails() -> NDArray:
            shapes, seed = np.full(len(table), np.nan), self.seed.get_value()
            for unit in np.argsort(-strain)[: _WORST * (settings.bridge != EULER)]:
                table[unit, DRAWS] = _TAIL_DRAWS
                one = self._sweep(data, settings, seed, table=table[[unit]])
                shapes[unit] = pareto_k(one.log_weights[-1, :_TAIL_DRAWS])
            return shapes

        if np.isfinite(values).all():
            problems = find_problems(run.se(loadings), grid, run.health[:, 1].sum(), settings)
        else:
            advice = (
                f"{np.isinf(values).sum()} transition(s) have no path with any weight: check that "
                "diffusion is not zero or NaN there, and give the state's range as lower and upper"
            )
            problems = [Problem("zero likelihood", advice)]
        labels = self.layout.label(data[1].shape, table[:, END], table[:, PATH])
        return Health(settings.draws, run.health[:, 0], tails, strain, labels, problems)

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        if self.settings.bridge == EULER:
            return None
        states = [{self.seed: np.array(new_seed(rng))} for _ in range(_REPLICAS)]
        return Replicas(states, 1 / (_REPLICAS - 1))

    def warm_up(self) -> State:
        if self.settings.bridge == EULER:
            return {}
        cheap = self.settings._replace(bridge=MODIFIED, substeps=2, draws=8, levels=1, antithetic=1)
        return {self.shared_settings: np.array(cheap)}

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return len(self._schedule(self._data(value, *inputs), self.settings))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        parameters, states, times = self._data(inputs[-1], *inputs)
        self._schedule((parameters, states, times), self.settings)
        first, _ = ends(states)
        start = states[first, np.arange(len(first))]
        paths = self.simulator.run(start, first, parameters, times, np.diff(times).mean(), rng)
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
        _, states, times = self._data(*points[0])
        parameters = np.stack([self._data(*point)[0] for point in points])
        return forecast_paths(
            self.simulator, self.layout, parameters, states, times, steps, rng, **options
        )

    @cached_property
    def simulator(self) -> Simulator:
        model = self.model
        shocks = len(model.diffusion) // (1 if model.is_diagonal else len(model.state))
        # Paths are not extrapolated, so they need a finer grid than the likelihood does.
        substeps = 5 * max(self.settings.substeps, 10)
        return Simulator(compile_euler_step(model, self.bounds), shocks, self.bounds, substeps)

    @property
    def _extrapolates(self) -> bool:
        return self.settings.levels == 2

    def _data(self, value: NDArray, *inputs: NDArray) -> tuple[NDArray, ...]:
        """Return parameters (path, ·), states (time, path, component) and times."""
        parameters, clock, _ = inputs
        states = _read_only(self.layout.states(np.asarray(value)))
        if len(parameters) not in (1, states.shape[1]):
            raise ValueError(
                f"observed has {states.shape[1]} paths, but the parameters of drift and diffusion "
                f"are for {len(parameters)}"
            )
        times = clock if np.ndim(clock) else clock * np.arange(len(states), dtype=np.float64)
        by_path = np.broadcast_to(parameters, (states.shape[1], parameters.shape[1]))
        return by_path, states, _read_only(times)

    def _schedule(self, data: tuple[NDArray, ...], settings: Settings) -> NDArray:
        return transitions(*data[1:], self.bounds, _read_only(settings, np.int64))

    def _sweep(
        self,
        data: tuple[NDArray, ...],
        settings: Settings,
        seed: Any,
        *,
        gradient: bool = False,
        table: NDArray | None = None,
    ) -> Sweep:
        whole = self._schedule(data, settings)
        rows = tuple(row.address for row in self.op.rows)
        arrays = _read_only(data[0][whole[:, PATH]]), *data[1:], self.bounds
        table = whole if table is None else table
        options = _read_only(settings, np.int64), int(seed), table, gradient, True
        return Sweep(*sweep(rows[:3], rows[3:], *arrays, *options))

    def _with_errors(
        self, data: tuple[NDArray, ...], rng: np.random.Generator | None, *, gradient: bool
    ) -> tuple[Sweep, Discretisation]:
        own, seed = self.settings, self.seed.get_value() if rng is None else new_seed(rng)
        if own.bridge == MODIFIED and own.substeps % 2 == 0 and own.substeps >= _ASYMPTOTIC:
            # The finer grids of this sweep are the term's own, on the same random numbers.
            spare = own._replace(substeps=own.substeps // 2, levels=own.levels + 1)
            run = self._sweep(data, spare, seed, gradient=gradient)
            return run, discretisation(run, self._extrapolates, is_finer=False)
        # A grid's error does not depend on the sampler, so the best one measures it.
        levels = max(own.levels, (_ASYMPTOTIC // own.substeps).bit_length()) + 1
        best = own._replace(bridge=MODIFIED, levels=levels, antithetic=1)
        table = self._schedule(data, own)
        table[:, DRAWS] = self._schedule(data, best._replace(draws=100))[:, DRAWS]
        finer = self._sweep(data, best, seed, gradient=gradient, table=table)
        grid = discretisation(finer, self._extrapolates, is_finer=True)
        return self._sweep(data, own, seed), grid


def _read_only(x: Any, dtype: type = np.float64) -> NDArray:
    """The Op's kernel gets read-only arrays, and any other kind would compile it all again."""
    view: NDArray = np.ascontiguousarray(x, dtype=dtype).view()
    view.flags.writeable = False
    return view
