"""With a Gaussian family, every component must equal statsmodels' Kalman filter."""

import numpy as np
import pymc as pm
import pytest
from oracles.statespace_cases import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from pymc_is import families
from pymc_is.inference.objective import Objective
from pymc_is.statespace.model.components import (
    AR,
    ARMA,
    Custom,
    Cycle,
    Level,
    Regression,
    Seasonal,
    Trend,
)

Y = (nile() - 900) / 100
Y[[0, 30, 31, 99]] = np.nan
LAW = (np.arange(100) >= 90).astype(float)
X = np.column_stack([LAW, np.sin(np.arange(100))])
NOISE = families.Normal(0.9)


def structural(variances, **parts):
    return UnobservedComponents(Y, use_exact_diffuse=True, **parts).smooth([0.81, *variances])


def density_one(result):
    """statsmodels integrates a diffuse state against 1 / √(2π), and this package against 1."""
    diffuse = np.trace(result.filter_results.initial_diffuse_state_cov)
    return result.llf_obs.sum() + diffuse * np.log(2 * np.pi) / 2


@pytest.mark.parametrize(
    ("signal", "variances", "parts"),
    [
        (Level(0.4), [0.16], {"level": "llevel"}),
        (Trend(0.4, 0.1), [0.16, 0.01], {"level": "lltrend"}),
        (Trend(0, 0.1) + Seasonal(4, 0.2), [0.01, 0.04], {"level": "strend", "seasonal": 4}),
        (
            Level(0.4) + Seasonal(12.5, 0.1, form="trigonometric", harmonics=2),
            [0.16, 0.01],
            {"level": "llevel", "freq_seasonal": [{"period": 12.5, "harmonics": 2}]},
        ),
        (
            Level(0.4) + Cycle(10, 0.2),
            [0.16, 0.04, np.pi / 5],
            {"level": "llevel", "cycle": True, "stochastic_cycle": True},
        ),
        (
            Level(0.4) + Regression(X),
            [0.16],
            {"level": "llevel", "exog": X, "mle_regression": False},
        ),
    ],
    ids=["level", "trend", "dummy", "trigonometric", "cycle", "regression"],
)
def test_structural_components(estimate, signal, variances, parts):
    found = estimate(signal, NOISE, Y)
    assert found.value == pytest.approx(density_one(structural(variances, **parts)), abs=1e-8)
    assert found.se == 0


@pytest.mark.parametrize("sd", [1.0, 1e-3])
def test_precise_observations_far_from_zero(estimate, sd):
    expected = density_one(
        UnobservedComponents(Y, "lltrend", use_exact_diffuse=True).smooth([sd**2, 0.16, 0.01])
    )
    found = estimate(Trend(0.4, 0.1), families.Normal(sd), Y + 1e6)
    assert found.value == pytest.approx(expected, abs=1e-8 / sd)


@pytest.mark.parametrize(
    ("phi", "theta"), [([0.7], []), ([0.5, 0.3, -0.2], []), ([0.6], [0.4, 0.0]), ([], [0.5])]
)
def test_arma(estimate, phi, theta):
    peer = SARIMAX(Y - 0.2, order=(len(phi), 0, len(theta)), measurement_error=True, tolerance=0)
    expected = peer.loglike([*phi, *theta, 0.81, 0.25])
    assert estimate(ARMA(phi, theta, 0.5) + 0.2, NOISE, Y).value == pytest.approx(
        expected, abs=1e-8
    )


