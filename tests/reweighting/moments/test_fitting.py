"""Fits, errors and posteriors against the probit's exact moments."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_is as pmi
from pymc_is.core.variable import find_terms
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def exact(probit):
    """Two-step GMM with the normal CDF in place of simulation."""
    x, y, h = probit.x, probit.y, probit.h

    def moments(beta):
        return h * (y - stats.norm.cdf(x @ beta))[:, None]

    def solve(cov):
        root = np.linalg.inv(np.linalg.cholesky(cov))
        return optimize.least_squares(
            lambda b: root @ moments(b).mean(0), np.zeros(3), xtol=1e-12
        ).x

    beta = solve(np.cov(moments(solve(h.T @ h / len(y))).T))
    weight = len(y) * np.linalg.inv(np.cov(moments(beta).T, bias=True))
    slopes = h.T @ (stats.norm.pdf(x @ beta)[:, None] * x) / len(y)
    mean = moments(beta).mean(axis=0)
    return beta, np.sqrt(np.diag(np.linalg.inv(slopes.T @ weight @ slopes))), mean @ weight @ mean


@pytest.fixture(scope="module")
def fit(probit):
    return pmi.fit_msm(model=probit.model())


def test_the_fit_is_that_of_exact_moments(fit, exact):
    beta, se, j = exact
    assert (abs(fit.params["beta"] - beta) < 0.03 * se).all()
    np.testing.assert_allclose(fit.se["beta"], se, rtol=0.02)
    assert fit.j_test.df == 2 and fit.j_test.statistic == pytest.approx(j, abs=0.05)
    assert fit.converged and fit.method == "MSM" and "J = " in repr(fit)
    assert pmi.diagnose(fit).ok


def test_the_quasi_posterior_is_the_sampling_distribution(probit, fit, exact):
    beta, se, _ = exact
    model = probit.model(bank=probit.presolve(256))
    idata = pm.sample(
        300,
        tune=200,
        chains=1,
        model=model,
        nuts_sampler="pymc",
        compile_kwargs={"mode": "FAST_COMPILE"},
        **QUIET,
    )
    draws = idata["posterior"]["beta"].values[0]
    assert (abs(draws.mean(axis=0) - beta) < 0.5 * se).all()
    np.testing.assert_allclose(draws.std(axis=0), se, rtol=0.25)
    mode = pmi.fit_ml(model=fit.model)
    assert np.isnan(mode.aic) and "by quasi-likelihood" in repr(mode)
    assert np.isnan(pmi.sample_importance(100, model=model, **QUIET).attrs["log_evidence"])
    np.testing.assert_allclose(mode.params["beta"], beta, atol=0.2 * se.min())
    np.testing.assert_allclose(mode.simulation_se["beta"], fit.simulation_se["beta"], rtol=0.4)


def test_predictive_draws_have_the_models_probabilities(probit, fit):
    bound, likelihood = find_terms(fit.model)[0], Likelihood(fit.model)
    _, *inputs = likelihood.at(fit.params).arguments[0]
    rng = np.random.default_rng(0)
    draws = np.array([bound.term.draw(rng, (300,), *inputs) for _ in range(30)])
    p = stats.norm.cdf(probit.x @ fit.params["beta"])
    for half in (p < 0.6, p >= 0.6):
        assert draws[:, half].mean() == pytest.approx(p[half].mean(), abs=0.025)


@pytest.mark.parametrize(
    ("options", "estimator", "low", "high"),
    [
        ({"sobol": False}, "self-normalised", 0.75, 1.3),
        ({"sobol": False, "antithetic": False}, "plain", 0.75, 1.3),
        ({"sobol": False, "shared": False, "units": 300, "draws": 8}, "plain", 0.75, 1.3),
        ({}, "self-normalised", 1, np.inf),
    ],
)
def test_simulation_variance_is_the_variance_over_banks(probit, options, estimator, low, high):
    bank = probit.presolve(**({"draws": 256} | options))
    model = probit.model(bank=bank, estimator=estimator)
    term = find_terms(model)[0].term
    arguments = Likelihood(model).at({"beta": [0.3, 0.7, -0.5]}).arguments[0]
    proposal, errors = term.bank._contents.rounds[0].proposal, []
    for seed in range(60):
        bank.extend(proposal, bank.sizes[0], pool=False, random_seed=seed, progressbar=False)
        errors.append(term.errors(*arguments))
    reported = np.sqrt(np.diag(np.mean([e.simulation for e in errors], axis=0)))
    ratio = reported / np.std([e.average for e in errors], axis=0)
    assert ((low < ratio) & (ratio < high)).all(), ratio


def test_standard_errors_include_simulation(probit, exact):
    with pytest.warns(pmi.SimulationWarning, match="too few draws"):
        fit = pmi.fit_msm(
            model=probit.model(
                bank=probit.presolve(200, sobol=False, antithetic=False), estimator="plain"
            )
        )
    assert (fit.se["beta"][1:] > 1.1 * exact[1][1:]).all()
    sampling = np.sqrt(fit.se["beta"] ** 2 - fit.simulation_se["beta"] ** 2)
    np.testing.assert_allclose(sampling, exact[1], rtol=0.25)


def test_the_j_test_rejects_a_wrong_model(probit):
    y = abs(probit.x[:, 1]) + np.random.default_rng(1).normal(0, 0.5, 300) > 0.8
    assert pmi.fit_msm(model=probit.model(observed=y)).j_test.pvalue < 1e-4


def test_refine_rescues_a_narrow_bank_within_its_budget(probit, exact):
    model = probit.model(bank=(bank := probit.presolve(256, sd=0.5)))
    with pytest.warns(pmi.SimulationWarning) as caught:
        pmi.refine(model=model, solves=260, tolerance=0.2, **QUIET)
    said = " ".join(str(warning.message) for warning in caught)
    assert "budget spent" in said and "tails too light" in said and bank.solves == 260
    fit = pmi.refine(model=model, solves=50_000, **QUIET)
    assert (abs(fit.params["beta"] - exact[0]) < 0.3 * exact[1]).all()
    assert fit.rounds["solves"].iloc[-1] == bank.solves < 50_000 and len(fit.rounds) > 1


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"draws": 16}, "a starved bank"),
        ({"draws": 2, "shared": False, "units": 300, "antithetic": False}, "self-normalising"),
    ],
)
def test_a_poor_bank_is_named(probit, options, problem):
    model = probit.model(bank=probit.presolve(**options))
    arguments = Likelihood(model).at({"beta": [0.3, 0.7, -0.5]}).arguments[0]
    assert problem in str(find_terms(model)[0].term.diagnose(*arguments).problems)


def test_a_pickled_model_gives_the_same_values(fit):
    x = fit.params["beta"] + 0.1
    twin = cloudpickle.loads(cloudpickle.dumps(fit.model))
    assert Objective(twin)(x)[0] == Objective(fit.model)(x)[0]


def test_redundant_outcomes_and_instruments_change_nothing(probit, fit):
    bank = pmi.presolve(lambda u: [u[0] > 0, u[0] <= 0], pm.Normal.dist(0, 2), 2_048, **QUIET)
    observed, h = np.column_stack([probit.y, 1 - probit.y]), probit.h[:, [0, 1, 2, 3, 4, 1]]
    model = probit.model(bank=bank, observed=observed, instruments=h * [1e6, 1, 1, 1e-6, 1, 1])
    again = pmi.fit_msm(model=model)
    np.testing.assert_allclose(again.params["beta"], fit.params["beta"], atol=1e-4)
    assert again.j_test.df == 2
    values = [pmi.loglik(fit.params, model=m).value for m in (model, fit.model)]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_what_cannot_be_fitted_is_refused(probit):
    with pytest.raises(ValueError, match=r"2 distinct moment\(s\) for 3 parameters"):
        pmi.fit_msm(model=probit.model(instruments=probit.x[:, 1:]))
    with probit.model() as model:
        pm.Normal("other", model["beta"][0], observed=1.0)
        with pytest.raises(ValueError, match="only observed variable"):
            pmi.fit_msm()
    with pytest.raises(ValueError, match="no Moments term"):
        pmi.fit_msm(model=pm.Model())
