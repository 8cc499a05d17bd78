"""The densities that need no simulation, against closed forms, and their gradients."""

from unittest.mock import Mock

import numpy as np
import pytensor.tensor as pt
import pytest
from oracles import diffusions
from scipy import linalg, stats

import pymc_is as pmi
from pymc_is.diffusion import solved
from pymc_is.diffusion.simulated import SimulatedTerm
from pymc_is.diffusion.solved import LinearTerm, ScalarTerm
from pymc_is.inference import fitting

# Differences of the value also see its discretisation error change as the cells move. The tests in
# test_twins.py hold the cells still, and check the gradient to 1e-6.
CELL_ERROR = 5e-3


def check(model, params, exact, atol=2e-3):
    np.testing.assert_allclose(model.pointwise(params), exact, atol=atol)
    estimate = model.estimate(params)
    assert abs(estimate.value - exact.sum()) < 3 * estimate.discretisation_error + 1e-7
    model.check_gradient(params, CELL_ERROR if isinstance(model.term, ScalarTerm) else 2e-5)


@pytest.mark.parametrize(
    ("drift", "diffusion", "kind"),
    [
        (lambda x, t: (1 - x) / 2 * pt.sin(t), lambda x, t: pt.exp(t), LinearTerm),
        (lambda x, t: pt.switch(t > 1, x, -x), lambda x, t: 1, LinearTerm),
        (lambda x, t: x * x, lambda x, t: 1, ScalarTerm),
        (lambda x, t: 1 / x, lambda x, t: 1, ScalarTerm),
        (lambda x, t: x, lambda x, t: abs(x), ScalarTerm),
        (lambda x, t: pt.log(1 + pt.exp(x)), lambda x, t: pt.clip(x, 1, 2), ScalarTerm),
        (lambda x, t: pt.switch(x > 1, x, -x), lambda x, t: 1, SimulatedTerm),
        (lambda x, t: t, lambda x, t: x, SimulatedTerm),
    ],
)
def test_the_method_follows_the_form_of_the_functions(probe, drift, diffusion, kind):
    assert type(probe(drift, diffusion, {}, [1.0, 2.0], dt=1).term) is kind


@pytest.mark.parametrize(
    ("a", "b", "dt", "lower"),
    [
        (1, -0.5, 0.1, 0),
        (0.5, -0.5, 0.1, 0),
        (0.1, -0.5, 0.1, 0),
        (0.3, -3, 1, None),
        (5, -9, 1, 0),
    ],
)
def test_cir_at_and_away_from_zero(gcir, a, b, dt, lower):
    x = diffusions.simulate_cir(np.random.default_rng(1), 60, dt, a, b, 1)
    exact = diffusions.cir_logpdf(x, dt, a, b, 1)
    np.testing.assert_allclose(
        (model := gcir(x, dt=dt, lower=lower)).pointwise({"a": a, "b": b, "s": 1, "p": 0.5}),
        exact,
        atol=3e-3,
    )
    assert model.problems({"a": a, "b": b, "s": 1, "p": 0.5}) == []


def test_a_grid_that_changes_only_the_value_needs_no_second_search(probe, monkeypatch):
    """A long series is one whose errors pass the aim, so here the aim is small instead."""
    x = diffusions.simulate_cir(np.random.default_rng(1), 200, 1, 1, -1, 0.5)
    model = probe(
        lambda x, t, a: a - x, lambda x, t, a: 0.5 * pt.sqrt(x), {"a": 0}, x, dt=1, lower=0
    )
    monkeypatch.setattr(solved, "_LOGLIK_AIM", 1e-4)
    monkeypatch.setattr(fitting, "maximise", searches := Mock(wraps=fitting.maximise))
    fit = pmi.fit_ml(model=model.model, initvals={"a": 0.8})
    assert searches.call_count == 1
    exact = diffusions.cir_logpdf(x, 1, fit.params["a"], -1, 0.5).sum()
    assert abs(fit.loglik - exact) < 2 * fit.discretisation_error < 5e-4


def test_moves_that_start_and_end_next_to_zero(gcir):
    x = np.array([4e-10, 2e-9, 1e-13, 1e-20, 1e-8])
    values = gcir(x).pointwise({"a": 0.08, "b": -0.5, "s": 1, "p": 0.5})
    np.testing.assert_allclose(values, diffusions.cir_logpdf(x, 0.1, 0.08, -0.5, 1), atol=3e-3)


def test_an_upper_bound_that_is_reached(probe):
    x = diffusions.simulate_cir(np.random.default_rng(1), 40, 0.2, 0.3, -0.5, 1)
    options = {"dt": 0.2, "upper": 3}
    model = probe(
        lambda x, t, a: (3 - x) / 2 - a, lambda x, t, a: pt.sqrt(3 - x), {"a": 0}, 3 - x, **options
    )
    check(model, {"a": 0.3}, diffusions.cir_logpdf(x, 0.2, 0.3, -0.5, 1))


def test_two_bounds_that_are_reached(probe):
    params = {"a": 0.2, "b": 0.3, "s": 1.0}
    x = np.array([0.5, 0.9, 1 - 1e-7, 0.7, 0.1, 1e-9, 1e-5, 0.2, 0.99])
    model = probe(
        lambda x, t, a, b, s: a * (1 - x) - b * x,
        lambda x, t, a, b, s: s * pt.sqrt(x * (1 - x)),
        params,
        x,
        dt=0.5,
        lower=0,
        upper=1,
    )
    check(model, params, diffusions.jacobi_logpdf(x, 0.5, *params.values()))


