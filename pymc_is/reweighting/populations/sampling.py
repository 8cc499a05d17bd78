"""How the units were sampled: their weights and their clusters."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, is_tensor, labels_of, refuse


def as_weights(weights: Any, units: int, labels: pd.Index | None) -> NDArray | None:
    """Check sampling weights, and scale them to a mean of 1."""
    if weights is None:
        return None
    if is_tensor(weights):
        raise TypeError("weights must be an array: to change them, build the model again")
    values = as_array(weights, "weights", ndim=1)
    _check_rows(weights, "weights", values.shape, units, labels)
    refuse(values < 0, values, "weights has a negative entry", "a sampling weight is at least 0")
    if not values.any():
        raise ValueError("weights are all zero: give some unit a weight above zero")
    return values / values.mean()


def as_clusters(clusters: Any, units: int, labels: pd.Index | None) -> NDArray[np.int64]:
    """Return each unit's cluster as a number from 0, or an empty array if there are none."""
    if clusters is None:
        return np.empty(0, np.int64)
    values = np.asarray(clusters, dtype=object)
    _check_rows(clusters, "clusters", values.shape, units, labels)
    codes = pd.factorize(values)[0].astype(np.int64)
    if codes.min() < 0:
        raise ValueError(f"clusters has no label for unit {int(codes.argmin())}: give it one")
    return codes


def _check_rows(
    given: Any, name: str, shape: tuple[int, ...], units: int, labels: pd.Index | None
) -> None:
    if shape != (units,):
        raise ValueError(f"{name} has shape {shape}: give one entry for each of the {units} units")
    own = labels_of(given)
    if own is None or labels is None or own.equals(pd.RangeIndex(units)):
        return
    if set(own) == set(labels) and list(own) != list(labels):
        raise ValueError(f"{name} lists the units in another order: put it in the bank's order")
