"""The observations, their times and their bounds, checked and made into arrays."""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, is_tensor, labels_of, refuse
from pymc_is.core.dates import check_time_order

_YEAR = pd.Timedelta(days=365.25)


class Data(NamedTuple):
    """A term's inputs at one set of parameters."""

    #: Shape (path, parameter).
    parameters: NDArray
    #: Shape (time, path, component).
    states: NDArray
    times: NDArray
    #: Shape (time, 1 or path, covariate).
    covariates: NDArray


def read_observed(observed: Any) -> NDArray[np.float64]:
    """Return the present values: (time,), (time, columns) or (time, paths, components)."""
    if observed is None:
        raise TypeError("observed is required: the process at each time, with NaN for a gap")
    values = as_array(observed, "observed", ndim=(1, 2, 3), missing=True)
    check_time_order(labels_of(observed), "observed")
    if len(values) < 2 or not values.size:
        raise ValueError(
            f"observed needs at least two times on its first axis, but has shape {values.shape}"
        )
    return values


def read_bounds(lower: Any, upper: Any, size: int) -> NDArray[np.float64]:
    """Return a row of lower bounds and a row of upper ones, infinite where there are none."""
    bounds = np.empty((2, size))
    for row, name, bound, default in ((0, "lower", lower, -np.inf), (1, "upper", upper, np.inf)):
        if is_tensor(bound):
            raise TypeError(f"{name} must be a fixed number, not a tensor")
        given = default if bound is None else bound
        values = as_array(given, name, ndim=(0, 1), missing=True, infinite=True)
        if values.size not in (1, size):
            raise ValueError(
                f"{name} has {values.size} values, but observed has {size} column(s): "
                "give one bound, or one for each"
            )
        bounds[row] = np.where(np.isnan(values), default, values)
    refuse(bounds[0] >= bounds[1], bounds[0], "lower is not below upper", "swap or widen them")
    return bounds


def check_states(states: NDArray, shape: tuple[int, ...], bounds: NDArray) -> None:
    """Check states (time, path, component), naming positions in the user's own ``shape``."""
    missing = np.isnan(states)
    partly = missing & ~missing.all(axis=2, keepdims=True)
    for bad, what, mend in (
        (states < bounds[0], "a value below lower", "move the bound, or set the value to NaN"),
        (states > bounds[1], "a value above upper", "move the bound, or set the value to NaN"),
        (partly, "a partly missing state", "set all components at that time to NaN"),
    ):
        refuse(bad.reshape(shape), states.reshape(shape), f"observed has {what}", mend)
    if (~missing).sum(axis=0).max() < 2:
        raise ValueError("observed has no transition: a path needs two values that are not NaN")


def read_clock(dt: Any, times: Any, length: int) -> tuple[TensorVariable, pd.Index | None]:
    """Return a scalar spacing or a vector of times, and the dates if ``times`` holds any."""
    if (dt is None) == (times is None):
        raise TypeError(
            "pass either dt, the time between observations (1 / 12 for monthly data in years), "
            "or times, which may be dates such as observed.index"
        )
    if times is None:
        return _from_spacing(dt, length), None
    dates = _as_dates(times)
    if dates is not None:
        check_time_order(dates, "times")
        stamps = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        times = (stamps - stamps[0]) / _YEAR
    values = as_array(in_years(times), "times", ndim=1)
    if len(values) != length:
        raise ValueError(f"times has {len(values):,} entries, but observed has {length:,} rows")
    steps = np.diff(values, prepend=-np.inf)
    refuse(steps == 0, values, "times has a repeated value", "keep one row for each time")
    refuse(steps < 0, values, "times is unsorted", "sort the data, oldest first")
    clock = times.astype("float64").ravel() if is_tensor(times) else pytensor.shared(values)
    return clock, dates


def _from_spacing(dt: Any, length: int) -> TensorVariable:
    values = as_array(in_years(dt), "dt", ndim=(0, 1), missing=True)
    # The leading NaN of .diff()
    skip = int(values.shape == (length,) and np.isnan(values[0]))
    values = values[skip:] if values.ndim else values
    refuse(~(values > 0), values, "dt is not positive", "times must increase, with none missing")
    if values.ndim and len(values) != length - 1:
        raise ValueError(
            f"dt has {len(values):,} entries, but the {length:,} rows of observed have "
            f"{length - 1:,} intervals. To give the times themselves, pass times="
        )
    if not is_tensor(dt):
        return pytensor.shared(
            np.cumulative_sum(values, include_initial=True) if values.ndim else values
        )
    dt = dt.astype("float64")
    return pt.concatenate([np.zeros(1), pt.cumsum(dt.ravel()[skip:])]) if dt.ndim else dt


def _held(x: Any) -> tuple[Any, str]:
    """A sequence as a pandas index, and pandas' word for what it holds."""
    if is_tensor(x) or np.ndim(x) != 1:
        return x, ""
    index = pd.Index(x if isinstance(x, pd.Series | pd.Index) else np.asarray(x))
    return index, index.inferred_type


def _as_dates(x: Any) -> pd.Index | None:
    index, kind = _held(x)
    if kind == "period":
        return pd.PeriodIndex(index)
    return pd.DatetimeIndex(index) if kind.startswith("date") else None


def in_years(x: Any) -> Any:
    """Return durations as years, and anything else as it is."""
    if isinstance(x, timedelta | np.timedelta64):
        return pd.Timedelta(x) / _YEAR
    index, kind = _held(x)
    return pd.TimedeltaIndex(index) / _YEAR if kind.startswith("timedelta") else x
