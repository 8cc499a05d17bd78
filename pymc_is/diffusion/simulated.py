"""The term whose transition densities are estimated from simulated bridges."""

import logging
from typing import Any, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import new_seed
from pymc_is.core.op import ValueGradOp
from pymc_is.core.refusals import MayRefuse
from pymc_is.core.state import State
from pymc_is.core.term import REFINEMENTS, Estimate, Health, Replicas
from pymc_is.diffusion.accuracy import (
    Discretisation,
    discretisation,
    find_problems,
    newton_length,
)
from pymc_is.diffusion.batch import EULER, GUIDED, MODIFIED, Rows, TimeRows
from pymc_is.diffusion.bridges import (
    Settings,
    Simulation,
    diffusion_loglik,
    estimate_grids,
    transitions,
)
from pymc_is.diffusion.coefficients import Coefficients
from pymc_is.diffusion.data_axes import DataAxes
from pymc_is.diffusion.extrapolation import GridEstimates
from pymc_is.diffusion.schedule import DRAWS, END, PATH, START, pieces_between
from pymc_is.diffusion.series import Data
from pymc_is.diffusion.substep import compile_substep
from pymc_is.diffusion.term import DiffusionTerm, read_only
from pymc_is.direct.weights import pareto_k
from pymc_is.native.scalar.jumps import jumps_at, thresholds

_REPLICAS = 12
_USUAL = Settings(MODIFIED, substeps=10, draws=100, levels=2, antithetic=1)
# With fewer substeps, the error need not yet shrink at its final rate.
_ASYMPTOTIC = 8
# Pareto k is fitted to the noisiest transitions, with enough draws for the fit to mean something.
_WORST, _TAIL_DRAWS = 5, 2_000
# What `refine` aims at: errors in the log-likelihood, and in the estimates as a share of their s.e.
_LOGLIK_AIM, _SHIFT_AIM = 0.4, 0.06
# The most standard errors by which paths that pass a bound may move the estimates. Refining cannot
# cut that error, and neither reported error includes it.
_SHIFT_AT_BOUND = 0.1
# `refine` stops at this many transitions × substeps × draws, about a second an evaluation.
_MOST_WORK = 1e8
# One value gets only this much if even that limit would leave it short of the aim.
_MOST_IN_VAIN = 1e7
# Within this factor of that limit, a fit says why it is slow, where PyMC's own messages go.
_SLOW, _log = 5, logging.getLogger("pymc")


