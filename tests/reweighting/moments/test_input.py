"""Data as people hold them give the result of clean arrays, and wrong data are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood

AT = {"beta": np.array([0.2, 0.6, -0.4])}
NAMES = [f"m{k}" for k in np.random.default_rng(0).permutation(300)]


def value(model):
    return pmi.loglik(AT, model=model).value


def held(x):
    return pd.Series(x, NAMES) if x.ndim == 1 else pd.DataFrame(x, NAMES)


FORMS = {
    "list": lambda x: x.tolist(),
    "integers": lambda x: x.astype(int),
    "float32": lambda x: x.astype(np.float32),
    "column": lambda x: x.reshape(len(x), -1),
    "strided": lambda x: np.repeat(x, 2, axis=0)[::2],
    "masked": np.ma.masked_invalid,
    "nullable": lambda x: held(x).astype("Int64"),
    "polars": lambda x: pl.Series(x) if x.ndim == 1 else pl.DataFrame(x),
    "xarray": lambda x: xr.DataArray(held(x)),
    "data": lambda x: lambda: pm.Data(f"data{x.ndim}", x.astype(int)),
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_data(probit, form):
    h = np.floor(4 * probit.h)
    model = probit.model(observed=FORMS[form](probit.y), instruments=FORMS[form](h))
    assert value(model) == value(probit.model(instruments=h))


def test_missing_outcomes_are_left_out(probit):
    y = pd.Series(probit.y, dtype="boolean").mask(np.arange(300) < 40)
    kept = {"x": probit.x[40:], "observed": probit.y[40:], "instruments": probit.h[40:]}
    fits = [pmi.fit_msm(model=probit.model(**options)) for options in ({"observed": y}, kept)]
    np.testing.assert_allclose(fits[0].params["beta"], fits[1].params["beta"], atol=2e-4)
    np.testing.assert_allclose(fits[0].se["beta"], fits[1].se["beta"], rtol=1e-3)


def test_outcomes_by_unit_and_instruments_by_outcome(probit):
    proposal, options = pm.Normal.dist(0, 2), {"random_seed": 1, "progressbar": False}
    bank = pmi.presolve(lambda u: pd.Series(u[0] > 0, NAMES), proposal, 128, **options)
    model = probit.model(bank=bank, observed=held(probit.y), instruments=probit.h[:, None])
    assert value(model) == value(probit.model(bank=probit.presolve(128)))
    likelihood = Likelihood(model)
    health = likelihood.terms[0].term.diagnose(*likelihood.at(AT).arguments[0])
    assert list(health.labels) == NAMES
    with pytest.raises(ValueError, match="bank and observed label their units differently"):
        probit.model(bank=bank, observed=held(probit.y).sort_index())


@pytest.mark.parametrize("family", [pm.Normal, pm.Laplace])
def test_set_data_to_a_new_length(probit, family):
    def build(rows):
        with pm.Model() as model:
            x, y = pm.Data("x", probit.x[rows]), pm.Data("data", probit.y[rows])
            population = family.dist((x @ pm.Normal("beta", shape=3))[:, None], 1)
            pmi.Moments("y", population, probit.bank, observed=y, instruments=x)
        return model

    model = build(slice(100))
    compiled = Likelihood(model)
    compiled(AT)
    pm.set_data({"x": probit.x[100:160], "data": probit.y[100:160]}, model=model)
    assert compiled(AT) == pmi.loglik(AT, model=build(slice(100, 160)))
    pm.set_data({"data": probit.y[:50]}, model=model)
    with pytest.raises(ValueError, match="one row for each"):
        compiled(AT)


def test_two_terms_do_not_mix(probit):
    other = probit.presolve(128, seed=2)
    with probit.model() as model:
        population = pm.Normal.dist((probit.x @ model["beta"])[:, None], 1)
        pmi.Moments("z", population, other, observed=probit.y[::-1], instruments=probit.h)
    apart = value(probit.model()) + value(probit.model(bank=other, observed=probit.y[::-1]))
    assert value(model) == pytest.approx(apart, rel=1e-12)


def bank_of(function, proposal):
    return lambda: pmi.presolve(function, proposal, 8, progressbar=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": ["1"] * 300}, "observed holds text"),
        ({"observed": np.full(300, np.nan)}, "all missing"),
        ({"observed": []}, "empty"),
        ({"observed": np.full(300, np.inf)}, "infinite"),
        ({"observed": np.zeros((300, 2))}, r"outcomes of shape \(1,\)"),
        ({"instruments": np.ones(299)}, "instruments has shape"),
        ({"instruments": np.full(300, np.nan)}, "instruments has a missing value"),
        ({"instruments": np.ones((300, 300))}, "fewer moments than units"),
        ({"instruments": np.ones((300, 2_001))}, "limit of 2,000"),
        ({"instruments": lambda: pm.Normal("h", shape=300)}, "must be data"),
        ({"x": np.ones((299, 3))}, "population has shape"),
        ({"estimator": "ratio"}, "estimator must be one of"),
        ({"bank": np.zeros(3)}, "bank must come from"),
        ({"bank": bank_of(lambda u: -np.inf, pm.Normal.dist())}, "belongs in Reweighted"),
        ({"bank": bank_of(lambda u: u, pm.LogNormal.dist())}, "can never draw"),
    ],
)
def test_bad_input_is_refused(probit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        probit.model(**options)
