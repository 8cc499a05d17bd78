"""A long table's results are drawn against time, for one unit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_is as pmi
from pymc_is.statespace.model.components import SDE

RNG = np.random.default_rng(3)
TABLE = pd.DataFrame({"who": [*"a" * 12, *"b" * 9, "c"], "day": RNG.integers(0, 40, 22)})
TABLE = TABLE.assign(x=RNG.normal(size=22), y=RNG.normal(size=22)).sample(frac=1, random_state=1)
OWN = TABLE[TABLE["who"] == "b"].sort_values("day", kind="stable")
CLOCKS = {
    "numbers": pd.Index(np.arange(40) / 10),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
    "zoned": pd.date_range("2021-03-10", periods=40, tz="Asia/Tokyo"),
}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def build(clock="numbers", unit=TABLE["who"]):
    with pm.Model() as model:
        signal = SDE(lambda x, t: -0.6 * x, 0.8, name="course") + TABLE["x"]
        options = {"observed": TABLE["y"], "time": CLOCKS[clock][TABLE["day"]], "unit": unit}
        pmi.StateSpace("y", signal=signal, family=pmi.families.Normal(0.3), **options)
    return model


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_unit_is_drawn_at_its_own_times(clock, tmp_path):
    model, times = build(clock), CLOCKS[clock]
    times = times.to_timestamp() if clock == "periods" else times
    smoothed = pmi.smooth({}, model=model, draws=20)
    ahead = pmi.forecast({}, 2, model=model, future={"offset": 0, "after": [1, 2]}, draws=20)

    for result in (smoothed, ahead):
        result.to_netcdf(tmp_path / "result.nc")

    ax = pmi.plots.signal(smoothed, forecast=ahead, unit="b", observed=True)
    signal, coming, points = ax.lines
    assert list(signal.get_xdata()) == list(points.get_xdata()) == list(times[OWN["day"]])
    assert signal.get_ydata() == pytest.approx(smoothed["signal_mean"].sel(row=OWN.index), abs=1e-3)
    assert list(points.get_ydata()) == list(OWN["y"])
    assert coming.get_ydata() == pytest.approx(ahead["signal_mean"].sel(unit="b"), abs=1e-3)
    since = pd.Index(coming.get_xdata()) - times[OWN["day"].max()]
    years = since if clock == "numbers" else since / pd.Timedelta(days=365.25)
    assert list(years) == pytest.approx([1, 2], abs=0.01)

    state, points = pmi.plots.signal(smoothed, unit="b", state="course", observed=True).lines
    first = ~OWN["day"].duplicated().to_numpy()
    assert list(state.get_xdata()) == list(times[OWN["day"].unique()])
    assert state.get_ydata() == pytest.approx((signal.get_ydata() - OWN["x"])[first], abs=1e-3)
    assert list(points.get_xdata()) == list(times[OWN["day"]])


def test_a_unit_must_be_named_unless_there_is_only_one():
    model = build()
    smoothed = pmi.smooth({}, model=model, draws=20)
    for unit in (None, "z"):
        with pytest.raises(ValueError, match=r"pass unit=.*\['a', 'b', 'c'\]"):
            pmi.plots.signal(smoothed, unit=unit)
    for one in (smoothed.sel(unit="b"), pmi.smooth({}, model=model, units="b", draws=20)):
        assert list(pmi.plots.signal(one, observed=True).lines[1].get_ydata()) == list(OWN["y"])


def test_a_unit_with_one_row_has_bars_for_bands():
    smoothed = pmi.smooth({}, model=build(), units="c", draws=20)
    (bar,) = pmi.plots.signal(smoothed).collections[0].get_segments()
    assert bar[:, 1] == pytest.approx([smoothed[f"signal_{x}"].item() for x in ("lower", "upper")])


@pytest.mark.parametrize("is_panel", [False, True])
def test_residuals_are_drawn_in_order_of_time(is_panel):
    result = pmi.residuals({}, model=build(unit=TABLE["who"] if is_panel else None))
    rows = OWN if is_panel else TABLE.sort_values("day", kind="stable")
    over_time, _, memory = pmi.plots.residuals(result, unit="b" if is_panel else None)
    expected = result["residual"].sel(row=rows.index).to_pandas()
    assert over_time.lines[0].get_xdata() == pytest.approx(rows["day"] / 10)
    assert list(over_time.lines[0].get_ydata()) == list(expected)
    assert memory.patches[0].get_height() == pytest.approx(expected.autocorr())
