"""Smoothing, forecasts, residuals, leave-one-out densities and PyMC's own tools."""

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from oracles.grid_filter import grid_filter
from oracles.statespace_cases import autoregression, discoveries
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.core.pointwise import Pointwise
from pymc_is.statespace.model.components import AR, Level, Regression

GRID = np.linspace(-2, 4, 200)
PARAMS = {"mu": 1.0, "phi": 0.8, "sigma": 0.25}
Y = pd.Series(discoveries(), pd.period_range("1860", periods=100, freq="Y"))
Y.iloc[40] = np.nan
SEEN = Y.notna().to_numpy()


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pmi.StateSpace(
            "y", signal=autoregression(), family=families.Poisson(), observed=Y, random_seed=1
        )
    return model


@pytest.fixture(scope="module")
def exact():
    density = stats.poisson.logpmf(np.append(Y, [np.nan] * 5)[:, None], np.exp(GRID))
    return grid_filter(density, GRID, phi=0.8, sigma=0.25, mean=1.0)


@pytest.fixture(scope="module")
def posterior(model):
    # As phi nears 1, mu has a long tail, and one visit to it would sway the mean of a short chain.
    return pm.sample(
        900,
        tune=200,
        chains=1,
        model=model,
        random_seed=1,
        progressbar=False,
        nuts_sampler="pymc",
        compute_convergence_checks=False,
    )


@pytest.mark.parametrize("filtered", [False, True])
def test_smoothed_and_filtered_signal_and_fitted_mean(model, exact, filtered):
    found = pmi.smooth(PARAMS, model=model, filtered=filtered, draws=8_000, random_seed=0)
    masses = (exact.filtered if filtered else exact.smoothed)[:100]
    mean, sd = exact.moments(masses)
    assert found.signal_mean.values == pytest.approx(mean, abs=1e-4)
    assert found.signal_sd.values == pytest.approx(sd, rel=1e-4)
    assert found.component_mean.values[:, 0] == pytest.approx(mean - 1, abs=1e-4)
    assert found["mean"].values == pytest.approx(masses @ np.exp(GRID), rel=1e-3)
    assert found.signal_paths.mean("draw").values == pytest.approx(mean, abs=0.02)
    cumulative = masses.cumsum(axis=1) - masses / 2
    for bound, level in (("lower", 0.05), ("upper", 0.95)):
        expected = [np.interp(level, row, GRID) for row in cumulative]
        assert found[f"signal_{bound}"].values == pytest.approx(expected, abs=0.003)
        assert found[bound].values == pytest.approx(np.exp(expected), rel=0.005)
    quartiles = [np.interp([0.25, 0.5, 0.75], row, GRID) for row in cumulative]
    assert pytest.approx(np.array(quartiles), abs=0.003) == found.signal_quantiles.values[1:4].T
    assert found.indexes["time"].equals(Y.index)
    assert found.signal_paths.shape == (8_000, 100)


def test_keeping_fewer_paths_changes_no_summary(build):
    model = build(Level(0.1) + AR(0.5, 0.2), families.Poisson(), Y[:30])
    some, none, every = (
        pmi.smooth({}, model=model, paths=paths, random_seed=0) for paths in (None, 0, 1_000)
    )
    assert "draw" not in none.dims
    assert none.identical(some.drop_dims("draw"))
    assert some.identical(every.isel(draw=slice(5, None, 10)))
    with pytest.raises(ValueError, match="more than draws"):
        pmi.smooth({}, model=model, draws=10, paths=11)


def test_a_negative_loading_turns_the_interval_round(build):
    y = np.column_stack([Y, Y[::-1]])
    found = pmi.smooth({}, model=build(Level(0.1) * [1, -0.5] + 1, families.Poisson(), y), draws=10)
    state, signal = found.isel(state=0), found.isel(series=1)
    assert signal.signal_upper.values == pytest.approx(1 - 0.5 * state.state_lower.values)
    assert signal.upper.values == pytest.approx(np.exp(signal.signal_upper.values), rel=0.005)


