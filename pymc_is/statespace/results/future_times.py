"""The coming times of a state in continuous time, which may be as irregular as its past ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, labels_of, refuse
from pymc_is.core.clock import in_years, years_since
from pymc_is.core.coming import coming_dates
from pymc_is.core.dates import as_dates
from pymc_is.statespace.model.signal import Clock


def future_times(
    clock: Clock, past: NDArray, future: Mapping[str, Any], steps: int
) -> tuple[NDArray, pd.Index]:
    """Return the clock's readings and their labels.

    They are those in ``future``, or else the next dates, or else readings at the usual spacing.
    """
    name, given = f"future[{clock.name!r}]", future.get(clock.name)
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
    remedy = "give rising times after the last one of the data"
    refuse(np.diff(times, prepend=past[-1]) <= 0, times, f"{name} goes back in time", remedy)
    return times, labels
