"""PyMC's own tools on a reweighted model, with no solve."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import pymc_is as pmi

SIGMA = np.array([1.0, 0.8])
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def model(linear, solve):
    """The bank grows after the model is built, and its solver is then switched off."""
    allowed = [True]

    def loglik(u):
        assert allowed[0], "sampling must not solve"
        return linear.loglik(u)

    def simulate(u, rng):
        return u + (np.linalg.cholesky(linear.noise) @ rng.normal(size=(40, 2, 1)))[..., 0]

    bank = solve(loglik, 8)
    with pm.Model() as model:
        population = pm.Normal.dist(pm.Normal("mu", 0, 3, shape=2), SIGMA)
        pmi.Reweighted("y", population, bank, observed=linear.y, simulate=simulate)
        pmi.refine(solves=600, rounds=2, **QUIET)
    allowed[0] = False
    return model


@pytest.fixture(scope="module")
def exact(linear):
    precisions = np.linalg.inv(linear.noise + np.diag(SIGMA**2))
    cov = np.linalg.inv(precisions.sum(axis=0) + np.eye(2) / 9)
    return cov @ (precisions @ linear.y[..., None]).sum(axis=0)[:, 0], np.sqrt(np.diag(cov))


def sample(model, exact, **options):
    idata = pm.sample(300, tune=200, chains=2, cores=2, model=model, **QUIET, **options)
    draws = idata.posterior["mu"].values.reshape(-1, 2)
    np.testing.assert_allclose(draws.mean(axis=0), exact[0], atol=0.04)
    np.testing.assert_allclose(draws.std(axis=0), exact[1], rtol=0.15)
    return idata


@pytest.fixture(scope="module")
def idata(model, exact):
    return sample(model, exact, nuts_sampler="pymc", mp_ctx="fork")


@pytest.mark.parametrize(
    "options", [{"nuts_sampler": "pymc", "mp_ctx": "spawn"}, {"nuts_sampler": "nutpie"}], ids=str
)
def test_other_samplers(options, model, exact):
    sample(model, exact, **options)


def test_loo_has_a_term_for_each_unit(idata, model, linear):
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    first = idata.log_likelihood["y"].values[0, 0]
    np.testing.assert_allclose(first, linear.exact(idata.posterior["mu"].values[0, 0], SIGMA))
    loo = az.loo(idata, pointwise=True)
    assert loo.pareto_k.shape == (40,) and loo.pareto_k.max() < 0.7


def test_find_map(model, exact):
    np.testing.assert_allclose(pm.find_MAP(model=model, progressbar=False)["mu"], exact[0], 1e-3)


def test_unit_posterior_over_a_posterior(idata, model, linear, exact):
    units = pmi.unit_posterior(idata, model=model, draws=100, random_seed=0)
    assert units["draws"].shape == (100, 40, 2)
    np.testing.assert_allclose(units["mean"], linear.posterior(exact[0], SIGMA)[0], atol=0.12)


def test_unit_moments_are_exact_for_gaussian_likelihoods(model, linear, exact):
    units = pmi.unit_posterior({"mu": exact[0]}, model=model, draws=2)
    np.testing.assert_allclose(
        [units["mean"], units["sd"]], linear.posterior(exact[0], SIGMA), 1e-5
    )


def test_importance_sampling(model, exact):
    draws = pmi.sample_importance(draws=500, model=model, **QUIET).posterior["mu"].values
    np.testing.assert_allclose(draws.reshape(-1, 2).mean(axis=0), exact[0], atol=0.04)


def test_predictive_draws(idata, model, linear, exact):
    # PyMC 5.28 spoils the model that it predicts from.
    predicted = pm.sample_posterior_predictive(idata, model=model.copy(), **QUIET)
    y = predicted.posterior_predictive["y"].values.reshape(-1, 2)
    variance = SIGMA**2 + np.diag(linear.noise.mean(axis=0)) + exact[1] ** 2
    np.testing.assert_allclose(y.mean(axis=0), exact[0], atol=0.05)
    np.testing.assert_allclose(y.var(axis=0), variance, rtol=0.05)


def test_predictive_draws_need_simulate(linear_bank, normal_model):
    with pytest.raises(ValueError, match="simulate="):
        pm.draw(normal_model(linear_bank)["y"], mode="FAST_COMPILE")


def test_the_evidences_error_counts_the_banks(model, linear):
    attrs = pmi.sample_importance(model=model, **QUIET).attrs
    cov = block_diag(*(linear.noise + np.diag(SIGMA**2))) + np.kron(
        np.ones((40, 40)), 9 * np.eye(2)
    )
    right = multivariate_normal.logpdf(linear.y.ravel(), cov=cov)
    assert abs(attrs["log_evidence"] - right) < 3 * attrs["log_evidence_se"]
    assert attrs["log_evidence_se"] > 0.9 * pmi.fit_map(model=model).loglik_se
