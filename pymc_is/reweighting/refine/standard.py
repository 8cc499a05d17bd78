"""A last pass with the standard simulator, which solves the model afresh at every step.

Each unit keeps its own standard normal numbers ε, and is solved at u = mean + chol ε. The gradient
takes one more solve for each coordinate of u, however many parameters there are. The reweighted fit
gives the start and the Hessian, so that few steps are needed.

The solves are checkpointed, and the bank's notes hold ε and the points visited. A pass that was
stopped visits those points again without solving, and climbs on from the best of them.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_is.core.term import TOO_FEW_DRAWS, Estimate, Problem
from pymc_is.direct.weights import normalise
from pymc_is.inference.ascent import Position, climb
from pymc_is.inference.fit import Fit
from pymc_is.inference.parameters import flatten
from pymc_is.inference.report import report
from pymc_is.inference.simulation import TOLERATED
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.reweighting.bank.scales import from_normal
from pymc_is.reweighting.estimators.gaussian import GaussianPath
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import RunningFit
from pymc_is.reweighting.term import ReweightedTerm

# The evaluations that the budget must provide for.
_STEPS = 15
_GROUPS = 10
# The squared distance to the top, in standard errors, that counts as converged.
_CLOSE = 1e-3
_NOTES = ("standard_noise", "standard_steps", "standard_points", "standard_means")


class _Spent(Exception):
    """The budget allows no further evaluation."""


def reserve_standard(term: ReweightedTerm, draws: int, solves: int) -> int:
    """Return the part of the budget that a standard pass needs, refusing an impossible one."""
    if not draws:
        return 0
    path, tables = term.path, term.path.tables
    if term.weighted:
        raise ValueError("standard_draws does not apply to a variable with weights")
    if not isinstance(path, GaussianPath) or path.components > 1:
        raise ValueError("standard_draws needs a population that is one normal on some scale")
    if draws < 2:
        raise ValueError("standard_draws must be 0, or at least 2")
    needed = _STEPS * tables.units * draws * (tables.d + 1)
    if (used := tables.bank.solves - tables.bank._trials.solves) + needed > solves:
        raise ValueError(
            f"standard_draws={draws:,} needs {needed:,} solves for {_STEPS} steps: give solves of "
            f"at least {used + needed:,}"
        )
    return needed


class _Simulator:
    """The model's objective, with the standard simulator in the place of the reweighted term."""

    @builds_graphs
    def __init__(
        self, state: RunningFit, draws: int, solves: int, rng: np.random.Generator
    ) -> None:
        assert isinstance(state.term.path, GaussianPath)
        self.objective, self.path, tables = state.objective, state.term.path, state.term.path.tables
        self.left = solves - tables.bank.solves + tables.bank._trials.solves
        self.noise = rng.normal(size=(tables.units, draws, tables.d))
        self.steps = 1e-6 * tables.coordinates(slice(None)).std(axis=(0, 2))
        self.visited: list[NDArray] = []
        [bound] = [bound for bound in self.objective.terms if bound.name == state.name]
        population = self.objective.model.replace_rvs_by_values(bound.arguments[1:])
        moments = [population[1][0], pt.linalg.cholesky(population[2][0])]
        inputs, slopes = self.objective.parameters.value_vars, [x.type() for x in moments]
        old = self.path.loglik(population).sum()
        change = sum((x * slope).sum() for x, slope in zip(moments, slopes, strict=True)) - old
        gradients = pt.grad(change, inputs, disconnected_inputs="ignore")
        self._moments, self._swap = (
            Graph(inputs, moments),
            Graph(inputs + slopes, [old, *gradients]),
        )
        self.best: tuple[Position, NDArray, NDArray] | None = None

    def resume(self, size: int) -> list[NDArray]:
        """Take up a stopped pass of the same model, and return the points that it visited."""
        notes = self.path.tables.bank._notes
        noise, steps, points, means = (notes.get(key, np.empty(0)) for key in _NOTES)
        if noise.shape != self.noise.shape or points.shape[1:] != (size,):
            return []
        if not np.array_equal(means, self._means(points[0])):
            return []
        self.noise, self.steps, self.visited = noise, steps, list(points)
        return list(points)

    def finish(self) -> None:
        """Count the solves, and drop their checkpoints."""
        bank = self.path.tables.bank
        solves = bank._trials.solves
        bank._trials.clear()
        bank._count(solves - bank._trials.solves)
        bank._annotate(**dict.fromkeys(_NOTES, ()))

    def _means(self, x: NDArray) -> NDArray:
        return self._moments(*self.objective.parameters.split(x))[0]

    def __call__(self, x: NDArray) -> tuple[float, NDArray]:
        tables, (units, draws, d) = self.path.tables, self.noise.shape
        if self.objective(x)[0] == -np.inf:
            return -np.inf, np.zeros(x.size)
        self.left -= units * draws * (d + 1)
        if self.left < 0:
            raise _Spent
        if not any(np.array_equal(x, other) for other in self.visited):
            self.visited.append(x.copy())
            state = self.noise, self.steps, self.visited, self._means(self.visited[0])
            tables.bank._annotate(**dict(zip(_NOTES, state, strict=True)))
        means, chols = self._moments(*self.objective.parameters.split(x))
        z, steps = means[:, None] + self.noise @ chols.mT, self.steps
        moved = z[:, None] + np.vstack([np.zeros(d), np.diag(steps)])[:, None]
        points = from_normal(moved.reshape(1, units, -1, d), *self.path.bounds)
        solved = tables.bank._solve(points, [{}], checkpoint=True)
        log_f, beside = np.split(solved.reshape(units, d + 1, draws), [1], axis=1)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((beside - log_f) / steps[:, None], posinf=0, neginf=0)
        at = Position(x, *self.without(x, log_f[:, 0], slopes, np.zeros(draws, bool)))
        if self.best is None or at.value > self.best[0].value:
            self.best = at, log_f[:, 0], slopes
        return at.value, at.gradient

    def without(
        self, x: NDArray, log_f: NDArray, slopes: NDArray, dropped: NDArray
    ) -> tuple[float, NDArray]:
        """Return the objective and its gradient from solved draws, leaving some out."""
        values = self.objective.parameters.split(x)
        log_f = np.where(dropped, -np.inf, log_f) - np.log(np.sum(~dropped))
        slopes = slopes * normalise(log_f)[:, None]
        old, *change = self._swap(*values, slopes.sum(axis=2), np.tril(slopes @ self.noise))
        value, gradient = self.objective(x)
        return value - old + logsumexp(log_f, axis=1).sum(), gradient + flatten(change)


