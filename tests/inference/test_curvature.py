"""Standard errors at kinks and on rough surfaces, and searches that end at no maximum."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_is as pmi


@pytest.mark.parametrize(("n", "scale"), [(101, 2), (100, 1e-5), (1_000, 1e5)])
def test_a_median_has_its_fisher_error(n, scale):
    y = np.random.default_rng(n).laplace(scale, scale, n)
    with pm.Model():
        pm.Laplace("y", pm.Normal("m"), pm.HalfNormal("b"), observed=y)
        fit = pmi.fit_ml()
    se = abs(y - np.median(y)).mean() / np.sqrt(n)
    assert fit.converged
    assert not fit.smooth
    assert "not smooth" in repr(fit)
    assert fit.loglik == pytest.approx(
        stats.laplace.logpdf(y, *stats.laplace.fit(y)).sum(), abs=2e-3
    )
    assert fit.se == pytest.approx({"m": se, "b": se}, rel=0.25)


def test_least_absolute_deviations_match_statsmodels():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal([40, 0, 0], [5, 1, 1e-3], (600, 3)))
    y = X @ [1, 0.1, 1, 0] + rng.laplace(size=600)
    with pm.Model():
        pm.Laplace("y", X @ pm.Flat("beta", shape=4), pm.HalfNormal("b"), observed=y)
        fit = pmi.fit_ml()
    se = fit.params["b"] * np.sqrt(np.diag(np.linalg.inv(X.T @ X)))
    assert fit.converged
    assert (abs(fit.params["beta"] - sm.QuantReg(y, X).fit().params) < 0.1 * se).all()
    np.testing.assert_allclose(fit.se["beta"], se, rtol=0.25)


def test_a_lasso_has_about_the_posteriors_sd():
    z = np.random.default_rng(1).normal(size=50)
    with pm.Model():
        pm.Normal("z", pm.Laplace("b", 0, 0.05), 1, observed=z)
        fit = pmi.fit_map()
    grid = np.linspace(-1, 1, 4001)
    mass = np.exp(-abs(grid) / 0.05 - 25 * (grid - z.mean()) ** 2)
    assert fit.params["b"] == pytest.approx(0, abs=1e-3)
    assert fit.se["b"] == pytest.approx(np.sqrt(np.cov(grid, aweights=mass, ddof=0)), rel=0.3)


@pytest.mark.parametrize(("height", "frequency"), [(0.01, 50), (0.002, 1_000), (0.05, 10)])
def test_ripples_do_not_set_the_error(height, frequency):
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("top", -0.5 * (x - 3) ** 2 + height * pt.cos(frequency * x))
        fit = pmi.fit_ml()
    assert fit.params["x"] == pytest.approx(3, abs=0.3)
    assert fit.se["x"] == pytest.approx(1, rel=0.25)


def test_a_skewed_likelihood_keeps_its_hessian():
    y = np.array([-1.06, 1.06])
    with pm.Model():
        pm.Normal("y", 0, pt.sqrt(1 + pm.HalfNormal("v")), observed=y)
        fit = pmi.fit_ml()
    assert fit.smooth
    assert fit.se["v"] == pytest.approx(1.06**2, rel=0.01)


@pytest.mark.parametrize("prior", [pm.HalfNormal, lambda name: pm.Normal(name, 1)])
@pytest.mark.parametrize(
    "shape", [lambda x: -((x - 3) ** 2), lambda x: -(pt.minimum(x - 1.5, 0) ** 2)]
)
def test_a_hidden_constraint_is_not_converged(prior, shape):
    with pm.Model():
        x = prior("x")
        pm.Potential("top", pt.switch(x < 2, shape(x), -np.inf))
        with pytest.warns(pmi.SimulationWarning, match="not (converged|identified)"):
            fit = pmi.fit_ml()
    assert not fit.converged
    assert np.isnan(fit.se["x"])


def test_a_group_of_zeros_is_a_plateau():
    with pm.Model():
        rates = pt.exp(pm.Normal("b", shape=2))
        pm.Poisson("y", rates[[0, 0, 1, 1]], observed=[3, 5, 0, 0])
        with pytest.warns(pmi.SimulationWarning, match=r"not identified.*b\[1\]"):
            fit = pmi.fit_ml()
    np.testing.assert_allclose(fit.se["b"], [8**-0.5, np.nan], rtol=1e-3)


def test_a_limit_at_infinity_is_a_boundary():
    y, counts = np.linspace(-1, 1, 50), np.arange(40) % 3 + 2
    with pm.Model():
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), sigma=pm.HalfNormal("s"), observed=y)
        pm.NegativeBinomial("n", pm.HalfNormal("mu"), pm.HalfNormal("alpha"), observed=counts)
        fit = pmi.fit_ml()
    limit = stats.norm.logpdf(y, 0, y.std()).sum() + stats.poisson.logpmf(counts, 2.975).sum()
    assert fit.converged and fit.on_boundary == ("nu", "alpha")
    assert fit.loglik == pytest.approx(limit, abs=1e-3)
    assert fit.se["s"] == pytest.approx(y.std() / 10, rel=0.01)
    assert fit.se["mu"] == pytest.approx((2.975 / 40) ** 0.5, rel=0.01)


def test_a_bent_crest_keeps_its_hessian():
    with pm.Model():
        x, y = pm.Flat("x", initval=0.3), pm.Flat("y")
        pm.Potential("top", -0.5 * x**2 - 0.5 * (10 * (y - x) - 30 * x**2) ** 2)
        fit = pmi.fit_ml()
    assert fit.converged and fit.smooth
    assert fit.se == pytest.approx({"x": 1, "y": 1.01**0.5}, rel=0.01)
