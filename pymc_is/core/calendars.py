"""The calendar that some dates follow: which periods are absent from it, and which come next.

A calendar has a step, and may close regularly: at weekends, overnight, or for a season each year.
One that closes may also have holidays. Any other stretch without a row is absent periods.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.dates import as_dates, as_instants, check_time_order, wall_clock
from pymc_is.core.errors import warn

_DAY, _MONTH = pd.Timedelta(days=1), pd.Timedelta(days=30.436875)
# How far a gap may be from a whole number of steps. A week's Friday may give way to its Wednesday.
_SLACK = 0.3
# Exchanges close for up to seven working days in a row.
_LONGEST_HOLIDAY = 9
# In a day: the night, and a break or two.
_MOST_PAUSES = 4


@dataclass(frozen=True)
class Calendar:
    """Dates in order that lie a whole number of steps apart, or nearly so."""

    dates: pd.Index
    step: pd.Timedelta
    #: How many steps each gap is.
    counts: NDArray

    @classmethod
    def of(cls, dates: pd.Index) -> "Calendar | None":
        """Return the calendar of sorted dates, or None if their spacing is irregular."""
        instants = as_instants(dates)
        gaps = pd.TimedeltaIndex(instants[1:] - instants[:-1])
        if not len(gaps) or gaps.min() <= pd.Timedelta(0):
            return None
        short = gaps.sort_values()[(len(gaps) - 1) // 4]
        near = gaps[gaps <= short * (1 + _SLACK)].sort_values()
        step = near[len(near) // 2]
        if (months := round(step / _MONTH)) and abs(step / _MONTH - months) < 0.1:
            step = step if (gaps % step == pd.Timedelta(0)).all() else months * _MONTH
        ratios = np.asarray(gaps / step)
        counts = np.round(ratios)
        usual = np.sum(abs(ratios - 1) < 0.11)
        # Any events fall on whole days or seconds, so such a step takes more to show.
        share = 0.5 if step <= _DAY else 0.25
        if usual < max(share * len(gaps), min(len(gaps), 2)) or counts.min() < 1:
            return None
        return cls(dates, step, counts) if abs(ratios - counts).max() <= _SLACK else None

    @property
    def open_days(self) -> NDArray[np.bool_]:
        """Mark the days of the week, from Monday, that usually have a row."""
        if self.step > 1.1 * _DAY or (self.counts == 1).all():
            return np.ones(7, bool)
        days = wall_clock(self.dates).normalize().unique()
        held = np.bincount(days.day_of_week, minlength=7)
        spanned = np.bincount(pd.date_range(days[0], days[-1], unit="s").day_of_week, minlength=7)
        # One weekend without rows shows a closure, where one Sunday may be an absent day.
        enough = spanned >= np.where(np.arange(7) < 5, 3, 2 if held[5:].any() else 1)
        return ~(enough & (held <= 0.2 * spanned))

    @property
    def session(self) -> pd.TimedeltaIndex | None:
        """The times of day that have rows, if there are hours that never do."""
        if self.step > 0.9 * _DAY or (self.counts == 1).all():
            return None
        wall = wall_clock(self.dates)
        times = (wall - wall.normalize()).unique().sort_values()
        pauses = np.diff(np.append(times / self.step, (times[0] + _DAY) / self.step))
        # A single long gap is a night only if it leaves out a good part of the day.
        nights = wall[-1] - wall[0] > 2 * _DAY or pauses.max() * self.step > _DAY / 3
        overnight = nights and wall[-1].date() > wall[0].date()
        return times if overnight and 1 <= np.sum(pauses > 1.5) <= _MOST_PAUSES else None

    @property
    def closes(self) -> bool:
        """Whether it closes every night or every week."""
        return not self.open_days.all() or self.session is not None

    def breaks(self) -> NDArray:
        """Return the rows after which periods are absent, for no reason that the calendar gives."""
        rows, wall = np.flatnonzero(self.counts > 1), wall_clock(self.dates)
        if self.closes:
            days = wall.to_numpy().astype("datetime64[D]")
            mask = self.open_days | (not self.open_days.any())
            shut = np.busday_count(days[rows], days[rows + 1], weekmask=mask.tolist()) - 1
            rows = rows[shut > _LONGEST_HOLIDAY]
        before, after = wall[rows], wall[rows + 1]
        is_seasonal = len(rows) > 1 and (np.diff(before.year) == 1).all()
        is_seasonal = is_seasonal and (after - before).min() > 2 * _MONTH
        if is_seasonal and np.ptp(before.day_of_year) < 31 and np.ptp(after.day_of_year) < 31:
            return rows[:0]
        # Climate models keep 365 days in every year.
        skips_leap_day = (before.strftime("%m%d") == "0228") & (after.strftime("%m%d") == "0301")
        return rows[~(skips_leap_day & (self.step <= _DAY))]

    def offset(self) -> Any:
        """Return the pandas offset from one date to the next."""
        if not self.open_days.all() and self.open_days.any():
            if self.open_days.tolist() == [True] * 5 + [False] * 2:
                return pd.offsets.BusinessDay()
            return pd.offsets.CustomBusinessDay(weekmask=self.open_days.astype(int).tolist())
        return _offset(wall_clock(self.dates), self.step)


def check_even_steps(labels: pd.Index | None, name: str, *, other_remedy: str = "") -> None:
    """Refuse dates that are out of order, or from whose calendar some periods are absent."""
    check_time_order(labels, name)
    dates = as_dates(labels, years=True)
    if dates is None or (isinstance(dates, pd.DatetimeIndex) and dates.freq):
        return
    if (calendar := Calendar.of(dates)) is None or not (rows := calendar.breaks()).size:
        return
    assert labels is not None
    first, last = (str(labels[k]).removesuffix(" 00:00:00") for k in (rows[0], rows[0] + 1))
    others = f", and in {len(rows) - 1:,} more place(s)" if len(rows) > 1 else ""
    message = (
        f"{name} has no rows for the periods between {first} and {last}{others}, but each row "
        f"counts as one step: give them rows of NaN with {_filling(labels, calendar)}"
        f"{other_remedy}, or drop the dates with .to_numpy() if one step is what you mean"
    )
    if not calendar.closes:
        raise ValueError(message)
    # A market may really have been shut for so long.
    warn(message)


def future_dates(past: pd.Index, steps: int, *, guess: bool) -> pd.Index | None:
    """Carry dates on by their calendar, or return None if they are not dates.

    Dates that follow no calendar go on at their usual spacing if ``guess``, and else give None.
    """
    if (dates := as_dates(past)) is None:
        return None
    if isinstance(dates, pd.DatetimeIndex) and dates.freq:
        return pd.date_range(dates[-1], periods=steps + 1, freq=dates.freq, unit=dates.unit)[1:]
    if len(dates) < 2 and not isinstance(dates, pd.PeriodIndex):
        return None
    if (calendar := Calendar.of(dates)) is None and len(dates) > 1 and not guess:
        return None
    if isinstance(dates, pd.PeriodIndex) and not (calendar and calendar.closes):
        stride = max(int(np.diff(dates.asi8).min()) // dates.freq.n, 1) if len(dates) > 1 else 1
        return pd.period_range(dates[-1] + stride, periods=steps * stride)[::stride]
    wall = wall_clock(dates)
    step = calendar.step if calendar else pd.Series(as_instants(dates)).diff().median()
    if calendar and calendar.closes and step < 0.9 * _DAY:
        coming = _next_sessions(calendar, steps)
    elif step < 0.9 * _DAY or isinstance(dates, pd.TimedeltaIndex):
        # Elapsed time, which runs on evenly when the clocks change.
        return pd.Index(dates[-1] + pd.timedelta_range(step, periods=steps, freq=step))
    else:
        offset = calendar.offset() if calendar else _offset(wall, step)
        coming = _next_by_offset(wall, offset, step, steps)
    if isinstance(dates, pd.PeriodIndex):
        return coming.to_period(dates.freq)
    if isinstance(dates, pd.TimedeltaIndex):
        return coming - wall[-1] + dates[-1]
    assert isinstance(dates, pd.DatetimeIndex)
    summer = np.ones(steps, bool)
    return coming.tz_localize(dates.tz, summer, "shift_forward").as_unit(dates.unit)


def follows(past: pd.Index, coming: pd.Index) -> bool:
    """Tell whether dates may be the next rows, for a calendar with holidays or for none at all."""
    whole = past.append(coming)
    if whole.dtype == object or not (whole.is_monotonic_increasing and whole.is_unique):
        return False
    if (before := Calendar.of(past)) is None:
        return True
    after = Calendar.of(whole)
    return bool(after and after.step == before.step and (after.breaks() < len(past) - 1).all())


def _offset(wall: pd.DatetimeIndex, step: pd.Timedelta) -> Any:
    """Return the offset of about one step that keeps the dates' place in the week or the month."""
    if found := pd.DatetimeIndex(wall, freq="infer").freq:
        return found
    months = round(step / _MONTH)
    if not months or abs(step / _MONTH - months) > 0.1 or step == 28 * _DAY:
        weeks, rest = divmod(step, 7 * _DAY)
        usual_day = int(np.bincount(wall.day_of_week).argmax())
        if weeks and not rest:
            return pd.offsets.Week(weeks, weekday=usual_day)
        return pd.tseries.frequencies.to_offset(step)
    offsets = pd.offsets
    for kind in (offsets.MonthEnd, offsets.MonthBegin, offsets.BMonthEnd, offsets.BMonthBegin):
        # A month's last trading day is now and then not its last working day.
        if np.mean([kind().is_on_offset(date) for date in wall[-60:]]) > 0.85:
            return kind(months)
    return pd.DateOffset(months=months)


