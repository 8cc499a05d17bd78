"""One-step and leave-one-out values of several states, and the draws that go with them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from pymc_is import components, families

COUNTS = np.array([6.0, 9, 4, np.nan, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0])
# The variance and the correlation of each autoregression in a signal.
SIGNALS = {
    "one state": [(0.9, 0.8)],
    "two states": [(0.6, 0.9), (0.3, -0.5)],
}


def model_of(signal, family, y, **options):
    """Return a model with an idle parameter, so that a posterior can repeat one point."""
    with pm.Model() as model:
        signal = signal + 0 * pm.Normal("idle")
        pmi.StateSpace("y", signal=signal, family=family, observed=y, **options)
    return model


def held_out(model, draws):
    return pmi.leave_one_out([{"idle": 0.0}] * draws, model=model, random_seed=0)


def elements(model):
    function = model.compile_logp([model["y"]], sum=False, mode="FAST_COMPILE")
    return function({"idle": 0.0})[0]


def test_one_step_densities_of_a_trend_through_a_run_of_zeros_match_a_particle_filter():
    trend = components.Trend(0, 0.15, initial=([2, 0], [1, 0.1]))
    model, size, right = model_of(trend, families.Poisson(), COUNTS), 200_000, []
    rng = np.random.default_rng(0)
    level, slope = rng.normal(2, 1, size), rng.normal(0, 0.1, size)
    for count in COUNTS:
        if not np.isnan(count):
            weights = stats.poisson.pmf(count, np.exp(level))
            right.append(np.log(weights.mean()))
            kept = rng.choice(size, size, p=weights / weights.sum())
            level, slope = level[kept], slope[kept]
        level, slope = level + slope, slope + 0.15 * rng.normal(size=size)
    found = elements(model)
    assert found == pytest.approx(right, abs=0.12)
    assert found.sum() == pytest.approx(pmi.loglik({"idle": 0}, model=model).value)
    scores = pmi.residuals({"idle": 0}, model=model)["log_density"].dropna("time")
    assert scores.values == pytest.approx(found, abs=1e-6)


def test_elements_after_a_diffuse_start_are_those_of_statsmodels():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    model = model_of(components.Trend(0.5, 0.1), families.Normal(0.7), y)
    theirs = UnobservedComponents(y, "lltrend", use_exact_diffuse=True)
    found = elements(model)
    assert found[2:] == pytest.approx(theirs.loglikeobs(np.square([0.7, 0.5, 0.1]))[2:], abs=1e-6)
    assert found.sum() == pytest.approx(pmi.loglik({"idle": 0}, model=model).value)


@pytest.mark.parametrize("name", SIGNALS)
def test_left_out_densities_and_draws_match_weighted_draws_of_the_prior(name):
    y, rng = COUNTS[:8], np.random.default_rng(0)
    parts = [components.AR(phi, np.sqrt(v * (1 - phi**2))) for v, phi in SIGNALS[name]]
    found = held_out(model_of(sum(parts) + 1, families.Poisson(), y), 1_000)
    lags = abs(np.subtract.outer(range(8), range(8)))
    cov = sum(v * phi**lags for v, phi in SIGNALS[name])
    seen = ~np.isnan(y)
    rates = np.exp(rng.multivariate_normal(np.ones(8), cov, 400_000))[:, seen]
    own = stats.poisson.pmf(y[seen], rates)
    others = np.prod(own + 1e-300, axis=1, keepdims=True) / (own + 1e-300)
    others /= others.sum(axis=0)
    right = np.log((others * own).sum(axis=0))
    assert found.log_likelihood["y"].values[0, 0] == pytest.approx(right, abs=0.06)
    below = (found.posterior_predictive["y"].values[0] <= y[seen]).mean(axis=0)
    assert below == pytest.approx((others * stats.poisson.cdf(y[seen], rates)).sum(0), abs=0.05)


def test_left_out_normal_draws_have_the_conditional_moments_and_keep_their_labels():
    lags = abs(np.subtract.outer(range(12), range(12)))
    cov = 0.9**lags / (1 - 0.9**2) * 0.3**2 + 0.1**2 * np.eye(12)
    y = np.random.default_rng(0).multivariate_normal(np.zeros(12), cov)
    months = pd.period_range("2020-01", periods=12, freq="M")
    with pm.Model(coords={"month": months}) as model:
        signal = components.AR(0.9, 0.3) + 0 * pm.Normal("idle")
        pmi.StateSpace("y", signal=signal, family=families.Normal(0.1), observed=y, dims="month")
    draws, precision = held_out(model, 500).posterior_predictive["y"], np.linalg.inv(cov)
    assert draws.indexes["month"].equals(months)
    sd = np.diag(precision) ** -0.5
    scores = (draws.values[0] - (y - precision @ y * sd**2)) / sd
    assert abs(scores.mean(axis=0)).max() < 0.15 and scores.std() == pytest.approx(1, abs=0.03)


def test_a_diffusion_is_predicted_at_a_sharp_outlier_as_a_random_walk_is():
    y = np.array([0.0, 0.1, -0.2, 1.3, 0.1, 0.3])
    walk = components.SDE(lambda x, t: -1e-6 * x**3, 0.3, initial=(0, 1), dt=1, substeps=8)
    found, right = (
        held_out(model_of(signal, families.Normal(0.02), y), 20)
        for signal in (walk, components.Level(0.3, initial=(0, 1)))
    )
    densities = [x.log_likelihood["y"].values[0, 0] for x in (found, right)]
    assert densities[0] == pytest.approx(densities[1], abs=0.02)
    assert found.posterior_predictive["y"].values[0, :, 3].mean() == pytest.approx(-0.05, abs=0.15)


def test_cells_that_are_missing_or_alone_fix_a_diffuse_state_are_dropped():
    y = np.array([[3.0, 4], [2, np.nan], [5, np.nan]])
    found = held_out(model_of(components.Level(0.2), families.Poisson(), y, panel=True), 2)
    assert found.observed_data["y"].to_series().to_dict() == {"0, 0": 3, "1, 0": 2, "2, 0": 5}
    assert np.isfinite(found.log_likelihood["y"]).all()
    assert found.posterior_predictive["y"].shape == (1, 2, 3)


def test_leverage_is_refused():
    returns = np.random.default_rng(0).normal(size=20)
    model = model_of(components.AR(0.9, 0.3), families.Volatility(leverage=-0.5), returns)
    with pytest.raises(ValueError, match="leverage"):
        held_out(model, 2)
