"""Bridges' values against closed forms and quadrature, and gradients against differences."""

import numpy as np
import pytensor.tensor as pt
import pytest
from oracles import diffusions
from scipy import stats

OU = {"a": 2.0, "b": -3.0, "s": 1.0}
CIR = {"a": 1.0, "b": -0.5, "s": 0.6, "p": 0.5}


@pytest.fixture(scope="module")
def cir_path():
    return diffusions.simulate_cir(np.random.default_rng(2), 60, 0.1, 1, -0.5, 0.6)


@pytest.mark.parametrize("bridge", ["modified", "brownian", "pedersen"])
def test_each_sampler_estimates_the_euler_density(probe, bridge):
    def drift(x, t=0, a=1.0):
        return a * np.sin(x)

    def diffusion(x, t=0, a=1.0):
        return a + 0.3 * np.cos(x)

    x = np.array([0.0, 0.5, 0.2, -0.4, 0.3])
    options = {"dt": 0.4, "substeps": 4, "draws": 40_000, "bridge": bridge}
    model = probe(drift, diffusion, {"a": 1}, x, extrapolate=False, **options)
    exact = diffusions.euler_grid_logpdf(x, 0.4, drift, diffusion, 4, np.linspace(-6, 6, 301))
    estimate = model.estimate({"a": 1.0})
    assert abs(estimate.value - exact.sum()) < 4 * estimate.se < 0.08
    model.check_gradient({"a": 1.1})


def test_euler_is_the_one_step_gaussian(gcir, cir_path):
    model, x = gcir(cir_path, bridge="euler"), cir_path[:-1]
    exact = stats.norm.logpdf(cir_path[1:], x + 0.1 * (1 - 0.5 * x), 0.6 * np.sqrt(0.1 * x))
    np.testing.assert_allclose(model.pointwise(CIR), exact, atol=1e-12)
    error = abs(np.sum(exact - diffusions.cir_logpdf(cir_path, 0.1, 1, -0.5, 0.6)))
    estimate = model.estimate(CIR)
    assert estimate.se == 0
    assert estimate.discretisation_error == pytest.approx(error, abs=0.15)


def test_each_transition_matches_the_exact_cir_density(gcir, cir_path):
    model = gcir(cir_path, draws=1_000)
    exact = diffusions.cir_logpdf(cir_path, 0.1, 1, -0.5, 0.6)
    np.testing.assert_allclose(model.pointwise(CIR), exact, atol=0.006)
    model.check_gradient(CIR)


def test_extrapolation_raises_the_order_and_the_error_is_reported(ou, ou_path):
    far = OU | {"b": -5.0}
    exact = diffusions.ou_logpdf(ou_path, 0.1, *far.values()).sum()
    errors = []
    for extrapolate, substeps in [(False, 8), (False, 15), (True, 8)]:
        model = ou(ou_path, dt=0.1, substeps=substeps, draws=20_000, extrapolate=extrapolate)
        estimate = model.estimate(far)
        errors.append(abs(estimate.value - exact))
        assert 0.6 < estimate.discretisation_error / errors[-1] < 1.6
    assert errors[0] / errors[1] == pytest.approx(15 / 8, rel=0.15)
    assert errors[2] < errors[0] / 10


def test_time_dependent_drift_at_irregular_times(probe):
    rng, params = np.random.default_rng(3), {"c": 3.0, "w": 2.0, "b": -1.0, "s": 0.7}
    times = 5 + np.cumsum(rng.exponential(0.1, 30))
    x = diffusions.simulate_seasonal_ou(rng, times, *params.values())
    model = probe(
        lambda x, t, c, w, b, s: c * pt.sin(w * t) + b * x,
        lambda x, t, s, **_: s,
        params,
        x,
        times=times,
        draws=4_000,
    )
    exact = diffusions.seasonal_ou_logpdf(x, times, *params.values())
    np.testing.assert_allclose(model.pointwise(params), exact, atol=0.02)
    model.check_gradient(params)


def test_two_dimensional_ou(probe):
    params = {"A": np.array([[-1, 0.8], [-0.5, -2]]), "S": np.array([[0, 0.9], [0.6, 0.4]])}
    x = diffusions.simulate_vector_ou(np.random.default_rng(4), 60, 0.1, *params.values())
    model = probe(lambda x, t, A, S: A @ x, lambda x, t, A, S: S, params, x, dt=0.1, draws=2_000)
    exact = diffusions.vector_ou_logpdf(x, 0.1, *params.values())
    np.testing.assert_allclose(model.pointwise(params), exact, atol=0.03)
    model.check_gradient(params)


def test_paths_of_a_vector_with_a_state_dependent_rectangular_matrix(probe):
    root = np.array([[0.3, 0.0, 0.1], [0.15, 0.2, 0.0]])
    covariance = 0.1 * root @ root.T
    mean = 0.1 * 0.2 - np.diag(covariance) / 2
    returns = np.random.default_rng(5).multivariate_normal(mean, covariance, size=(20, 3))
    x = np.exp(np.cumsum(returns, axis=0))
    model = probe(
        lambda x, t, g: g * x, lambda x, t, g: x[:, None] * root, {"g": 0}, x, dt=0.1, lower=0
    )
    exact = stats.multivariate_normal.logpdf(returns[1:], mean, covariance) - np.log(x[1:]).sum(2)
    np.testing.assert_allclose(model.pointwise({"g": 0.2}), exact.T.ravel(), atol=0.03)
    model.check_gradient({"g": 0.2})


