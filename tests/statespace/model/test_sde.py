"""Diffusions seen through noise, against their exact transitions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles.differences import assert_gradient
from oracles.nonlinear_cases import cir_grid, cir_model, noisy_cir
from oracles.nonlinear_states import cir_law, fixed_grid
from scipy import stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.objective import Objective


@pytest.mark.parametrize(
    ("length", "truth", "noise", "initial"),
    [(300, [0.8, 4.0, 0.7], 0.3, (3.5, 0.4)), (300, [2.0, 0.5, 1.0], 0.1, (0.3, 0.3))],
    ids=["far from zero", "near zero"],
)
def test_a_noisy_square_root_process_matches_its_exact_transition(
    length, truth, noise, initial, rng
):
    y, params = noisy_cir(rng, length, truth, noise, initial[0]), {"p": [*truth, noise]}
    exact, model = cir_grid(y, truth, noise, initial, 14), cir_model(y, initial)
    objective = Objective(model)
    assert_gradient(objective, np.log(params["p"]))
    fit = pmi.fit_ml(model=model)
    assert fit.converged
    assert 0 < fit.discretisation_error < 0.1
    found = pmi.loglik(params, model=model)
    assert abs(found.value - exact.loglik) < min(0.15, 1.5 * found.discretisation_error)
    mean, sd = exact.moments(exact.smoothed)
    smoothed = pmi.smooth(params, model=model, draws=200, random_seed=0)
    np.testing.assert_allclose((smoothed.signal_mean - mean) / sd, 0, atol=0.03)
    np.testing.assert_allclose(smoothed.signal_sd, sd, rtol=0.03)
    assert abs((smoothed.signal_paths.mean("draw") - mean) / sd).max() < 0.3
    assert smoothed.signal_paths.min() > 0


def test_a_state_that_the_data_drag_far_from_its_drift_is_followed(estimate):
    # The filter's own nodes never get there, so later passes must move hundreds of windows.
    times, y = np.arange(100) / 12, np.full(100, 4.0)
    exact, stepped = (
        estimate(components.SDE(drift, 0.1, times=times, initial=(4, 0.4)), families.Normal(0.3), y)
        for drift in (lambda x, t: -0.8 * x, lambda x, t: (1e-30 * t - 0.8) * x)
    )
    assert stepped.value == pytest.approx(exact.value, abs=1e-3)


def test_too_few_substeps_are_reported_and_kept(rng):
    y = noisy_cir(rng, 80, [6.0, 0.5, 2.0], 0.02, 0.5)
    model = cir_model(y, (0.5, 0.3), substeps=1)
    with pytest.warns(pmi.SimulationWarning, match="too few substeps"):
        pmi.fit_ml(model=model)


def dense_ou(times, speed, mean, sd, noise):
    lags = abs(times[:, None] - times)
    covariance = sd**2 / (2 * speed) * np.exp(-speed * lags) + noise**2 * np.eye(len(times))
    return stats.multivariate_normal(np.full(len(times), mean), covariance)


def test_an_ornstein_uhlenbeck_state_is_exact_at_irregular_times(rng):
    times = np.cumsum(rng.exponential(0.5, 40))
    y = dense_ou(times, 0.7, 2, 0.5, 0.2).rvs(random_state=rng)
    with pm.Model() as model:
        p = pm.Flat("p", shape=4, initval=np.ones(4))
        state = components.SDE(lambda x, t: p[0] * (p[1] - x), lambda x, t: p[2], times=times)
        pmi.StateSpace("y", signal=state, family=families.Normal(p[3]), observed=y)
    objective, x = Objective(model), np.array([0.7, 2, 0.5, 0.2])
    assert objective(x)[0] == pytest.approx(dense_ou(times, *x).logpdf(y), abs=1e-9)
    assert_gradient(objective, x)
    assert objective(x * [-1, 1, 1, 1])[0] == -np.inf
    assert pmi.loglik({"p": x}, model=model).discretisation_error == 0


def test_linear_processes_add_to_other_components(estimate, rng):
    y, season = rng.poisson(5, 40), components.Seasonal(4)
    brownian = components.SDE(0, 0.2, dt=0.25)
    ours, theirs = (
        estimate(x + season, families.Poisson(), y).value for x in (brownian, components.Level(0.1))
    )
    assert ours == pytest.approx(theirs, abs=1e-8)


def test_the_time_and_a_held_covariate_reach_the_drift(estimate, rng):
    times, dose = np.cumsum(rng.uniform(0.1, 1, 30)), rng.normal(size=30)
    y = rng.normal(size=30) + np.sin(times)
    # Without reversion, these only add their integrals to a Brownian motion.
    added = np.sin(times) - np.sin(times[0]) + np.r_[0, np.cumsum(dose[:-1] * np.diff(times))]
    forced, free = (
        components.SDE(drift, lambda x, t: 1.0, times=times, initial=(0, 1), substeps=40)
        for drift in (lambda x, t: pt.cos(t) + dose, lambda x, t: 0)
    )
    ours, exact = (estimate(x, families.Normal(0.5), y).value for x in (forced, free + added))
    assert ours == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("bounds", [{"lower": 1}, {"upper": 3}, {"lower": 1, "upper": 3}], ids=str)
def test_each_kind_of_bound_matches_a_transformed_brownian_motion(bounds, estimate, rng):
    # x = f(w) has the diffusion s f' and the drift s² f'' / 2.
    f, slope, bend = {
        ("lower",): (lambda w: 1 + np.exp(w), lambda x: x - 1, lambda x: x - 1),
        ("upper",): (lambda w: 3 - np.exp(-w), lambda x: 3 - x, lambda x: x - 3),
        ("lower", "upper"): (
            lambda w: 2 + np.tanh(w / 2),
            lambda x: (x - 1) * (3 - x) / 2,
            lambda x: (x - 1) * (3 - x) * (2 - x) / 2,
        ),
    }[tuple(bounds)]
    w = np.linspace(-12, 12, 1_200)
    y = f(rng.normal(0, 0.3, 25).cumsum()) + rng.normal(0, 0.2, 25)
    first = stats.norm.pdf(f(w), 2, 0.5) * slope(f(w))
    step = stats.norm.pdf(w, w[:, None], 0.3)
    densities = stats.norm.logpdf(y[:, None], f(w), 0.2)
    exact = fixed_grid(densities, w, first / np.trapezoid(first, w), lambda t: step)
    state = components.SDE(
        lambda x, t: 0.045 * bend(x), lambda x, t: 0.3 * slope(x), dt=1, initial=(2, 0.5), **bounds
    )
    found = estimate(state, families.Normal(0.2), y)
    assert abs(found.value - exact.loglik) < 1.5 * found.discretisation_error + 1e-4 < 0.1


def test_a_bound_may_absorb_the_state(estimate):
    # An allele fixes. The exact chain of 400 gene copies is close to its diffusion.
    y, shares = np.array([40, 54, 56, 59, 60, 60, 60, 60.0]), np.arange(401) / 400
    step = stats.binom.pmf(np.arange(401), 400, (shares + 0.02 * shares * (1 - shares))[:, None])
    step = np.linalg.matrix_power(step, 15) * 400
    first = stats.norm.pdf(shares, 0.7, 0.05)
    exact = fixed_grid(stats.binom.logpmf(y[:, None], 60, shares), shares, first, lambda t: step)
    state = components.SDE(
        lambda x, t: 0.02 * x * (1 - x),
        lambda x, t: pt.sqrt(x * (1 - x) / 400),
        **{"dt": 15, "lower": 0, "upper": 1, "initial": (0.7, 0.05), "substeps": 16},
    )
    found = estimate(state, lambda x: pm.Binomial.dist(60, x), y)
    assert abs(found.value - exact.loglik) < 1.5 * found.discretisation_error < 0.45


def test_forecasts_and_predictive_draws_follow_the_exact_law(rng):
    truth, y = [0.8, 4.0, 0.7], np.array([3.0, 2.0])
    model, params = cir_model(y, (3, 0.1), dt=0.5, substeps=16), {"p": [*truth, 1e-3]}
    ahead, exact = pmi.forecast(params, 2, model=model, random_seed=0), cir_law(2.0, 1.0, *truth)
    found = [ahead[key][1] for key in ("mean", "sd", "lower", "upper")]
    np.testing.assert_allclose(found, [exact.mean(), exact.std(), *exact.interval(0.9)], rtol=0.005)
    assert stats.kstest(ahead.paths[:, 1], exact.cdf).pvalue > 0.001
    x = pm.draw(pm.do(model, params)["y"], 4_000, random_seed=0)
    assert stats.kstest(cir_law(x[:, 0], 0.5, *truth).cdf(x[:, 1]), "uniform").pvalue > 0.001


def test_a_forecast_from_irregular_dates_goes_to_the_dates_that_it_prints(build, rng):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.cumsum(rng.integers(1, 40, 30)), "D")
    y = pd.Series(rng.normal(size=30), index=dates)
    state = components.SDE(lambda x, t: -4 * x, lambda x, t: 2.0, times=y.index)
    model, wanted = (
        build(state, families.Normal(1e-4), y),
        dates[-1] + pd.to_timedelta([3, 90], "D"),
    )
    year = pd.Timedelta(days=365.25)
    for future in (None, {"times": wanted}):
        ahead = pmi.forecast({}, 2, model=model, future=future)
        # Without dates of its own, a forecast shows the clock: years since the first row.
        clock = (ahead.indexes["time"] - dates[0]) / year if future else ahead.indexes["time"]
        years = clock - (dates[-1] - dates[0]) / year
        np.testing.assert_allclose(ahead["mean"], y.iloc[-1] * np.exp(-4 * years), rtol=1e-4)
    assert ahead.indexes["time"].equals(wanted)


def test_bad_input_is_refused_by_name(build):
    def state(**options):
        return components.SDE(lambda x, t: 1 - x, lambda x, t: pt.sqrt(x), **options)

    y, normal = np.ones(5), families.Normal(1)
    with pytest.raises(ValueError, match="initial's mean is outside the bounds"):
        state(dt=1, lower=0, initial=(-1, 1))
    with pytest.raises(ValueError, match=r"needs initial=\(mean, sd\)"):
        build(state(dt=1, lower=0), normal, y)
    with pytest.raises(TypeError, match="pass either dt"):
        build(state(lower=0, initial=(1, 1)), normal, y)
    with pytest.raises(ValueError, match="times is unsorted"):
        build(state(times=[0, 2, 1, 3, 4], lower=0, initial=(1, 1)), normal, y)
