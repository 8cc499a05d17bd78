"""The labels of a term's times and series, and those of the times that follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm


@dataclass(frozen=True)
class Labels:
    """The data's own labels, or else the model's present coordinates, which follow ``set_data``."""

    name: str
    own: Sequence[pd.Index | None]
    model: pm.Model
    dims: Sequence[str | None]

    def times(self, length: int) -> pd.Index:
        """Return the labels of the rows."""
        return self._axis(0, length)

    def series(self, count: int) -> pd.Index:
        """Return the labels of the columns."""
        return self._axis(1, count)

    def future(self, length: int, steps: int) -> pd.Index:
        """Carry the times on: by their frequency, by business days, or by their usual spacing."""
        past = self.times(length)
        if isinstance(past, pd.PeriodIndex):
            return pd.period_range(past[-1] + 1, periods=steps)
        if past.inferred_type in ("date", "datetime", "datetime64") and length > 1:
            dates = pd.DatetimeIndex(past)
            return pd.date_range(dates[-1], periods=steps + 1, freq=_frequency(dates))[1:]
        if past.dtype.kind in "iufm" and length > 1:
            spacing = np.sort(np.diff(past.to_numpy()))[(length - 1) // 2]
            return pd.Index(past.to_numpy()[-1] + spacing * np.arange(1, steps + 1))
        return pd.RangeIndex(length, length + steps)

    def _axis(self, axis: int, size: int) -> pd.Index:
        dim = self.dims[axis] if axis < len(self.dims) else None
        for labels in (self.own[axis], self.model.coords.get(dim)):
            if labels is not None and len(labels) == size:
                return pd.Index(labels, tupleize_cols=False).rename(None)
        return pd.RangeIndex(size)


def _frequency(dates: pd.DatetimeIndex) -> object:
    if found := dates.freq or pd.DatetimeIndex(dates, freq="infer").freq:
        return found
    usual = pd.Series(dates).diff().median()
    if usual == pd.Timedelta(days=1) and (dates.day_of_week < 5).all():
        return "B"
    if usual < pd.Timedelta(days=28):
        return usual
    months = round(usual / pd.Timedelta(days=30.44))
    return pd.offsets.MonthEnd(months) if dates.is_month_end.all() else pd.DateOffset(months=months)
