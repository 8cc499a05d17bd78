"""The coming times of a state in continuous time, which may be as irregular as its past ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, labels_of
from pymc_is.core.clock import in_years, years_since
from pymc_is.core.coming import coming_dates
from pymc_is.core.dates import as_dates
from pymc_is.statespace.model.signal import Clock


def future_times(
    clock: Clock, past: NDArray, future: Mapping[str, Any], steps: int
) -> tuple[Any, pd.Index | None]:
    """Return the clock's readings and their labels.

    They are those in ``future``, or else the next dates, or else readings at the usual spacing.
    Units with times of their own have no labels in common.
    """
    name, given = f"future[{clock.name!r}]", future.get(clock.name)
    if past.ndim == 2:
        return _of_each_unit(clock, past, given, steps), None
    if given is None and clock.dates is not None:
        dated = {f"future[{key!r}]": labels_of(x) for key, x in future.items()}
        given = coming_dates(clock.dates, steps, dated)
    if given is None:
        given = past[-1] + np.median(np.diff(past)) * np.arange(1, steps + 1)
    labels = pd.Index(given if pd.api.types.is_list_like(given) else [given]).rename(None)
    dates = as_dates(labels)
    if dates is None or isinstance(dates, pd.TimedeltaIndex):
        times = as_array(in_years(labels), name, ndim=1)
    elif clock.dates is None:
        raise ValueError(f"{name} holds dates, but the past times are numbers: give it numbers")
    else:
        times, labels = years_since(clock.dates, dates), dates
    if len(times) != steps:
        raise ValueError(f"{name} has {len(times)} times for {steps} steps: give one a step")
    return times, labels


def _of_each_unit(clock: Clock, past: NDArray, given: Any, steps: int) -> Any:
    """Return readings (steps, units), with the labels of any that are given."""
    if given is None:
        return past[-1] + np.median(np.diff(past, axis=0)) * np.arange(1, steps + 1)[:, None]
    cells = pd.Index(np.ravel(given)).infer_objects()
    if clock.dates is not None and (dates := as_dates(cells)) is not None:
        cells = pd.Index(years_since(clock.dates, dates))
    readings = as_array(in_years(cells), f"future[{clock.name!r}]").reshape(np.shape(given))
    return pd.DataFrame(readings, columns=given.columns) if hasattr(given, "columns") else readings
