"""Maximising over all of a model's parameters: one trust-region loop, in which solves decide.

While the common parameters are wrong, the best sd may be zero and the best log rate −50, and no
gradient leads back from either. So the steps climb the objective plus a share of the log prior,
which falls to nothing as the top comes near: the barrier of an interior-point method.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.state import State
from pymc_is.core.term import Problem
from pymc_is.inference.ascent import Position, measure_information, position, reach, whitening
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.reweighting.common.adaptation import Samples
from pymc_is.reweighting.common.moves import SHORTEST, take_step
from pymc_is.reweighting.common.term import among_nodes
from pymc_is.reweighting.common.trust_region import TrustRegion
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit, confirmed_within

# The steps of a search, and the final expansions that may fail to confirm its estimate.
_MOST_STEPS, _MOST_DOUBTS = 40, 6
# A gain in log-likelihood of four and a half standard errors, which no rough sample can fake.
_FAR = 10.0
# The share by which third derivatives may change a standard error, from the centre to the estimate.
_DRIFT = 0.03
# Two expansions whose standard errors agree to a fifth are each good to about a tenth.
_STEADY = 0.2
# Second differences magnify an estimate's simulation error up to so many times in its own error.
_ERROR_IN_SE = 10


class Iterate(NamedTuple):
    """Where the search stands between two steps. Each term holds a sample drawn there."""

    x: NDArray
    #: The standard errors that the last expansion gave.
    se: NDArray
    #: The length of the next step's first trial.
    radius: float = SHORTEST
    #: Whether the top is far off, so that small samples show the way well enough.
    is_far: bool = True
    #: Whether the sample is a large one, drawn to confirm the estimate.
    is_final: bool = False
    #: Whether the last expansion lacked only a better centre. One Newton step is enough for that.
    is_recentred: bool = False
    steps: int = 0
    doubts: int = 0
    #: The result, once there is one.
    fit: Fit | None = None


class _Verdict(NamedTuple):
    """What the maximum of a final expansion showed. A rough expansion shows nothing."""

    result: Fit | None = None
    #: A maximum that the sample was not drawn for.
    top: NDArray | None = None
    #: The simulation error, in standard errors, of a maximum that was confirmed.
    error: float | None = None
    is_steady: bool = True
    #: Whether the sample would do, if only it were expanded nearer the maximum.
    is_enough: bool = False


class _Model(NamedTuple):
    """The quadratic model of an expansion, and the errors of its top in standard errors."""

    region: TrustRegion
    se: NDArray
    error: float
    node_errors: list[float | None]


class Search:
    """Rough expansions and checked steps, then a last expansion on a large fresh sample."""

    def __init__(self, state: RunningFit, plan: Plan, initvals: Mapping[Any, Any] | None) -> None:
        self.state, self.plan = state, plan
        self.samples, parameters = Samples(state, plan), self.objective.parameters
        self.parts, self.free = self.samples.parts, self.samples.free
        self.solvers = self.samples.solvers
        # On a noisy sample a long search finds nothing that another step would not.
        state.max_steps = min(state.max_steps, 100 + 6 * parameters.start.size)
        given = [getattr(key, "name", key) for key in initvals or {}]
        marks = zip(parameters.names, parameters.split(~self.free), strict=True)
        self._started = any(mark.any() and name in given for name, mark in marks)
        self.aim = self.solvers[0].term.aim if plan.aim is None else plan.aim
        self._enough = 2 * self.aim if plan.aim is None else plan.aim

    @property
    def objective(self) -> Objective:
        return self.state.objective

    def run(self, *, slack: float = 1.0) -> Fit:
        """Return the fit. With ``slack``, an earlier expansion may be so many times further off."""
        state = self.state
        if self._resume():
            fit = state.finish()
            is_settled = slack > 1 or (self._is_precise(fit) and self._is_centred(fit))
            if is_settled and self._is_confirmed(slack):
                return fit
            for _, solves, places in self.parts:
                state.x[places] = solves.term.frame.centre
            if not self.samples.can_afford(2):
                return self._unconfirmed(fit)
        else:
            for _, solves, places in self.parts:
                solves.begin(state.x[places])
        approach = {
            key: x
            for index, solves, _ in self.parts
            for key, x in solves.term.approach_state(*state.arguments(index)).items()
        }
        now = self._first_iterate(approach)
        while now.fit is None:
            now = self._step(now, {} if now.is_final else approach)
        for solves in self.solvers:
            solves.term.keep()
        return now.fit

    def _first_iterate(self, approach: State) -> Iterate:
        with self.state.given(approach):
            if not self.samples.moves_jointly(is_far=True):
                self.samples.climb()
            self.samples.renew(np.inf, is_far=True)
            for solves, inputs, _ in self.samples:
                solves.probe(inputs)
        return Iterate(self.state.x, np.ones(self.free.size))

    def _step(self, now: Iterate, approach: State) -> Iterate:
        """Expand, move to where solves show a gain, and draw for the next expansion."""
        self.state.x = now.x
        with self.state.given(approach):
            for solves, inputs, _ in self.samples:
                solves.expand(inputs, now.is_final)
            verdict = self._judge(now) if now.is_final else _Verdict()
            if verdict.result is not None:
                return now._replace(fit=verdict.result)

            model = self._model(verdict, now.is_far)
            step = take_step(self.samples, model.region, now.radius, now.is_far)
            if verdict.top is not None:
                # Only a whole search of the expansion gets a scale out of a corner.
                is_scale = self.free & self.objective.parameters.transformed
                self.state.x = np.where(is_scale, verdict.top, self.state.x)
            is_far = now.is_far and min(step.gain, model.region.most - step.gain) > _FAR
            is_close = not is_far and self._is_close(now, step.length_in_se, model.error)
            is_close &= verdict.top is None
            is_final = is_close or self._must_end(now)
            if not is_final:
                self.samples.renew(model.error, is_far)
            elif not (verdict.is_enough and step.gain):
                self._draw_final(model, verdict.is_steady)
        doubts = now.doubts + (now.is_final and verdict.error is None)
        return Iterate(
            self.state.x,
            model.se,
            step.radius,
            is_far,
            is_final,
            verdict.is_enough,
            now.steps + 1,
            doubts,
        )

    def _model(self, verdict: _Verdict, is_far: bool) -> _Model:
        """Measure the expansion's quadratic model, and give each term its next frame."""
        state, objective = self.state, self.objective
        at, transformed = position(objective, state.x), objective.parameters.transformed
        with np.errstate(all="ignore"):
            if self.samples.moves_jointly(is_far):
                state.information = self.samples.gauss_newton()
            else:
                guess = state.information
                guess = measure_information(objective, at, transformed) if guess is None else guess
                state.information = measure_information(objective, at, transformed, guess)
        gradient, information = self._steer(at, state.information)
        root = whitening(information, transformed)
        cov, error = root @ root.T, state.error_share(root)
        state.record(error)
        metric, node_errors = np.diag(reach(state.x, transformed) ** -2.0), []
        limited = np.flatnonzero(~self.free)
        if self.samples.moves_jointly(is_far):
            metric, limited = metric + self.samples.population_metric(), np.arange(self.free.size)
        for _, solves, places in self.parts:
            block = np.ix_(places, places)
            node_errors.append(solves.term.node_error(cov[block]))
            # A step of length 1 moves the units' log-likelihoods apart by about 2.
            scores = solves.scores() - solves.scores().mean(axis=1, keepdims=True)
            metric[block] += scores @ scores.T / (4 * len(solves.term.weights))
            solves.term.place(solves.next_frame(cov[block], at.gradient[places]))
        region = TrustRegion(
            gradient, information, transformed, limited, metric[np.ix_(limited, limited)]
        )
        error = error if verdict.error is None else verdict.error
        return _Model(region, np.sqrt(np.diag(cov)), error, node_errors)

    def _steer(self, at: Position, information: NDArray) -> tuple[NDArray, NDArray]:
        """Weigh the priors for the next step, and return the gradient and information with them.

        Their weight falls with the gain that is left, of which they can never take back half.
        """
        prior, transformed = self.objective.log_prior, self.objective.parameters.transformed
        its = position(prior, at.x)
        curvature = measure_information(prior, its, transformed)
        root = whitening(information + curvature, transformed)
        gain, pull = (np.sum((x.gradient @ root) ** 2) / 2 for x in (at, its))
        caution = min(gain / (_FAR + 2 * pull), 1.0) if its.value > -np.inf else 0.0
        self.samples.caution = caution
        return at.gradient + caution * its.gradient, information + caution * curvature

    def _is_close(self, now: Iterate, length_in_se: float, error: float) -> bool:
        """Tell whether another such step would stay well among the nodes of a final expansion."""
        is_short = length_in_se**2 < among_nodes(int((~self.free).sum())) / 2
        return is_short and (not now.is_far or self.samples.are_sound(error))

    def _must_end(self, now: Iterate) -> bool:
        """Tell whether the steps or the solves that are left are needed to confirm an estimate."""
        return now.steps + 2 >= _MOST_STEPS or any(
            x.left < 2 * x.cost(x.size, x.nodes, False) + x.least for x in self.solvers
        )

    def _draw_final(self, model: _Model, is_steady: bool) -> None:
        """Draw a sample that should bring the simulation error down to the aim."""
        aim, self.samples.caution = max(self.aim, 1e-3), 0.0
        for (solves, inputs, _), own in zip(self.samples, model.node_errors, strict=True):
            # Standard errors that wander are a sign of more error at the nodes than was measured.
            excess = None if own is None else max(own / aim, 0.0 if is_steady else 1 + _STEADY)
            effective = self.samples.effective(solves, inputs, is_far=False)
            solves.plan_final(model.error / aim, excess, effective)
            solves.redraw(inputs)
            solves.term.aimed = solves.term.outcomes(inputs)
        self.samples.climb()

    def _judge(self, now: Iterate) -> _Verdict:
        """Maximise a final expansion. Unless that ends the search, come back to its centre."""
        state = self.state
        fit = state.finish()
        is_last = now.steps + 1 >= _MOST_STEPS
        is_confirmed = self._is_confirmed()
        is_steady = _ERROR_IN_SE * worst_share(fit) < _STEADY / 2 or self._is_steady(now.se)
        is_enough = is_confirmed and self._is_precise(fit, is_steady)
        if (is_confirmed and is_last) or (
            is_enough and (now.is_recentred or self._is_centred(fit))
        ):
            self._measure_by_information()
            return _Verdict(fit)
        top, state.x, state.information = state.x, now.x, None
        if is_confirmed:
            return _Verdict(None, None, worst_share(fit), is_steady, is_enough)
        if is_last or now.doubts + 1 == _MOST_DOUBTS or not self.samples.can_afford(1.2):
            last = replace(state.optimum, x=now.x, value=self.objective(now.x)[0])
            return _Verdict(self._unconfirmed(state.report(last)))
        return _Verdict(None, top)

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

    def _is_centred(self, fit: Fit) -> bool:
        """Tell whether the centre's Hessian serves the estimate, or the centre can be no nearer."""
        has_se = self._has_se()
        for solves, inputs, places in self.samples:
            term = solves.term
            y = np.where(has_se[places], inputs[-1], term.frame.centre)
            distance = np.sqrt(term.squared_distance(y) / among_nodes(term.k))
            is_off = term.skewness * distance / 2 > _DRIFT and distance > 2 * worst_share(fit)
            if is_off and solves.can_repeat:
                return False
        return True

    def _has_se(self) -> NDArray[np.bool_]:
        optimum = self.state.optimum
        return ~np.asarray(np.hstack([optimum.boundary, optimum.unidentified]).any(axis=1))

    def _is_steady(self, last_se: NDArray) -> bool:
        """Tell whether the common parameters' standard errors are those of the last expansion.

        Their simulation error is not measured in any other way.
        """
        optimum = self.state.optimum
        root = whitening(optimum.information, self.objective.parameters.transformed)
        changes = np.log(np.linalg.norm(root, axis=1) / last_se)[~self.free & self._has_se()]
        return bool((abs(changes) < _STEADY).all())

    def _is_precise(self, fit: Fit, is_steady: bool = True) -> bool:
        """Tell whether a fit is precise enough, or the budget can make it no better."""
        is_sound = not any(
            x.term.diagnose(*self.state.arguments(k)).problems for k, x, _ in self.parts
        )
        is_enough = is_sound and is_steady and worst_share(fit) <= self._enough
        return is_enough or not all(solves.can_improve for solves in self.solvers)

    def _measure_by_information(self) -> None:
        """Measure distances by the final information, which changes no value near the centre."""
        root = whitening(self.state.optimum.information, self.objective.parameters.transformed)
        for _, solves, places in self.parts:
            frame = solves.next_frame(root[places] @ root[places].T, solves.term.frame.warps)
            solves.term.measure_by(frame.metric)

    def _unconfirmed(self, fit: Fit) -> Fit:
        bank = self.solvers[0].bank
        if not self.samples.can_afford(3):
            name, mend = "budget spent", f"call refine again with solves={2 * bank.solves:,}"
        else:
            name, mend = "not converged", "try other initvals, or fit_map if they may be unbounded"
        problem = Problem(name, f"the common parameters were still moving; {mend}")
        return replace(fit, converged=False, problems=(problem, *fit.problems))