@pytest.mark.parametrize("p", [0.3, 0.5, 0.8])
def test_a_bound_that_absorbs(gcir, p):
    x = np.array([1, 0.5, 0.2, 0.05, 0.01, 0.3, 0.02, 0.2])
    values = gcir(x, dt=1).pointwise({"a": 0, "b": 0.1, "s": 0.7, "p": p})
    np.testing.assert_allclose(values, diffusions.cev_logpdf(x, 1, 0.1, 0.7, p), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_wide_moves_and_crashes_in_any_units(gcir, scale):
    x = scale * np.exp(np.cumsum([0, 1, -2, 0, 0, 30, -45, 3]))
    values = gcir(x, dt=1).pointwise({"a": 0, "b": 1.1, "s": 1.5, "p": 1})
    np.testing.assert_allclose(values, diffusions.gbm_logpdf(x, 1, 1.1, 1.5), atol=1e-4)


@pytest.fixture(scope="module")
def gompertz(probe):
    return lambda z: probe(
        lambda x, t, a, b, s: x * (a + b * pt.log(x) + s * s / 2),
        lambda x, t, a, b, s: s * x,
        dict.fromkeys("abs", 0),
        np.exp(z),
        dt=1,
        lower=0,
    )


@pytest.mark.parametrize("s", [0.8, 0.01])
def test_growth_with_much_noise_and_with_little(gompertz, s):
    z = diffusions.simulate_dosed_ou(np.random.default_rng(2), 1, np.full(12, 2.0), -0.4, s)
    check(gompertz(z), {"a": 2, "b": -0.4, "s": s}, diffusions.ou_logpdf(z, 1, 2, -0.4, s) - z[1:])


def test_a_move_far_against_the_drift_is_approximate_and_named(gompertz):
    z, params = np.array([0, 1.6, 0.9]), {"a": 2, "b": -0.4, "s": 0.1}
    model, exact = gompertz(z), diffusions.ou_logpdf(z, 1, *params.values()) - z[1:]
    assert exact[1] < -200
    np.testing.assert_allclose(model.pointwise(params), exact, rtol=0.01)
    assert model.problems(params) == ["improbable transitions"]


def test_an_observation_on_a_bound_is_finite_and_named(gcir):
    model, params = gcir([0.1, 0.0, 0.02]), {"a": 0.3, "b": -0.5, "s": 1, "p": 0.5}
    exact = diffusions.cir_logpdf(np.array([0.1, 0.01, 0.02]), 0.1, 0.3, -0.5, 1)
    np.testing.assert_allclose(model.pointwise(params), exact, atol=1e-3)
    assert model.problems(params) == ["observations on a bound"]


@pytest.mark.parametrize("b", [-300.0, -3.0, 1e-9, 2.0])
def test_linear_at_any_speed(ou, ou_path, b):
    x, params = ou_path[:20], {"a": 2.0, "b": b, "s": 1.0}
    check(ou(x, dt=0.1), params, diffusions.ou_logpdf(x, 0.1, *params.values()), atol=1e-10)


def test_linear_vector(probe):
    params = {"A": np.array([[-1, 0.8], [-2.5, -2]]), "S": np.array([[0, 0.9], [0.6, 0.4]])}
    x = diffusions.simulate_vector_ou(np.random.default_rng(4), 30, 1.5, *params.values())
    model = probe(lambda x, t, A, S: A @ x, lambda x, t, A, S: S, params, x, dt=1.5)
    check(model, params, diffusions.vector_ou_logpdf(x, 1.5, *params.values()), atol=1e-10)


def test_linear_with_a_component_that_has_no_noise(probe):
    x = np.random.default_rng(0).normal(size=(6, 2))
    model = probe(lambda x, t, s: [x[1], 0], lambda x, t, s: [0, s], {"s": 0}, x, dt=1)
    residuals = x[1:] - x[:-1] @ linalg.expm(np.array([[0, 1.0], [0, 0]])).T
    law = stats.multivariate_normal(cov=4 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]))
    check(model, {"s": 2.0}, law.logpdf(residuals), atol=1e-10)


@pytest.mark.parametrize(
    ("size", "speed", "problems"),
    [(30, 25, []), (3_000, 5, ["too coarse a grid"])],
    ids=["fast, and so cut", "strong, and so refined"],
)
def test_a_fit_resolves_a_cycle(probe, assert_exact, size, speed, problems):
    times = np.cumsum(np.random.default_rng(3).exponential(1, 60))
    x = diffusions.simulate_seasonal_ou(np.random.default_rng(3), times, size, speed, -1, 0.3)
    model = probe(
        lambda x, t, c: c * pt.sin(speed * t) - x, lambda x, t, c: 0.3, {"c": 0}, x, times=times
    )
    assert model.problems({"c": size}) == problems
    fit = pmi.fit_ml(model=model.model)
    assert_exact(fit, lambda c: diffusions.seasonal_ou_logpdf(x, times, c, speed, -1, 0.3))
    model.check_gradient({"c": size})
