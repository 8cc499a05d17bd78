"""Volatility with leverage, against fixed grids and the S&P 500's exact maximum."""

import numpy as np
import pymc as pm
import pytest
from arch.data import sp500
from oracles.differences import assert_gradient
from oracles.nonlinear_states import leverage_grid, leverage_returns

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
