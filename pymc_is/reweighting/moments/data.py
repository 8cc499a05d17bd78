"""Observed outcomes and instruments, checked against each other and against the bank."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, as_tensor, check_size, is_tensor, labels_of
from pymc_is.reweighting.bank.bank import Bank

MOST_MOMENTS = 2_000


class Data(NamedTuple):
    """A term's data. ``by_unit`` says whether the bank's outcomes have an axis of units."""

    observed: NDArray | TensorVariable
    #: (units, outcomes, moments)
    instruments: TensorVariable
    units: int
    outcomes: int
    moments: int
    by_unit: bool
    labels: pd.Index | None


def read_data(name: str, bank: Bank, observed: Any, instruments: Any) -> Data:
    """Check the data, and keep those that are ``pm.Data`` as tensors, so that they can be set."""
    y = as_array(observed, "observed", ndim=(1, 2), missing=True)
    if np.isnan(y).all():
        raise ValueError("observed is empty, or all missing")
    units, m = y.reshape(len(y), -1).shape
    shape = bank.values.shape[:-1]
    by_unit = shape == (units, m) or (m == 1 and shape == (units,))
    if not by_unit and (shape != (m,) or not bank.shared):
        raise ValueError(
            f"observed has shape {y.shape}, but the bank holds outcomes of shape {shape} for each "
            f"draw: they must be {y.shape}, or {y.shape[1:]} if they are the same for all units"
        )
    labels = _common_labels(
        observed=labels_of(observed),
        instruments=labels_of(instruments),
        bank=bank.labels if by_unit else None,
    )
    h = (
        np.ones(units)
        if instruments is None
        else as_array(instruments, "instruments", ndim=(1, 2, 3))
    )
    if len(h) != units or (h.ndim == 3 and h.shape[1] != m) or not h.size:
        raise ValueError(
            f"instruments has shape {h.shape}: give it shape ({units}, instruments), or "
            f"({units}, {m}, moments) for other instruments with each outcome"
        )
    moments = h.shape[2] if h.ndim == 3 else m * (h.size // units)
    if moments > MOST_MOMENTS or moments >= units:
        raise ValueError(
            f"instruments and outcomes make {moments:,} moments for {units:,} units: use fewer "
            f"moments than units, and at most the limit of {MOST_MOMENTS:,}"
        )
    check_size(32.0 * units * m * moments, "the table of instruments", "use fewer moments")
    if is_tensor(instruments):
        tensor = as_tensor(instruments, "instruments")
    elif instruments is None and is_tensor(observed):
        tensor = pt.ones(observed.shape[:1])
    else:
        tensor = pytensor.shared(h, name=f"{name}_instruments")
    if tensor.ndim < 3:
        columns = tensor[:, None] if tensor.ndim == 1 else tensor
        product = columns[:, None, None, :] * np.eye(m)[:, :, None]
        tensor = product.reshape((columns.shape[0], m, -1))
    return Data(observed if is_tensor(observed) else y, tensor, units, m, moments, by_unit, labels)


def _common_labels(**given: pd.Index | None) -> pd.Index | None:
    """Return the units' labels. Row numbers, which pandas makes up, are not held against others."""
    named = {
        name: labels
        for name, labels in given.items()
        if labels is not None and not labels.equals(pd.RangeIndex(len(labels)))
    }
    first = next(iter(named), None)
    for name, labels in named.items():
        if first and len(labels) == len(named[first]) and list(labels) != list(named[first]):
            raise ValueError(
                f"{name} and {first} label their units differently: put the rows in the same order"
            )
    return named[first] if first else None
