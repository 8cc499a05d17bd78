"""The times to which a state in continuous time is forecast."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_is as pmi
from pymc_is.statespace.model.components import AR, SDE

DAYS = pd.DatetimeIndex(["2019-09-01", "2019-10-01", "2020-01-01", "2019-12-01"])
ZONED, MONTHS = DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("M")
SPANS = pd.to_timedelta([0, 1, 5, 3], "h")


def forecast(time, future, slope=None):
    with pm.Model():
        signal = SDE(lambda x, t: -0.6 * x, 0.8)
        if slope is not None:
            time = pm.Data("visit", time)
            signal += slope * time
        family = pmi.families.Normal(0.3)
        pmi.StateSpace("y", signal=signal, family=family, observed=[1, 0, 2, 1.0], time=time)
        return pmi.forecast({}, 2, future=future, draws=4)


@pytest.mark.parametrize(
    ("time", "future", "expected"),
    [
        (DAYS, {}, ["2020-02-01", "2020-03-03"]),
        (DAYS, {"after": [1, 2]}, ["2020-12-31 06:00", "2021-12-31 12:00"]),
        (DAYS, {"after": pd.to_timedelta([1, 7], "D")}, ["2020-01-02", "2020-01-08"]),
        (MONTHS, {"after": [1 / 12, 1]}, ["2020-02", "2021-01"]),
        (MONTHS, {"time": ["2020-03", "2020-07"]}, ["2020-03", "2020-07"]),
        (
            ZONED,
            {"time": ["2020-02-01T00:00Z", "2020-02-02T00:00Z"]},
            ["2020-02-01 09:00", "2020-02-02 09:00"],
        ),
        (SPANS, {}, ["7h", "9h"]),
        (SPANS, {"time": pd.to_timedelta([6, 8], "h")}, ["6h", "8h"]),
    ],
)
def test_the_coming_times_are_of_the_datas_kind(time, future, expected):
    found = forecast(time, future).indexes["time"]
    assert list(found) == list(pd.Index(expected, dtype=time.dtype))
    assert getattr(found, "tz", None) == getattr(time, "tz", None)


@pytest.mark.parametrize("future", [{"after": [0.5, 1.25]}, {"visit": [4.5, 5.25]}])
def test_times_in_data_go_on_in_the_signal_too(future):
    time = np.array([0, 1, 4, 3.0])
    with_slope, without = (forecast(time, future, slope)["signal_mean"] for slope in (1.0, 0.0))
    # The slope is known, so it only shifts the data, whose effect on the state is linear.
    with pm.Model():
        signal, family = SDE(lambda x, t: -0.6 * x, 0.8), pmi.families.Normal(0.3)
        pmi.StateSpace("y", signal=signal, family=family, observed=time, time=time)
        shift = pmi.forecast({}, 2, future={"after": [0.5, 1.25]}, draws=4)["signal_mean"]
    assert (with_slope - without + shift).values == pytest.approx([4.5, 5.25])


@pytest.mark.parametrize("time", [None, [0, 1, 4, 3]])
def test_a_fraction_is_not_rounded_to_fit_data_of_whole_numbers(time):
    with pm.Model():
        signal, family = AR(0.5, 1) + 0.3 * pm.Data("dose", [0, 1, 1, 2]), pmi.families.Normal(1)
        pmi.StateSpace("y", signal=signal, family=family, observed=[1, 0, 2, 1.0], time=time)
        with pytest.raises(ValueError, match=r"dose has the type int.*\(0.5 .*astype\(float\)"):
            pmi.forecast({}, 2, future={"dose": [1, 0.5]})


def test_whole_times_in_data_go_on_to_fractions_unless_the_signal_reads_them():
    time, future = np.array([0, 1, 4, 3]), {"after": [0.5, 1.25]}
    with pytest.raises(ValueError, match="visit has the type int"):
        forecast(time, future, slope=2.0)
    with pm.Model():
        signal, family = SDE(lambda x, t: -0.6 * x, 0.8), pmi.families.Normal(0.3)
        options = {"observed": [1, 0, 2, 1.0], "time": pm.Data("visit", time)}
        pmi.StateSpace("y", signal=signal, family=family, **options)
        found = pmi.forecast({}, 2, future=future, draws=4)["mean"]
    assert found.values == pytest.approx(forecast(time, future)["mean"].values)


@pytest.mark.parametrize(
    ("time", "future", "message"),
    [
        (ZONED, {"time": ["2020-02-01", "2020-02-02"]}, "same kind as the data's"),
        (MONTHS, {"time": SPANS[:2]}, "same kind as the data's"),
        (DAYS, {"time": pd.to_datetime(["2020-02-01", None])}, "same kind as the data's"),
        (DAYS, {"after": [1, 1]}, "stands still at step 2, from 2020-12-31"),
        (DAYS, {"after": [1, 2], "time": DAYS[:2]}, "keep one"),
    ],
)
def test_other_times_are_refused(time, future, message):
    with pytest.raises(ValueError, match=message):
        forecast(time, future)
