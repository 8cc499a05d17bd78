"""From an optimum on the unconstrained scale to a `Fit` on the natural one."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.core.term import Problem
from pymc_is.effects.marginal import effects_term
from pymc_is.inference.arrow import product
from pymc_is.inference.ascent import reach
from pymc_is.inference.correlations import Correlations, Restatement, correlations_of
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Laplace, Optimum
from pymc_is.inference.parameters import Parameters, element_labels, flatten, unflatten
from pymc_is.inference.profile import Maximisation
from pymc_is.inference.simulation import error_problems, error_share, in_term, refuse_biased, shifts


class _Elements(NamedTuple):
    """How each natural-scale element stands at an optimum."""

    #: Their derivatives by the unconstrained vector.
    jacobian: NDArray[np.float64]
    on_boundary: NDArray[np.bool_]
    unidentified: NDArray[np.bool_]


def report(
    objective: Objective,
    optimum: Optimum,
    *,
    root: NDArray | None = None,
    noise: NDArray | None = None,
) -> Fit:
    """Describe an optimum, without warning of its problems.

    ``root @ root.T`` replaces the inverse information as the vector's covariance, and
    ``noise @ noise.T`` the terms' own account of its simulation error.
    """
    parameters, model, x = objective.parameters, objective.model, optimum.x
    root = optimum.basis if root is None else root
    params = parameters.natural(x)
    labels = np.array(element_labels(params, model), dtype=object)
    free = sum(params[name].size for name in parameters.names)

    elements = _classify(parameters, optimum)
    jacobian, on_boundary = elements.jacobian, elements.on_boundary
    roots = shifts(objective, x, optimum.cov)
    errors = [np.linalg.norm(jacobian @ r, axis=1) for r in roots]
    noise = np.hstack([np.empty((x.size, 0)), *roots]) if noise is None else noise
    natural_root, se, simulation_se = _errors(elements, optimum, root, noise)

    loose = labels[:free][elements.unidentified[:free]].tolist()
    bounded = labels[:free][on_boundary[:free]].tolist()
    problems = [] if optimum.converged else _search_problems(optimum, loose, bounded)
    point = objective.likelihood.at(params)
    estimate = objective.likelihood.total(point)
    for index, (bound, error) in enumerate(zip(objective.terms, errors, strict=True)):
        health = bound.term.diagnose(*point.arguments[index])
        refuse_biased(objective, index, health, x, optimum.cov)
        found = health.problems + error_problems(health, error_share(error, se)[:free], labels)
        problems += in_term(bound.name, found)
    names = pd.Index(labels[:free])
    return Fit(
        params={name: value[()] for name, value in params.items()},
        se=unflatten(se, params),
        simulation_se=unflatten(simulation_se, params),
        cov=pd.DataFrame(product(natural_root[:free], natural_root[:free].T), names, names),
        loglik=estimate.value,
        loglik_se=estimate.se,
        discretisation_error=estimate.discretisation_error,
        converged=optimum.converged,
        smooth=optimum.smooth,
        method="ML" if objective.target == "ml" else "MAP",
        n_params=x.size,
        n_obs=objective.likelihood.size(point) or None,
        on_boundary=tuple(labels[on_boundary]),
        unidentified=tuple(labels[elements.unidentified & ~on_boundary]),
        problems=tuple(problems),
        estimators={b.name: b.term.method for b in objective.terms if b.term.method},
        model=model,
        _restated=tuple(_restate(y, optimum, root, noise) for y in correlations_of(parameters)),
        _regressions={
            bound.name: partial(bound.term.labelled_by(model).coefficients, *arguments)
            for bound, arguments in zip(objective.terms, point.arguments, strict=True)
            if bound.term.has_coefficients
        },
        _laplace=Laplace(x, root),
        _maximisation=Maximisation(objective.target, optimum, objective.snapshot()),
    )


def with_effects(fit: Fit, model: pm.Model) -> Fit:
    """Give the fit of a marginal model the whole one, and the effects' means and sds."""
    if (term := effects_term(fit.model)) is None:
        return fit
    state = fit._maximisation.state if fit._maximisation else {}
    moments = term.given(state).conditional_moments(fit.params)
    return replace(
        fit,
        params=fit.params | {name: mean for name, (mean, _) in moments.items()},
        se=fit.se | {name: sd for name, (_, sd) in moments.items()},
        marginalized=term.effects,
        model=model,
        _marginal=fit.model,
    )


