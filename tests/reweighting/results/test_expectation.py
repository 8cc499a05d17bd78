"""Sampling weights and counterfactuals against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles.fixed_coefficients import LinearMixed, maximum
from scipy import stats

import pymc_is as pmi

WEIGHTS = np.r_[0, np.random.default_rng(0).lognormal(5, 0.7, 39)]


def delta(function, x, cov):
    steps = 1e-5 * np.eye(len(x))
    slopes = np.array([np.subtract(function(x + s), function(x - s)) for s in steps]) / 2e-5
    return function(x), np.sqrt(np.einsum("j...,jk,k...->...", slopes, cov, slopes))


def check(result, mean, se):
    assert (abs(result["mean"] - mean) < 0.02 * se + 3 * result["simulation_se"]).all()
    assert (result["simulation_se"] < 0.3 * se).all()
    np.testing.assert_allclose(result["se"], se, rtol=0.05)


def test_weights_give_the_sandwich_by_default(linear, linear_bank, normal_model):
    best, cov, sandwich = maximum(lambda t: linear.exact(t[:2], t[2:]), [0, 0, 1.0, 1], WEIGHTS)
    model = normal_model(linear_bank, weights=WEIGHTS)
    for fit in (pmi.fit_ml(model=model), pmi.refine(solves=linear_bank.solves, model=model)):
        np.testing.assert_allclose(fit.summary()["estimate"], best, atol=1e-4)
        np.testing.assert_allclose(fit.cov, sandwich, atol=1e-5)
    np.testing.assert_allclose(pmi.fit_ml(model=model, cov="hessian").cov, cov, atol=1e-5)


def test_tests_and_criteria_allow_for_the_weights(linear, linear_bank, normal_model):
    best, cov, sandwich = maximum(lambda t: linear.exact(t[:2], t[2:]), [0, 0, 1.0, 1], WEIGHTS)
    fit = pmi.fit_ml(model=normal_model(linear_bank, weights=WEIGHTS))
    count = np.trace(np.linalg.solve(cov, sandwich))
    assert fit.aic == pytest.approx(2 * count - 2 * fit.loglik, abs=0.01)
    # Near the estimate, the corrected test is Wald's with the sandwich.
    gap = 0.1 * np.sqrt(sandwich[0, 0])
    with pm.Model():
        mu = pm.math.stack([best[0] + gap, pm.Normal("mu")])
        population = pm.Normal.dist(mu, pm.HalfNormal("sigma", shape=2))
        pmi.Reweighted("y", population, linear_bank, weights=WEIGHTS)
        assert fit.lr_test(pmi.fit_ml()).statistic == pytest.approx(0.1**2, rel=0.1)
        with pytest.raises(ValueError, match="only one of the fits has sandwich errors"):
            fit.lr_test(pmi.fit_ml(cov="hessian"))


def test_a_posterior_with_weights_is_not_given_silently(linear_bank, normal_model):
    model = normal_model(linear_bank, weights=WEIGHTS)
    with pytest.raises(ValueError, match="ignores the design"):
        pmi.sample_importance(model=model)
    with pytest.warns(pmi.SimulationWarning, match="ignores the design"):
        model.logp()


def test_a_fit_and_a_posterior(linear_bank, normal_model):
    fit = pmi.fit_ml(model=normal_model(linear_bank))

    def function(u):
        return pd.DataFrame({"share": u.sum(axis=1) > 0, "growth": np.exp(u[:, 0] / 2)})

    def exact(t):
        return np.array(
            [stats.norm.cdf((t[0] + t[1]) / np.hypot(t[2], t[3])), np.exp(t[0] / 2 + t[2] ** 2 / 8)]
        )

    result = pmi.expect(fit, function)
    check(result, *delta(exact, fit.summary()["estimate"].to_numpy(), fit.cov.to_numpy()))
    assert list(result["outcome"].values) == ["share", "growth"] and linear_bank.solves == 8_192

    idata = fit.to_idata(draws=50, random_seed=0)
    draws = exact(np.hstack([idata.posterior[name].values[0] for name in ("mu", "sigma")]).T).T
    result = pmi.expect(idata, function, model=fit.model)
    np.testing.assert_allclose(result["draws"], draws, atol=0.01)
    np.testing.assert_allclose(result["se"], draws.std(axis=0, ddof=1), rtol=0.03)
    with pytest.raises(TypeError, match="function must be a function"):
        pmi.expect(fit, 3)


@pytest.mark.parametrize("shared", [True, False])
def test_covariates_weights_and_results_for_each_unit(shared, linear, solve):
    bank, x = solve(linear.loglik, 2_048, shared=shared, units=40), linear.x[:, 0]
    with pm.Model():
        mean = pm.Normal("a") + pm.Normal("b") * linear.x * [1, 0]
        pmi.Reweighted("y", pm.Normal.dist(mean, 0.9), bank, weights=WEIGHTS)
        fit = pmi.fit_ml()
    at = fit.summary()["estimate"].to_numpy(), fit.cov.to_numpy()

    def exact(t, shift):
        return stats.norm.cdf((t[0] + t[1] * x + shift) / np.hypot(0.9, 1))

    def each(u):
        return stats.norm.cdf(u[:, :1] + x / 2)

    check(pmi.expect(fit, each), *delta(lambda t: exact(t, x / 2), *at))
    shares = WEIGHTS / WEIGHTS.sum()
    check(pmi.expect(fit, each, average=True), *delta(lambda t: shares @ exact(t, x / 2), *at))
    overall = pmi.expect(fit, lambda u: stats.norm.cdf(u[:, 0]))
    check(overall, *delta(lambda t: shares @ exact(t, 0), *at))


def test_common_parameters_reach_the_function(solve):
    data = LinearMixed(units=40)
    with pm.Model():
        population, common = data.build()
        bank = solve(data.loglik, 256, pm.Normal.dist(0, 5))
        pmi.Reweighted("y", population, bank, common=common, weights=WEIGHTS)
        fit = pmi.fit_ml()
    best, _, sandwich = maximum(data.exact, [-10, 1, 0.3, -0.5, 0.7], WEIGHTS)
    np.testing.assert_allclose(fit.summary()["se"], np.sqrt(np.diag(sandwich)), rtol=0.03)

    def exact(t):
        return stats.norm.cdf((t[0] + 35 * t[2]) / np.hypot(t[1], t[4]))

    result = pmi.expect(fit, lambda u, beta, sd: stats.norm.cdf((u[:, 0] + 35 * beta[0]) / sd))
    check(result, *delta(exact, best, sandwich))
    check(pmi.expect(fit, lambda u: u[:, 0]), best[0], np.sqrt(sandwich[0, 0]))

    # No quadratic along the axes is this product, so each draw of a posterior must be solved.
    idata = fit.to_idata(draws=40, random_seed=0)
    gaps = (idata["posterior"]["beta"].values[0] - best[2:4]) / np.sqrt(np.diag(sandwich)[2:4])

    def product(u, beta):
        return np.prod((beta - best[2:4]) / np.sqrt(np.diag(sandwich)[2:4])) + 0 * u[:, 0]

    result = pmi.expect(idata, product, model=fit.model)
    np.testing.assert_allclose(result["draws"], gaps.prod(axis=1), atol=1e-6)


def test_a_labelled_result_names_its_axes(linear, solve):
    names = pd.Index([f"shop {i}" for i in range(40)])
    bank = solve(lambda u: pd.Series(linear.loglik(u[None])[0], names), 256, vectorized=False)
    with pm.Model() as model:
        pmi.Reweighted("y", pm.Normal.dist(pm.Normal("mu", shape=2), 1), bank)
    at, brands = {"mu": np.array([0.5, -1])}, pd.Index(["a", "b"], name="brand")

    def table(u, units=names):
        return pd.DataFrame(np.outer(np.arange(40), u), units, brands)

    mean = pmi.expect(at, table, model=model)["mean"]
    assert mean.dims == ("unit", "brand")
    assert mean.sel(unit="shop 3", brand="b") == pytest.approx(-3)
    with pytest.raises(ValueError, match="different orders"):
        pmi.expect(at, lambda u: table(u, names[::-1]), model=model)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ValueError])
def test_a_call_that_was_stopped_resumes(stop, linear_bank, normal_model):
    at, seen = {"mu": np.zeros(2), "sigma": np.ones(2)}, []
    options = {"model": normal_model(linear_bank)}

    def mended(u):
        seen.extend(map(bytes, u))
        return np.exp(u[:, 0] / 2)

    def failing(u):
        if len(seen) > 5_000:
            raise stop
        return mended(u)

    with pytest.raises(stop) as caught:
        pmi.expect(at, failing, **options)
    assert "resume=True" in caught.value.__notes__[-1]
    with pytest.raises(ValueError, match="no longer gives"):
        pmi.expect(at, lambda u: u[:, 0], resume=True, **options)
    result = pmi.expect(at, mended, resume=True, **options)
    # Each call solves the first draw once more, to see the result's shape.
    assert len(seen) == 8_192 + 2 and len(set(seen)) == 8_192
    assert result["mean"] == pytest.approx(np.exp(1 / 8), abs=1e-3)


def test_the_solves_of_a_stopped_call_are_saved_with_the_bank(
    linear, solve, normal_model, tmp_path
):
    bank, seen, stops = solve(linear.loglik, 2_048, path=tmp_path), [], [1_000]
    at = {"mu": np.zeros(2), "sigma": np.ones(2)}

    def growth(u):
        if stops and len(seen) > stops[0]:
            raise KeyboardInterrupt(stops.pop())
        seen.extend(u)
        return np.exp(u[:, 0] / 2)

    with pytest.raises(KeyboardInterrupt):
        pmi.expect(at, growth, model=normal_model(bank))
    options = {"model": normal_model(reopened := pmi.load_bank(tmp_path)), "resume": True}
    # Another function has solves of its own.
    assert pmi.expect(at, lambda u: u[:, 0], **options)["mean"] == pytest.approx(0, abs=1e-3)
    assert pmi.expect(at, growth, **options)["mean"] == pytest.approx(np.exp(1 / 8), abs=3e-3)
    assert len(seen) == 2_048 + 2 and reopened.solves == 2_048
    assert not list(tmp_path.glob("expect*"))
