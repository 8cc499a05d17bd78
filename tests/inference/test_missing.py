"""Missing responses are left out exactly, and other missing values are integrated out."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
Y = np.array([0.3, 1.2, -0.4, 2.0, 0.9, 2.6])
GAPPY = np.array([3, np.nan, 1, 6, np.nan, 2])


def test_missing_responses_are_left_out():
    seen = GAPPY[~np.isnan(GAPPY)]
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("s"), observed=GAPPY)
        pm.Poisson("counts", pm.HalfFlat("rate"), observed=np.ma.fix_invalid(GAPPY, fill_value=0))
        fit, mode = pmi.fit_ml(), pmi.fit_map()
        assert pmi.loglik(fit.params).value == pytest.approx(fit.loglik)
    exact = stats.norm.logpdf(seen, 3, seen.std()).sum() + stats.poisson.logpmf(seen, 3).sum()
    for found in fit, mode:
        assert found.params == pytest.approx({"mu": 3, "s": seen.std(), "rate": 3}, rel=1e-3)
    assert (fit.loglik, fit.n_params, fit.n_obs) == (pytest.approx(exact), 3, 8)
    assert fit.profile_intervals().mean(axis=1)["mu"] == pytest.approx(3, abs=1e-3)


def test_a_posterior_keeps_its_imputed_values():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), observed=GAPPY)
        idata = pmi.sample_importance(500, random_seed=1, progressbar=False, cores=1)
        assert pmi.diagnose(idata).ok
    assert idata.posterior["y_unobserved"].std() == pytest.approx(1.25**0.5, rel=0.15)


def test_a_missing_covariate_is_integrated_out():
    with pm.Model():
        b, x = pm.Normal("b"), pm.Normal("x", 3, 2, observed=GAPPY)
        pm.Normal("y", b * x, observed=Y)
        found = pmi.loglik({"b": 0.4}).value
    seen = ~np.isnan(GAPPY)
    y = stats.norm(0.4 * np.where(seen, GAPPY, 3), np.where(seen, 1, np.hypot(1, 0.8)))
    assert found == pytest.approx(y.logpdf(Y).sum() + stats.norm.logpdf(GAPPY[seen], 3, 2).sum())


def test_the_missing_part_of_a_multivariate_observation_is_integrated_out():
    seen, cov = ~np.isnan(GAPPY), np.eye(6) + 1
    with pm.Model():
        pm.MvNormal("x", pm.Normal("b") + np.zeros(6), cov, observed=GAPPY)
        fit = pmi.fit_ml()
    exact = stats.multivariate_normal(np.full(4, 3), cov[:4, :4]).logpdf(GAPPY[seen])
    assert (fit.params["b"], fit.loglik) == pytest.approx((3, exact), abs=1e-3)
    assert fit.se["x_unobserved"] == pytest.approx(np.full(2, 1.2**0.5))
