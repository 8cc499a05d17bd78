"""The intervals over which a state in continuous time moves from row to row."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, is_tensor, refuse
from pymc_is.core.clock import in_years, read_clock, years_since
from pymc_is.core.dates import as_dates
from pymc_is.native.graphs.internals import SharedVariable
from pymc_is.statespace.model.inputs import Inputs, shape_of
from pymc_is.statespace.model.signal import Clock

#: Each row's time and the interval after it, as columns, and the median interval.
Intervals: TypeAlias = tuple[TensorVariable, TensorVariable, float]


def read_intervals(inputs: Inputs, dt: Any, times: Any) -> tuple[Intervals, Clock | None]:
    """Return the intervals, and the input that holds the rows' times if there is one."""
    if (own := inputs.intervals()) is not None:
        if times is not None or np.ndim(dt):
            raise ValueError("the rows' times are already given by time=: leave them out of SDE")
        if dt is None:
            return own, None
    if dt is None and np.ndim(times) == 2 and inputs.is_by_unit(_columns(times)):
        clock, dates = _each_units_own(inputs, times)
    else:
        clock, dates = read_clock(dt, times, inputs.length, inputs.axes)
    if isinstance(clock, SharedVariable) and not clock.name:
        clock.name = "times" if clock.ndim else "dt"
    present = as_array(clock, "times")
    if not clock.ndim:
        dt = inputs.add("dt", clock)
        return (dt * inputs.step_numbers(), dt.reshape((1, 1)), float(present)), None
    readings = inputs.over_time("times", clock, 0)
    usual = float(np.median(np.diff(present, axis=0))) if len(present) > 1 else 1.0
    lengths = pt.concatenate([readings[1:] - readings[:-1], [usual]])
    intervals = readings[:, None], pt.switch(lengths >= 0, lengths, np.nan)[:, None], usual
    return intervals, Clock((times if isinstance(times, SharedVariable) else clock).name, dates)


def _each_units_own(inputs: Inputs, times: Any) -> tuple[TensorVariable, pd.Index | None]:
    """Return a panel's times (time, units), and the earliest date if they are dates."""
    origin, given = None, times
    if not is_tensor(times):
        cells = pd.Index(np.asarray(times).ravel()).infer_objects()
        if (dates := as_dates(cells)) is not None and not isinstance(dates, pd.TimedeltaIndex):
            origin = dates.dropna().sort_values()[:1]
            cells = pd.Index(years_since(origin, dates))
        times = np.reshape(as_array(in_years(cells), "times", missing=True), np.shape(times))
    values = as_array(times, "times", missing=not is_tensor(times))
    values = inputs.axes.take(values, given, "times", [0, 1])
    if len(values) != inputs.length:
        raise ValueError(f"times has {len(values):,} rows, but observed has {inputs.length:,}")
    is_known, is_seen = ~np.isnan(values), inputs.is_seen.reshape(*values.shape, -1).any(axis=2)
    refuse(
        is_seen & ~is_known, values, "times has a missing value where observed has not", "fill it"
    )
    gaps = np.diff(values, axis=0)
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0
    # A padded row's time is arbitrary, but must lie between those of its neighbours.
    rows = np.arange(len(values))
    for own, known in zip(values.T, is_known.T, strict=True):
        at, readings = (rows[known], own[known]) if known.any() else (rows[:1], [0.0])
        own[:] = np.interp(rows, at, readings) + usual * (rows - np.clip(rows, at[0], at[-1]))
    steps = np.diff(values, axis=0, prepend=-np.inf)
    refuse(steps <= 0, values, "times does not rise", "sort each unit's rows, oldest first")
    return times.astype("float64") if is_tensor(times) else pytensor.shared(values), origin


def _columns(times: Any) -> int:
    return (shape_of(times) if is_tensor(times) else np.shape(times))[1]
