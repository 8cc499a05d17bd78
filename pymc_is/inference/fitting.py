"""Maximum likelihood and posterior modes, for any PyMC model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.checks import as_choice, as_count
from pymc_is.core.ordinary import ordinary
from pymc_is.core.refusals import MayRefuse
from pymc_is.core.state import State
from pymc_is.core.term import REFINEMENTS
from pymc_is.core.variable import find_terms, takes_turns
from pymc_is.effects.marginal import marginal_model
from pymc_is.inference.ascent import Position, climb, measure_information, position, reach
from pymc_is.inference.continuation import higher_summit
from pymc_is.inference.curvature import verify
from pymc_is.inference.fit import Fit
from pymc_is.inference.limits import at_limits
from pymc_is.inference.objective import Objective, Target
from pymc_is.inference.optimum import Optimum, maximise
from pymc_is.inference.remembering import Remembering
from pymc_is.inference.report import announce, report, with_effects
from pymc_is.inference.sandwich import Sandwich

# An observation's log density is this far below zero only at a start of the wrong size.
_ABSURD = 30.0
# A slope that no maximum is left with, in log-likelihood for a long step.
_STUCK = 1e3
# The terms are asked whether a search has run away when it has gained this much, or this often.
_LEAP, _GAINS = 1e3, 15
# In standard errors: an error that moves the top no further is too small to change its curvature.
_STAYS = 0.05
_MOST_SUMMITS = 4


@takes_turns
def fit_ml(
    *,
    model: pm.Model | None = None,
    marginalize: Any = "auto",
    initvals: Mapping[Any, Any] | None = None,
    cov: str | None = None,
    clusters: Any = None,
    max_steps: int = 1_000,
) -> Fit:
    """Maximise a model's likelihood. The priors only set the parameters' ranges and start.

    Parameters
    ----------
    model : Model, optional
        By default the model in context. Its potentials count as likelihood.
    marginalize : "auto" or list
        The free variables to integrate out, by name. "auto" finds the random effects, latent
        processes and missing values. An empty list makes every free variable a parameter.
    initvals : dict, optional
        Natural-scale starting values for some of the free variables.
    cov : {"hessian", "sandwich"}, optional
        The covariance behind the standard errors. It is "hessian" unless there are ``clusters``
        or sampling weights.
    clusters : array_like or dict, optional
        A label for each row of the observed variable, or a dict of them by variable name. Scores
        are summed within clusters, and the sandwich is scaled by G / (G − 1).
    max_steps : int
        The most quasi-Newton steps.

    Raises
    ------
    ValueError
        If the effects cannot be integrated out. Missing responses are left out. Also if a term
        knows that its value or its gradient is too far off.

    Warns
    -----
    SimulationWarning
        If the fit did not converge, a parameter is not identified, a term finds fault with its
        simulation, or simulation error exceeds a quarter of a standard error.
    """
    return _fit("ml", model, marginalize, initvals, cov, clusters, max_steps)


@takes_turns
def fit_map(
    *,
    model: pm.Model | None = None,
    marginalize: Any = "auto",
    initvals: Mapping[Any, Any] | None = None,
    cov: str | None = None,
    clusters: Any = None,
    max_steps: int = 1_000,
) -> Fit:
    """Find the mode of the posterior on the natural scale, as ``pm.find_MAP`` does, with errors.

    The arguments and warnings are those of `fit_ml`. ``loglik`` leaves out the priors.
    """
    return _fit("map", model, marginalize, initvals, cov, clusters, max_steps)


def _fit(
    target: Target,
    model: pm.Model | None,
    marginalize: Any,
    initvals: Mapping[Any, Any] | None,
    cov: str | None,
    clusters: Any,
    max_steps: int,
) -> Fit:
    whole = ordinary(model)
    model = marginal_model(whole, marginalize)
    terms = [bound.term for bound in find_terms(model)]
    default = "sandwich" if clusters is not None or any(x.weighted for x in terms) else "hessian"
    cov = as_choice(default if cov is None else cov, "cov", ("hessian", "sandwich"))
    if cov == "hessian" and clusters is not None:
        raise ValueError('clusters need cov="sandwich"')
    max_steps = as_count(max_steps, "max_steps")
    options = {"initvals": initvals, "cov": cov, "clusters": clusters, "max_steps": max_steps}
    for term in terms:
        term.check_new_data(model)
        if (own := term.fit(model, target=target, **options)) is not None:
            return with_effects(own, whole)
    objective = Objective(model, target, initvals)
    sandwich = Sandwich(objective, clusters) if cov == "sandwich" else None
    objective, optimum = search(objective, max_steps=max_steps)
    root = sandwich.root(optimum, objective.state) if sandwich else None
    fit = report(objective, optimum, root=root)
    announce(fit)
    return with_effects(fit, whole)


def search(objective: Objective, *, max_steps: int = 1_000) -> tuple[Objective, Optimum]:
    """Maximise, refining the terms as they ask. Return the objective as it ended, and its top."""
    origin, transformed = objective.parameters.start, objective.parameters.transformed
    # At the start itself, the two sides of a jump are often equal.
    nearby = origin + 0.1 * np.random.default_rng(0).normal(size=origin.size)
    _check_terms(objective, nearby, is_top=False)
    cheap = {key: x for bound in objective.terms for key, x in bound.term.warm_up().items()}
    given, objective, start, guess = objective, Remembering(objective), origin, None
    if cheap and origin.size:
        origin, start, guess = _warm_start(objective, cheap, max_steps)
    for remaining in reversed(range(1 + REFINEMENTS)):
        # Each search starts afresh, since a coarse term's optimum may be a false one.
        first = _widened(objective, possible_start(objective, start)).x
        watched, known = _Watched(objective), guess if np.array_equal(first, start) else None
        optimum = maximise(watched, first, transformed, information=known, max_steps=max_steps)
        watched.check(optimum.x)
        optimum = _off_rough_slopes(objective, optimum, first, max_steps)
        optimum = _out_of_corners(objective, optimum, origin if cheap else first, max_steps)
        optimum = at_limits(objective, optimum)
        for _ in range(0 if objective.target == "posterior" else _MOST_SUMMITS):
            if (x := higher_summit(objective, optimum)) is None:
                break
            optimum = at_limits(objective, maximise(objective, x, transformed, max_steps=max_steps))
        _check_terms(objective, optimum.x, is_top=True)
        if not (remaining and (finer := objective.finer(optimum.x))):
            break
        coarse, given, objective = objective, given.given(finer), objective.given(finer)
        top = _if_it_stays(objective, optimum)
        if top and verify(coarse, optimum, transformed, max_steps=max_steps) is optimum:
            return given, top
    # The check of the standard errors starts one of them to each side.
    objective.foresee([optimum.x + sign * step for step in optimum.basis.T for sign in (1, -1)])
    checked = verify(objective, optimum, transformed, max_steps=max_steps)
    # A direction that fails that check may lead to a limit.
    if checked is not optimum and (limit := at_limits(objective, checked)) is not checked:
        checked = verify(objective, limit, transformed, max_steps=max_steps)
    return given, checked


def _if_it_stays(objective: Objective, optimum: Optimum) -> Optimum | None:
    """Return a coarser objective's top as this one's, if it has hardly moved and needs no more.

    That is the rule for a long series, whose tiny errors add up only in the value.
    """
    if not optimum.converged or optimum.boundary.size:
        return None
    x = optimum.x
    for _ in range(2):
        at = position(objective, x)
        distance = float(np.linalg.norm(slope := at.gradient @ optimum.basis))
        if at.value == -np.inf or distance > _STAYS:
            break
        if (top := replace(optimum, x=x, value=at.value, distance=distance)).converged:
            return None if objective.finer(x) else top
        x = x + optimum.basis @ slope
    return None


def _check_terms(objective: Objective, x: NDArray, *, is_top: bool) -> None:
    """Raise an error if a term knows that it would mislead the search."""
    for index, bound in enumerate(objective.terms if x.size else ()):
        if isinstance(term := bound.term, MayRefuse):
            arguments = objective.likelihood.at(objective.parameters.natural(x)).arguments[index]
            cause = term.why_no_gradient(*arguments) or (is_top and term.why_inaccurate(*arguments))
            if cause:
                raise ValueError(f"the likelihood of {bound.name!r} cannot be maximised: {cause}")


class _Watched:
    """An objective whose terms may end a search that has run into an unbounded likelihood."""

    def __init__(self, objective: Remembering) -> None:
        self._objective, self.by_unit, self.foresee = (
            objective,
            objective.by_unit,
            objective.foresee,
        )
        self._checked, self._best, self._gains = np.inf, -np.inf, 0

    def __call__(self, x: NDArray) -> tuple[float, NDArray]:
        value, gradient = self._objective(x)
        self._checked = value if self._checked == np.inf else self._checked
        if value > self._best + 1e-4:
            self._best, self._gains = value, self._gains + 1
            if value > self._checked + _LEAP or not self._gains % _GAINS:
                self._checked = value
                self.check(x)
        return value, gradient

    def check(self, x: NDArray) -> None:
        objective = self._objective
        point = objective.likelihood.at(objective.parameters.natural(x))
        for bound, arguments in zip(objective.terms, point.arguments, strict=True):
            if cause := bound.term.why_unbounded(*arguments):
                raise ValueError(f"the likelihood of {bound.name!r} has no maximum: {cause}")


def _warm_start(objective: Remembering, cheap: State, steps: int) -> tuple[NDArray, NDArray, Any]:
    """Climb the terms' cheap approximations. Return the start, the top and its information.

    If either end is impossible, the top is the start.
    """
    start, transformed = objective.parameters.start, objective.parameters.transformed
    rough = objective.given(cheap)
    if (at := position(rough, start)).value == -np.inf:
        return start, start, None
    first, watched = _widened(rough, at), _Watched(rough)
    with np.errstate(all="ignore"):
        information = measure_information(watched, first, transformed)
        at, steps = first, min(steps, 100)
        # A curvature that holds only at the start, as at a kink, can stop a climb far short.
        for _ in range(3):
            before, at = (
                at,
                climb(watched, at, transformed, information, tolerance=1e-3, steps=steps),
            )
            if at.value - before.value < _STAYS:
                break
            information = measure_information(watched, at, transformed)
    return (first.x, at.x, information) if objective(at.x)[0] > -np.inf else (start, start, None)


def _widened(objective: Objective, at: Position) -> Position:
    """Raise together the scales of a start that is far too narrow for the data.

    Otherwise the first scale to grow explains everything, and leaves the rest on their plateaus.
    Such points are also the slowest to evaluate, so the strides double, and then halve.
    """
    params = objective.parameters.natural(at.x)
    count = max(objective.likelihood.size(objective.likelihood.at(params)), 1)
    direction = objective.parameters.positive & (at.gradient > -1)
    # The slope in the logarithm of a scale is about 1 an observation if it is half its right size.
    if at.value > -_ABSURD * count or (slope := at.gradient @ direction) < count / 2:
        return at
    # Under heavy tails the slope is constant, and so tells how far there is to go.
    stride, factor = max(2.0, -at.value / slope), 2.0
    while stride >= 1:
        ahead = position(objective, at.x + stride * direction)
        if ahead.value > at.value and ahead.gradient @ direction > count / 2:
            at = ahead
        else:
            factor = 0.5
        stride *= factor
    return at


def _off_rough_slopes(
    objective: Objective, optimum: Optimum, start: NDArray, steps: int
) -> Optimum:
    """If a search has stuck on a steep slope, stride uphill from its start and search again.

    Far from the data a grid's error can be large, and the Hessian is then noise. The gradient
    still points the right way.
    """
    transformed = objective.parameters.transformed
    slope = objective(optimum.x)[1] * reach(optimum.x, transformed)
    if abs(slope).max(initial=0) < _STUCK:
        return optimum
    at = first = position(objective, start)
    for _ in range(30):
        far = reach(at.x, transformed)
        slope = at.gradient * far
        ahead = position(objective, at.x + far / 2 * slope / max(abs(slope).max(), _STUCK))
        if not ahead.value > at.value + 1:
            break
        at = ahead
    other = optimum if at is first else maximise(objective, at.x, transformed, max_steps=steps)
    return other if other.value > optimum.value + 1 else optimum


def _out_of_corners(objective: Objective, optimum: Optimum, start: NDArray, steps: int) -> Optimum:
    """Search again from the start of whatever ran to a bound, with the rest where they ended.

    A mean that starts far off can drive an autoregression to phi = 1 and sigma = 0, which is a
    local maximum that it would not have reached from the right mean.
    """
    parameters = objective.parameters
    loose = np.hstack([optimum.boundary, optimum.unidentified])
    is_loose = (abs(loose) > 0.1 * abs(loose).max(axis=0, initial=0)).any(axis=1)
    is_lost = parameters.transformed & (is_loose | (not optimum.converged))
    x = np.where(is_lost, start, optimum.x)
    if abs(x - optimum.x).max(initial=0) < 3 or objective(x)[0] == -np.inf:
        return optimum
    other = maximise(objective, x, parameters.transformed, max_steps=steps)
    margin = 1e-3 if optimum.converged or not other.converged else -1e-3
    return other if other.value > optimum.value + margin else optimum


def possible_start(objective: Objective, start: NDArray) -> Position:
    """Return the start or, if it is impossible, the first possible point of some jittered ones."""
    rng = np.random.default_rng(0)
    for spread in (0.0, *np.geomspace(0.01, 5, 40 if start.size else 0)):
        at = position(objective, start + spread * rng.normal(size=start.size))
        if at.value > -np.inf:
            return at
    params = objective.parameters.natural(start)
    point = objective.likelihood.at(params)
    pairs = zip(objective.terms, point.arguments, strict=True)
    zero = {b.name: (b.term, x) for b, x in pairs if not b.term.estimate(*x).value > -np.inf}
    shown = {name: params[name].round(4).tolist() for name in objective.parameters.names}
    causes = [cause for term, x in zero.values() if (cause := term.why_impossible(*x))]
    advice = "; or ".join([*causes, "check the data's range, or pass initvals"])
    raise ValueError(
        f"the log-likelihood{f' of {list(zero)}' if zero else ''} or its gradient is not finite at "
        f"or near the start {shown}: {advice}"
    )
