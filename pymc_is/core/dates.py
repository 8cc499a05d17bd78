"""Dates as people hold them: reading them from labels, and checking that they are in order."""

import re
from contextlib import suppress

import pandas as pd
from pandas.tseries.api import guess_datetime_format

# Whole numbers in this range, with no repeats, are taken for years.
_YEARS = (1600, 2200)
_MONTH_OR_QUARTER = re.compile(r"\d{4}(-\d\d|-?Q\d)|[A-Za-z]+ \d{4}")
_LIKE_A_DATE = re.compile(r"\d{1,4}([/.-])(\d\d?|[A-Za-z]{3})\1\d{2,4}\b|\d{4}-W\d\d")


def as_dates(labels: pd.Index | None, *, years: bool = False) -> pd.Index | None:
    """Return labels as a datetime, period or timedelta index, or None if they are not times.

    They may be Python's dates, text that pandas can read in only one way, or the one level of dates
    in a ``MultiIndex``, or its year and month or quarter.
    With ``years``, they may also be numbers such as 1990.
    """
    if labels is None or not len(labels):
        return None
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    if isinstance(labels, pd.MultiIndex):
        return _from_levels(labels)
    if isinstance(labels, pd.CategoricalIndex):
        return as_dates(pd.Index(labels.tolist()), years=years)
    kind = labels.inferred_type
    if kind in ("date", "datetime", "datetime64"):
        zones = {str(getattr(x, "tzinfo", None)) for x in labels.dropna()}
        try:
            return pd.DatetimeIndex(pd.to_datetime(labels.tolist(), utc=len(zones) > 1))
        except pd.errors.OutOfBoundsDatetime:
            # pandas 2 counts nanoseconds, which reach only from 1677 to 2262.
            return pd.DatetimeIndex(labels.tolist(), dtype="datetime64[us]")
    if kind == "period" or kind.startswith("timedelta"):
        index = pd.Index(labels.tolist())
        return None if index.dtype == object else index
    if kind == "integer" and years and labels.is_unique and not labels.hasnans:
        is_years = _YEARS[0] <= labels.min() and labels.max() <= _YEARS[1]
        return pd.PeriodIndex(labels.astype(str), freq="Y") if is_years else None
    with suppress(ValueError):
        return _from_text(labels) if isinstance(labels[0], str) and kind == "string" else None
    return None


def check_time_order(labels: pd.Index | None, name: str) -> None:
    """Refuse dates that are unreadable, missing, repeated or out of order."""
    if labels is None or not len(labels):
        return
    if (dates := as_dates(labels, years=True)) is None:
        if isinstance(first := labels[0], str) and _LIKE_A_DATE.match(first):
            raise ValueError(
                f"{name} has dates as text, such as {first!r}, that can be read in more than one "
                "way or not all in one: convert them with pd.to_datetime(..., format=...)"
            )
        return
    if dates.hasnans:
        raise ValueError(f"{name} has a missing date (NaT): drop that row")
    if dates.has_duplicates:
        first = dates[dates.duplicated()][0]
        raise ValueError(f"{name} has repeated dates (first {first}): keep one row for each")
    if not dates.is_monotonic_increasing:
        first = dates[1:][dates[1:] < dates[:-1]][0]
        raise ValueError(f"{name} has unsorted dates (first {first}): sort them, oldest first")


def as_instants(dates: pd.Index) -> pd.Index:
    """Return times that can be subtracted: a period stands for its start."""
    if not isinstance(dates, pd.PeriodIndex):
        return dates
    try:
        return dates.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:
        return pd.DatetimeIndex(dates.asfreq("s", "start").asi8.astype("datetime64[s]"))


def wall_clock(dates: pd.Index) -> pd.DatetimeIndex:
    """Return the times that a local clock shows. Durations count from a midnight."""
    instants = as_instants(dates)
    if isinstance(instants, pd.TimedeltaIndex):
        return pd.DatetimeIndex(pd.Timestamp("2001-01-01") + instants)
    return pd.DatetimeIndex(instants).tz_localize(None)


def _from_levels(labels: pd.MultiIndex) -> pd.Index | None:
    names = [str(name).lower() for name in labels.names]
    if names in (["year", "month"], ["year", "quarter"]):
        form = "{:d}-{:02d}" if names[1] == "month" else "{:d}Q{:d}"
        with suppress(TypeError, ValueError):
            return _from_text(pd.Index([form.format(*x) for x in labels]))
    levels = (as_dates(labels.get_level_values(k)) for k in range(labels.nlevels))
    dated = [level for level in levels if level is not None]
    return dated[0] if len(dated) == 1 else None


def _from_text(labels: pd.Index) -> pd.Index | None:
    """Read all the labels in the format that pandas finds in the first."""
    if _MONTH_OR_QUARTER.fullmatch(labels[0]):
        return pd.PeriodIndex(labels, freq=pd.Period(labels[0]).freq)
    form = guess_datetime_format(labels[0]) or ""
    if "%d" not in form or "%Y" not in form:
        return None
    # ISO text may leave out the parts of a time that are zero.
    is_iso = form.startswith("%Y-%m-%d")
    dates = pd.to_datetime(labels, format="ISO8601" if is_iso else form, utc="%z" in form)
    # Only a day past the 12th shows that the month does come first.
    return None if form.startswith("%m") and dates.day.max() <= 12 else dates
