"""Profile intervals against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_is as pmi

Y = np.random.default_rng(1).normal(1, 1.5, 12)
FALL = stats.chi2.ppf(0.95, 1) / 2


def ends(profile, low, top, high):
    def excess(x):
        return profile(top) - profile(x) - FALL

    return [optimize.brentq(excess, *pair) for pair in [(low, top), (top, high)]]


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_a_normal_sample(unit):
    with pm.Model():
        data = pm.Data("data", unit * Y)
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("sigma"), observed=data)
        fit = pmi.fit_ml()
        pm.set_data({"data": np.zeros(3)})
        found = fit.profile_intervals() / unit
        assert data.get_value().size == 3
        pm.Normal("more", observed=3)
    half = Y.std() * np.sqrt(np.expm1(2 * FALL / 12))
    sigma = ends(lambda s: stats.norm.logpdf(Y, Y.mean(), s).sum(), 0.1, Y.std(), 10)
    np.testing.assert_allclose(found, [[Y.mean() - half, Y.mean() + half], sigma], rtol=1e-3)
    assert (list(found.index), list(found)) == (["mu", "sigma"], ["lower", "upper"])
    with pytest.raises(ValueError, match="model has changed"):
        fit.profile_intervals()
    with pytest.raises(ValueError, match="prob"):
        fit.profile_intervals(prob=95)


@pytest.mark.parametrize("counts", [[5, 2, 13], [6, 0, 14]])
def test_shares_on_a_simplex(counts):
    with pm.Model():
        pm.Multinomial("y", 20, pm.Dirichlet("p", np.ones(3)), observed=counts)
        found = pmi.fit_ml().profile_intervals()
    expected = [
        ends(lambda p, k=k: special.xlogy(k, p) + (20 - k) * np.log1p(-p), 1e-9, k / 20, 1 - 1e-9)
        if k
        else [0, -np.expm1(-FALL / 20)]
        for k in counts
    ]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_ends_that_the_data_do_not_set():
    y = Y / 2
    with pm.Model():
        pm.Flat("unused")
        pm.Normal("y", pm.Flat("mu"), pm.math.sqrt(1 + pm.HalfNormal("v")), observed=y)
        with pytest.warns(pmi.SimulationWarning, match="not identified"):
            found = pmi.fit_ml().profile_intervals()

    def loglik(mu, v):
        return stats.norm.logpdf(y, mu, np.sqrt(1 + v)).sum()

    mu = ends(lambda m: loglik(m, max(np.mean((y - m) ** 2) - 1, 0)), -5, y.mean(), 5)
    v = optimize.brentq(lambda v: loglik(y.mean(), 0) - loglik(y.mean(), v) - FALL, 0, 9)
    np.testing.assert_allclose(found, [[-np.inf, np.inf], mu, [0, v]], atol=1e-3)


def test_a_sandwich_scales_the_interval():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), 0.1, observed=Y)
        found = pmi.fit_ml(cov="sandwich").profile_intervals(prob=0.9)
    np.testing.assert_allclose(found, [stats.norm.interval(0.9, Y.mean(), Y.std() / 12**0.5)], 1e-3)
