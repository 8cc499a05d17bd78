"""Missing values and latent variables are left out exactly, refused or named."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_is as pmi

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
Y, GROUP = np.array([0.3, 1.2, -0.4, 2.0, 0.9, 2.6]), [0, 0, 0, 1, 1, 1]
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


@pytest.mark.parametrize(
    "observe",
    [
        lambda b: pm.Normal("y", b * pm.Normal("x", observed=GAPPY), observed=Y),
        lambda b: pm.MvNormal("x", b + np.zeros(6), np.eye(6) + 1, observed=GAPPY),
    ],
)
def test_missing_values_that_need_an_integral_are_refused(observe):
    with pm.Model():
        observe(pm.Normal("b"))
        with pytest.raises(ValueError, match=r"imputed values \['x_unobserved'\]"):
            pmi.fit_ml()


@pytest.mark.parametrize(
    "effects",
    [
        lambda: pm.Normal("u", 0, pm.HalfNormal("tau"), shape=2),
        lambda: pm.Normal("u", shape=2) * pm.HalfNormal("tau"),
        lambda: pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), steps=1),
    ],
)
def test_latent_variables_are_named(effects):
    with pm.Model():
        pm.Normal("y", effects()[GROUP], observed=Y)
        with pytest.warns(pmi.SimulationWarning) as caught:
            pmi.fit_ml()
    assert "latent variables: the model gives u a law" in str(caught[0].message)


def test_coefficients_that_no_scale_multiplies_are_not_latent():
    with pm.Model():
        sd = pm.HalfNormal("a") + pm.HalfNormal("b")
        pm.Normal("y", pm.Normal("beta", shape=2).sum(), sd, observed=Y)
        with pytest.warns(pmi.SimulationWarning):
            fit = pmi.fit_ml()
    assert [problem.name for problem in fit.problems] == ["not identified"]


def test_a_bound_set_by_another_parameter_is_not_latent():
    with pm.Model():
        low = pm.Normal("low")
        pm.Normal("y", pt.stack([low, pm.Uniform("high", low, 10)])[GROUP], observed=Y)
        assert pmi.fit_ml().params["high"] == pytest.approx(Y[3:].mean(), abs=1e-3)
