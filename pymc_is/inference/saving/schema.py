"""The fields that every saved fit has, and the attributes that they stand for.

The keys here are the format, so they never change. The classes and attributes may.
"""

from collections.abc import Mapping
from typing import Any

from pymc_is.core.term import Problem
from pymc_is.inference.correlations import Restatement
from pymc_is.inference.optimum import Laplace, Optimum
from pymc_is.inference.profile import Maximisation
from pymc_is.inference.saving.origin import Origin

#: The public attributes that are saved as they are, under their own names.
_PUBLIC = (
    "params",
    "se",
    "simulation_se",
    "cov",
    "loglik",
    "loglik_se",
    "converged",
    "method",
    "n_params",
    "n_obs",
    "discretisation_error",
    "smooth",
    "on_boundary",
    "estimators",
)
# These give the attribute for each key.
_NORMAL = {"mean": "centre", "covariance_root": "root"}
_OPTIMUM = {
    "point": "x",
    "value": "value",
    "information": "information",
    "identified_directions": "basis",
    "boundary_directions": "boundary",
    "unidentified_directions": "unidentified",
    "newton_distance": "distance",
    "smooth": "smooth",
    "at_constraint": "at_constraint",
}
_RESTATED = {"variables": "variables", "table": "table"}
_MODEL = {"labels": "labels", "free_variables": "free", "data": "data", "settings": "settings"}


def fields_of(fit: Any) -> dict[str, Any]:
    """Return the fields to save of a `Fit` that is `detached`."""
    normal, top, origin = fit._laplace, fit._maximisation, fit._origin
    return {name: getattr(fit, name) for name in _PUBLIC} | {
        "marginalized": fit.marginalized,
        "coefficients": fit.coefficients if len(fit.coefficients) else None,
        "restated": [by_key(x, _RESTATED) for x in fit._restated],
        "unidentified": fit.unidentified,
        "problems": [{"name": x.name, "advice": x.advice} for x in fit.problems],
        "normal_approximation": normal and by_key(normal, _NORMAL),
        "maximum": top and {"target": top.target, **by_key(top.optimum, _OPTIMUM)},
        "model": origin and by_key(origin, _MODEL),
    }


def arguments_from(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Fit`, from the fields that `fields_of` gave."""
    normal, top, model = fields["normal_approximation"], fields["maximum"], fields["model"]
    unidentified = tuple(fields.get("unidentified", ()))
    idle = bool(unidentified and fields["converged"])
    optimum = top and Optimum(**by_attribute(top, _OPTIMUM), idle=idle)
    return {name: fields[name] for name in _PUBLIC} | {
        "marginalized": tuple(fields.get("marginalized", ())),
        "_coefficients": fields.get("coefficients"),
        "_restated": tuple(
            Restatement(**by_attribute(x, _RESTATED)) for x in fields.get("restated", ())
        ),
        "unidentified": unidentified,
        "problems": tuple(Problem(x["name"], x["advice"]) for x in fields["problems"]),
        "_laplace": normal and Laplace(**by_attribute(normal, _NORMAL)),
        "_maximisation": top and Maximisation(top["target"], optimum, {}),
        "_origin": model and Origin(**by_attribute(model, _MODEL)),
    }


def by_key(record: Any, names: Mapping[str, str]) -> dict[str, Any]:
    """Return a record's attributes under their keys, given the attribute for each key."""
    return {key: getattr(record, attribute) for key, attribute in names.items()}


def by_attribute(fields: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Invert `by_key`, giving the arguments of the record's class."""
    return {attribute: fields[key] for key, attribute in names.items()}
