"""A term reads the model's variables wherever they were defined, and refuses any others."""

from functools import cache

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from oracles import small_models

import pymc_is as pmi
from pymc_is import components, families

Y = np.random.default_rng(0).negative_binomial(3, 0.5, 60)
ROWS = {"time": np.arange(60) % 20, "unit": np.arange(60) // 20}


def counts(signal, family=None, **options):
    pmi.StateSpace(
        "y", signal=signal + 1, family=family or families.Poisson(), observed=Y, **options
    )


def reweighted(sd, **options):
    population, units = pm.Normal.dist(1, sd, shape=1), small_models.UNITS
    pmi.Reweighted("y", population, small_models.bank(), observed=units, **options)


def moments(sd):
    bank = small_models.bank(lambda u: u[0] ** np.arange(1, 4))
    observed = small_models.UNITS[:, None] ** np.arange(1, 4)
    pmi.Moments("y", pm.Normal.dist(1, sd, shape=1), bank, observed=observed)


# Each adds a term, and calls its argument once for a positive parameter.
STATES = {
    "sde": lambda k: counts(components.SDE(lambda x, t: -k() * x, 0.9, dt=1, initial=(0, 1))),
    "table": lambda k: counts(components.SDE(lambda x, t: -k() * x, 0.9, initial=(0, 1)), **ROWS),
    "nonlinear": lambda k: counts(
        components.Nonlinear(lambda x, t: x / 2, lambda x, t: k(), initial=(0, 1))
    ),
    "diffusion": lambda k: pmi.Diffusion(
        "y", lambda x, t: -k() * x, lambda x, t: 3.0, dt=1, observed=Y
    ),
}
TERMS = STATES | {
    "argument": lambda k: counts(components.AR(0.5, 0.3), families.NegativeBinomial(k())),
    "family": lambda k: counts(
        components.AR(0.5, 0.3), lambda x: pm.NegativeBinomial.dist(mu=pm.math.exp(x), alpha=k())
    ),
    "population": lambda k: reweighted(k()),
    "common": lambda k: reweighted(1.0, common={"sd": k()}),
    "moments": lambda k: moments(k()),
}


def fitted(kind):
    fit = pmi.fit_msm() if kind == "moments" else pmi.fit_ml()
    return fit.params["k"], fit.se["k"]


@cache
def plainly_fitted(kind):
    with pm.Model():
        k = pm.HalfNormal("k")
        TERMS[kind](lambda: k)
        return fitted(kind)


@pytest.mark.parametrize("kind", TERMS)
def test_a_term_in_a_nested_model_reads_the_outer_one(kind):
    expected = plainly_fitted(kind)
    with pm.Model():
        k = pm.HalfNormal("k")
        with pm.Model("part"):
            TERMS[kind](lambda: k)
        assert fitted(kind) == pytest.approx(expected)


@pytest.mark.parametrize("kind", STATES)
@pytest.mark.parametrize("prior", [lambda: pm.HalfNormal("k"), lambda: pmd.HalfNormal("k").values])
def test_a_prior_may_be_written_inside_a_state_s_function(kind, prior):
    expected = plainly_fitted(kind)
    with pm.Model():
        STATES[kind](prior)
        assert fitted(kind) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [*STATES, "argument", "family"])
def test_a_variable_of_no_model_or_of_another_is_refused(kind):
    with pm.Model():
        other = pm.HalfNormal("k")
    for stray, name in (other, "'k'"), (pm.HalfNormal.dist(), r"a \.dist\(\)"):
        with pm.Model(), pytest.raises(ValueError, match=f"{name} in .* not a variable of this"):
            TERMS[kind](lambda stray=stray: stray)
