"""Predictive paths and forecasts against exact laws."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from oracles import diffusions
from scipy import stats

import pymc_is as pmi

OU = {"a": 2.0, "b": -3.0, "s": 1.0}


def forecast(probe, params, steps, **options):
    options = {"draws": 20_000, "random_seed": 1} | options
    return pmi.forecast(params, steps, model=probe.model, **options)


def test_forecasts_start_from_each_paths_last_value(ou):
    dates = pd.date_range("2020-01-01", periods=4, freq="MS")
    table = pd.DataFrame({"z": [0, 1, 2, 3], "k": [0, -1, np.nan, np.nan]}, index=dates)
    result = forecast(ou(table, dt=0.1), OU, 3)
    assert list(result.path) == ["z", "k"]
    assert list(result.indexes["time"].month) == [5, 6, 7]
    lead = 0.1 * (np.arange(1, 4)[:, None] + [0, 2])
    mean, sd = diffusions.ou_moments(np.array([3, -1]), lead, *OU.values())
    np.testing.assert_allclose(result["mean"], mean, atol=0.012)
    np.testing.assert_allclose(result["sd"], sd, rtol=0.02)
    np.testing.assert_allclose(result["upper"], stats.norm.ppf(0.95, mean, sd), atol=0.025)


def test_a_fast_drift_gets_enough_steps_or_a_warning(ou):
    model, fast = ou([0.0, 1.0, 2.0], dt=1.0), {"a": 600.0, "b": -300.0, "s": 10.0}
    result = forecast(model, fast, 1, draws=4_000)
    np.testing.assert_allclose([result["mean"][0], result["sd"][0]], [2, 10 / 600**0.5], rtol=0.04)
    with pytest.warns(pmi.SimulationWarning, match="too fast"):
        forecast(model, fast | {"b": -1e4}, 1, draws=2)


def test_a_forecast_carries_the_clock_on(probe):
    model = probe(lambda x, t: 3 * pt.sin(2 * t) - x, lambda x, t: 0.7, {}, [0, 1], times=[4, 4.1])
    result = forecast(model, {}, 2, dt=[0.3, 1.0])
    np.testing.assert_allclose(result.time, [4.4, 5.4])
    mean, _ = diffusions.seasonal_ou_moments(1, 4.1, result.time, 3, 2, -1, 0.7)
    np.testing.assert_allclose(result["mean"], mean, atol=0.015)
    with pytest.raises(ValueError, match="dt has 3 entries"):
        forecast(model, {}, 2, dt=[1, 1, 1])
    with pytest.raises(ValueError, match="GB of memory"):
        forecast(model, {}, 10**6, draws=10**9)


def test_a_vector_forecast(probe):
    matrix, root = np.array([[-1, 0.8], [-0.5, -2]]), np.array([[0, 0.9, 0.2], [0.6, 0.4, 0]])
    model = probe(lambda x, t: matrix @ x, lambda x, t: root, {}, [[0, 0], [1, 2]], dt=0.3)
    ends = forecast(model, {}, 1)["paths"].isel(time=0).transpose("component", "draw")
    transition, covariance = diffusions.vector_ou_moments(0.3, matrix, root)
    np.testing.assert_allclose(ends.mean("draw"), transition @ [1, 2], atol=0.015)
    np.testing.assert_allclose(np.cov(ends), covariance, atol=0.005)


def test_paths_stay_within_their_bounds_or_warn(gcir):
    params, x = {"a": 0.2, "b": -0.5, "s": 1.0, "p": 0.5}, [0.1, 0.1]
    result = forecast(gcir(x), params, 5)
    assert result["paths"].min() >= 0
    assert result["mean"][-1] == pytest.approx(0.4 - 0.3 * np.exp(-0.25), abs=0.006)
    with pytest.warns(pmi.SimulationWarning, match="lower and upper"):
        forecast(gcir(x, lower=None), params, 5)


@pytest.mark.parametrize(("a", "upper"), [(0.05, None), (0.15, None), (0.4, None), (0.15, 0)])
def test_paths_that_reach_a_bound_do_not_pile_up_on_it(probe, a, upper):
    sign, bounds = (1, {"lower": 0}) if upper is None else (-1, {"upper": upper})
    functions = (lambda x, t, a: sign * a - x), (lambda x, t, a: pt.sqrt(sign * x))
    model = probe(*functions, {"a": 0}, [sign * 0.3] * 2, dt=1, **bounds)
    ends = sign * forecast(model, {"a": a}, 1, draws=5_000)["paths"].values.ravel()
    scale = -np.expm1(-1) / 4
    assert ends.min() > 0
    assert stats.kstest(ends, stats.ncx2(4 * a, 0.3 / np.e / scale, scale=scale).cdf).pvalue > 0.01


def test_the_right_share_of_paths_is_absorbed(gcir):
    params = {"a": 0, "b": 0, "s": 1, "p": 0.5}
    ends = forecast(gcir([0.4, 0.4], dt=1), params, 1, draws=5_000)["paths"]
    assert (ends == 0).mean() == pytest.approx(np.exp(-0.8), abs=0.02)


def test_a_component_beside_its_bound_keeps_its_correlation(probe):
    model = probe(
        lambda x, t: [0.1, 0],
        lambda x, t: [[pt.sqrt(x[0]), 0], [-0.8 * pt.sqrt(x[0]), 0.6 * pt.sqrt(x[0])]],
        {},
        [[0.2, 0]] * 2,
        dt=1,
        lower=[0, None],
    )
    ends = forecast(model, {}, 1)["paths"].isel(time=0).transpose("component", "draw")
    np.testing.assert_allclose(np.cov(ends), [[0.25, -0.2], [-0.2, 0.25]], atol=0.02)


def test_a_predictive_path_has_exact_transitions(ou):
    x = np.concatenate([[np.nan, 5.0], np.zeros(3_000)])
    model = ou(x, dt=0.1)
    path = model.term.draw(np.random.default_rng(0), x.shape, *model.arguments(OU)[1:])
    np.testing.assert_array_equal(path[:2], x[:2])
    mean, sd = diffusions.ou_moments(path[1:-1], 0.1, *OU.values())
    assert stats.kstest((path[2:] - mean) / sd, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.period_range("2020Q1", periods=5, freq="Q"), pd.Period("2021Q2")),
        (pd.bdate_range("2020-01-03", periods=11).delete(2), pd.Timestamp("2020-01-20")),
        (pd.to_datetime(["2020-01-01", "2020-03-09", "2020-03-21"]), 1.5),
    ],
)
def test_forecasts_follow_the_calendar_if_there_is_one(ou, index, following):
    result = forecast(ou(pd.Series(0.0, index), dt=0.5), OU, 2, draws=10)
    assert result.indexes["time"][0] == following
