"""Terms that are only expansions, solved for real at any parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_count, as_rng
from pymc_is.core.progress import progress
from pymc_is.core.term import Term
from pymc_is.core.variable import find_terms
from pymc_is.inference.ascent import Function, climb, position, reach, whitening
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum

#: The error in a log weight that costs 4% of the effective draws, and 0.02 in the log evidence.
WEIGHT_ERROR = 0.2
#: The points at which the error of a term's solves is measured.
PROBES = 8
# The points that are solved and saved together.
_CHUNK = 64
# The error in a log-likelihood that moves the end of a 95% interval by a fortieth of a standard
# error, and a gain too small to move it.
END_ERROR, _NEGLIGIBLE = 0.05, 0.004
# A difference is this many standard errors long, so that it sees the slope of solves that jump.
_SECANT = 0.25


def as_cap(solves: int | None) -> float:
    """Check the argument ``solves``."""
    return np.inf if solves is None else as_count(solves, "solves")


def expanded_term(model: pm.Model) -> Term | None:
    """Return the first of a model's terms that is `Term.expanded`, if any is."""
    return next((bound.term for bound in find_terms(model) if bound.term.expanded), None)


def replayable_rng(model: pm.Model, random_seed: Seed) -> np.random.Generator:
    """Return a call's generator. One that solves has a fixed default, so that it can be resumed."""
    return as_rng(0 if random_seed is None and expanded_term(model) else random_seed)


def probes_round(objective: Objective, optimum: Optimum) -> list[dict[str, Any]]:
    """Return natural-scale parameters in the outskirts of the normal law round an optimum."""
    parameters, size = objective.parameters, optimum.x.size
    offsets = np.random.default_rng(0).normal(size=(PROBES // 2, size))
    offsets *= (np.sqrt(size) + 1) / np.linalg.norm(offsets, axis=1, keepdims=True)
    steps = offsets @ axes_of(optimum, parameters.transformed).T
    return [parameters.natural(optimum.x + step) for step in (*steps, *-steps)]


def axes_of(optimum: Optimum, transformed: NDArray[np.bool_]) -> NDArray:
    """Return conjugate directions a standard error long, or shorter where that is endless."""
    axes = whitening(optimum.information, transformed)
    far = np.maximum(reach(optimum.x, transformed), np.sqrt(np.diag(optimum.cov)) * ~transformed)
    return axes / np.maximum((abs(axes) / far[:, None]).max(axis=0), 1.0)


class Solved:
    """The log-likelihood of a model's `Term.expanded` terms, from solves.

    Parameters
    ----------
    probes
        Natural-scale parameters at which the root mean square error must be within ``tolerance``.
    solves
        A cap on the solves of each term's bank.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        probes: Sequence[Mapping[str, Any]],
        tolerance: float,
        solves: float,
    ) -> None:
        self._likelihood, self._cap = likelihood, solves
        points = [point for point in map(likelihood.at, probes) if point.is_possible]
        self.solvers = {
            index: bound.term.solver([x.arguments[index] for x in points], tolerance, solves)
            for index, bound in enumerate(likelihood.terms)
            if bound.term.expanded
        }

    @property
    def cost(self) -> int:
        """The solves that one point takes, on average so far."""
        return max(solver.cost for solver in self.solvers.values())

    def affordable(self) -> float:
        """Return the points that the cap could pay for at the start."""
        return min(solver.allowance() / solver.cost for solver in self.solvers.values())

    def as_far_as_affordable(
        self, params: Sequence[Mapping[str, Any]], seeds: NDArray, *, label: str = ""
    ) -> NDArray:
        """Return the values at some parameters, or at as many of the first as the cap allows.

        Points with the same seed have the same random numbers. A ``label`` shows a progress bar.
        """
        values: list[float] = []
        with progress(label, len(params), show=bool(label)) as advance:
            for first in range(0, len(params), _CHUNK):
                chunk = slice(first, first + _CHUNK)
                points = [self._likelihood.at(x).arguments for x in params[chunk]]
                parts = [
                    solver([x[index] for x in points], seeds[chunk])
                    for index, solver in self.solvers.items()
                ]
                values += map(sum, zip(*parts, strict=False))
                advance(len(points))
                if len(values) < first + len(points):
                    break
        return np.array(values)

    def __call__(
        self, params: Sequence[Mapping[str, Any]], seeds: NDArray, *, label: str = ""
    ) -> NDArray:
        """Return the values at all of some parameters, or refuse to pass the cap."""
        values = self.as_far_as_affordable(params, seeds, label=label)
        if len(values) < len(params):
            raise self.shortfall(len(params) - len(values))
        return values

    def shortfall(self, points: int) -> ValueError:
        """Return the error for a cap that leaves some points unsolved."""
        return ValueError(
            f"solves={self._cap:,.0f} is spent, and each value of the common parameters takes "
            f"about {self.cost:,}: give solves of at least {self._cap + points * self.cost:,.0f}. "
            "The same call then goes on from what is solved"
        )


class SolvedObjective:
    """An objective whose expansions are put right by solves, all on the same random numbers."""

    def __init__(self, objective: Objective, optimum: Optimum, solves: float) -> None:
        self._objective, self._transformed = objective, objective.parameters.transformed
        probes = probes_round(objective, optimum)
        self._solved = Solved(objective.likelihood, probes, END_ERROR, solves)
        self._secants = _SECANT * axes_of(optimum, self._transformed).T
        self.is_unbiased = all(solver.unbiased for solver in self._solved.solvers.values())

    def errors(self, vectors: NDArray) -> NDArray:
        """Return what solves add to the objective at some points, where that is finite."""
        params = [self._objective.parameters.natural(x) for x in vectors]
        total, indices = self._objective.term_total, self._solved.solvers
        expansions = [sum(total(index, x) for index in indices) for x in vectors]
        return self._solved(params, np.zeros(len(params), int)) - expansions

    def climb(
        self, function: Function, starts: Sequence[NDArray], information: NDArray
    ) -> tuple[NDArray, float]:
        """Maximise the objective plus anything else, put right by solves. Return x and its error.

        ``function`` is that sum. Its own top can be far off, so solves choose among the starts.
        """

        def solved(x: NDArray) -> tuple[float, NDArray]:
            value, gradient = function(x)
            if value == -np.inf or (error := self.errors(x[None])[0]) == -np.inf:
                return -np.inf, np.zeros(x.size)
            changes = np.nan_to_num(self.errors(x + self._secants) - error, posinf=0, neginf=0)
            return value + error, gradient + np.linalg.solve(self._secants, changes)

        def height(x: NDArray) -> float:
            return float(function(x)[0] + self.errors(x[None])[0])

        # Only a start that the expansion puts above the first one's real height is worth solving.
        first = height(starts[0])
        kept = [starts[0], *(x for x in starts[1:] if function(x)[0] > first)]
        at = position(solved, max(kept, key=height))
        limits = {"tolerance": 2 * _NEGLIGIBLE, "least": _NEGLIGIBLE}
        x = climb(solved, at, self._transformed, information, steps=30, **limits).x
        return x, float(self.errors(x[None])[0])
