"""Maximising over all of a model's parameters, with solves as the common ones move."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Problem, in_state
from pymc_is.inference.ascent import measure_information, position, whitening
from pymc_is.inference.fit import Fit
from pymc_is.reweighting.bank.worker import SolveError
from pymc_is.reweighting.common.solves import Solves
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.rounds import Rounds, confirmed_within

# The steps of a search, and the final expansions that may fail to confirm its estimate.
_MOST_STEPS, _MOST_DOUBTS = 40, 6
_TRIALS, _REDRAWS = 7, 8
# The simulation error, in standard errors, that a rough sample may have.
_ROUGH = 0.5


@dataclass(frozen=True)
class Plan:
    """The options of `refine` that apply. ``aim`` is None for each term's own."""

    solves: float = np.inf
    aim: float | None = None
    targeted: bool = True
    inflate: float = 1.2
    progressbar: bool = False
    #: A fixed stream by default, so that a fit is a function of its model alone.
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))


class Search:
    """Rough expansions and checked steps, then a last expansion on a large fresh sample."""

    def __init__(self, state: Rounds, plan: Plan, initvals: Mapping[Any, Any] | None) -> None:
        self.state, self.objective, self.plan = state, state.objective, plan
        options = {"targeted": plan.targeted, "inflate": plan.inflate, "rng": plan.rng}
        parameters = self.objective.parameters
        self.parts = [
            (
                index,
                Solves(bound.term, plan.solves, plan.progressbar, **options),
                bound.term.coordinates.places(parameters),
            )
            for index, bound in enumerate(self.objective.terms)
            if isinstance(bound.term, Common)
        ]
        # On a noisy sample a long search finds nothing that another step would not.
        state.max_steps = min(state.max_steps, 100 + 6 * parameters.start.size)
        self.solvers = [solves for _, solves, _ in self.parts]
        self.free = np.ones(parameters.start.size, bool)
        self.free[np.concatenate([places for *_, places in self.parts])] = False
        given = [getattr(key, "name", key) for key in initvals or {}]
        marks = zip(parameters.names, parameters.split(~self.free), strict=True)
        self._started = any(mark.any() and name in given for name, mark in marks)
        self.aim = self.solvers[0].term.aim if plan.aim is None else plan.aim
        self._enough = 2 * self.aim if plan.aim is None else plan.aim

    def run(self, *, slack: float = 1.0) -> Fit:
        """Return the fit. With ``slack``, an earlier expansion may be so many times further off."""
        state = self.state
        if self._resume():
            fit = state.finish()
            if self._is_confirmed(slack) and (slack > 1 or self._is_done(fit)):
                return fit
            for _, solves, places in self.parts:
                state.x[places] = solves.term.frame.centre
            if any(solves.left < 2 * solves.least for solves in self.solvers):
                return self._unconfirmed(fit)
        else:
            for _, solves, places in self.parts:
                solves.begin(state.x[places])
        fit = self._climb()
        for solves in self.solvers:
            solves.term.keep()
        return fit

    def _climb(self) -> Fit:
        state, final, doubts = self.state, False, 0
        first = {
            key: x
            for index, solves, _ in self.parts
            for key, x in solves.term.approach_state(*state.arguments(index)).items()
        }
        with in_state(first):
            self._adapt(fresh=True)
            for solves, inputs, _ in self._each():
                solves.plan_rough(self._effective(solves, inputs))
                solves.probe(inputs)
        for remaining in reversed(range(_MOST_STEPS)):
            with in_state({} if final else first):
                value = self.objective(state.x)[0]
                for solves, inputs, _ in self._each():
                    solves.expand(inputs, final)
            if final:
                solved = state.x.copy()
                fit = state.finish()
                if (confirmed := self._is_confirmed()) and self._is_done(fit):
                    return self._conclude(fit)
                state.x, state.information = solved, None
                doubts += not confirmed
                spent = not remaining or any(x.left < 1.2 * x.least for x in self.solvers)
                if not confirmed and (spent or doubts == _MOST_DOUBTS):
                    last = replace(state.optimum, x=solved, value=self.objective(solved)[0])
                    return self._unconfirmed(state.report(last))
            with in_state({} if final else first):
                final = self._step(value, remaining < 2, fit if final and confirmed else None)
        return self._unconfirmed(fit)

    def _step(self, value: float, last: bool, confirmed: Fit | None) -> bool:
        """Take a Newton step and draw for the next expansion. Tell whether that is the last."""
        state, objective = self.state, self.objective
        at, transformed = position(objective, state.x), objective.parameters.transformed
        with np.errstate(all="ignore"):
            guess = (
                measure_information(objective, at, transformed)
                if state.information is None
                else state.information
            )
            state.information = measure_information(objective, at, transformed, guess)
        root = whitening(state.information, transformed)
        cov, error = root @ root.T, state.error_share(root)
        state.record(error)
        error = worst_share(confirmed) if confirmed else error
        step = cov @ at.gradient
        frames = [x.next_frame(cov[np.ix_(p, p)], at.gradient[p]) for _, x, p in self.parts]
        errors = [x.term.node_error(cov[np.ix_(p, p)]) for _, x, p in self.parts]
        moves = [step[places] for *_, places in self.parts]
        distance = np.sqrt(
            sum(y @ frame.metric @ y for y, frame in zip(moves, frames, strict=True))
        )
        length = max(
            x.length(y, frame) for x, y, frame in zip(self.solvers, moves, frames, strict=True)
        )
        for solves, frame in zip(self.solvers, frames, strict=True):
            solves.term.place(frame)

        predicted = float(at.gradient @ step / 2)
        taken, gain = self._line_search(step, predicted, value, length)
        close = distance < 0.5 + 0.3 * np.sqrt(sum(y.size for y in moves))
        # A cubic term that explains the miss leaves this far to go.
        foreseen = taken == 1 and distance < 5 and 3 * abs(gain - predicted) < 0.4 * distance
        short = any(x.left < x.cost(x.size, x.nodes, False) * 2 + x.least for x in self.solvers)
        if not (close or foreseen or short or last or not taken):
            self._adapt()
            for solves, inputs, _ in self._each():
                solves.plan_rough(self._effective(solves, inputs))
            return False
        for (solves, inputs, _), own in zip(self._each(), errors, strict=True):
            aim = max(self.aim, 1e-3)
            solves.plan_final(
                error / aim, None if own is None else own / aim, self._effective(solves, inputs)
            )
            solves.redraw(inputs)
            solves.term.aimed = solves.term.outcomes(inputs)
        state.climb(self.free)
        return True

    def _line_search(
        self, step: NDArray, predicted: float, value: float, length: float
    ) -> tuple[float, float]:
        """Move along a step to where the solved objective is higher. Return how far, and gain."""
        state, transformed = self.state, self.objective.parameters.transformed
        start, best, taken, gain = state.x, self._snapshot(), 0.0, 0.0
        samples = [(x.drawn, x.term.frame, x.notes) for x in self.solvers]
        # At first no unit's log-likelihood changes by much over 2, and no scale by a factor over e.
        units = max(len(x.term.weights) for x in self.solvers)
        scales = abs(step[transformed & ~self.free]).max(initial=1e-9)
        size = min(1.0, 2 * np.sqrt(units) / max(length, 1e-9), 1 / scales)
        for _ in range(_TRIALS if length > 0 else 0):
            if any(x.left < x.least + 3 * x.drawn.size for x in self.solvers):
                break
            change = np.where(transformed & self.free, np.clip(size * step, -1, 1), size * step)
            state.x, reached = start + change, -np.inf
            with suppress(SolveError, _Impossible):
                for (_, solves, places), sample in zip(self.parts, samples, strict=True):
                    solves.move(sample, state.x[places])
                if self.objective(state.x)[0] == -np.inf:
                    raise _Impossible
                self._adapt(trial=True)
                reached = self.objective(state.x)[0] - value
            if reached > gain:
                best, taken, gain = self._snapshot(), size, reached
                expected = predicted * min(size, 1) * (2 - min(size, 1))
                longer = min(3 * size, 1.0) if size < 1 else 2 * size
                if (
                    gain < (0.7 if size < 1 else 1.2) * expected
                    or expected < 1
                    or longer * scales > 3
                ):
                    return taken, gain
                size = longer
            elif taken or predicted * size < 0.5:
                break
            else:
                size *= 0.3
        state.x, kept = best
        for solves, (sample, frame) in zip(self.solvers, kept, strict=True):
            solves.term.load(sample)
            solves.term.place(frame)
        return taken, gain

    def _snapshot(self) -> tuple[NDArray, list[Any]]:
        return self.state.x, [(x.term.sample, x.term.frame) for x in self.solvers]

    def _adapt(self, *, fresh: bool = False, trial: bool = False) -> None:
        """Fit the parameters that need no solves, and redraw until the samples can guide a step."""
        state, free = self.state, self.free
        for attempt in range(2 if trial else _REDRAWS):
            root = np.zeros((free.size, free.sum()))
            root[free] = whitening(state.climb(free), self.objective.parameters.transformed[free])
            # Shared draws move all units at once, so each can have enough and the total too few.
            noisy = not trial and state.error_share(root) > _ROUGH
            redrawn = False
            for solves, inputs, _ in self._each():
                starved = self._effective(solves, inputs) < (0.25 if trial else 0.7) * solves.wanted
                if (
                    (fresh and not attempt)
                    or (trial and starved and not attempt and solves.left > 4 * solves.least)
                    or (
                        not trial
                        and attempt < _REDRAWS - 1
                        and (starved or noisy)
                        and solves.grow(starved)
                    )
                ):
                    solves.redraw(inputs)
                else:
                    continue
                redrawn = True
            if not redrawn:
                return

    def _resume(self) -> bool:
        """Start from the last expansion, unless it does not suit or the start is elsewhere."""
        for _, solves, places in self.parts:
            term = solves.term
            if not term.resume():
                return False
            if self._started and not term.is_near(self.state.x[places], 3):
                return False
        for _, solves, places in self.parts:
            self.state.x[places] = solves.term.frame.centre
        for _ in range(2):
            self.state.climb(self.free)
        return True

    def _is_confirmed(self, slack: float = 1.0) -> bool:
        """Tell whether the estimate is near the point that the last sample was drawn for."""
        for solves, inputs, _ in self._each():
            term = solves.term
            moved = np.var(term.outcomes(inputs) - term.aimed) * term.aimed.size
            limit = slack**2 * confirmed_within(self.free.size)
            if not (term.is_near(inputs[-1], slack) and moved <= limit):
                return False
        return True

    def _is_done(self, fit: Fit) -> bool:
        """Tell whether a fit is precise enough, or the budget can make it no better."""
        sound = not any(
            x.term.diagnose(*self.state.arguments(k)).problems for k, x, _ in self.parts
        )
        if sound and worst_share(fit) <= self._enough:
            return True
        sizes = [(x, x.drawn.size, min(x.nodes, x.drawn.size)) for x in self.solvers]
        return any(
            x.bank._solver is None
            or x.most < 1.5 * size
            or 0.9 * x.left < x.cost(2.5 * size, nodes, True)
            for x, size, nodes in sizes
        )

    def _conclude(self, fit: Fit) -> Fit:
        """Measure distances by the final information, which changes no value near the centre."""
        root = whitening(self.state.optimum.information, self.objective.parameters.transformed)
        for solves, _, places in self._each():
            frame = solves.term.frame
            metric = solves.next_frame(root[places] @ root[places].T, frame.warps).metric
            solves.term.place(frame._replace(metric=metric))
        return fit

    def _unconfirmed(self, fit: Fit) -> Fit:
        bank = self.solvers[0].bank
        if self.plan.solves < np.inf and any(x.left < 3 * x.least for x in self.solvers):
            name, mend = "budget spent", f"call refine again with solves={2 * bank.solves:,}"
        else:
            name, mend = "not converged", "try other initvals, or fit_map if they may be unbounded"
        problem = Problem(name, f"the common parameters were still moving; {mend}")
        return replace(fit, converged=False, problems=(problem, *fit.problems))

    def _each(self) -> Iterator[tuple[Solves, list[NDArray], NDArray]]:
        for index, solves, places in self.parts:
            yield solves, self.state.arguments(index)[1:], places

    @staticmethod
    def _effective(solves: Solves, inputs: list[NDArray]) -> float:
        """Return the median unit's effective draws, or fewer if the worst served have far fewer."""
        low, median = np.quantile(solves.term.effective_draws(inputs), [0.02, 0.5])
        return float(min(median, 2.5 * low))


class _Impossible(Exception):
    """A trial point gives some unit a likelihood of zero."""
