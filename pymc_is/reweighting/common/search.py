"""Maximising over all of a model's parameters, with solves as the common ones move."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Problem, in_state
from pymc_is.inference.ascent import measure_information, position, reach, whitening
from pymc_is.inference.fit import Fit
from pymc_is.reweighting.bank.worker import SolveError
from pymc_is.reweighting.common.adaptation import Samples
from pymc_is.reweighting.common.trust_region import TrustRegion
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit, confirmed_within

# The steps of a search, and the final expansions that may fail to confirm its estimate.
_MOST_STEPS, _MOST_DOUBTS = 40, 6
_TRIALS = 10
_FIRST_LENGTH = 0.5
# The change in the log of a standard error, from one expansion to the next, that is accepted.
_STEADY = 0.2
# The top is far off while a step gains this much log-likelihood, and leaves as much to gain.
_FAR = 10.0


class _Snapshot(NamedTuple):
    """A point, with each term's sample and frame there."""

    x: NDArray
    solved: list[Any]


class Search:
    """Rough expansions and checked steps, then a last expansion on a large fresh sample."""

    def __init__(self, state: RunningFit, plan: Plan, initvals: Mapping[Any, Any] | None) -> None:
        self.state, self.objective, self.plan = state, state.objective, plan
        self.samples, parameters = Samples(state, plan), self.objective.parameters
        self.parts, self.free = self.samples.parts, self.samples.free
        # On a noisy sample a long search finds nothing that another step would not.
        state.max_steps = min(state.max_steps, 100 + 6 * parameters.start.size)
        self.solvers = [solves for _, solves, _ in self.parts]
        self._last_se, self._steady = np.ones(parameters.start.size), True
        #: The objective when a corner was last tried, and the maximum of the last full expansion.
        self._last_corner = -np.inf
        self._found: NDArray | None = None
        self._walked = np.zeros(parameters.start.size, bool)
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
            with self.samples.centred():
                state.climb(self.free)
            self.samples.renew(np.inf)
            for solves, inputs, _ in self.samples:
                solves.probe(inputs)
        for remaining in reversed(range(_MOST_STEPS)):
            with in_state({} if final else first):
                value = self.objective(state.x)[0]
                for solves, inputs, _ in self.samples:
                    solves.expand(inputs, final)
            if final:
                solved = state.x.copy()
                fit = state.finish()
                if (confirmed := self._is_confirmed()) and self._is_done(fit, self._is_steady()):
                    return self._conclude(fit)
                self._found, state.x, state.information = state.x, solved, None
                doubts += not confirmed
                spent = not remaining or any(x.left < 1.2 * x.least for x in self.solvers)
                if not confirmed and (spent or doubts == _MOST_DOUBTS):
                    last = replace(state.optimum, x=solved, value=self.objective(solved)[0])
                    return self._unconfirmed(state.report(last))
            with in_state({} if final else first):
                final = self._step(value, remaining < 2, fit if final and confirmed else None)
        return self._unconfirmed(fit)

    def _step(self, value: float, last: bool, confirmed: Fit | None) -> bool:
        """Take a step and draw for the next expansion. Tell whether that is the last."""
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
        self._last_se = np.sqrt(np.diag(cov))
        error = worst_share(confirmed) if confirmed else error
        frames = [x.next_frame(cov[np.ix_(p, p)], at.gradient[p]) for _, x, p in self.parts]
        errors = [x.term.node_error(cov[np.ix_(p, p)]) for _, x, p in self.parts]
        metric = np.diag(reach(state.x, transformed) ** -2.0)
        for (_, solves, places), frame in zip(self.parts, frames, strict=True):
            # A step of length 1 moves the units' log-likelihoods apart by about 2.
            scores = solves.scores() - solves.scores().mean(axis=1, keepdims=True)
            metric[np.ix_(places, places)] += scores @ scores.T / (4 * len(solves.term.weights))
            solves.term.place(frame)
        common = np.flatnonzero(~self.free)
        region = TrustRegion(
            at.gradient, state.information, transformed, common, metric[np.ix_(common, common)]
        )
        (gain, predicted), was_far = self._search(region, value), self.samples.is_far
        close = not gain or np.sqrt(2 * max(gain, predicted)) < 0.5 + 0.3 * np.sqrt(common.size)
        self.samples.is_far &= min(gain, region.most - gain) > _FAR
        close = close and (not was_far or self.samples.are_sound(error))
        close = not (self.samples.is_far or self._leave_corner(value + gain)) and close
        close = close and not self._leave_plateau(self._last_se, value + gain)
        short = any(x.left < x.cost(x.size, x.nodes, False) * 2 + x.least for x in self.solvers)
        if not (close or short or last):
            self.samples.renew(error)
            return False
        for (solves, inputs, _), own in zip(self.samples, errors, strict=True):
            aim = max(self.aim, 1e-3)
            own = own if own is None or self._steady else max(own, 1.2 * aim)
            effective = self.samples.effective(solves, inputs)
            solves.plan_final(error / aim, None if own is None else own / aim, effective)
            solves.redraw(inputs)
            solves.term.aimed = solves.term.outcomes(inputs)
        with self.samples.centred():
            state.climb(self.free)
        return True

    def _search(self, region: TrustRegion, value: float) -> tuple[float, float]:
        """Move to where the solved objective is higher. Return the gain, and the most predicted."""
        state, transformed = self.state, self.objective.parameters.transformed
        start = best = self._snapshot()
        # A step is doubled until a scale has changed by a factor of 5, or a number by half itself.
        limits = np.where(
            self.free, np.inf, np.where(transformed, 1.6, reach(state.x, transformed) / 2)
        )
        length, shrunk, gain, most = min(region.newton, _FIRST_LENGTH), False, 0.0, 0.0
        for _ in range(_TRIALS if length > 0 else 0):
            step, predicted = region.step(length)
            step = np.where(transformed & self.free, np.clip(step, -1, 1), step)
            reached = self._try(start, start.x + step) - value
            onward = reached - gain > 0.5 * (predicted - most) and not shrunk
            within = (abs(step) < limits).all()
            # A number in large units needs a long step before it gains anything.
            slow = 1.8 * most < predicted < 1
            if reached > gain:
                best, gain = self._snapshot(), reached
            elif gain:
                break
            first, most = not most, max(most, predicted)
            if onward and length < region.newton and (within or slow):
                length = min(2 * length, region.newton)
            elif onward and within and reached > 1.2 * predicted > 1:
                length *= 2
            elif gain < 0.25 * predicted and predicted > 0.5 and (shrunk or first):
                length, shrunk = length / 3, True
            else:
                break
        self._restore(best)
        return gain, most

    def _leave_plateau(self, se: NDArray, value: float) -> bool:
        """Try values nearer the start for any number that has drifted to where it has no effect.

        A rate whose log has run off to -50 is one such. Tell whether the objective rose.
        """
        parameters, here = self.objective.parameters, self._snapshot()
        away = here.x - parameters.start
        adrift = ~self.free & ~parameters.transformed & (abs(away) > 2) & (abs(away) < 3 * se)
        best, highest = here, value + 0.5
        for j in np.flatnonzero(adrift & ~self._walked):
            self._walked[j] = True
            for halvings in range(1, min(int(np.log2(abs(away[j]))) + 2, _TRIALS)):
                x = here.x.copy()
                x[j] = parameters.start[j] + away[j] / 2**halvings
                if (reached := self._try(here, x, sheared=False)) > highest:
                    best, highest = self._snapshot(), reached
        if self.state.x is not best.x:
            self._restore(best)
        return best is not here

    def _leave_corner(self, value: float) -> bool:
        """Fit again from elsewhere any scale or correlation that lies near its bound.

        While the common parameters are wrong, a standard deviation may go to zero, or a correlation
        to 1. Little gradient then leads back. It is tried from its start, or from where a full
        expansion has just put it. Tell whether the objective rose.
        """
        parameters, here = self.objective.parameters, self._snapshot()
        loose = self.free & parameters.transformed & (self._last_se > 0.5)
        goal, self._found = self._found, None
        if goal is None or not (loose & (abs(here.x - goal) > 2)).any():
            goal = parameters.start if value > self._last_corner + _FAR else here.x
        lost = loose & (abs(here.x - goal) > 2)
        if not lost.any() or any(solves.left < 6 * solves.least for solves in self.solvers):
            return False
        self._last_corner, sizes = value, [solves.size for solves in self.solvers]
        with suppress(SolveError):
            if self.samples.restart(np.where(lost, goal, here.x)) > value + 1:
                return True
        self._restore(here)
        for solves, size in zip(self.solvers, sizes, strict=True):
            solves.size = size
        return False

    def _try(self, start: _Snapshot, x: NDArray, *, sheared: bool = True) -> float:
        """Solve at x, fit the other parameters, and return the objective: -inf on any failure."""
        if any(solves.left < solves.least + 3 * solves.drawn.size for solves in self.solvers):
            return -np.inf
        self.state.x = x
        with suppress(SolveError):
            for (_, solves, places), (sample, frame) in zip(self.parts, start.solved, strict=True):
                solves.move(sample, frame, x[places], sheared)
            return self.samples.follow()
        return -np.inf

    def _restore(self, snapshot: _Snapshot) -> None:
        self.state.x = snapshot.x
        for solves, (sample, frame) in zip(self.solvers, snapshot.solved, strict=True):
            solves.term.load(sample)
            solves.term.place(frame)

    def _snapshot(self) -> _Snapshot:
        return _Snapshot(self.state.x, [(x.term.sample, x.term.frame) for x in self.solvers])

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
        for solves, inputs, _ in self.samples:
            term = solves.term
            moved = np.var(term.outcomes(inputs) - term.aimed) * term.aimed.size
            limit = slack**2 * confirmed_within(self.free.size)
            if not (term.is_near(inputs[-1], slack) and moved <= limit):
                return False
        return True

    def _is_steady(self) -> bool:
        """Tell whether the common parameters' standard errors are those of the last expansion.

        Their simulation error is not measured in any other way.
        """
        optimum = self.state.optimum
        root = whitening(optimum.information, self.objective.parameters.transformed)
        settled = ~self.free & ~(abs(np.hstack([optimum.boundary, optimum.unidentified])) > 0).any(
            1
        )
        changes = np.log(np.linalg.norm(root, axis=1) / self._last_se)[settled]
        self._steady = bool((abs(changes) < _STEADY).all())
        return self._steady

    def _is_done(self, fit: Fit, steady: bool = True) -> bool:
        """Tell whether a fit is precise enough, or the budget can make it no better."""
        sound = not any(
            x.term.diagnose(*self.state.arguments(k)).problems for k, x, _ in self.parts
        )
        if sound and steady and worst_share(fit) <= self._enough:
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
        for solves, _, places in self.samples:
            frame = solves.term.frame
            metric = solves.next_frame(root[places] @ root[places].T, frame.warps).metric
            solves.term.measure_by(metric)
        return fit

    def _unconfirmed(self, fit: Fit) -> Fit:
        bank = self.solvers[0].bank
        if self.plan.solves < np.inf and any(x.left < 3 * x.least for x in self.solvers):
            name, mend = "budget spent", f"call refine again with solves={2 * bank.solves:,}"
        else:
            name, mend = "not converged", "try other initvals, or fit_map if they may be unbounded"
        problem = Problem(name, f"the common parameters were still moving; {mend}")
        return replace(fit, converged=False, problems=(problem, *fit.problems))
