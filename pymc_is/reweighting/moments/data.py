"""Observed outcomes and instruments, checked against each other and against the bank."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, as_tensor, check_size, is_tensor
from pymc_is.core.labels import Axes, Axis
from pymc_is.core.matching import is_row_numbers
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


def read_data(
    name: str, bank: Bank, observed: Any, instruments: Any, model: pm.Model, dims: Any
) -> Data:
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
    axes = Axes(observed, y.shape, model, dims, rows="units")
    # The solver's labels are those of its result's first axis: the units, or else the outcomes.
    _check_bank(bank.labels, axes[0 if by_unit else 1], units if by_unit else m)
    h, moments = _read_instruments(instruments, axes, units, m)
    if is_tensor(instruments):
        tensor = as_tensor(instruments, "instruments")
    elif instruments is None and is_tensor(observed):
        tensor = pt.ones(observed.shape[:1])
    else:
        tensor = pytensor.shared(h, name=f"{name}_instruments")
    value = observed if is_tensor(observed) else y
    return Data(value, _by_outcome(tensor, m), units, m, moments, by_unit, axes[0].labels)


def _read_instruments(instruments: Any, axes: Axes, units: int, m: int) -> tuple[NDArray, int]:
    """Return the instruments' present values in the data's order, and the number of moments."""
    h: NDArray = np.ones(units)
    if instruments is not None:
        h = as_array(instruments, "instruments", ndim=(1, 2, 3))
        h = axes.take(h, instruments, "instruments", [0, 1] if h.ndim == 3 else [0])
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
    return h, moments


def _by_outcome(instruments: TensorVariable, m: int) -> TensorVariable:
    """Return (units, outcomes, moments), in which plain columns multiply every outcome."""
    if instruments.ndim == 3:
        return instruments
    columns = instruments[:, None] if instruments.ndim == 1 else instruments
    return (columns[:, None, None, :] * np.eye(m)[:, :, None]).reshape((columns.shape[0], m, -1))


def _check_bank(labels: pd.Index | None, axis: Axis, size: int) -> None:
    """Refuse a bank in another order than the data. Its labels serve if they have none."""
    if labels is None or size == 1:
        return
    if axis.kind == "columns":
        axis.check(labels, "bank")
    elif axis.order(labels, "bank") is not None:
        raise ValueError(
            "bank and observed label their units differently: put the rows in the same order"
        )
    if axis.labels is None or is_row_numbers(axis.labels):
        axis.labels = labels