def test_filtering_several_states_is_the_kalman_filter(build, rng):
    y = rng.normal(size=40).cumsum() + np.tile([1.0, -2.0, 1.0, 0.0], 10)
    signal = Level(0.7) + components.Seasonal(4, 0.2) + 3
    found = pmi.smooth({}, model=build(signal, families.Normal(0.5), y), filtered=True, paths=1_000)
    peer = UnobservedComponents(y - 3, "llevel", seasonal=4, use_exact_diffuse=True)
    exact = peer.filter(np.square([0.5, 0.7, 0.2]))
    mean, covariance = exact.filtered_state.T[4:], exact.filtered_state_cov.T[4:]
    assert found.state_mean.values[4:] == pytest.approx(mean, abs=1e-5)
    assert found.component_mean.values[4:] == pytest.approx(mean[:, :2], abs=1e-5)
    sd = np.sqrt(covariance[:, :2, :2].sum(axis=(1, 2)))
    assert found.signal_upper.values[4:] == pytest.approx(
        3 + mean[:, :2].sum(1) + 1.64485 * sd, abs=1e-4
    )
    assert found["sd"].values[4:] == pytest.approx(sd, rel=1e-4)
    assert found.signal_paths[:, 4:].std("draw").values == pytest.approx(sd, rel=0.15)
    assert np.isnan(found.state_mean[0]).all()


def test_the_first_filtered_law_of_several_states_has_the_exact_moments(build):
    def family(signal):
        return pm.NormalMixture.dist([0.95, 0.05], signal[:, None], [1, 10])

    signal = Level(0.5, (0, 10)) + Regression(np.ones(5), initial=(0, 5))
    found = pmi.smooth({}, model=build(signal, family, np.zeros(5)), filtered=True)
    totals = 125 + np.array([1, 100])
    shares = np.array([0.95, 0.05]) / np.sqrt(totals)
    variance = np.average(125 - 125**2 / totals, weights=shares)
    assert found.signal_sd[0] == pytest.approx(np.sqrt(variance), rel=0.01)
    assert found.error[0] > 0.05


@pytest.mark.parametrize("initial", [None, (0, 10)], ids=str)
def test_filtering_several_states_does_not_look_ahead(build, initial):
    def start(first, rate):
        signal, y = Level(0.1, initial) + AR(0.5, 0.2), [first, 1, 0, *[rate] * 20]
        found = pmi.smooth({}, model=build(signal, families.Poisson(), y), filtered=True, draws=2)
        return [found.signal_mean.item(0), found.signal_sd.item(0)]

    grid = np.linspace(-80, 5, 5_000)
    for first in (0, 1):
        masses = np.exp(first * grid - np.exp(grid) - (grid**2 / 200 if initial else 0))
        mean = np.average(grid, weights=masses)
        exact = [mean, np.sqrt(np.average((grid - mean) ** 2, weights=masses))]
        for rate in (1, 20):
            expected = exact if first or initial else [np.nan, np.nan]
            assert start(first, rate) == pytest.approx(expected, abs=0.03, nan_ok=True)


def test_a_gaussian_forecast_of_several_states_has_no_simulation_error(build, rng):
    model = build(Level(0.7) + AR(0.5, 1.0), families.Normal(0.5), rng.normal(size=30))
    found = pmi.forecast({}, steps=3, model=model, draws=10)
    sd = np.hypot(found.signal_sd.values, 0.5)
    assert found["sd"].values == pytest.approx(sd)
    assert found.upper.values == pytest.approx(found.signal_mean.values + 1.644854 * sd, rel=1e-5)


def test_a_gamma_of_huge_shape_tends_to_the_noiseless_limit(build, rng):
    steps = rng.normal(0, 0.3, 100)
    y, limit = np.exp(steps.cumsum()), stats.norm.logpdf(steps[1:], 0, 0.3).sum()
    found = pmi.loglik({}, model=build(Level(0.3), families.Gamma(1e12), y))
    assert found.value == pytest.approx(limit - np.log(y).sum(), abs=1e-6)


