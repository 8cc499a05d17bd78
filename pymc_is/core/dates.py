"""Dates on a series: that they are in order, and which come next."""

import pandas as pd

_DATE_KINDS = ("date", "datetime", "datetime64")
_MONTH = pd.Timedelta(days=30.44)


def check_time_order(labels: pd.Index | None, name: str) -> None:
    """Refuse dates that are missing, repeated or out of order."""
    if labels is None:
        return
    if labels.inferred_type in _DATE_KINDS:
        labels = pd.DatetimeIndex(labels)
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return
    if labels.hasnans:
        raise ValueError(f"{name} has a missing date (NaT): drop that row")
    if labels.has_duplicates:
        first = labels[labels.duplicated()][0]
        raise ValueError(f"{name} has repeated dates (first {first}): keep one row for each")
    if not labels.is_monotonic_increasing:
        first = labels[1:][labels[1:] < labels[:-1]][0]
        raise ValueError(f"{name} has unsorted dates (first {first}): sort them, oldest first")


def future_dates(past: pd.Index, steps: int, *, guess: bool) -> pd.Index | None:
    """Carry dates on by their frequency or by business days, or return None if they are not dates.

    Dates that follow no calendar go on at their usual spacing if ``guess``, and else give None.
    """
    if isinstance(past, pd.PeriodIndex):
        gaps = pd.Series(past.asi8).diff().dropna()
        if gaps.nunique() > 1 and not guess:
            return None
        stride = max(int(gaps.min()) // past.freq.n, 1) if len(gaps) else 1
        return pd.period_range(past[-1] + stride, periods=steps * stride)[::stride]
    if past.inferred_type not in _DATE_KINDS or len(past) < 2:
        return None
    dates = pd.DatetimeIndex(past)
    step = _calendar(dates) or (_usual_step(dates) if guess else None)
    return None if step is None else pd.date_range(dates[-1], periods=steps + 1, freq=step)[1:]


def _calendar(dates: pd.DatetimeIndex) -> object:
    if found := dates.freq or pd.DatetimeIndex(dates, freq="infer").freq:
        return found
    is_daily = pd.Series(dates).diff().median() == pd.Timedelta(days=1)
    return "B" if is_daily and (dates.day_of_week < 5).all() else None


def _usual_step(dates: pd.DatetimeIndex) -> object:
    usual = pd.Series(dates).diff().median()
    if usual < pd.Timedelta(days=28):
        return usual
    months = round(usual / _MONTH)
    return pd.offsets.MonthEnd(months) if dates.is_month_end.all() else pd.DateOffset(months=months)
