"""Which periods are absent from some dates, and which dates come next.

Only pandas names a calendar. Dates that it cannot name are not carried on.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.dates import as_dates, as_instants, check_time_order, wall_clock
from pymc_is.core.errors import warn

_DAY = pd.Timedelta(days=1)
# Exchanges close for up to seven working days in a row.
_LONGEST_HOLIDAY = 14 * _DAY


def check_even_steps(labels: pd.Index | None, name: str, *, other_remedy: str = "") -> None:
    """Refuse dates that are out of order, or evenly spaced but for some absent periods."""
    check_time_order(labels, name)
    dates = as_dates(labels, years=True)
    if labels is None or dates is None or (isinstance(dates, pd.DatetimeIndex) and dates.freq):
        return
    if (step := _step(dates)) is None or not (rows := _breaks(dates, step)).size:
        return
    first, last = (str(labels[k]).removesuffix(" 00:00:00") for k in (rows[0], rows[0] + 1))
    others = f", and in {len(rows) - 1:,} more place(s)" if len(rows) > 1 else ""
    message = (
        f"{name} has no rows for the periods between {first} and {last}{others}, but each row "
        f"counts as one step: give them rows of NaN with {_filling(labels, dates[: rows[0] + 1])}"
        f"{other_remedy}, or drop the dates with .to_numpy() if one step is what you mean"
    )
    if not _has_opening_hours(dates, step):
        raise ValueError(message)
    # A market may really have been shut for so long.
    warn(message)


def future_dates(past: pd.Index, steps: int) -> pd.Index | None:
    """Carry dates on by their frequency, or return None if they have none or are not dates."""
    if (dates := as_dates(past)) is None:
        return None
    if isinstance(dates, pd.PeriodIndex) and (np.diff(dates.asi8) == dates.freq.n).all():
        return pd.period_range(dates[-1] + 1, periods=steps)
    if (frequency := _frequency(as_instants(dates))) is None:
        return None
    # The range leaves out a last date that is a session on a Saturday.
    coming = _range(last := as_instants(dates)[-1], steps + 1, frequency)
    coming = coming[coming > last][:steps]
    return coming.to_period(dates.freq) if isinstance(dates, pd.PeriodIndex) else coming


def follows(past: pd.Index, coming: pd.Index) -> bool:
    """Tell whether dates may be the next rows: later, and with no period absent before them."""
    whole = past.append(coming)
    if whole.dtype == object or not (whole.is_monotonic_increasing and whole.is_unique):
        return False
    if (step := _step(past)) is None:
        return True
    return _are_multiples(_gaps(whole) / step) and all(_breaks(whole, step) < len(past) - 1)


def _frequency(dates: pd.Index) -> Any:
    """Return the pandas offset that gives exactly these dates, or business days for trading's."""
    if dates.freq or len(dates) < 3:
        return dates.freq
    # pandas takes any eight hours of each day, say, for business hours, so its answer is tried.
    found = type(dates)(dates, freq="infer").freq
    if found and _range(dates[0], len(dates), found).equals(dates):
        return found
    days = wall_clock(dates).normalize()
    if isinstance(dates, pd.TimedeltaIndex) or days.has_duplicates or _step(days) != _DAY:
        return None
    working = pd.bdate_range(days[0], days[-1])
    # Holidays are fewer than the days that a week of four or of six would differ by.
    is_trading = days.isin(working).sum() > 0.85 * len(days.union(working))
    return pd.offsets.BusinessDay() if is_trading else None


def _range(first: Any, periods: int, frequency: Any) -> pd.Index:
    make: Any = pd.timedelta_range if isinstance(first, pd.Timedelta) else pd.date_range
    return make(first, periods=periods, freq=frequency, unit=first.unit)


def _gaps(dates: pd.Index) -> pd.TimedeltaIndex:
    return as_instants(dates).diff()[1:]


def _step(dates: pd.Index) -> pd.Timedelta | None:
    """Return the usual gap, or None if the others are not whole numbers of it."""
    if len(gaps := _gaps(dates)) < 2:
        return None
    step = gaps.sort_values()[(len(gaps) - 1) // 4]
    # A month is up to 31 / 28 of another.
    usual = np.sum(abs(gaps / step - 1) < 0.11)
    # Any events fall on whole days or seconds, so such a step takes more to show.
    share = 0.5 if step <= _DAY else 0.25
    return step if usual >= max(share * len(gaps), 2) and _are_multiples(gaps / step) else None


def _are_multiples(ratios: Any) -> bool:
    """Allow for the lengths of months, and for a Friday that gives way to its Wednesday."""
    return np.allclose(ratios, np.round(ratios).to_numpy().clip(1), rtol=0.02, atol=0.3)


def _breaks(dates: pd.Index, step: pd.Timedelta) -> NDArray:
    """Return the rows after which periods are absent, and not for a regular closure."""
    longest = _LONGEST_HOLIDAY if _has_opening_hours(dates, step) else 1.5 * step
    rows, wall = np.flatnonzero(_gaps(dates) > longest), wall_clock(dates)
    before, after = wall[rows], wall[rows + 1]
    # A season ends at the same time in every year, and so does the break of months after it.
    is_yearly = len(rows) > 1 and (np.diff(before.year) == 1).all()
    is_seasonal = is_yearly and (after - before).min() > 60 * _DAY
    is_seasonal = is_seasonal and max(np.ptp(before.day_of_year), np.ptp(after.day_of_year)) < 31
    return rows[:0] if is_seasonal else rows


def _has_opening_hours(dates: pd.Index, step: pd.Timedelta) -> bool:
    """Tell whether rows keep away from a part of each day or week, so that there are holidays."""
    wall = wall_clock(dates)
    if step > _DAY or (span := wall[-1] - wall[0]) <= _DAY:
        return False
    days = wall.normalize()
    held = np.bincount(days.unique().day_of_week, minlength=7)
    spanned = pd.date_range(days[0], days[-1], unit="s").day_of_week
    # One weekend without rows shows a closure, where one Sunday may be an absent day.
    closes_weekly = np.sum(held[spanned] <= 0.2 * held.max()) > 1
    hours = np.unique((wall - days) / _DAY)
    pause = np.diff(hours, append=hours[0] + 1).max() - step / _DAY
    # A single pause is a night only if it leaves out a good part of the day.
    return bool(closes_weekly or pause > (1 / 8 if span > 2 * _DAY else 1 / 3))


def _filling(labels: pd.Index, unbroken: pd.Index) -> str:
    """Return the pandas call that gives absent periods their rows, by the dates before them."""
    first, last = labels[0], labels[-1]
    if labels.dtype.kind in "iu":
        return f".reindex(range({first}, {last + 1}, {np.diff(labels).min()}))"
    if isinstance(labels, pd.PeriodIndex) and np.diff(labels.asi8).min() == 1:
        return f'.reindex(pd.period_range("{first}", "{last}", freq="{labels.freqstr}"))'
    if isinstance(labels, pd.DatetimeIndex) and (frequency := _frequency(unbroken)):
        grid = pd.date_range(first, last, freq=frequency, unit=labels.unit)
        if labels.isin(grid).all():
            return f'.asfreq("{frequency.freqstr}")'
    return ".reindex on the full list of periods"