def standard_pass(state: RunningFit, draws: int, solves: int, rng: np.random.Generator) -> Fit:
    """Maximise the standard simulator from the reweighted estimate, whose Hessian it keeps."""
    objective, optimum, parameters = state.objective, state.optimum, state.objective.parameters
    simulator = _Simulator(state, draws, solves, rng)
    with suppress(_Spent):
        for x in simulator.resume(optimum.x.size) or [optimum.x]:
            simulator(x)
        if simulator.best is not None and (at := simulator.best[0]).value > -np.inf:
            climb(simulator, at, parameters.transformed, optimum.information, tolerance=_CLOSE / 10)
    simulator.finish()
    if simulator.best is None or simulator.best[0].value == -np.inf:
        raise ValueError(f"standard_draws={draws} gives some unit a likelihood of zero: raise it")
    at, log_f, slopes = simulator.best

    # A jackknife over groups of each unit's draws gives the variance and the bias, with no solves.
    groups = min(draws, _GROUPS)
    masks = np.arange(draws) % groups == np.arange(groups)[:, None]
    replicas = np.array([np.hstack(simulator.without(at.x, log_f, slopes, mask)) for mask in masks])
    mean = replicas.mean(axis=0)
    bias = (groups - 1) * (mean - np.r_[at.value, at.gradient])
    root = np.vstack([np.sqrt(1 - 1 / groups) * (replicas - mean), bias])
    top = replace(optimum, x=at.x, value=objective(at.x)[0])
    fit = report(objective, top, noise=optimum.cov @ root[:, 1:].T)
    converged = optimum.converged and at.gradient @ optimum.cov @ at.gradient < _CLOSE
    fit = replace(
        fit,
        loglik=fit.loglik + at.value - objective(at.x)[0],
        loglik_se=float(np.linalg.norm(root[:, 0])),
        converged=bool(converged),
    )
    problems = []
    if not converged:
        problems.append(Problem("not converged", "the standard pass ended early; raise solves"))
    if (share := worst_share(fit)) > TOLERATED:
        advice = (
            f"the standard simulator's error is {share:.2f} of a standard error; raise "
            "standard_draws, or keep the reweighted fit"
        )
        problems.append(Problem(TOO_FEW_DRAWS, advice))
    state.x = at.x
    state.record(share, Estimate(fit.loglik, fit.loglik_se))
    return replace(fit, problems=tuple(problems))
