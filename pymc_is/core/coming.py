"""The times of a forecast, and the alignment of its inputs with them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.calendars import follows, future_dates
from pymc_is.core.checks import as_array, labels_of
from pymc_is.core.dates import as_dates, check_time_order
from pymc_is.core.errors import warn
from pymc_is.core.matching import is_row_numbers, positions


def coming_dates(
    past: pd.Index, steps: int, inputs: Mapping[str, pd.Index | None]
) -> pd.Index | None:
    """Return the dates of a forecast, or None if neither pandas nor the ``inputs`` know them.

    An input's dates come first, since only they can know of a holiday or a season.
    """
    expected, before = future_dates(past, steps), as_dates(past)
    for name, own in inputs.items():
        if before is None or (dates := as_dates(own)) is None:
            continue
        if expected is not None:
            with suppress(ValueError):
                positions(dates, expected, name, "the forecast")
                continue
        if follows(before, coming := _after(before, dates)[:steps]) and len(coming) == steps:
            return coming
        if expected is None:
            raise ValueError(
                f"{name} must have the {steps} dates that come after {before[-1]}, with no period "
                "absent: give it those rows, or pass it without labels (.to_numpy())"
            )
    return expected


def coming_numbers(past: pd.Index, steps: int) -> pd.Index:
    """Carry on evenly spaced numbers, such as years. After any other labels, count the rows."""
    if past.dtype.kind in "iuf" and len(past) > 1:
        gaps = np.sort(np.diff(past.to_numpy()))
        # Fractions of a year are often rounded.
        if np.allclose(gaps, spacing := gaps[len(gaps) // 2], rtol=0.15, atol=0):
            return pd.Index(past.to_numpy()[-1] + spacing * np.arange(1, steps + 1))
    return pd.RangeIndex(len(past), len(past) + steps)


def _after(past: pd.Index, dates: pd.Index) -> pd.Index:
    """Return the later dates in order, held as the past's are, or none if they do not compare."""
    with suppress(TypeError, ValueError):
        if getattr(dates, "tz", None) is not None:
            dates = pd.DatetimeIndex(dates).tz_convert(getattr(past, "tz", None))
        if isinstance(past, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
            dates = dates.to_period(past.freq)
        return dates[dates > past[-1]].sort_values().rename(None)
    return past[:0]


class Coming(NamedTuple):
    """The labels of the rows so far, and of those to be forecast."""

    past: pd.Index
    times: pd.Index

    def read(
        self,
        x: Any,
        name: str,
        columns: Sequence[pd.Index | None],
        *,
        one_row: bool = False,
        missing: bool = False,
    ) -> NDArray[np.float64]:
        """Return an input with its rows in the order of the times, and ``columns`` after them.

        With ``one_row``, ``x`` has no axis of time.
        """
        values = as_array(x, name, missing=True)
        for k, wanted in zip(range(not one_row, values.ndim), columns, strict=False):
            if wanted is not None and len(wanted) * values.shape[k] > 1:
                found = positions(labels_of(x, k), wanted, name, "its past", stems=True)
                values = values if found is None else values.take(found, k)
            elif (
                values.shape[k] > 1
                and (own := labels_of(x, k)) is not None
                and not is_row_numbers(own)
            ):
                warn(
                    f"{name} has labelled columns, but its past has none (pm.Data drops them), "
                    f"so they are taken in the order {list(own[:8])}; label the past, by dims and "
                    "coords if it is pm.Data, or pass .to_numpy() if that order is right",
                    UserWarning,
                )
        if values.ndim and not one_row and (rows := self._rows(labels_of(x), name)) is not None:
            values = values[rows]
        return as_array(values, name, missing=missing)

    def _rows(self, own: pd.Index | None, name: str) -> NDArray | None:
        past, times = self
        if own is None or is_row_numbers(own):
            return None
        are_dated = all(as_dates(x, years=True) is not None for x in (own, past))
        if are_dated and not isinstance(times, pd.RangeIndex):
            return positions(own, times, name, "the forecast")
        if own.is_unique and past.is_monotonic_increasing and times.isin(own).all():
            return own.get_indexer(times)
        check_time_order(own, name)
        # The row numbers of a filtered table cannot be foreseen, but they rise if the past's did.
        is_numbered = own.dtype.kind in "iuf" and past.is_monotonic_increasing
        if is_numbered and past.dtype.kind in "iuf" and not own.is_monotonic_increasing:
            raise ValueError(f"{name} has its rows out of order: sort them with .sort_index()")
        return None
