"""`Nonlinear` states against fixed grids, linear models and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles.differences import assert_gradient
from oracles.nonlinear_cases import CASES, Case, model_of, oracle, ricker, simulate
from scipy import special, stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.objective import Objective


@pytest.mark.parametrize("name", CASES)
def test_the_value_and_gradient_match_a_fixed_grid(name, rng):
    case = CASES[name]
    model = model_of(case, y := simulate(case, rng))
    found, exact = pmi.loglik({"p": case.truth}, model=model), oracle(case, y).loglik
    assert abs(found.value - exact) <= found.se < 1e-3
    assert_gradient(Objective(model), np.array(case.truth))


@pytest.mark.parametrize(
    ("row", "count", "p"),
    [(12, 400, [0.6, 3.5, 0.2]), (30, 0, [0.6, 5.5, 0.1]), (0, 400, [0.1, 3.5, 0.05])],
)
def test_outliers_and_wrong_parameters_do_not_lose_the_grid(row, count, p, rng):
    case = CASES["ricker"]._replace(ends=(-1, 7))
    y = simulate(case, rng, 32)
    y[row] = count
    # In logarithms, since these densities underflow.
    points = np.linspace(*case.ends, 400)
    steps = stats.norm.logpdf(points, ricker(np, p, points, 0)[:, None], p[2])
    law = stats.norm.logpdf(points, *case.initial)
    for t, own in enumerate(np.nan_to_num(stats.poisson.logpmf(y[:, None], np.exp(points)))):
        law = special.logsumexp(law[:, None] + steps, axis=0) if t else law
        law = law + own + np.log(points[1] - points[0])
    objective = Objective(model_of(case, y))
    assert objective(np.array(p))[0] == pytest.approx(np.logaddexp.reduce(law), abs=1e-4)
    assert_gradient(objective, np.array(p))


def test_a_crash_during_a_gap_does_not_spread_the_grid(rng):
    # From a wide start, some paths overshoot in the gap and fall by millions.
    case = CASES["ricker"]._replace(
        truth=[0.4, 4.0, 0.15], mean=lambda m, p, x, t: x + p[0] * (1 - m.exp(2 * (x - p[1])))
    )
    y, p = simulate(case, rng, 24), [1.0, 5.0, 1.0]
    y[8:16] = np.nan
    exact = oracle(case._replace(ends=(-25, 9)), y, p, size=1_200)
    model = model_of(case, y)
    found = pmi.loglik({"p": p}, model=model)
    assert found.value == pytest.approx(exact.loglik, abs=1e-3)
    with pytest.warns(pmi.SimulationWarning, match="long tails"):
        pmi.smooth({"p": p}, model=model, filtered=True)


def test_a_linear_mean_equals_an_autoregression_with_several_series(estimate, rng):
    y = rng.poisson(4, (60, 2)).astype(float)
    y[5], y[9, 0] = np.nan, np.nan
    push, family = rng.normal(0, 0.1, 60), [families.Poisson(), families.NegativeBinomial(5)]
    linear = components.Custom([[0.8]], [[1.0]], [[0.3]], intercept=push[:, None], initial=(0.2, 1))
    state = components.Nonlinear(lambda x, t: 0.8 * x + push, 0.3, initial=(0.2, 1))
    ours, theirs = (estimate(x * [1, -0.5] + 1.3, family, y).value for x in (state, linear))
    assert ours == pytest.approx(theirs, abs=1e-6)
    for sd in (0.5, 0.0):
        state = components.Nonlinear(lambda x, t: 0.8 * x, 0.3, initial=(0.2, sd))
        ours, theirs = (
            estimate(x + 1, families.Poisson(), y[:, 1]).value
            for x in (state, components.AR(0.8, 0.3, initial=(0.2, sd)))
        )
        assert ours == pytest.approx(theirs, abs=1e-6)


def test_the_gradient_reaches_the_start_the_loading_and_the_offset(rng):
    with pm.Model() as model:
        p, rain = pm.Flat("p", shape=5, initval=np.ones(5)), pm.Data("rain", rng.normal(size=30))
        state = components.Nonlinear(
            lambda x, t: pt.tanh(x) + p[4] * rain[t], 0.3, initial=(p[0], p[1])
        )
        y = rng.poisson(5, 30)
        pmi.StateSpace("y", signal=state * p[2] + p[3], family=families.Poisson(), observed=y)
    assert_gradient(Objective(model), np.array([0.4, 0.6, 0.7, 1.2, 0.1]))


@pytest.mark.parametrize("name", ["ricker", "precise", "two modes"])
def test_results_match_the_fixed_grid(name, rng):
    case = CASES[name]
    y = simulate(case, rng)
    model, params = model_of(case, y), {"p": case.truth}
    exact, options = oracle(case, np.r_[y, [np.nan] * 3]), {"model": model, "random_seed": 0}
    smoothed, ahead = pmi.smooth(params, paths=1_000, **options), pmi.forecast(params, 3, **options)
    residuals = pmi.residuals(params, **options)
    for found, law, rows in (
        (smoothed, exact.smoothed, slice(40)),
        (pmi.smooth(params, filtered=True, paths=1_000, **options), exact.filtered, slice(40)),
        (residuals, exact.predicted, slice(40)),
        (ahead, exact.predicted, slice(40, None)),
    ):
        mean, sd = (x[rows] for x in exact.moments(law))
        np.testing.assert_allclose((found.signal_mean - mean) / sd, 0, atol=2e-3)
        np.testing.assert_allclose(found.signal_sd, sd, rtol=2e-3)
        if "signal_paths" in found:
            assert abs((found.signal_paths.mean("draw") - mean) / sd).max() < 0.13
            assert np.median(found.signal_paths.std("draw") / sd) == pytest.approx(1, abs=0.04)
    seen = ~np.isnan(y)
    np.testing.assert_allclose(residuals.log_density[seen], exact.one_step[:40][seen], atol=1e-4)
    one_step = model.compile_logp(model.observed_RVs, sum=False)({"p": np.array(case.truth)})[0]
    np.testing.assert_allclose(one_step, exact.one_step[:40][seen], atol=1e-4)
    left_out = pmi.leave_one_out([params], **options).log_likelihood["y"].values.ravel()
    np.testing.assert_allclose(left_out, exact.left_out[:40][seen], atol=1e-4)


def test_predictive_draws_follow_the_step(build):
    state = components.Nonlinear(
        lambda x, t: np.sin(x) + t, lambda x, t: 0.1 + x**2, initial=(1, 0.2)
    )
    model = build(state, families.Normal(1e-6), np.zeros(3))
    x = pm.draw(model["y"], 600, random_seed=0)
    shocks = (x[:, 1:] - np.sin(x[:, :2]) - [0, 1]) / (0.1 + x[:, :2] ** 2)
    for z in ((x[:, 0] - 1) / 0.2, *shocks.T):
        assert stats.kstest(z, "norm").pvalue > 0.001


def test_a_fit_from_the_default_start_is_a_maximum_of_the_fixed_grid(rng):
    case = CASES["ricker"]._replace(truth=[0.6, 6.0, 0.2], initial=(5, 1), ends=(1, 9))
    y = simulate(case, rng, 60)
    with pm.Model():
        r, k, sigma = pm.HalfNormal("r"), pm.HalfFlat("k"), pm.HalfNormal("sigma")
        state = components.Nonlinear(
            lambda x, t: x + r * (1 - pt.exp(x) / k), sigma, initial=(5, 1)
        )
        pmi.StateSpace("y", signal=state, family=families.Poisson(), observed=y)
        fit = pmi.fit_ml()

    def exact(shift):
        r, k, sigma = np.array([fit.params[x] for x in ("r", "k", "sigma")]) + shift
        return oracle(case, y, [r, np.log(k), sigma], size=350).loglik

    assert fit.converged
    assert fit.loglik == pytest.approx(exact(0), abs=1e-4)
    for step in 0.1 * np.linalg.cholesky(fit.cov).T:
        up, down = exact(step) - fit.loglik, exact(-step) - fit.loglik
        assert (up - down, up + down) == pytest.approx((0, -0.01), abs=5e-4)


def test_a_state_that_explodes_or_has_a_negative_sd_is_impossible(rng):
    y = np.r_[3.0, [np.nan] * 30, 2.0]
    case = Case(
        [2.0, 0.1], lambda m, p, x, t: m.exp(p[0] * x), lambda m, p, x, t: p[1], (1, 0.1), ()
    )
    objective = Objective(model_of(case, y))
    for p in ([2.0, 0.1], [-0.5, -0.1], [np.nan, 0.1]):
        assert objective(np.array(p))[0] == -np.inf
    assert np.isfinite(objective(np.array([-0.5, 0.1]))[1]).all()


def test_a_step_that_is_undefined_at_likely_states_is_reported(build):
    state = components.Nonlinear(lambda x, t: pt.sqrt(x), 0.5, initial=(1, 0.5))
    with pytest.warns(pmi.SimulationWarning, match="undefined step"):
        pmi.loglik({}, model=build(state, families.Normal(1.0), np.zeros(5)))


def test_a_collapse_far_ahead_does_not_change_the_near_forecast(build):
    stock = components.Nonlinear(lambda x, t: x - 200, lambda x, t: 0.05 * x, initial=(2_000, 1e-3))
    model = build(stock, lambda x: pm.LogNormal.dist(pt.log(x), 0.1), np.array([2_000.0]))
    near = pmi.forecast({}, 3, model=model, random_seed=0)
    with pytest.warns(pmi.SimulationWarning, match="undefined paths"):
        far = pmi.forecast({}, 11, model=model, random_seed=0)
    for ahead in (near, far):
        np.testing.assert_allclose(ahead.signal_mean[:3], [1_800, 1_600, 1_400], rtol=1e-5)
        np.testing.assert_allclose(ahead["mean"][:3], 1.005 * ahead.signal_mean[:3], rtol=0.012)


def test_bad_input_is_refused_by_name(build):
    y, poisson = np.ones(10), families.Poisson()

    def state(mean=lambda x, t: x, sigma=0.1, initial=(0, 1)):
        return components.Nonlinear(mean, sigma, initial=initial)

    with pytest.raises(ValueError, match="cannot be added to other states"):
        build(state() + components.Seasonal(4), poisson, y)
    with pytest.raises(ValueError, match=r"needs initial=\(mean, sd\)"):
        state(initial="diffuse")
    with pytest.raises(ValueError, match="sigma is negative"):
        state(sigma=-1)
    with pytest.raises(ValueError, match="mean must work element by element"):
        build(state(lambda x, t: pt.cumsum(x)), poisson, y)
    with pytest.raises(ValueError, match=r"mean uses an array of shape \(9,\)"):
        build(state(lambda x, t: x + np.ones(9)), poisson, y)
    with pytest.raises(TypeError, match=r"mean\(x, t\) failed"):
        build(state(lambda x: x), poisson, y)
    with pytest.raises(ValueError, match="needs a linear state"):
        build(state(), poisson, y, method="nais")


def test_a_panel_is_the_sum_of_its_units_with_each_kind_of_step(estimate, rng):
    y, rates = rng.gamma(8, 0.25, (25, 3)), np.array([0.2, 0.5, 0.7])
    y[20:, 1] = np.nan

    def models(r):
        forced = components.Nonlinear(lambda x, t: r * pt.tanh(x) + t / 50, 0.3, initial=(r, 1))
        growth = components.SDE(
            lambda x, t: r * x * (1 - x / 2), lambda x, t: x / 5, dt=1, lower=0, initial=(2, 0.5)
        )
        yield forced, families.Gamma(8)
        yield growth, families.Normal(0.6)
        yield components.AR(0.9, 0.3), families.Volatility(leverage=-r)

    for pair, *units in zip(models(rates), *map(models, rates), strict=True):
        total = sum(estimate(*unit, own).value for unit, own in zip(units, y.T, strict=True))
        assert estimate(*pair, y, panel=True).value == pytest.approx(total, abs=1e-8)