class SimulatedTerm(DiffusionTerm, MayRefuse):
    """``chosen`` names the settings, of "substeps", "draws" and "bridge", that `refine` sets."""

    def __init__(
        self,
        model: Coefficients,
        bounds: NDArray,
        data_axes: DataAxes,
        settings: Settings,
        chosen: set[str],
        seed: np.int64,
    ) -> None:
        super().__init__(model, bounds, data_axes)
        may_guide = "bridge" in chosen or settings.bridge == GUIDED
        rows, height = compile_substep(model, bounds, may_guide=may_guide)
        self.op, self.chosen = ValueGradOp(diffusion_loglik, 1, 1, [*rows, self.forcing]), chosen
        fields = settings._replace(height=height)._asdict()
        self._shared = {name: pytensor.shared(np.array(x, np.int64)) for name, x in fields.items()}
        #: The draws and the noise at the last refinement that raised the draws.
        self._raised = pytensor.shared(np.full(2, np.inf))
        self.seed = pytensor.shared(np.array(seed))
        # Paths are not extrapolated, so they need a finer grid than the likelihood does.
        self.path_substeps = max(self.path_substeps, 5 * settings.substeps)

    @property
    def settings(self) -> Settings:
        return Settings(*(int(self.setting(shared)) for shared in self._shared.values()))

    @property
    def method(self) -> str:
        if self.settings.bridge == EULER:
            return "one Euler step"
        kind = "guided bridges" if self.settings.bridge == GUIDED else "bridges"
        return f"{kind} with substeps={self.settings.substeps} and draws={self.settings.draws}"

    def densities(self, *arrays: Any) -> TensorVariable:
        return self.op(*arrays, pt.stack(list(self._shared.values())), self.seed)

    def for_gaps(self, data: Data, draws: int) -> DiffusionTerm:
        # One Euler step across several rows is far from the law of the simulated paths.
        return with_bridges(self, draws, _USUAL if self.settings.bridge == EULER else self.settings)

    def set_by_fits(self) -> dict[str, Any]:
        return {name: shared for name, shared in self._shared.items() if name in self.chosen}

    def refine(self, value: NDArray, *inputs: NDArray) -> State:
        data, own = self.data(value, *inputs), self.settings
        run, grid = self._with_errors(data, None, gradient=True)
        values, loadings = run.combine(self._extrapolates)
        if not np.isfinite(values).all():
            return {}
        noise, bias = _excess(run.se(loadings), grid)
        noise = max(noise, self._noise_shift(data) / _SHIFT_AIM)
        if noise > 1 and self._needs_guiding(data):
            guided = self._state_of(own._replace(bridge=GUIDED))
            return {**guided, **self.given(guided).refine(value, *inputs)}
        # Weights with no variance gain little from more draws, which then only cost time.
        draws, before = raised = self.setting(self._raised)
        is_futile = own.draws > draws and noise > before * (draws / own.draws) ** 0.15
        if noise > 1 and not is_futile:
            raised = np.array([own.draws, noise])
        budget = _MOST_WORK / (len(values) * own.substeps * own.draws)
        finer = self._finer(0.0 if is_futile else noise, bias, budget)
        if finer == own:
            return {}
        state = {**self._state_of(finer), self._raised: raised}
        if _SLOW * len(values) * finer.substeps * finer.draws > _MOST_WORK:
            _log.info("Going on by %s, which may take minutes.", self.given(state).method)
        return state

    def refined(self, value: NDArray, *inputs: NDArray) -> Self:
        # One value needs no scores. Far from the top it is often beyond any number of paths.
        term, data = self, self.data(value, *inputs)
        pieces = self._count_pieces(data)
        for turn in range(REFINEMENTS * self.is_refinable):
            run, grid = term._with_errors(data, None, gradient=False)
            values, loadings = run.combine(self._extrapolates)
            if not np.isfinite(values).all():
                break
            own, (noise, bias) = term.settings, _excess(run.se(loadings), grid)
            if not turn and noise > 1 and term._needs_guiding(data):
                term = term.given(term._state_of(own._replace(bridge=GUIDED)))
                continue
            work = pieces * own.substeps * own.draws
            needed = work * max(noise, 1) ** 2 * max(bias, 1) ** (1 / own.levels)
            most = _MOST_WORK if needed < _MOST_WORK else _MOST_IN_VAIN
            if (finer := term._finer(noise, bias, most / work)) == own:
                break
            term = term.given(term._state_of(finer))
        return term

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        run, grid = self._with_errors(self.data(value, *inputs), rng, gradient=False)
        values, loadings = run.combine(self._extrapolates)
        if not np.isfinite(total := float(values.sum())):
            return Estimate(-np.inf, 0.0)
        return Estimate(total, run.se(loadings), grid.error)

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        run = self._estimate(self.data(value, *inputs), self.settings, new_seed(rng))
        return run.log_unbiased(self._extrapolates)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        data, settings = self.data(value, *inputs), self.settings
        run, grid = self._with_errors(data, None, gradient=True)
        values, loadings = run.combine(self._extrapolates)
        variances, table = run.variance(loadings), self._schedule(data, settings)

        def tails() -> NDArray:
            shapes, seed = np.full(len(table), np.nan), self.seed.get_value()
            for unit in np.argsort(-variances)[: _WORST * (settings.bridge != EULER)]:
                table[unit, DRAWS] = _TAIL_DRAWS
                one = self._estimate(data, settings, seed, table=table[[unit]])
                shapes[unit] = pareto_k(one.log_weights[-1, :_TAIL_DRAWS])
            return shapes

        if np.isfinite(values).all():
            problems = find_problems(run.se(loadings), grid, run.health[:, 1].sum(), settings)
        else:
            problems = [self.zero_likelihood(data, values)]
        return Health(
            settings.draws, run.health[:, 0], tails, variances, self.labels(data), problems
        )

    def why_no_gradient(self, value: NDArray, *inputs: NDArray) -> str | None:
        if not self.model.may_jump or self.settings.bridge == EULER:
            return None
        model, data = self.model, self.data(value, *inputs)
        first, last, path = self.transitions(data)[:, [START, END, PATH]].T
        ends = zip(data.states[first, path].T, data.states[last, path].T, strict=True)
        segments = dict(zip(model.state, ends, strict=True))
        others = dict(zip(model.parameters, data.parameters[path].T, strict=True))
        others[model.time] = data.times[first]
        for k, covariate in enumerate(model.covariates):
            others[covariate] = data.covariates[first, path % data.covariates.shape[1], k]
        functions = model.drift + model.diffusion
        if not any(
            jumps_at(x, functions, segments, others) for x in thresholds(functions, model.state)
        ):
            return None
        return (
            "drift or diffusion jumps at a threshold in x, and the bridges' gradient misses the "
            "paths that cross it. Smooth the jump, as in a + b * pm.math.sigmoid((x - c) / width), "
            "or use pmi.skbo, which needs no gradient"
        )

    def why_inaccurate(self, value: NDArray, *inputs: NDArray) -> str | None:
        if "substeps" not in self.chosen or not np.isfinite(self.bounds).any():
            return None
        data, own, seed = self.data(value, *inputs), self.settings, self.seed.get_value()
        passed = self._estimate(data, own, seed).health[:, 1]
        # Each transition that passes a bound has an error in its score of about that score's sd.
        if not passed.sum() > (most := _SHIFT_AT_BOUND * np.sqrt(len(passed))):
            return None
        # Paths that only overshoot a bound stop doing so on a finer grid.
        finer = own._replace(substeps=4 * own.substeps, draws=min(own.draws, 100))
        count = self._estimate(data, finer, seed).health[:, 1].sum()
        if not count > max(most, passed.sum() / 2):
            return None
        return (
            f"the process reaches lower or upper in about {count:.0f} transition(s), where bridges "
            "are biased by more than their reported errors. A smooth scalar process that ignores t "
            "is solved exactly if the bridges' options are left out. Otherwise model a transform "
            "that has no bound, such as log x, or give substeps to accept the bias"
        )

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        if self.settings.bridge == EULER:
            return None
        states = [{self.seed: np.array(new_seed(rng))} for _ in range(_REPLICAS)]
        return Replicas(states, 1 / (_REPLICAS - 1))

    def warm_up(self) -> State:
        if self.settings.bridge == EULER:
            return {}
        # Far from the data, the noise of a few paths would give false maxima.
        cheap = self.settings._replace(bridge=EULER, substeps=1, draws=1, levels=1, antithetic=0)
        return self._state_of(cheap)

    def _state_of(self, settings: Settings) -> State:
        return dict(zip(self._shared.values(), map(np.array, settings), strict=True))

    def _finer(self, noise: float, bias: float, budget: float) -> Settings:
        """Raise the settings for errors of so many times their aims, and the work within budget."""
        finer = own = self.settings
        excess = {"substeps": bias ** (1 / own.levels), "draws": noise**2}
        for name, most in (("substeps", 4), ("draws", 16)):
            # The aim is passed by a margin, since the errors are themselves estimates.
            factor = int(min(np.ceil(1.5 * excess[name]), most, budget))
            if name in self.chosen and excess[name] > 1 and factor > 1:
                finer = finer._replace(**{name: getattr(own, name) * factor})
                budget /= factor
        return finer

    def _count_pieces(self, data: Data) -> int:
        """Return the number of transitions, counting each of the pieces that they are cut into."""
        address, observations = self.forcing.address, self.observations(data)
        cuts = (
            pieces_between(address, read_only(data.parameters[path]), observations, (i, j), path)
            for i, j, path in self.transitions(data)[:, [START, END, PATH]]
        )
        return sum(max(len(edges) - 1, 1) for edges in cuts)

    def _needs_guiding(self, data: Data) -> bool:
        """Tell whether guided bridges may be chosen, and would halve the simulation variance."""
        own = self.settings
        if "bridge" not in self.chosen or own.bridge != MODIFIED:
            return False
        return self._variance(data, own._replace(bridge=GUIDED)) < self._variance(data, own) / 2

    def _noise_shift(self, data: Data) -> float:
        """Return how many standard errors the draws move the estimates, from two runs' scores."""
        seeds = self.seed.get_value() ^ np.array([1, 2])
        runs = (self._estimate(data, self.settings, seed, gradient=True) for seed in seeds)
        one, other = (run.scores(run.combine(self._extrapolates)[1]) for run in runs)
        return newton_length((one + other) / 2, (one - other) / np.sqrt(2))

    @property
    def _extrapolates(self) -> bool:
        return self.settings.levels == 2

    def _variance(self, data: Data, settings: Settings) -> float:
        """Return the squared simulation error, as the mean over three seeds."""
        seeds = self.seed.get_value() ^ np.arange(3)
        runs = [self._estimate(data, settings, seed) for seed in seeds]
        return float(np.mean([run.se(run.combine(self._extrapolates)[1]) ** 2 for run in runs]))

    def _schedule(self, data: Data, settings: Settings) -> NDArray:
        return transitions(self.observations(data), read_only(settings, np.int64))

    def _estimate(
        self,
        data: Data,
        settings: Settings,
        seed: Any,
        *,
        gradient: bool = False,
        table: NDArray | None = None,
    ) -> GridEstimates:
        rows: list[Any] = [row.address for row in self.op.rows]
        functions = Rows(*rows[:3]), Rows(*rows[3:6]), TimeRows(*rows[6:])
        table = self._schedule(data, settings) if table is None else table
        simulation = Simulation(read_only(settings, np.int64), int(seed), table)
        inputs = self.parameter_rows(data), self.observations(data), simulation
        run: GridEstimates = estimate_grids(functions, *inputs, gradient, True)
        return run

    def _with_errors(
        self, data: Data, rng: np.random.Generator | None, *, gradient: bool
    ) -> tuple[GridEstimates, Discretisation]:
        own, seed = self.settings, self.seed.get_value() if rng is None else new_seed(rng)
        bridge = GUIDED if own.bridge == GUIDED else MODIFIED
        if own.bridge == bridge and own.substeps % 2 == 0 and own.substeps >= _ASYMPTOTIC:
            # The finer grids of this run are the term's own, on the same random numbers.
            spare = own._replace(substeps=own.substeps // 2, levels=own.levels + 1)
            run = self._estimate(data, spare, seed, gradient=gradient)
            return run, discretisation(run, self._extrapolates, is_finer=False)
        # A grid's error does not depend on the sampler, so the best one measures it.
        levels = max(own.levels, (_ASYMPTOTIC // own.substeps).bit_length()) + 1
        best = own._replace(bridge=bridge, levels=levels, antithetic=1)
        table = self._schedule(data, own)
        table[:, DRAWS] = self._schedule(data, best._replace(draws=100))[:, DRAWS]
        finer = self._estimate(data, best, seed, gradient=gradient, table=table)
        grid = discretisation(finer, self._extrapolates, is_finer=True)
        return self._estimate(data, own, seed), grid


def _excess(se: float, grid: Discretisation) -> tuple[float, float]:
    """Return the errors from simulation and from the grid, as multiples of their aims."""
    bias = max((grid.error - 2 * grid.noise) / _LOGLIK_AIM, grid.shift / _SHIFT_AIM)
    return se / _LOGLIK_AIM, bias


def with_bridges(term: DiffusionTerm, draws: int, least: Settings = _USUAL) -> SimulatedTerm:
    """Return a term's model with at least this many bridges, and settings left to `refine`."""
    settings = least._replace(draws=max(least.draws, draws + draws % 2))
    chosen = {"substeps", "draws", "bridge"}
    return SimulatedTerm(term.model, term.bounds, term.data_axes, settings, chosen, np.int64(0))
