"""Bambi's formulas, against the same models written by hand."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_is as pmi

SCHOOLS, CLASSES, ROWS = 12, 36, 360


@pytest.fixture(scope="module")
def pupils():
    rng = np.random.default_rng(0)
    room, x = rng.permutation(ROWS) % CLASSES, rng.normal(1, 1, ROWS)
    school = room // 3
    level, slope = rng.normal(0, [[0.8], [0.5]], (2, SCHOOLS))
    eta = 0.3 * x + level[school] + slope[school] * x + rng.normal(0, 0.7, CLASSES)[room]
    responses = {
        "bernoulli": 1 * (rng.logistic(eta) > 0),
        "gaussian": rng.normal(eta),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "negativebinomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, ROWS)),
    }
    return pd.DataFrame({"x": x, "school": school, "room": room % 3} | responses)


def by_hand(pupils, family, terms):
    """Fit a model whose variables have the names that Bambi gives them."""
    x, school, room = (pupils[name].to_numpy() for name in ("x", "school", "room"))
    designs = {
        "1|school": (school, 1),
        "x|school": (school, x),
        "1|school:room": (3 * school + room, 1),
    }
    with pm.Model():
        eta, y = pm.Flat("Intercept") + pm.Flat("x") * x, pupils[family]
        for name in terms:
            group, loading = designs[name]
            u = pm.Normal(name, 0, pm.HalfNormal(f"{name}_sigma"), shape=len(set(group)))
            eta += u[group] * loading
        if family == "bernoulli":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        elif family == "gaussian":
            pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=y)
        elif family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=pm.HalfNormal("alpha"), observed=y)
        return pmi.fit_ml()


def by_formula(pupils, family, effects, **options):
    model = bmb.Model(f"{family} ~ x + {effects}", pupils, family=family, **options)
    model.build()
    return model.backend.model


@pytest.mark.parametrize(
    ("family", "effects", "terms", "noncentered"),
    [
        ("bernoulli", "(1 | school)", ["1|school"], True),
        ("gaussian", "(x | school)", ["1|school", "x|school"], True),
        ("poisson", "(1 | school/room)", ["1|school", "1|school:room"], True),
        ("negativebinomial", "(x | school)", ["1|school", "x|school"], False),
    ],
)
def test_a_formula_fits_as_the_model_by_hand(pupils, family, effects, terms, noncentered):
    model = by_formula(pupils, family, effects, noncentered=noncentered, center_predictors=False)
    fit, expected = pmi.fit_ml(model=model), by_hand(pupils, family, terms)
    assert fit.converged
    assert len(fit.marginalized) == len(terms)
    assert fit.n_params == expected.n_params
    assert fit.loglik == pytest.approx(expected.loglik, abs=0.002)
    for name, se in expected.se.items():
        assert np.abs((fit.params[name] - expected.params[name]) / se).max() < 0.02, name
        np.testing.assert_allclose(fit.se[name], se, rtol=0.02, err_msg=name)


def test_the_default_formula_has_a_posterior_with_its_effects(pupils):
    model = by_formula(pupils, "bernoulli", "(1 | school)")
    expected = by_hand(pupils, "bernoulli", ["1|school"])
    assert pmi.fit_ml(model=model).loglik == pytest.approx(expected.loglik, abs=0.002)
    idata = pmi.sample_importance(500, model=model, random_seed=1, progressbar=False)
    means = idata["posterior"]["1|school"].mean(("chain", "draw")).to_numpy()
    assert np.abs((means - expected.params["1|school"]) / expected.se["1|school"]).max() < 0.5