def announce(fit: Fit) -> None:
    """Warn of each of a fit's problems."""
    for problem in fit.problems:
        warn(str(problem))


def _errors(
    elements: _Elements, optimum: Optimum, root: NDArray, noise: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return a root of the elements' covariance, and both their errors, or NaN where they fail."""
    is_lost = elements.on_boundary | elements.unidentified | optimum.at_constraint
    mask = np.where(is_lost, np.nan, 1.0)
    own, simulated = (mask[:, None] * product(elements.jacobian, x) for x in (root, noise))
    return own, mask * np.linalg.norm(own, axis=1), mask * np.linalg.norm(simulated, axis=1)


def _restate(view: Correlations, optimum: Optimum, root: NDArray, noise: NDArray) -> Restatement:
    elements = _classify(view, optimum)
    (estimate,) = view.natural(optimum.x).values()
    _, se, simulation_se = _errors(elements, optimum, root, noise)
    columns = {"estimate": estimate, "se": se, "simulation_se": simulation_se}
    table = pd.DataFrame(columns | {"on_boundary": elements.on_boundary}, view.labels)
    return Restatement(view.variables, table)


def _classify(parameters: Parameters, optimum: Optimum) -> _Elements:
    """Carry an optimum's directions over to the elements that they move."""
    far = reach(optimum.x, parameters.transformed)
    scale = np.minimum(far, 1 / np.sqrt(abs(np.diag(optimum.information)) + 1e-300))
    jacobian = parameters.jacobian(optimum.x, np.maximum(1e-3 * scale, 1e-9 * far))
    unknown = _alignment(jacobian * scale, optimum.unidentified / scale[:, None]) > 1e-2
    # What is at its limit has lost its standard error as fast as its slope towards the boundary.
    slopes = (product(jacobian, x) for x in (optimum.boundary, optimum.basis))
    towards, se = (np.linalg.norm(x, axis=1) for x in slopes)
    with np.errstate(all="ignore"):
        ends = optimum.x, optimum.x - 20 * optimum.boundary.sum(axis=1)
        here, inside = (flatten(parameters.natural(x).values()) for x in ends)
        is_moved = abs(inside - here) > 1e-9 * abs(here)
    return _Elements(jacobian, is_moved & (towards >= 0.03 * se), unknown)


def _alignment(rows: NDArray, directions: NDArray) -> NDArray[np.float64]:
    """Return the cosine between each row and the span of some directions."""
    if not directions.size:
        return np.zeros(len(rows))
    along = np.linalg.norm(rows @ np.linalg.qr(directions)[0], axis=1)
    return along / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)


def _search_problems(optimum: Optimum, unknown: list[str], bounded: list[str]) -> list[Problem]:
    if optimum.at_constraint:
        advice = (
            "the search stopped beside values at which the data are impossible, so the estimate "
            "is rough and its errors do not hold; use priors whose range ends at that limit"
        )
        return [Problem("not converged", advice)]
    if optimum.distance < 0.1 and unknown:
        advice = (
            f"the data do not pin down {', '.join(unknown[:8])}; fix or drop a parameter, name "
            "any random effects in marginalize, or use fit_map with proper priors"
        )
        if bounded:
            advice += f"; a likely cause is that {', '.join(bounded[:8])} reached a bound"
        return [Problem("not identified", advice)]
    advice = (
        "the objective was still rising, so it may be unbounded; try other initvals, a higher "
        "max_steps, or priors that bound the parameters, and name any random effects in marginalize"
    )
    return [Problem("not converged", advice)]
