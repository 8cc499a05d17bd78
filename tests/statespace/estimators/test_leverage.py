"""Volatility with leverage, against fixed grids and the S&P 500's exact maximum."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from arch.data import sp500
from oracles.differences import assert_gradient
from oracles.nonlinear_states import fixed_grid, leverage_grid, leverage_returns, normal_steps
from scipy import stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.objective import Objective

TRUTH = [-0.3, 0.9, 0.4, -0.7]


def model_of(y, nu=None):
    with pm.Model() as model:
        p = pm.Flat("p", shape=5, initval=np.r_[TRUTH, 0.1])
        family = families.Volatility(nu, p[4], leverage=p[3])
        pmi.StateSpace("y", signal=components.AR(p[1], p[2]) + p[0], family=family, observed=y)
    return model


@pytest.mark.parametrize("nu", [None, 5])
def test_the_value_gradient_and_laws_match_a_fixed_grid(nu, rng):
    y = leverage_returns(rng, 80, *TRUTH, nu)
    y[[10, 11]], y[30], y[50] = np.nan, 0.0, -9.0
    model, x = model_of(y + 0.1, nu), np.r_[TRUTH, 0.1]
    exact, objective = leverage_grid(np.r_[y, np.nan], *TRUTH, nu), Objective(model)
    assert objective(x)[0] == pytest.approx(exact.loglik, abs=1e-5)
    assert_gradient(objective, x)
    assert objective(np.r_[TRUTH[:3], 1.01, 0.1])[0] == -np.inf
    found = [pmi.smooth({"p": x}, model=model), pmi.forecast({"p": x}, 1, model=model)]
    for name, moment in zip(("mean", "sd"), exact.moments(exact.smoothed), strict=True):
        ours = np.concatenate([each[f"state_{name}"][:, 0] for each in found])
        np.testing.assert_allclose(ours, moment, atol=1e-3)


@pytest.mark.parametrize("sigma", [0.1, 0.35], ids=["16 nodes", "32 nodes"])
def test_the_hermite_filter_agrees_with_the_grid_in_every_derivative(sigma, rng):
    y = leverage_returns(rng, 60, -0.3, 0.9, sigma, -0.7)
    y[[0, 10, 11, 12, 40, 59]] = np.nan
    x, found = np.array([-0.3, 0.9, sigma, -0.7, 0.1, 1.1, 0.05, 0.2, 0.3]), []
    for is_linear in (True, False):
        with pm.Model() as model:
            mu, phi, sd, rho, mean, loading, drift, *start = pm.Flat("p", shape=9, initval=x)
            if is_linear:
                state = components.Custom(
                    phi[None, None], [1], sd[None, None], intercept=drift[None], initial=start
                )
            else:
                step = partial(lambda a, b, x, t: a + b * x, drift, phi)
                state = components.Nonlinear(step, sd, initial=start)
            signal = state * loading + mu * np.cos(np.arange(60))
            family = families.Volatility(mu=mean, leverage=rho)
            pmi.StateSpace("y", signal=signal, family=family, observed=y)
        found.append(Objective(model))
    (value, gradient), (on_grid, by_grid) = (objective(x) for objective in found)
    # Equal values would mean that the grid had stood in.
    assert 0 < abs(value - on_grid) < 1e-5
    np.testing.assert_allclose(gradient, by_grid, atol=1e-3)
    assert_gradient(found[0], x)


@pytest.mark.parametrize(
    ("y", "sigma", "rho", "nu"),
    [
        # A low state's step leads far beyond the next state's nodes.
        ([-2.3, 7.2, 1.45], 0.3, -0.87, 4.4),
        # The volatility may have been low, and then jumped.
        ([-1.8, -19.8, -0.3], 0.4, -0.2, 3.8),
        ([0.6, -1.0, np.nan, 4.4, -2.0, -0.2], 0.06, 0.9, 2.4),
        # The state is still vague after its first steps.
        ([np.nan, np.nan, 0.644, -1.011, np.nan, 4.45, -2.052, -0.159], 0.059, -0.308, 6.073),
    ],
)
def test_heavy_tails_and_a_flat_start_match_a_fixed_grid(estimate, y, sigma, rho, nu):
    y, points = np.array(y), np.linspace(-10, 16, 1_500)
    scale, seen = np.exp(points / 2), ~np.isnan(y)
    steps = normal_steps(
        points,
        lambda x, t: x + (sigma * rho * y[t] / scale if seen[t] else 0),
        lambda x, t: sigma * np.sqrt(1 - rho**2 * seen[t]),
    )
    densities = stats.t(nu, 0, scale * np.sqrt(1 - 2 / nu)).logpdf(y[:, None])
    exact = fixed_grid(densities, points, np.ones(points.size), steps).loglik
    ours = estimate(components.Level(sigma), families.Volatility(nu, leverage=rho), y)
    assert ours.value == pytest.approx(exact, abs=2e-3)


def test_no_leverage_equals_the_plain_model_for_every_start(estimate, rng):
    y = leverage_returns(rng, 60, *TRUTH)
    y[0] = np.nan
    for signal in (components.Level(0.2), components.AR(0.9, 0.3, initial=(1, 2)) * 0.7):
        ours, plain = (estimate(signal, families.Volatility(leverage=x), y) for x in (0.0, None))
        assert ours.value == pytest.approx(plain.value, abs=1e-5)


def test_a_nonlinear_state_takes_leverage(estimate, rng):
    y, family = leverage_returns(rng, 60, *TRUTH), families.Volatility(leverage=-0.7)
    state = components.Nonlinear(lambda x, t: 0.9 * x, 0.4, initial=(0, 0.4 / np.sqrt(0.19)))
    assert estimate(state - 0.3, family, y).value == pytest.approx(
        leverage_grid(y, *TRUTH).loglik, abs=1e-5
    )


def test_simulated_returns_move_the_next_volatility(build, rng):
    y = leverage_returns(rng, 4_000, *TRUTH, 8)
    model = build(components.AR(0.9, 0.4) - 0.3, families.Volatility(8, 1.0, leverage=-0.7), y + 1)
    ahead = pmi.forecast({}, 2, model=model, draws=4_000, random_seed=0)
    x, shock = ahead.state_paths[..., 0].values, (ahead.paths - 1) * np.exp(-ahead.signal_paths / 2)
    covariance = np.cov(shock[:, 0], (x[:, 1] - 0.9 * x[:, 0]) / 0.4)
    np.testing.assert_allclose(covariance, [[1, -0.7], [-0.7, 1]], atol=0.08)

    def asymmetry(returns):
        return np.corrcoef(np.sign(returns[:-1]), np.diff(np.log(returns**2)))[0, 1]

    drawn = pm.draw(model["y"], 5, random_seed=0) - 1
    others = [leverage_returns(rng, 4_000, *TRUTH, 8) for _ in range(5)]
    ours, theirs = (np.mean(list(map(asymmetry, x))) for x in (drawn, others))
    assert ours == pytest.approx(theirs, abs=0.025)
    assert ours < -0.04


def test_the_sp500_fit_matches_the_exact_maximum():
    y = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    with pm.Model():
        mu, phi = pm.Normal("mu", 0, 3), pm.Uniform("phi", -1, 1)
        signal = components.AR(phi, pm.HalfNormal("sigma", 0.5)) + mu
        family = families.Volatility(leverage=pm.Uniform("rho", -1, 1))
        pmi.StateSpace("y", signal=signal, family=family, observed=y - y.mean())
        fit = pmi.fit_ml()
    table, errors = fit.summary(), np.array([0.08333, 0.00321, 0.01404, 0.02701])
    assert fit.loglik == pytest.approx(-6734.8869, abs=1e-3)
    shifts = (table["estimate"] - [-0.21235, 0.97413, 0.22899, -0.77457]) / errors
    np.testing.assert_allclose(shifts, 0, atol=0.01)
    np.testing.assert_allclose(table["se"], errors, rtol=0.01)


def test_bad_input_is_refused_by_name(build):
    factor, family = components.AR(0.9, 0.2), families.Volatility(leverage=-0.5)
    with pytest.raises(ValueError, match="leverage needs one volatility factor"):
        build(factor + components.AR(0.5, 0.2), family, np.ones(9))
    with pytest.raises(ValueError, match="leverage needs one series"):
        build(factor, family, np.ones((9, 2)))
    with pytest.raises(ValueError, match="leverage is out of range"):
        families.Volatility(leverage=-1)