def test_the_fitted_mean_of_several_states_is_lognormal_where_counts_are_large(build, rng):
    y = rng.poisson(np.exp(5 + rng.normal(0, 0.1, 60).cumsum()))
    found = pmi.smooth({}, model=build(Level(0.1) + AR(0.5, 0.1), families.Poisson(2.0), y))
    expected = 2 * np.exp(found.signal_mean + found.signal_sd**2 / 2)
    assert found["mean"].values == pytest.approx(expected.values, rel=1e-3)
    assert ((found.lower < found["mean"]) & (found["mean"] < found.upper)).all()


def test_a_fit_names_its_estimator(model):
    fit = pmi.fit_ml(model=model)
    assert fit.estimators == {"y": "quadrature"}
    assert "y by quadrature" in repr(fit)


def test_forecast(model, exact):
    found = pmi.forecast(PARAMS, steps=5, model=model, draws=8_000, random_seed=0)
    mean, sd = exact.moments(exact.smoothed[100:])
    assert found.signal_mean.values == pytest.approx(mean, abs=1e-4)
    assert found.signal_sd.values == pytest.approx(sd, rel=1e-4)
    assert found["mean"].values == pytest.approx(exact.smoothed[100:] @ np.exp(GRID), rel=1e-4)
    assert not found.simulation_se.any()
    assert found.indexes["time"].equals(pd.period_range("1960", periods=5, freq="Y"))


def test_one_step_predictions(model, exact):
    found = pmi.residuals(PARAMS, model=model, random_seed=0)
    predicted, y = exact.predicted[:100], Y.to_numpy()[:, None]
    mean, sd = exact.moments(predicted)
    assert (abs(found.signal_mean - mean) < 1e-5 * sd).all()
    assert found.signal_sd.values == pytest.approx(sd, rel=1e-5)
    assert found["mean"].values == pytest.approx(predicted @ np.exp(GRID), rel=1e-5)
    assert found.log_density.values[SEEN] == pytest.approx(exact.one_step[:100][SEEN], abs=1e-6)
    low, high = ((predicted * stats.poisson.cdf(k, np.exp(GRID))).sum(1) for k in (y - 1, y))
    assert ((low - 1e-6 < found.pit) & (found.pit < high + 1e-6)).values[SEEN].all()
    assert np.isnan(found.residual[40]) and np.isfinite(found["mean"][40])


@pytest.mark.parametrize(
    "family", [families.Skellam(), families.Volatility(6), families.StudentT(4, 0.3)]
)
def test_residuals_of_the_true_model_are_standard_normal(build, family):
    model = build(AR(0.9, 0.4) + 1, family, np.zeros(600))
    y = pm.draw(model["y"], random_seed=3, mode="FAST_COMPILE")
    found = pmi.residuals({}, model=build(AR(0.9, 0.4) + 1, family, y), draws=300, random_seed=0)
    assert stats.kstest(found.residual, "norm").pvalue > 0.01
    assert abs(np.corrcoef(found.residual[1:], found.residual[:-1])[0, 1]) < 0.12


def test_the_elements_of_a_logp_are_one_step_densities_however_they_are_read(build, exact):
    model = build(AR(0.8, 0.25) + 1, families.Poisson(), Y)
    (pointwise,) = model.logp(sum=False)
    right = exact.one_step[:100][SEEN]
    assert pointwise.eval(mode="FAST_COMPILE") == pytest.approx(right, abs=1e-4)
    assert pointwise[3].eval(mode="FAST_COMPILE") == pytest.approx(right[3], abs=1e-4)
    assert pointwise.sum().eval(mode="FAST_COMPILE") == pytest.approx(exact.loglik, abs=1e-5)


