"""The times that a long table may have, and the refusal of those that it may not."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytest

import pymc_is as pmi
from pymc_is import families as f
from pymc_is.statespace.model.components import AR, SDE, Custom, Level, Regression

STEPS, Y = np.array([3, 0, 7, 3, 1]), pd.Series([1.0, 4, 2, 0, 3], [*"vwxyz"])
MONTHS = pd.date_range("2019-11-01", periods=10, freq="MS")
WEEKS = pd.date_range("2021-03-16", periods=10, freq="7D")
TIMES = {
    "years": (np.arange(1990, 2000), None),
    "fractions": (np.round(1990 + np.arange(10) / 12, 3), 1 / 12),
    "months": (MONTHS, "MS"),
    "mid-month": (MONTHS + pd.Timedelta(days=14), "MS"),
    "periods": (MONTHS.to_period("M"), None),
    "weeks from a Tuesday": (WEEKS, "W"),
    "across summer time": (pd.date_range("2021-03-24", periods=10, tz="Europe/London"), "D"),
    "text": (WEEKS.strftime("%Y-%m-%d"), "7D"),
    "date objects": (WEEKS.date, pd.Timedelta(weeks=1)),
    "durations": (pd.to_timedelta(np.arange(10) * 6, "h"), "6h"),
    "business days": (pd.bdate_range("2021-03-18", periods=10), "B"),
}


def build(signal=None, observed=Y, family=None, **options):
    with pm.Model(model=None) as model:
        signal, family = signal or AR(0.6, 0.5), family or f.Poisson()
        pmi.StateSpace("y", signal=signal, family=family, observed=observed, **options)
    return model


@pytest.mark.parametrize("kind", TIMES)
def test_each_kind_of_time_gives_the_same_steps(kind):
    times, step = TIMES[kind]
    model = build(time=pd.Series(times[STEPS], Y.index).iloc[::-1], step=step)
    assert pmi.loglik({}, model=model).value == pmi.loglik({}, model=build(time=STEPS)).value
    coming = pmi.forecast({}, 2, model=model, draws=4).indexes["time"]
    if kind == "fractions":
        assert list(coming) == pytest.approx(times[8:], abs=1e-3)
    else:
        assert list(coming.astype(str)) == list(pd.Index(times[8:]).astype(str))


def test_polars_columns_and_categories_are_read():
    table = pl.DataFrame({"day": WEEKS[STEPS].date.tolist(), "who": [*"ababa"], "y": Y.to_numpy()})
    models = [
        build(observed=table["y"], time=table["day"], step="W", unit=table["who"]),
        build(time=STEPS, unit=pd.Categorical([*"ababa"], [*"zba"])),
        build(time=STEPS, unit=[0, 1, 0, 1, 0]),
    ]
    assert np.ptp([pmi.loglik({}, model=model).value for model in models]) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": [0, 1, np.nan, 2, None]}, "time is missing in rows x, z"),
        ({"time": WEEKS[STEPS].insert(1, pd.NaT)[:5], "step": "W"}, "missing in row w"),
        ({"time": STEPS, "unit": ["a", None, "a", "b", "b"]}, "unit is missing in row w"),
        ({"time": [0, 1.5, 2, 3, 4.2]}, "off the grid of step in rows w, z"),
        ({"time": STEPS, "step": 3}, "off the grid of step in rows x, z"),
        ({"time": WEEKS[STEPS], "step": "2W"}, "off the grid of step in rows v, x, y and 1 more"),
        ({"time": WEEKS[STEPS]}, "time holds dates.*give the length of one step"),
        ({"time": WEEKS[STEPS], "step": "fortnight"}, "not a length that pandas knows"),
        ({"time": WEEKS[STEPS], "step": "us"}, "use a longer step"),
        ({"time": STEPS, "step": "D"}, "time holds numbers"),
        ({"time": ["03/04/2020"] * 5, "step": "D"}, "time holds text"),
        ({"time": STEPS[:4]}, "time has 4 entries and observed has 5 rows"),
        ({"time": STEPS, "unit": [1, 2]}, "unit has 2 entries"),
        ({"time": STEPS, "signal": Level(1) + np.ones(8)}, "offset has 8 rows and observed has 5"),
        ({"time": STEPS, "family": f.Poisson(np.ones(4))}, "exposure has 4 rows"),
        (
            {"time": STEPS, "signal": Regression(Y.where(Y > 1))},
            r"regression has a missing.*rows v, y",
        ),
        ({"time": STEPS, "signal": Level(1) + Y.where(Y < 4)}, r"offset has a missing.*row w"),
        (
            {"time": STEPS, "signal": AR(0.5, Y + 1), "unit": [*"aabbb"]},
            "sigma changes within a unit",
        ),
        ({"time": STEPS, "signal": SDE(0, 1, times=STEPS)}, "already given by time="),
        ({"time": STEPS, "family": f.Volatility(leverage=0.2)}, "time is repeated in row y"),
        (
            {"time": STEPS, "signal": Custom(Y.values[:, None, None], [1], [1], initial=(0, 1))},
            "differs from that of another row of its time in row y",
        ),
    ],
)
def test_bad_columns_are_refused_with_their_rows(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize(
    "options", [{"unit": STEPS}, {"step": 1}, {"time": "day"}, {"time": STEPS, "panel": True}]
)
def test_a_long_table_needs_its_columns(options):
    with pytest.raises(TypeError, match=r"time|unit"):
        build(**options)


def test_a_nan_under_a_parameter_is_refused_on_an_observed_row():
    with pm.Model(), pytest.raises(ValueError, match=r"missing value \(NaN\).*rows v, y"):
        signal = Level(1) + pm.Normal("beta") * Y.where(Y > 1).to_numpy()
        pmi.StateSpace("y", signal=signal, family=f.Poisson(), observed=Y, time=STEPS)


def test_values_may_be_set_anew_but_not_times():
    with pm.Model() as model:
        y, time = pm.Data("counts", Y.to_numpy()), pm.Data("t", STEPS)
        pmi.StateSpace(
            "y", signal=AR(0.6, 0.5) + 0.1 * time, family=f.Poisson(), observed=y, time=time
        )
        ahead = pmi.forecast({}, 50, draws=4)
        assert ahead["signal_mean"][-1] == pytest.approx(5.7)
        pm.set_data({"counts": Y.to_numpy() + 1})
        fresh = build(AR(0.6, 0.5) + 0.1 * STEPS, Y + 1, time=STEPS)
        assert pmi.loglik({}).value == pytest.approx(pmi.loglik({}, model=fresh).value)
        pm.set_data({"t": STEPS[::-1]})
    for call in (pmi.loglik, pmi.smooth):
        with pytest.raises(ValueError, match="time has changed"):
            call({}, model=model)


def test_a_large_constant_argument_is_taken():
    exposure = np.linspace(1, 2, 50_001)
    y = np.where(np.arange(exposure.size) % 25_000, np.nan, 2.0)
    found = pmi.loglik({}, model=build(observed=y, family=f.Poisson(exposure))).value
    rows = np.flatnonzero(y == 2)
    few = build(observed=y[rows], family=f.Poisson(exposure[rows]), time=rows)
    assert found == pytest.approx(pmi.loglik({}, model=few).value)


def test_longer_data_with_gaps_are_refused_before_an_offset_is_read():
    y = pytensor.shared(np.array([1, np.nan, 2, 3]), name="counts")
    with pm.Model() as model:
        signal = AR(0.6, 0.5) + pm.Normal("b") * np.arange(4.0)
        pmi.StateSpace("y", signal=signal, family=f.Poisson(), observed=y)
    logp = model.compile_logp()
    y.set_value(np.tile(y.get_value(), 3))
    with pytest.raises(ValueError, match="offset and observed have different lengths"):
        logp({"b": 0.1})
