"""What a fit keeps of its model when they are parted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.state import PRESENT, State, value_in
from pymc_is.core.variable import find_terms, observed_variables
from pymc_is.inference.parameters import element_labels, flatten
from pymc_is.native.graphs.evaluation import Graph


class Origin(NamedTuple):
    """The model behind a fit, in brief."""

    #: The name of each row of the fit's summary.
    labels: list[str]
    #: The names of the free variables.
    free: list[str]
    #: For each observed variable, its `_digest`.
    data: dict[str, NDArray]
    #: For each term, the settings that the fit chose, by name.
    settings: dict[str, dict[str, Any]]


def detached(fit: Any) -> Any:
    """Return a `Fit` without its model, holding nothing but numbers and names."""
    if (model := fit._fitted) is None:
        return fit
    state = {} if fit._maximisation is None else fit._maximisation.state
    settings = {
        bound.name: {name: value_in(state, x) for name, x in bound.term.set_by_fits().items()}
        for bound in find_terms(model)
    }
    free = [rv.name for rv in model.free_RVs]
    origin = Origin(element_labels(fit._estimates, model), free, digests(model, state), settings)
    maximisation = fit._maximisation and fit._maximisation._replace(state={})
    kept = {"_origin": origin, "_coefficients": fit.coefficients, "_regressions": None}
    return replace(fit, model=None, _marginal=None, _maximisation=maximisation, **kept)


def digests(model: pm.Model, state: State = PRESENT) -> dict[str, NDArray]:
    variables = observed_variables(model)
    values = Graph([], [model.rvs_to_values[rv] for rv in variables])(state=state)
    return {rv.name: _digest(x) for rv, x in zip(variables, values, strict=True)}


def _digest(data: Any) -> NDArray:
    """Return the count, the sum of sizes, and a sum that shows any change but one of rounding."""
    values = flatten([data])
    seen = np.isfinite(values)
    weights = 1 + np.flatnonzero(seen) * 7_919 % 10_007 / 10_007
    return np.array([seen.sum(), abs(values[seen]).sum(), weights @ values[seen]])