def test_unbalanced_paths_with_gaps_and_their_own_parameters(ou):
    rng, params = np.random.default_rng(6), OU | {"a": np.array([0.0, 2.0, 5.0, 1.0])}
    x = np.column_stack([diffusions.simulate_ou(rng, 40, 0.1, a, -3, 1) for a in params["a"]])
    x[:5, 0] = x[10:16, 1] = x[30:, 2] = x[:, 3] = np.nan
    exact = [
        diffusions.ou_logpdf(column[rows], 0.1 * np.diff(rows), a, -3, 1)
        for column, a in zip(x.T, params["a"], strict=True)
        for rows in [np.flatnonzero(~np.isnan(column))]
    ]
    model = ou(x, params, dt=0.1, draws=1_000)
    np.testing.assert_allclose(model.pointwise(params), np.concatenate(exact), atol=0.05)
    model.check_gradient(params)


def test_two_bounds(probe):
    # The logistic function of a Brownian motion.
    w = np.cumsum(np.random.default_rng(7).normal(0, np.sqrt(0.1), 50))
    x = 1 / (1 + np.exp(-w))
    model = probe(
        lambda x, t, s: s**2 * x * (1 - x) * (0.5 - x),
        lambda x, t, s: s * x * (1 - x),
        {"s": 0},
        x,
        dt=0.1,
        lower=0,
        upper=1,
        draws=8_000,
    )
    exact = stats.norm.logpdf(np.diff(w), 0, np.sqrt(0.1)) - np.log(x * (1 - x))[1:]
    np.testing.assert_allclose(model.pointwise({"s": 1}), exact, atol=0.02)
    model.check_gradient({"s": 8.0})


@pytest.mark.parametrize("lower", [0, None])
def test_breaking_the_feller_condition_gives_no_nan(gcir, lower):
    params = {"a": 0.2, "b": -0.5, "s": 1.0, "p": 0.5}
    x = diffusions.simulate_cir(np.random.default_rng(1), 200, 0.1, 0.2, -0.5, 1)
    assert x.min() < 1e-4
    model = gcir(x, lower=lower, draws=100)
    assert not np.isnan(model.pointwise(params)).any()
    assert model.problems(params)
    if lower is not None:
        assert np.isfinite(model.estimate(params).value)
        assert "paths reach a bound" in model.problems(params)
        model.check_gradient(params)


@pytest.mark.parametrize("draws", [100, None])
def test_far_parameters_are_finite_and_impossible_ones_are_minus_infinity(gcir, cir_path, draws):
    model, rng = gcir(cir_path, draws=draws), np.random.default_rng(8)
    best = model.estimate(CIR).value
    for a, b, log_s, p in rng.uniform([-20, -300, -4, 0], [20, 20, 4, 2], size=(40, 4)):
        estimate = model.estimate({"a": a, "b": b, "s": np.exp(log_s), "p": p})
        assert -np.inf < estimate.value < best
        assert np.isfinite(estimate.se)
    assert model.estimate(CIR | {"s": 0.0}).value == -np.inf
    assert model.problems(CIR | {"s": 0.0}) == ["zero likelihood"]
    assert (model.pointwise(CIR | {"a": np.nan}) == -np.inf).all()


def test_a_variable_power_of_a_negative_state(probe, ou_path):
    x = ou_path - 0.7
    free = probe(lambda x, t, p: -(x**p), lambda x, t, p: 1, {"p": 0}, x, dt=0.1)
    fixed = probe(lambda x, t: -(x**3), lambda x, t: 1, {}, x, dt=0.1)
    assert free.estimate({"p": 3.0}).value == pytest.approx(fixed.estimate({}).value, rel=1e-12)


def test_columns_with_their_own_bounds_are_one_state(probe, ou_path, cir_path):
    x = np.column_stack([ou_path[:61] - 1, cir_path])
    model = probe(
        lambda x, t: np.array([-1, 1]) + np.array([-3, -0.5]) * x,
        lambda x, t: np.array([1, 0.6]) * x ** np.array([0, 0.5]),
        {},
        x,
        dt=0.1,
        lower=[None, 0],
        draws=2_000,
    )
    exact = diffusions.ou_logpdf(x[:, 0], 0.1, -1, -3, 1)
    exact += diffusions.cir_logpdf(cir_path, 0.1, 1, -0.5, 0.6)
    np.testing.assert_allclose(model.pointwise({}), exact, atol=0.02)


def test_a_steep_drift_has_a_finite_gradient(probe, ou_path):
    def drift(x, t, k):
        return -pt.log(1 + pt.exp(k * x)) / 1_000

    probe(drift, lambda x, t, k: 1, {"k": 0}, ou_path, dt=0.1, draws=100).check_gradient(
        {"k": 2_000.0}
    )