def test_a_sampler_never_computes_the_elements_and_only_their_sum_has_a_gradient(model):
    graph = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE").f.maker.fgraph
    assert not any(isinstance(node.op, Pointwise) for node in graph.toposort())
    slope = pytensor.grad(model.logp([model["y"]], sum=False)[0][0], model.value_vars[0])
    function = model.compile_fn(slope, inputs=model.value_vars, mode="FAST_COMPILE")
    with pytest.raises(NotImplementedError, match="only the sum"):
        function(model.initial_point())


def test_nuts_loo_and_predictive_draws(model, posterior, exact):
    assert float(posterior.posterior["mu"].mean()) == pytest.approx(1.0, abs=0.15)
    held_out = pmi.leave_one_out(posterior.isel(draw=slice(0, None, 3)), model=model, random_seed=0)
    assert held_out.log_likelihood["y"].shape == (1, 300, 99)
    loo = az.loo(held_out)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(exact.left_out.sum(), abs=3)
    drawn = pm.sample_posterior_predictive(posterior, model=model, random_seed=0, progressbar=False)
    assert float(drawn.posterior_predictive["y"].median()) == pytest.approx(Y.median(), abs=1)


def test_a_posterior_widens_the_forecast(model, posterior):
    means = {name: float(posterior.posterior[name].median()) for name in PARAMS}
    wide, narrow = (
        pmi.forecast(x, steps=40, model=model, random_seed=0) for x in (posterior, means)
    )
    assert wide.signal_sd[-1] > 1.05 * narrow.signal_sd[-1]
    assert pmi.smooth(posterior, model=model, draws=50).signal_paths.shape == (50, 100)
    filtered = pmi.smooth(posterior, model=model, filtered=True, draws=200, random_seed=0)
    assert filtered.signal_sd.mean() > pmi.smooth(means, model=model, draws=2).signal_sd.mean()
    assert pmi.residuals(posterior, model=model, draws=40).residual.count() == 99


def test_future_regressors_exposure_and_data(rng):
    x, exposure = rng.normal(size=50), rng.uniform(50, 100, 50)
    y = rng.poisson(exposure * np.exp(0.5 * x))
    with pm.Model():
        holiday, effect = pm.Data("holiday", np.zeros(50)), pm.Normal("effect")
        signal = Level(0.0) + Regression(x, name="price") + effect * holiday
        pmi.StateSpace("y", signal=signal, family=families.Poisson(exposure), observed=y)
        future = {"price": [0, 2, 0], "exposure": 1_000, "holiday": [0, 0, 1]}
        found = pmi.forecast({"effect": -1}, steps=3, future=future, random_seed=0)
        assert found["mean"].values == pytest.approx(1_000 * np.exp([0, 1, -1]), rel=0.08)
        with pytest.raises(ValueError, match=r"next 3 rows of \['holiday', 'price', 'exposure'\]"):
            pmi.forecast({"effect": -1}, steps=3)
        with pytest.raises(ValueError, match=r"future\['price'\] has shape \(2,\)"):
            pmi.forecast({"effect": -1}, steps=3, future=future | {"price": [1, 2]})
        drawn = pm.draw(pm.modelcontext(None)["y"], 20, random_seed=0, mode="FAST_COMPILE")
    assert drawn.mean() == pytest.approx(y.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2020-01-31", periods=6, freq="ME").tolist(), pd.Timestamp("2020-07-31")),
        (pd.bdate_range("2024-01-04", periods=7).delete(2), pd.Timestamp("2024-01-15")),
        (np.arange(1990, 2020, 5), 2020),
        (list("abcdef"), 6),
    ],
)
def test_labels_carry_on(build, index, following):
    y = pd.DataFrame({"north": range(6), "east": 1.0}, index)
    found = pmi.forecast({}, steps=1, model=build(Level(0.1), families.Poisson(), y), draws=50)
    assert found.indexes["time"][0] == following
    assert list(found.series.values) == ["north", "east"]


def test_a_pickled_model_gives_the_same_value(model):
    before = pmi.loglik(PARAMS, model=model, random_seed=0)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert pmi.loglik(PARAMS, model=copy, random_seed=0) == before
