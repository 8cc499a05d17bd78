"""The times to which each unit of a long table is forecast."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import as_array
from pymc_is.core.clock import YEAR, in_years
from pymc_is.core.dates import as_dates, as_instants
from pymc_is.statespace.tables.coming import Coming
from pymc_is.statespace.tables.grids import grid_from
from pymc_is.statespace.tables.table import Table


def coming_times(table: Table, coming: Coming, last: NDArray, asked: dict[str, Any]) -> pd.Index:
    """Return each coming row's time, given its unit's ``last`` row.

    ``asked`` has the entries of ``future`` that say when: ``"after"``, or the times themselves.
    """
    count, past = coming.unit_count, table.time[last]
    ahead = np.repeat(np.arange(1, coming.steps + 1), count)
    if table.step is not None:
        grid = table.times.append(grid_from(table.times[-1], table.step, coming.steps + 1)[1:])
        return grid[table.step_time[table.step_of_row[last]] + ahead]
    if not asked:
        return _after(past, table.usual * ahead)
    if len(asked) > 1:
        raise ValueError(f"future has {list(asked)}, which each give the times: keep one")
    ((key, x),) = asked.items()
    name = f"future[{key!r}]"
    cells = pd.Index(x if isinstance(x, pd.Index | pd.Series) else np.ravel(x))
    cells = cells.infer_objects().rename(None)[coming.places(x, name, np.ndim(x))]
    if key == "after":
        times = _after(past, as_array(in_years(cells), name))
    else:
        times = _like(past, cells, name)
    before = past[:count].append(times[:-count])
    if (early := np.flatnonzero(times <= before)).size:
        k = early[0]
        whose = "" if coming.units is None else f" of unit {coming.units[k % count]}"
        raise ValueError(
            f"{name} goes back in time or stands still at step {ahead[k]}{whose}, from {before[k]} "
            f"to {times[k]}: give rising times after each unit's last, or the time since then as "
            'future["after"]'
        )
    return times


def _after(past: pd.Index, gaps: NDArray) -> pd.Index:
    """Add gaps to some times. They are in years unless the times are numbers."""
    if past.dtype.kind in "iuf":
        return past + gaps
    times = as_instants(past) + pd.to_timedelta(np.round(gaps * YEAR.total_seconds()), "s")
    if not isinstance(past, pd.PeriodIndex):
        return times
    # Months and years differ in length, so take the period whose start is nearest.
    return (times + (as_instants(past + 1) - as_instants(past)) / 2).to_period(past.freq)


def _like(past: pd.Index, cells: pd.Index, name: str) -> pd.Index:
    """Return the times that a user gave, in the form of the data's."""
    if past.dtype.kind in "iuf":
        return pd.Index(as_array(cells, name))
    times = as_dates(cells)
    if times is not None and not times.hasnans:
        if isinstance(times := as_instants(times), pd.DatetimeIndex):
            if isinstance(past, pd.PeriodIndex):
                return times.to_period(past.freq)
            if isinstance(past, pd.DatetimeIndex) and (times.tz is None) == (past.tz is None):
                return times if past.tz is None else times.tz_convert(past.tz)
        elif isinstance(past, pd.TimedeltaIndex):
            return times
    raise ValueError(f"{name} must hold times of the same kind as the data's, such as {past[0]}")
