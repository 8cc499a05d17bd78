"""Dates as people hold them: reading them from labels, and checking that they are in order."""

import re
from contextlib import suppress

import pandas as pd

# Whole numbers in this range, with no repeats, are taken for years.
_YEARS = (1600, 2200)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")
_ISO_WEEK = re.compile(r"\d{4}-W\d\d")
_UTC_OFFSET = re.compile(r".*:\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)")
_PERIODS = {"M": re.compile(r"\d{4}-\d\d"), "Q": re.compile(r"\d{4}-?Q[1-4]")}
_FORMATS = ("%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%b %Y")


def as_dates(labels: pd.Index | None, *, years: bool = False) -> pd.Index | None:
    """Return labels as a datetime, period or timedelta index, or None if they are not times.

    They may be Python's dates, text that can be read in only one way, or the one level of dates
    in a ``MultiIndex``, or its year and month or quarter.
    With ``years``, they may also be numbers such as 1990.
    """
    if labels is None or not len(labels):
        return None
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    if isinstance(labels, pd.MultiIndex):
        names = [str(name).lower() for name in labels.names]
        if names in (["year", "month"], ["year", "quarter"]):
            with suppress(TypeError, ValueError):
                form = "{:d}-{:02d}" if names[1] == "month" else "{:d}Q{:d}"
                return pd.PeriodIndex([form.format(*x) for x in labels], freq=names[1][0].upper())
        levels = (as_dates(labels.get_level_values(k)) for k in range(labels.nlevels))
        dated = [level for level in levels if level is not None]
        return dated[0] if len(dated) == 1 else None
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
    return _from_text(labels) if kind == "string" and isinstance(labels[0], str) else None


def check_time_order(labels: pd.Index | None, name: str) -> None:
    """Refuse dates that are missing, repeated or out of order."""
    if (dates := as_dates(labels, years=True)) is None:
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
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates


def wall_clock(dates: pd.Index) -> pd.DatetimeIndex:
    """Return the times that a local clock shows. Durations count from a midnight."""
    instants = as_instants(dates)
    if isinstance(instants, pd.TimedeltaIndex):
        return pd.DatetimeIndex(pd.Timestamp("2001-01-01") + instants)
    return pd.DatetimeIndex(instants).tz_localize(None)


def _from_text(labels: pd.Index) -> pd.Index | None:
    first, readings = labels[0], []
    with suppress(ValueError):
        if _ISO_DAY.fullmatch(first):
            in_utc = bool(_UTC_OFFSET.fullmatch(first))
            return pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", utc=in_utc))
        if _ISO_WEEK.fullmatch(first):
            return pd.DatetimeIndex(pd.to_datetime(labels + "-1", format="%G-W%V-%u"))
        for frequency, pattern in _PERIODS.items():
            if pattern.fullmatch(first):
                return pd.PeriodIndex(labels, freq=frequency)
    for form in _FORMATS:
        with suppress(ValueError):
            readings.append(pd.DatetimeIndex(pd.to_datetime(labels, format=form)))
    return readings[0] if len(readings) == 1 else None
