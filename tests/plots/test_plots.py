"""Each picture draws the numbers of the result that it is given."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles.toy_term import Toy
from scipy import stats

import pymc_is as pmi

RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2020-01", periods=40, freq="M")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_weights():
    sample = pmi.direct.importance_sample(stats.norm.logpdf, stats.t(3), 500, random_seed=1)
    drawn = pmi.plots.weights(sample).lines[0].get_ydata()
    assert drawn[0] == pytest.approx(500 * sample.max_weight)
    with pytest.raises(TypeError, match="no weights"):
        pmi.plots.weights({})


def test_effective_draws():
    with pm.Model():
        Toy("y", pm.Flat("mu"), 1.0, np.array([0.0, 1.0, 4.0]), draws=2_000)
        fit = pmi.fit_ml()
    ax = pmi.plots.effective_draws(fit)
    assert ax.lines[0].get_ydata()[0] == pmi.diagnose(fit).table.loc["y", "effective_draws_min"]
    assert ax.texts[0].get_text().startswith("fewest\n2:")


def test_rounds():
    columns = ["solves", "loglik", "loglik_se", "error_share", "median_effective_draws"]
    table = pd.DataFrame(RNG.random((3, 6)), columns=[*columns, "min_effective_draws"])
    panels = pmi.plots.rounds(SimpleNamespace(rounds=table))
    np.testing.assert_array_equal(panels[2].lines[0].get_ydata(), table["error_share"])
    assert len(pmi.plots.rounds(SimpleNamespace(rounds=table.assign(loglik=np.nan)))) == 2
    with pytest.raises(TypeError, match="result of refine"):
        pmi.plots.rounds(SimpleNamespace(rounds=None))


def test_signal_and_forecast():
    paths = RNG.normal(size=(101, 40, 2))
    dims, coords = ("draw", "time", "series"), {"time": MONTHS, "series": ["a", "b"]}
    data = xr.Dataset({"signal_paths": (dims, paths), "observed": (dims[1:], paths[0])}, coords)
    ax = pmi.plots.signal(data, forecast=data, series="b", transform=np.exp, observed=True)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.exp(np.median(paths[..., 1], axis=0)))
    with pytest.raises(ValueError, match="pass series="):
        pmi.plots.signal(data)


def test_one_state_or_component_of_named_states():
    y, sd = RNG.normal(size=(30, 2)).cumsum(axis=0), [0.5, 0.1]
    trend = pmi.components.Custom([[1, 1], [0, 1]], [1, 0], sd, states=["level", "slope"], name="t")
    with pm.Model():
        signal = trend * [1, -2] + pmi.components.AR(0.5, 0.3)
        pmi.StateSpace("y", signal=signal, family=pmi.families.Normal(1), observed=y)
        bare, ahead = pmi.smooth({}, paths=0, random_seed=0), pmi.forecast({}, 3, random_seed=0)
        full = pmi.smooth({}, paths=1_000, random_seed=0)

    def median(result, **options):
        return pmi.plots.signal(result, **options).lines[0].get_ydata()

    slope, level = (bare.sel(state=name) for name in ("t.slope", "t.level"))
    assert abs((median(bare, state="t.slope") - slope.state_mean) / slope.state_sd).max() < 0.15
    halved = median(bare, component="t", series=1, transform=lambda x: x / -2)
    assert abs((halved - level.state_mean) / level.state_sd).max() < 0.15
    coming = ahead.state_mean.sel(state="t.slope").values
    assert median(None, forecast=ahead, state="t.slope") == pytest.approx(coming, abs=0.03)
    squares = (full.state_paths.sel(state="t.slope") ** 2).median("draw").values
    assert median(full, state="t.slope", transform=np.square) == pytest.approx(squares)
    with pytest.raises(ValueError, match=r"no state 'slope'.*'t.level', 't.slope'"):
        median(bare, state="slope")
    with pytest.raises(ValueError, match="2 different names"):
        pmi.components.Custom(np.eye(2), [1, 0], sd, states=["a", "a"])


def test_residuals():
    values = np.r_[np.nan, RNG.normal(size=39)]
    panels = pmi.plots.residuals(xr.Dataset({"residual": ("time", values)}, {"time": MONTHS}))
    first_lag = np.corrcoef(values[1:-1], values[2:])[0, 1]
    assert panels[2].patches[0].get_height() == pytest.approx(first_lag)


def test_surface():
    def noisy(x):
        return RNG.normal(-50 * x @ x, 0.02)

    fit = pmi.skbo(
        noisy, {"a": (-1, 2), "b": (-2, 1)}, max_evals=40, random_seed=1, progressbar=False
    )
    region = pmi.plots.surface(fit).collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.linalg.norm(region, axis=1), 0.1 * 5.991**0.5, rtol=0.05)
    a, fall = pmi.plots.surface(fit, params="a").lines[0].get_data()
    np.testing.assert_allclose(fall[40:80], -50 * a[40:80] ** 2, atol=0.1)


def test_a_forecast_without_dates_is_drawn_after_the_past():
    past = xr.Dataset({"paths": (("draw", "time"), RNG.random((9, 40)))}, {"time": MONTHS})
    coming = past.isel(time=[0, 1]).assign_coords(time=[40, 41])
    lines = pmi.plots.signal(past, forecast=coming).lines
    assert [*lines[0].get_xdata(), *lines[1].get_xdata()] == list(range(42))
