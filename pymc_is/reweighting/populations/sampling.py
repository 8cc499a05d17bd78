"""How the units were sampled: their weights and their clusters."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, is_tensor, labels_of, refuse
from pymc_is.core.labels import Axis
from pymc_is.core.matching import positions


def as_weights(weights: Any, units: int, labels: pd.Index | None) -> NDArray | None:
    """Check sampling weights, and scale them to a mean of 1."""
    if weights is None:
        return None
    if is_tensor(weights):
        raise TypeError("weights must be an array: to change them, build the model again")
    values = as_array(weights, "weights", ndim=1)
    values = _by_unit(values, weights, "weights", units, labels)
    refuse(values < 0, values, "weights has a negative entry", "a sampling weight is at least 0")
    if not values.any():
        raise ValueError("weights are all zero: give some unit a weight above zero")
    return values / values.mean()


def as_clusters(clusters: Any, units: int, labels: pd.Index | None) -> NDArray[np.int64]:
    """Return each unit's cluster as a number from 0, or an empty array if there are none."""
    if clusters is None:
        return np.empty(0, np.int64)
    values = _by_unit(np.asarray(clusters, dtype=object), clusters, "clusters", units, labels)
    codes = pd.factorize(values)[0].astype(np.int64)
    if codes.min() < 0:
        raise ValueError(f"clusters has no label for unit {int(codes.argmin())}: give it one")
    return codes


def check_population(population: Any, units: pd.Index | None, model: pm.Model) -> None:
    """Refuse covariates in a population whose labels list the units in another order."""
    for part in population if isinstance(population, list | tuple) else [population]:
        if is_tensor(part) and part.ndim:
            Axis(units, "the list of units").check_tensor(part, 0, "population", model)


def _by_unit(
    values: NDArray, given: Any, name: str, units: int, labels: pd.Index | None
) -> NDArray:
    found = positions(labels_of(given), labels, name, "the list of units")
    values = values if found is None else values[found]
    if values.shape != (units,):
        raise ValueError(
            f"{name} has shape {values.shape}: give one entry for each of the {units} units"
        )
    return values