def _next_by_offset(
    wall: pd.DatetimeIndex, offset: Any, step: pd.Timedelta, steps: int
) -> pd.DatetimeIndex:
    """Step on from the last date, or from the date that it stands in for, as on a holiday."""
    last = wall[-1]
    nearest = min(offset.rollback(last), offset.rollforward(last), key=lambda x: abs(x - last))
    start = nearest if abs(nearest - last) <= _SLACK * step else last
    if type(offset) is pd.DateOffset:
        # Each is counted from the start, or a short February would move all the later days.
        return pd.DatetimeIndex([start + k * offset for k in range(1, steps + 1)])
    return pd.date_range(start + offset, periods=steps, freq=offset, unit=wall.unit)


def _next_sessions(calendar: Calendar, steps: int) -> pd.DatetimeIndex:
    """Return the next times of day that have rows, on the days of the week that do."""
    last, times = wall_clock(calendar.dates)[-1], calendar.session
    if times is None:
        first = (last - last.normalize()) % calendar.step
        times = pd.timedelta_range(first, _DAY - pd.Timedelta(1), freq=calendar.step)
    days = pd.date_range(last.normalize(), periods=7 * (steps // len(times) + 2), unit=last.unit)
    is_seen = np.isin(range(7), wall_clock(calendar.dates).day_of_week)
    days = days[(calendar.open_days & (is_seen | (np.arange(7) < 5)))[days.day_of_week]]
    every = pd.DatetimeIndex(np.add.outer(days.to_numpy(), times.to_numpy()).ravel())
    return every[every > last][:steps]


def _filling(labels: pd.Index, calendar: Calendar) -> str:
    """Return the pandas call that gives absent periods their rows."""
    first, last, dates = labels[0], labels[-1], calendar.dates
    if labels.dtype.kind in "iu":
        return f".reindex(range({first}, {last + 1}, {np.diff(labels).min()}))"
    if isinstance(labels, pd.PeriodIndex) and np.diff(labels.asi8).min() == 1:
        return f'.reindex(pd.period_range("{first}", "{last}", freq="{labels.freqstr}"))'
    if isinstance(dates, pd.DatetimeIndex) and calendar.session is None:
        offset, is_dated = calendar.offset(), isinstance(labels, pd.DatetimeIndex)
        grid = pd.date_range(dates[0], dates[-1], freq=offset, unit=dates.unit)
        if type(offset) is not pd.DateOffset and dates.isin(grid).all():
            return f'.asfreq("{offset.freqstr}"){"" if is_dated else " on a DatetimeIndex"}'
    return ".reindex on the full list of periods"
