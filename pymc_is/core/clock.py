"""The times at which a process in continuous time is seen."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, is_tensor, refuse
from pymc_is.core.dates import check_time_order

_YEAR = pd.Timedelta(days=365.25)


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
