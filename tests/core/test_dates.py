"""Which dates are even steps, and which come next."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.tseries.holiday import USFederalHolidayCalendar

from pymc_is import SimulationWarning
from pymc_is.core.calendars import check_even_steps, future_dates
from pymc_is.core.coming import coming_dates, coming_numbers
from pymc_is.core.idata import with_labels

NEW_YORK = "America/New_York"
TRADING = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())


def bare(dates):
    """Drop the frequency, as reading a file does."""
    return pd.Index(list(dates))


def span(frequency, periods=60, start="2021-01-04", **options):
    return bare(pd.date_range(start, periods=periods, freq=frequency, **options))


def last_of_each(dates, frequency):
    return bare(dates.to_series().groupby(dates.to_period(frequency)).last())


DAYS, HOURS = span("D", 1_500, "2019-01-01"), span("h", 24 * 40, "2021-03-01")
TRADING_DAYS = span(TRADING, 800)
REGULAR = {
    "days": span("D"),
    "days over a change of clocks": span("D", start="2021-01-13", tz=NEW_YORK),
    "hours over a change of clocks": span("h", start="2021-11-04 15:00", tz=NEW_YORK),
    "weeks": span("W-WED"),
    "four weeks": span("28D"),
    "month ends": span("ME"),
    "month starts": span("MS"),
    "working month ends": span("BME"),
    "mid months": span("MS") + pd.Timedelta(days=14),
    "quarters": span("QE"),
    "years": span("YS", unit="s", start="1500"),
    "milliseconds": span("250ms"),
    "periods": pd.period_range("2020Q1", periods=60, freq="Q"),
    "durations": pd.to_timedelta(np.arange(60), "min"),
}
WITH_CLOSURES = {
    "trading days": TRADING_DAYS,
    "trading days as periods": TRADING_DAYS.to_period("D"),
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "no Sundays": DAYS[DAYS.day_of_week < 6],
    "each week's last trading day": last_of_each(TRADING_DAYS[:-20], "W")[:-1],
    "each month's last trading day": last_of_each(TRADING_DAYS, "M")[:-1],
    "office hours": HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 17)],
    "all hours of weekdays": HOURS[HOURS.day_of_week < 5],
    "summers": span("MS", 56)[span("MS", 56).month.isin([5, 6, 7, 8, 9])],
}


CALENDARS = REGULAR | WITH_CLOSURES
# pandas has no name for these.
UNNAMED = {"mid months", *WITH_CLOSURES} - {
    "trading days",
    "trading days as periods",
    "office hours",
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_is_accepted_and_carried_on_if_pandas_can(name):
    dates = CALENDARS[name]
    check_even_steps(dates, "y")
    coming = future_dates(dates[:-3], 3)
    if name in UNNAMED:
        assert coming is None
        coming = coming_dates(dates[:-3], 3, {"x": dates[::-1]})
    assert list(coming) == list(dates[-3:])
    assert getattr(coming, "tz", None) == getattr(dates, "tz", None)


@pytest.mark.parametrize("dates", REGULAR.values(), ids=REGULAR)
@pytest.mark.parametrize("absent", [[20], range(10, 30), range(5, 50, 3)])
def test_absent_periods_are_refused(dates, absent):
    with pytest.raises(ValueError, match="no rows for the periods between"):
        check_even_steps(dates.delete(absent), "y")


@pytest.mark.parametrize(
    "whole",
    [
        *map(span, ["D", "W-WED", "ME", "QS", "h", "BME"]),
        REGULAR["periods"],
        pd.Index(range(1600, 2000, 5)),
    ],
)
def test_the_remedy_works(whole):
    y = pd.Series(1.0, whole.delete([7, 8, 30]))
    with pytest.raises(ValueError, match="no rows") as caught:
        check_even_steps(y.index, "y")
    remedy = str(caught.value).partition("NaN with ")[2].partition(", or ")[0]
    assert eval(f"y{remedy}").index.equals(whole)


@pytest.mark.parametrize(
    "text",
    [
        span("MS").strftime("%d/%m/%Y"),
        span("MS").strftime("%m/%d/%Y"),
        span("D").strftime("%d/%m/%Y"),
        span("D").strftime("%m/%d/%y"),
        span("W-MON").strftime("%G-W%V"),
        span("D").strftime("%Y-%m-%d").insert(60, "Total"),
    ],
)
def test_text_that_pandas_cannot_read_in_one_way_is_refused(text):
    with pytest.raises(ValueError, match=rf"dates as text, such as '{text[0]}'.*format="):
        check_even_steps(text, "y")


@pytest.mark.parametrize("months", [(4, 9), (5, 6, 7, 8, 9), (3, 6, 10)])
def test_surveys_in_some_months_go_on_only_by_the_dates_given(months):
    dates = span("MS", 240, "1990")
    dates = dates[dates.month.isin(months)]
    past = dates[:-6]
    check_even_steps(past, "y")
    assert coming_dates(past, 3, {}) is None
    assert list(coming_numbers(past, 3)) == list(range(len(past), len(past) + 3))
    assert coming_dates(past, 3, {"x": dates}).equals(dates[-6:-3])
    with pytest.raises(ValueError, match="x must have the 3 dates that come after"):
        coming_dates(past, 3, {"x": dates[:-4]})


def test_days_stay_at_midnight_when_the_clocks_change():
    days = span("D", 16, "2021-03-01", tz=NEW_YORK)
    assert list(future_dates(days[:14], 2)) == list(days[14:])


def test_no_dates_are_invented():
    days = span("D", 200)
    for dates in (
        days[days.day_of_week < 4],
        HOURS[HOURS.hour < 8],
        span("WOM-1FRI", 40)[::2],
        span("MS").delete(7),
    ):
        assert future_dates(dates, 3) is None
    assert list(coming_numbers(pd.Index([1990, 1993, 1994, 2001]), 2)) == [4, 5]


def test_a_day_that_is_absent_from_every_year_is_noticed():
    with pytest.raises(ValueError, match="between 2019-12-24 and 2019-12-26"):
        check_even_steps(DAYS[DAYS.strftime("%m%d") != "1225"], "y")


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.strftime("%Y-%m-%d"),
        lambda x: x.strftime("%m/%d/%Y"),
        lambda x: x.strftime("%d %b %Y"),
        lambda x: x.strftime("%Y-%m"),
        lambda x: x.strftime("%b %Y"),
        lambda x: x.to_period("Q").astype(str),
        lambda x: pd.Index(x.date),
        lambda x: pd.Index(x.year),
        lambda x: pd.MultiIndex.from_product([["north"], x]),
        lambda x: pd.MultiIndex.from_arrays([x.year, x.month], names=["Year", "Month"]),
        pd.CategoricalIndex,
    ],
)
def test_dates_are_read_in_any_form(form):
    dates = span("YE", 20)
    check_even_steps(form(dates), "y")
    for rows, message in [(np.arange(20)[::-1], "unsorted"), (np.r_[:5, 7:20], "no rows")]:
        with pytest.raises(ValueError, match=message):
            check_even_steps(form(dates[rows]), "y")


def test_irregular_dates_and_row_numbers_are_steps():
    rng = np.random.default_rng(0)
    events = DAYS[np.sort(rng.choice(1_500, 60, replace=False))]
    for labels in (
        events,
        span("SMS"),
        DAYS[DAYS.day_of_week.isin([0, 2, 4])],
        pd.Index([3, 9, 4]),
    ):
        check_even_steps(labels, "y")
    assert future_dates(events, 2) is None


def test_a_few_days_show_weekends_but_not_a_closed_sunday():
    week = span("D", 9)
    assert future_dates(week.delete([5, 6]), 4)[-1].day_name() == "Monday"
    with pytest.raises(ValueError, match="no rows"):
        check_even_steps(week.delete(6), "y")
    sessions = span("h", 3, "2021-01-07 09:00").append(span("h", 3, "2021-01-08 09:00"))
    check_even_steps(sessions, "y")
    assert future_dates(sessions, 1) is None


def test_a_month_without_trading_is_pointed_out():
    with pytest.warns(SimulationWarning, match=r'asfreq\("B"\)'):
        check_even_steps(TRADING_DAYS.delete(range(100, 120)), "y")


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2020-01", periods=3, freq="M"),
        span("h", 3, tz=NEW_YORK).as_unit("ns"),
        span("7ns", 3, tz=NEW_YORK),
        pd.DatetimeIndex(["2020-01-01 00:00:00.001", "2021", "2022"]),
        pd.Index(span("D", 3).date),
        pd.CategoricalIndex(list("abc")),
        pd.Index([1, "a", 2]),
        pd.Index([2**40, 1, 2]),
        pd.Index([1, 2, 3], dtype="Int64"),
        pd.interval_range(0, 3),
    ],
)
def test_any_labels_survive_and_can_be_written(labels, tmp_path):
    result = with_labels(xr.Dataset({"mean": ("time", [1.0, 2.0, 3.0])}), {"time": labels})
    assert list(result.indexes["time"]) == list(labels)
    assert isinstance(result["time"].values[0], int | np.integer) == isinstance(
        labels[0], int | np.integer
    )
    result["mean"][1:].to_netcdf(tmp_path / "result.nc", engine="scipy")
    back = xr.load_dataset(tmp_path / "result.nc")
    assert back["mean"].values.tolist() == [2, 3]
    assert all(a == b or a == str(b) for a, b in zip(back.indexes["time"], labels[1:], strict=True))