def test_changing_matrices_and_several_series_with_their_smoothed_states(build, rng):
    n, sd = 30, np.array([0.5, 1.0, 2.0])
    transition, design = 0.5 * rng.normal(size=(n, 2, 2)), rng.normal(size=(n, 3, 2))
    noise, intercept, y = (
        rng.normal(size=(n, 2, 1)),
        rng.normal(size=(n, 2)),
        rng.normal(size=(n, 3)),
    )
    y[rng.random(y.shape) < 0.2] = np.nan
    peer = KalmanSmoother(3, 2, 1, tolerance=0)
    peer.bind(y)
    for name, x in (("transition", transition), ("design", design), ("selection", noise)):
        peer[name] = np.moveaxis(x, 0, -1)
    peer["state_intercept"], peer["obs_intercept"] = intercept.T, np.array([1.0, 2, 3])
    peer["obs_cov"], peer["state_cov"] = np.diag(sd**2), np.eye(1)
    peer.initialize_known(np.array([1.0, -1]), 4 * np.eye(2))
    expected = peer.smooth()
    signal = Custom(transition, design, noise, intercept=intercept, initial=([1, -1], 2))
    model = build(signal + np.arange(1, 4), families.Normal(sd), y)
    assert pmi.loglik({}, model=model).value == pytest.approx(expected.llf, abs=1e-8)
    found = pmi.smooth({}, model=model, draws=4_000, random_seed=0)
    assert found.state_mean.values == pytest.approx(expected.smoothed_state.T, abs=1e-8)
    spread = np.sqrt(np.diagonal(expected.smoothed_state_cov))
    assert found.state_sd.values == pytest.approx(spread, rel=0.07)


def test_diffuse_states_are_smoothed_and_predicted_exactly(build):
    expected = structural([0.16, 0.01], level="lltrend", exog=LAW, mle_regression=False)
    model = build(Trend(0.4, 0.1) + Regression(LAW, name="law"), NOISE, Y)
    found = pmi.smooth({}, model=model, random_seed=0)
    assert list(found.state.values) == ["trend", "trend.slope", "law"]
    assert found.state_mean.values == pytest.approx(expected.smoothed_state.T, abs=1e-8)
    assert found.component_paths.sum("component").values == pytest.approx(found.signal_paths.values)
    residual = pmi.residuals({}, model=model, draws=10).residual.values
    assert list(np.flatnonzero(np.isnan(residual))) == [0, 1, 2, 30, 31, 90, 99]
    known = ~np.isnan(residual)
    assert residual[known] == pytest.approx(
        expected.standardized_forecasts_error[0, known], abs=1e-4
    )


def test_equivalent_ways_to_write_a_signal(estimate):
    turn = 0.9 * np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    walk = Level(0.2)
    pairs = [
        (Cycle(4 * np.pi, 0.3, 0.9), Custom(turn, [1, 0], [0.3, 0.3])),
        (1.0 - AR(0.5, 0.3), Custom([[0.5]], [1], [0.3], intercept=[0.5])),
        (AR(1.0, 0.2), Level(0.2)),
        (walk * 0.25 + 0.75 * walk, Regression(np.ones(100), 0.2)),
    ]
    for one, other in pairs:
        assert estimate(one, NOISE, Y).value == pytest.approx(
            estimate(other, NOISE, Y).value, abs=1e-8
        )


def test_gradient_reaches_every_parameter_and_out_of_range_is_impossible(rng):
    with pm.Model() as model:
        x = pm.Normal("x", shape=12)
        signal = (
            ARMA(x[:2], x[2], x[3])
            + Cycle(20 * x[4], x[5], x[6])
            + Custom([[x[7], 0.1], [0.0, 0.3]], [1, x[8]], [0.1, 0.2], initial="stationary")
            + Level(0.1, (x[9], x[10]))
        )
        pmi.StateSpace("y", signal=signal, family=families.Volatility(8, x[11]), observed=Y[:30])
    objective, point = Objective(model), rng.uniform(0.2, 0.4, 12)
    differences = [
        (objective(point + h)[0] - objective(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(12)
    ]
    assert objective(point)[1] == pytest.approx(differences, abs=1e-5)
    for k, wrong in ((0, 0.9), (3, -0.1), (6, 1.2), (7, 1.5), (10, -1.0)):
        assert objective(np.where(np.arange(12) == k, wrong, point))[0] == -np.inf
