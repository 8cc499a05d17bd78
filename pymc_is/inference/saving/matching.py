"""The check that a model is the one that a saved fit was fitted to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.errors import withheld_warnings
from pymc_is.core.state import State
from pymc_is.core.term import Estimate
from pymc_is.effects.marginal import effects_term, marginal_model
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood, Point
from pymc_is.inference.objective import Objective
from pymc_is.inference.parameters import Parameters, element_labels
from pymc_is.inference.profile import Maximisation
from pymc_is.inference.saving.origin import Origin, digests
from pymc_is.native.graphs.evaluation import shapes_of

# Two estimates of a log-likelihood may differ by this many times their errors, which are rough.
_ERRORS = 8.0


class AnotherModel(ValueError):
    """The message says how a model differs from a fit's own."""


def attached(fit: Fit, model: pm.Model) -> Fit:
    """Give a fit its model back, or raise `AnotherModel`."""
    if (origin := fit._origin) is None:
        raise AnotherModel("the fit was of a function, and had no model")
    if fit.marginalized and effects_term(model) is None:
        if lacking := set(fit.marginalized) - {rv.name for rv in model.free_RVs}:
            raise AnotherModel(f"it lacks the effects {sorted(lacking)}")
        return replace(attached(fit, marginal_model(model, fit.marginalized)), model=model)
    likelihood = Likelihood(model)
    model = likelihood.model
    fit = replace(fit, _marginal=model if fit.marginalized else None)
    _check_variables(fit, origin, model)
    _check_data(origin.data, digests(model))
    params = {name: np.asarray(fit.params[name]) for name in origin.free}
    point = likelihood.at(params)
    if not point.is_possible:
        raise AnotherModel("the estimates are impossible in it")
    for bound, arguments in zip(likelihood.terms, point.arguments, strict=True):
        if bound.term.restore(*arguments):
            continue
        if fit._maximisation is None:
            return replace(fit, model=model)
        # The solves that the fit made were not kept, so they are made again from its estimates.
        with withheld_warnings():
            bound.term.fit(model, target=fit._maximisation.target, initvals=params, cov="hessian")
    state = _saved_state(origin, likelihood, point)
    estimate, maximisation = likelihood.given(state)(params), fit._maximisation
    if maximisation is not None:
        objective = Objective(model, maximisation.target, state=state)
        value = objective(maximisation.optimum.x)[0]
        what = "log-likelihood" if maximisation.target == "ml" else "log posterior"
        _check_height(what, value, maximisation.optimum.value, fit, estimate)
        optimum = replace(maximisation.optimum, value=value)
        maximisation = Maximisation(maximisation.target, optimum, objective.snapshot())
    elif fit.converged and np.isfinite(fit.loglik):
        # An emulator's top is known less well than it says.
        loose = replace(estimate, se=estimate.se + 0.1)
        _check_height("log-likelihood", estimate.value, fit.loglik, fit, loose)
    return replace(fit, model=model, _maximisation=maximisation)


def _saved_state(origin: Origin, likelihood: Likelihood, point: Point) -> State:
    """Return the settings that the fit chose. A term with none saved is refined at the estimate."""
    state: dict[Any, Any] = {}
    for bound, arguments in zip(likelihood.terms, point.arguments, strict=True):
        saved, own = origin.settings.get(bound.name, {}), bound.term.set_by_fits()
        found = {shared: np.asarray(saved[name]) for name, shared in own.items() if name in saved}
        state.update(found or bound.term.refined(*arguments).state)
    return state


def _check_variables(fit: Fit, origin: Origin, model: pm.Model) -> None:
    names = [rv.name for rv in model.free_RVs]
    if names != origin.free:
        raise AnotherModel(f"its parameters are {names}, and the fit's are {origin.free}")
    for name, shape in zip(names, shapes_of(model.free_RVs), strict=True):
        if shape != (own := np.shape(fit.params[name])):
            raise AnotherModel(f"its {name!r} has shape {shape}, and the fit's has {own}")
    for new, old in zip(
        element_labels(fit._estimates, model), origin.labels[: len(fit.cov)], strict=False
    ):
        if new != old:
            raise AnotherModel(f"it has {new} where the fit has {old}")
    if fit._laplace is not None:
        parameters, centre = Parameters(model), fit._laplace.centre
        natural = parameters.natural(centre) if parameters.start.size == centre.size else {}
        for name in names:
            if name not in natural or not np.allclose(natural[name], fit.params[name], 1e-6, 1e-12):
                raise AnotherModel(f"its prior gives {name!r} another range")


def _check_data(saved: Mapping[str, NDArray], present: Mapping[str, NDArray]) -> None:
    if set(saved) != set(present):
        raise AnotherModel(f"it observes {list(present)}, and the fit's observed {list(saved)}")
    for name, old in saved.items():
        new = present[name]
        if new[0] != old[0]:
            raise AnotherModel(f"its {name!r} has {new[0]:,.0f} values, not {old[0]:,.0f}")
        if abs(new[2] - old[2]) > 1e-11 * old[1]:
            raise AnotherModel(f"its {name!r} holds other data")


def _check_height(what: str, new: float, old: float, fit: Fit, estimate: Estimate) -> None:
    errors = [estimate.se, estimate.discretisation_error, fit.loglik_se, fit.discretisation_error]
    if not abs(new - old) <= _ERRORS * np.nansum(errors) + 0.01 + 1e-8 * abs(old):
        raise AnotherModel(
            f"its {what} at the estimates is {new:.3f}, where the fit's was {old:.3f}, so one of "
            "its distributions, inputs or banks is not the same"
        )
