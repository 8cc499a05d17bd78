"""The times at which a process in continuous time is seen."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.calendars import check_even_steps
from pymc_is.core.checks import as_array, is_tensor, labels_of, refuse
from pymc_is.core.dates import as_dates, as_instants, check_time_order
from pymc_is.core.labels import Axes, Axis

YEAR = pd.Timedelta(days=365.25)


def read_clock(
    dt: Any, times: Any, length: int, axes: Axes
) -> tuple[TensorVariable, pd.Index | None]:
    """Return a scalar spacing or a vector of times, and the dates if ``times`` holds any.

    A labelled ``dt`` or ``times`` is aligned with the rows of the observations.
    """
    if (dt is None) == (times is None):
        raise TypeError(
            "pass either dt, the time between observations (1 / 12 for monthly data in years), "
            "or times, which may be dates such as observed.index"
        )
    if times is None:
        return _from_spacing(dt, length, axes), None
    times = in_order(times, "times", axes[0], axes)
    if (held := as_column(times)) is not None and held.inferred_type == "string":
        check_time_order(held, "times")
    dates = as_dates(held)
    if dates is not None and not isinstance(dates, pd.TimedeltaIndex):
        check_time_order(dates, "times")
        times = years_since(dates, dates)
    else:
        dates = None
    values = as_array(in_years(times), "times", ndim=1)
    if len(values) != length:
        raise ValueError(f"times has {len(values):,} entries, but observed has {length:,} rows")
    steps = np.diff(values, prepend=-np.inf)
    refuse(steps == 0, values, "times has a repeated value", "keep one row for each time")
    refuse(steps < 0, values, "times is unsorted", "sort the data, oldest first")
    clock = times.astype("float64").ravel() if is_tensor(times) else pytensor.shared(values)
    return clock, dates


def years_since(past: pd.Index, dates: pd.Index) -> NDArray[np.float64]:
    """Return the time from the first of the ``past`` dates to each of ``dates``."""
    return np.asarray((as_instants(dates) - as_instants(past[:1])[0]) / YEAR)


def in_order(x: Any, name: str, rows: Axis, axes: Axes) -> Any:
    """Return a labelled series in the order of the rows. A tensor is only checked."""
    if is_tensor(x) and x.ndim:
        rows.check_tensor(x, 0, name, axes.model)
    found = rows.order(labels_of(x), name)
    return x if found is None else x.iloc[found] if hasattr(x, "iloc") else x[found]


def _from_spacing(dt: Any, length: int, axes: Axes) -> TensorVariable:
    own, rows = axes.labels_of(dt, 0), axes[0].labels
    if own is not None and rows is not None and not own.equals(rows[:-1]):
        # An interval bears the label of its end, as after .diff(), or else that of its start.
        dt = in_order(dt, "dt", Axis(rows if len(own) == length else rows[1:]), axes)
    values = as_array(in_years(dt), "dt", ndim=(0, 1), missing=True)
    if not values.ndim:
        check_even_steps(rows, "observed", other_remedy=", or pass times= in place of dt")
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


def as_column(x: Any) -> pd.Index | None:
    """Return a sequence as a pandas index, with its time zone if it has one."""
    if is_tensor(x) or np.ndim(x) != 1:
        return None
    if hasattr(x, "to_index"):
        return x.to_index()
    if zone := getattr(getattr(x, "dtype", None), "time_zone", None):
        return pd.DatetimeIndex(np.asarray(x), tz="UTC").tz_convert(zone)
    return pd.Index(x if isinstance(x, pd.Series | pd.Index) else np.asarray(x))


def in_years(x: Any) -> Any:
    """Return durations as years, and anything else as it is."""
    if isinstance(x, timedelta | np.timedelta64):
        return pd.Timedelta(x) / YEAR
    index = as_column(x)
    is_durations = index is not None and index.inferred_type.startswith("timedelta")
    return pd.TimedeltaIndex(index) / YEAR if is_durations else x
