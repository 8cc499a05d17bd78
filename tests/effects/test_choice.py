"""Which variables are taken as effects, and what is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_is as pmi
from pymc_is.effects.choice import chosen_effects

T = np.linspace(0.1, 3, 6)
Y, GROUP = np.array([0.3, 1.2, -0.4, 2.0, 0.9, 2.6]), [0, 0, 0, 1, 1, 1]


def z(shape=2):
    return pm.Normal("u", shape=shape)


def cholesky():
    return pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]


EFFECTS = [
    lambda: pm.Normal("u", pm.Normal("mean"), shape=2)[GROUP],
    lambda: z()[GROUP] * pt.exp(pm.Normal("log_sd")),
    lambda: z()[GROUP] / pt.sqrt(pm.Gamma("precision", 1, 1)),
    lambda: (pm.HalfNormal("sd") * T) * z()[GROUP],
    lambda: (z((2, 2)) @ cholesky().T)[GROUP, 0],
    lambda: (pm.HalfNormal("sd") * (u := z()) + pm.Normal("lower") * u)[GROUP],
    lambda: pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), steps=5),
    lambda: (pm.ZeroSumNormal("u", shape=2) * pm.HalfNormal("sd"))[GROUP],
]
PARAMETERS = [
    lambda: z()[GROUP] + pm.HalfNormal("sd"),
    lambda: pm.Normal("u") * pm.HalfNormal("sd"),
    lambda: pm.Normal("u", 0, 5, shape=2)[GROUP] * pm.HalfNormal("sd"),
    lambda: z()[GROUP] * pt.exp(-pm.HalfNormal("rate") * T),
    lambda: z()[GROUP] * T / (pm.HalfNormal("half") + T),
    lambda: pm.HalfNormal("top") * pt.sigmoid(z()[GROUP]),
    lambda: (z() * pm.Normal("loading", shape=2))[GROUP],
    lambda: pm.Uniform("u", pm.Normal("low"), 10),
    lambda: cholesky()[0, 0],
    lambda: pm.Normal("u", size=pm.Normal("other", shape=2).shape)[GROUP],
]


@pytest.mark.parametrize("mean", EFFECTS + PARAMETERS)
def test_auto_goes_by_the_structure(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), pm.HalfNormal("noise"), observed=Y)
    assert chosen_effects(model, "auto") == (("u",) if mean in EFFECTS else ())


REFUSED = {
    "they are discrete.*pm.Mixture": lambda sd: pm.Poisson("u", sd, shape=2)[GROUP],
    "40 of them meet in one observation": lambda sd: pt.exp(pm.Normal("u", 0, sd, shape=40)).sum(),
    ".*but 500 of them meet": lambda sd: pt.exp(pm.Normal("u", 0, sd, shape=500)).sum(),
}


@pytest.mark.parametrize("cause", REFUSED)
@pytest.mark.parametrize("fit", [pmi.fit_ml, pmi.fit_map])
def test_what_cannot_be_integrated_is_refused_by_name(cause, fit):
    with pm.Model():
        pm.Normal("y", REFUSED[cause](pm.HalfNormal("sd")), observed=Y)
        with pytest.raises(ValueError, match=rf"\['u'\] cannot be integrated out: {cause}"):
            fit()


def test_names_are_checked():
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=2)
        pm.Normal("y", pm.Deterministic("mean", pm.Normal("v", u[GROUP])), observed=Y)
        with pytest.raises(ValueError, match=r"names \['mean'\].*for a Deterministic"):
            pmi.fit_ml(marginalize=["mean"])
        with pytest.raises(ValueError, match="Name 'v' in marginalize too"):
            pmi.fit_ml(marginalize="u")
        with pytest.raises(TypeError, match="marginalize must be"):
            pmi.fit_ml(marginalize=False)
        with pytest.raises(ValueError, match=r"\['u', 'v'\] are random effects.*skbo"):
            pmi.skbo(bounds={"sd": (0.1, 2)})
    with pytest.raises(ValueError, match="no random effects"):
        pmi.marginalize(pmi.marginalize(model))


def test_an_empty_list_integrates_nothing():
    with pm.Model():
        u = pm.Normal("u", pm.Normal("mean", 0, 1e6), 1e6, shape=2)
        pm.Normal("y", u[GROUP], observed=Y)
        fit = pmi.fit_map(marginalize=[])
    assert fit.params["u"] == pytest.approx(Y.reshape(2, 3).mean(axis=1), abs=1e-3)
    assert (fit.marginalized, fit.n_params) == ((), 3)
