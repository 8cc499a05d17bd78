"""Evenly spaced times: numbers, dates, periods or durations."""

import numbers
import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.frequencies import to_offset

from pymc_is.core.checks import check_size
from pymc_is.core.dates import as_instants

# In steps. Fractions of a year are often rounded to three places.
_ROUNDING = 0.02
# In the steps whose pandas names begin so.
_MONTHS = {"MS": 1, "ME": 1, "QS": 3, "QE": 3, "YS": 12, "YE": 12}


def as_step(step: Any, times: pd.Index) -> Any:
    """Return a positive number for times that are numbers, and else a pandas offset."""
    if times.dtype.kind in "iuf":
        step = 1 if step is None else step
        is_number = isinstance(step, numbers.Real) and not isinstance(step, bool)
        if not (is_number and 0 < step < np.inf):
            raise ValueError(f"time holds numbers, so step must be a positive one, not {step!r}")
        return step
    is_periods = isinstance(times, pd.PeriodIndex)
    if step is None and not is_periods:
        raise ValueError(
            f"time holds dates, such as {times[0]} in its first row, so give the length of one "
            'step: step="D" for a day, "W" for a week or "MS" for a month'
        )
    if not isinstance(step, str | timedelta | np.timedelta64 | pd.DateOffset | None):
        raise TypeError(f'time holds dates, so step must be a length such as "D", not {step!r}')
    step = pd.Timedelta(step) if isinstance(step, np.timedelta64) else step
    try:
        offset = to_offset(times.freq if step is None else step, is_period=is_periods)
    except ValueError as error:
        raise ValueError(f"step={step!r} is not a length that pandas knows: {error}") from None
    if offset.n < 1:
        raise ValueError(f"step must be positive, not {step!r}")
    if isinstance(step, str) and re.fullmatch(r"\d*W", step):
        # pandas' plain week ends on a Sunday, whatever the dates.
        return offset.n * (times.freq if is_periods else to_offset("7D"))
    if (
        isinstance(step, str)
        and offset.rule_code[:2] in _MONTHS
        and isinstance(times, pd.DatetimeIndex)
        and 1 < times.min().day < 28
    ):
        # Monthly data may be dated in the middle of the month.
        return pd.DateOffset(months=offset.n * _MONTHS[offset.rule_code[:2]])
    return offset


def grid_from(first: Any, step: Any, count: int) -> pd.Index:
    """Return this many times, from the first one on."""
    if isinstance(step, numbers.Real):
        return pd.Index(first + step * np.arange(count))
    if isinstance(first, pd.Period):
        return pd.period_range(first, periods=count, freq=step)
    make: Any = pd.timedelta_range if isinstance(first, pd.Timedelta) else pd.date_range
    return make(first, periods=count, freq=step, unit=first.unit)


def on_grid(times: pd.Index, step: Any) -> tuple[pd.Index, NDArray[np.intp]]:
    """Return the grid from the earliest time to the latest, and each one's place or else -1."""
    first, last = times.min(), times.max()
    if isinstance(step, numbers.Real):
        exact = (times.to_numpy() - first) / step
        places = np.round(exact)
        grid = grid_from(first, step, _affordable(places.max() + 1)).to_numpy().copy()
        is_on = abs(exact - places) < _ROUNDING
        # Labels that were rounded stay as the user has them.
        grid[places[is_on].astype(int)] = times.to_numpy()[is_on]
        return pd.Index(grid), np.where(is_on, places, -1).astype(np.intp)
    span, one_step = as_instants(pd.Index([first, last])), as_instants(grid_from(first, step, 2))
    _affordable((span[1] - span[0]) / (one_step[1] - one_step[0]))
    if isinstance(first, pd.Period):
        grid = pd.period_range(first, last, freq=step)
    elif isinstance(first, pd.Timedelta):
        grid = pd.timedelta_range(first, last, freq=step)
    else:
        grid = pd.date_range(first, last, freq=step, unit=first.unit)
    return grid, grid.get_indexer(times)


def _affordable(count: float) -> int:
    check_size(400.0 * count, f"a state at each of {count:,.0f} times", "use a longer step")
    return int(count)
