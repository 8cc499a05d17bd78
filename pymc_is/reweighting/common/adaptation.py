"""Keeping a search's rough samples fit for use, at one value of the common parameters."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from pymc_is.inference.ascent import reach, whitening
from pymc_is.reweighting.common.solves import Solves
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit, steered

_REDRAWS = 8
# The simulation error, in standard errors, that a rough sample may have.
_ROUGH = 0.5
# The Kullback-Leibler divergence of a normal population that has moved by 2 of its sds.
_LONGEST, _HALVINGS = 2.0, 40


class Samples:
    """The samples of all the terms that have common parameters.

    Attributes
    ----------
    parts
        For each such term: its number, its solves, and the places of its common parameters.
    free
        Marks the other parameters, which move with no solves.
    caution
        The weight, from 0 to 1, with which the priors are added to the objective.
    """

    def __init__(self, state: RunningFit, plan: Plan) -> None:
        self.state, parameters = state, state.objective.parameters
        options = {"targeted": plan.targeted, "inflate": plan.inflate, "rng": plan.rng}
        self.parts = [
            (
                index,
                Solves(bound.term, plan.solves, plan.progressbar, **options),
                bound.term.coordinates.places(parameters),
            )
            for index, bound in enumerate(state.objective.terms)
            if isinstance(bound.term, Common)
        ]
        self.free = np.ones(parameters.start.size, bool)
        self.free[np.concatenate([places for *_, places in self.parts])] = False
        self.solvers = [solves for _, solves, _ in self.parts]
        self.caution = 1.0

    def __iter__(self) -> Iterator[tuple[Solves, list[NDArray], NDArray]]:
        """Yield each term's solves, its inputs at the estimate, and its places."""
        for index, solves, places in self.parts:
            yield solves, self.state.arguments(index)[1:], places

    def centred(self) -> AbstractContextManager[None]:
        """Leave the expansions out, for as long as only the free parameters move."""
        states = (solves.term.centred_state() for _, solves, _ in self.parts)
        return self.state.given({key: x for state in states for key, x in state.items()})

    def height(self) -> float:
        """Return what the steps climb, at the estimate."""
        return steered(self.state.objective, self.state.x, self.caution)[0]

    def can_afford(self, expansions: float) -> bool:
        """Tell whether the budget would pay for so many of the smallest final expansions."""
        return all(solves.left >= expansions * solves.least for solves in self.solvers)

    def moves_jointly(self, is_far: bool) -> bool:
        """Tell whether the free parameters move only in the steps that the common ones take."""
        return is_far and any(solves.term.steps_jointly for solves in self.solvers)

    def population_metric(self) -> NDArray:
        """Return the populations' Fisher information: a length of 1 moves a mean by one sd."""
        rows = self._log_shares()
        slopes = self._slopes(lambda: np.concatenate(self._log_shares())) * self.free[:, None]
        return (slopes * np.exp(np.concatenate(rows))) @ slopes.T / len(rows)

    def gauss_newton(self) -> NDArray:
        """Return the information in the residuals' slopes, which holds however large they are."""
        terms = [(k, x.term) for k, x, _ in self.parts if x.term.steps_jointly]
        slopes = self._slopes(
            lambda: np.concatenate([term.residuals(*self.state.arguments(k)) for k, term in terms])
        )
        return slopes @ slopes.T

    def _slopes(self, function: Callable[[], NDArray]) -> NDArray:
        """Differentiate a function of the estimate, with a row for each parameter."""
        state, origin, before, rows = self.state, self.state.x, function(), []
        for step in np.diag(1e-6 * reach(origin, state.objective.parameters.transformed)):
            state.x = origin + step
            rows.append((function() - before) / step.sum())
        state.x = origin
        return np.array(rows)

    def climb(self) -> NDArray:
        """Move the free parameters towards their best, and return their information.

        While the common parameters are wrong, that best may lie at infinity. So a population that
        only the draws speak for takes a limited step, as the common parameters do.
        """
        state, origin, before = self.state, self.state.x.copy(), self._log_shares()
        with self.centred():
            information = state.climb(self.free, self.caution)
        for _ in range(_HALVINGS):
            pairs = zip(self._log_shares(), before, strict=True)
            if all(np.exp(new) @ (new - old) <= _LONGEST for new, old in pairs):
                break
            state.x = (origin + state.x) / 2
        return information

    def renew(self, error: float, is_far: bool) -> None:
        """Draw for a rough expansion, and fewer than before if the last ``error`` allows."""
        for solves, inputs, _ in self:
            if is_far or error < _ROUGH / 2:
                solves.shrink(self.effective(solves, inputs, is_far))
            solves.redraw(inputs)
        self._adapt(is_far)
        for solves, inputs, _ in self:
            solves.plan_rough(self.effective(solves, inputs, is_far))

    def follow(self, is_far: bool) -> float:
        """Fit the free parameters at a trial point, and return the `height`: -inf if none can."""
        with self.centred():
            if self.height() == -np.inf:
                return -np.inf
            if not self.moves_jointly(is_far):
                self.climb()
            starved = [
                (solves, inputs)
                for solves, inputs, _ in self
                if self._is_starved(solves, inputs, is_far, 0.25) and solves.left > 4 * solves.least
            ]
            for solves, inputs in starved:
                solves.redraw(inputs)
            if starved and not self.moves_jointly(is_far):
                self.climb()
            return self.height()

    def are_sound(self, error: float) -> bool:
        """Tell whether samples with some simulation error could show that the top is close."""
        is_starved = any(self._is_starved(x, inputs, is_far=False) for x, inputs, _ in self)
        return error <= _ROUGH and not is_starved

    def effective(self, solves: Solves, inputs: list[NDArray], is_far: bool) -> float:
        """Return the median unit's effective draws, or fewer if the worst served have far fewer.

        Far from the top, a few units' errors do not turn a step, so only the median counts.
        """
        quantiles = np.quantile(solves.term.effective_draws(inputs), [0, 0.02, 0.5])
        return float(quantiles[2] if is_far else (quantiles * [5, 2.5, 1]).min())

    def _adapt(self, is_far: bool) -> None:
        """Fit the free parameters, and draw again until the samples can guide a step."""
        state, free = self.state, self.free
        transformed = state.objective.parameters.transformed[free]
        for remaining in reversed(range(_REDRAWS)):
            # A sample that starves only once the population has moved needs aim, not size.
            too_small = [
                self._is_starved(solves, inputs, is_far, 1.0) for solves, inputs, _ in self
            ]
            root = np.zeros((free.size, free.sum()))
            with self.centred():
                if not self.moves_jointly(is_far):
                    root[free] = whitening(self.climb(), transformed)
                # Shared draws move all units at once, so each can have enough and the total few.
                noisy = not is_far and state.error_share(root) > _ROUGH
            redrawn = False
            for (solves, inputs, _), is_small in zip(self, too_small, strict=True):
                starved = self._is_starved(solves, inputs, is_far)
                grown = (is_small if starved else noisy) and solves.grow()
                if remaining and (grown or (starved and solves.left > 6 * solves.least)):
                    solves.redraw(inputs)
                    redrawn = True
            if not redrawn:
                return

    def _log_shares(self) -> list[NDArray]:
        """Return the log of each draw's share of the population, for some of the units."""
        rows = []
        for solves, inputs, _ in self:
            if not solves.term.extrapolates:
                population, units = solves.term.population_at(inputs), len(solves.term.weights)
                some = range(0, units, units if population.alike else units // 8 + 1)
                rows += [population.log_weights(slice(i, i + 1))[0] for i in some]
        return [log_softmax(np.fmax(row, -1e300)) for row in rows]

    def _is_starved(
        self, solves: Solves, inputs: list[NDArray], is_far: bool, share: float = 0.7
    ) -> bool:
        return self.effective(solves, inputs, is_far) < share * solves.wanted
