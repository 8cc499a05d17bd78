"""Gamma and beta effects from wide to all but constant, against conjugate closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from pymc_is.inference.objective import Objective

Y = np.array([1, 2, 3, 2, 4, 2, 1, 3, 0, 2])


def gamma(k):
    pm.Poisson("y", pm.Gamma("u", k, k / 2, shape=Y.size), observed=Y)
    return lambda k: stats.nbinom(k, k / (k + 2)).logpmf(Y), stats.poisson(2).logpmf(Y)


def inverse_gamma(k):
    pm.Normal("y", 0, pm.InverseGamma("u", k, 5 * k, shape=Y.size) ** 0.5, observed=Y)
    return lambda k: stats.t(2 * k, 0, 5**0.5).logpdf(Y), stats.norm(0, 5**0.5).logpdf(Y)


def beta(k):
    pm.Binomial("y", 8, pm.Beta("u", k, 3 * k, shape=Y.size), observed=Y)
    return lambda k: stats.betabinom(8, k, 3 * k).logpmf(Y), stats.binom(8, 0.25).logpmf(Y)


@pytest.mark.parametrize("build", [gamma, inverse_gamma, beta])
def test_the_likelihood_is_exact_as_far_as_no_spread(build):
    with pm.Model():
        exact, limit = build(pm.HalfNormal("sd") ** -2)
        for k in (0.3, 5, 150, 1e4, 1e12, 1e20, 1e60):
            expected = exact(k) if k < 1e10 else limit
            assert pmi.loglik({"sd": k**-0.5}).value == pytest.approx(expected.sum(), abs=1e-4), k
        objective = Objective(pmi.marginalize(), "ml")
        for x in np.array([[0.3], [-2.5], [-5.0], [-30.0]]):
            slope = (objective(x + 1e-3)[0] - objective(x - 1e-3)[0]) / 2e-3
            assert objective(x)[1] == pytest.approx(slope, rel=1e-3, abs=1e-5), x
        fit = pmi.fit_ml()
    assert fit.converged
    assert list(fit.on_boundary) == ["sd"]
    assert fit.loglik == pytest.approx(limit.sum(), abs=1e-3)
