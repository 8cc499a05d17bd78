"""Outside series in the drift, for each method, in forecasts, and when they are given wrongly."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import diffusions

import pymc_is as pmi

TRUTH = {"b": 3.0, "k": 0.7, "s": 0.5}
DOSE = 1.0 * (np.arange(60) % 5 < 2)
SPACING = np.random.default_rng(0).uniform(0.5, 1.5, 59)
X = diffusions.simulate_dosed_ou(np.random.default_rng(1), SPACING, 3 * DOSE, -0.7, 0.5)
GAPPY = np.where(np.arange(60) % 4 == 2, np.nan, X)


@pytest.fixture(scope="module")
def dosed(probe):
    def build(observed, dose, **options):
        options = {"dt": 1, "covariates": {"dose": dose}} | options
        return probe(
            lambda x, t, z, b, k, s: b * z["dose"] - k * x,
            lambda x, t, z, b, k, s: s,
            TRUTH,
            observed,
            **options,
        )

    return build


def test_a_dosed_fit_with_doses_inside_gaps(dosed, assert_exact):
    model = dosed(GAPPY, DOSE, dt=SPACING).model
    fit = pmi.fit_ml(model=model, initvals={"s": 1})
    assert_exact(fit, lambda b, k, s: diffusions.dosed_ou_logpdf(GAPPY, SPACING, b * DOSE, -k, s))


def test_bridges_cut_their_substeps_at_the_rows(dosed):
    params = {"b": 1.0, "k": 0.3, "s": 1.0}
    model = dosed(GAPPY[:12], DOSE[:12], dt=SPACING[:11], draws=10_000)
    exact = diffusions.dosed_ou_logpdf(GAPPY[:12], SPACING[:11], DOSE, -0.3, 1)
    np.testing.assert_allclose(model.pointwise(params), exact, atol=0.01)
    model.check_gradient(params)


def test_a_nonlinear_panel_with_shared_and_own_series(probe):
    rng = np.random.default_rng(2)
    x, own, shared = rng.uniform(0.5, 2, (8, 3)), rng.uniform(1, 2, (8, 3)), rng.uniform(1, 2, 8)
    x[6:, 2] = own[5:, 2] = np.nan
    model = probe(
        lambda x, t, z, a: a * z["own"] - x,
        lambda x, t, z, a: z["shared"] * x**0.5,
        {"a": 0},
        x,
        dt=0.5,
        lower=0,
        covariates={"own": own, "shared": pd.Series(shared)},
    )
    exact = diffusions.cir_logpdf(x, 0.5, 2 * own[:-1], -1, shared[:-1, None]).T
    np.testing.assert_allclose(model.pointwise({"a": 2}), exact[~np.isnan(exact)], atol=1e-3)


def test_a_vector_state_reads_a_table(probe):
    x, table = np.column_stack([X, X[::-1]]), pd.DataFrame({"u": DOSE, "v": 1 - DOSE})
    model = probe(
        lambda x, t, z: [z["u"] - x[0], z["v"] - x[1]], lambda *_: 1, {}, x, dt=1, covariates=table
    )
    exact = sum(diffusions.dosed_ou_logpdf(x[:, k], 1, table.values[:, k], -1, 1) for k in (0, 1))
    np.testing.assert_allclose(model.pointwise({}), exact, atol=1e-10)


def test_set_data():
    with pm.Model() as model:
        x, dose = pm.Data("data", X[:9]), pm.Data("dose", DOSE[:9])
        options = {"dt": 1, "observed": x, "covariates": {"dose": dose}}
        pmi.Diffusion("x", lambda x, t, z: z["dose"] - x, lambda x, t, z: 1, **options)
        pm.set_data({"data": X})
        with pytest.raises(ValueError, match="no longer matches covariates"):
            pmi.loglik({})
        pm.set_data({"dose": 2 * DOSE})
    exact = diffusions.dosed_ou_logpdf(X, 1, 2 * DOSE, -1, 1).sum()
    assert pmi.loglik({}, model=model).value == pytest.approx(exact)


def test_forecasts_and_paths_follow_the_doses(dosed):
    model, doses = dosed([0, 1, np.nan], [0, 2, 1]), [2, 1, 0, 4]

    def forecast(**options):
        return pmi.forecast(TRUTH, 3, model=model.model, draws=20_000, random_seed=1, **options)

    means = [1.0]
    for dose in doses:
        means.append(diffusions.ou_moments(means[-1], 1, 3 * dose, -0.7, 0.5)[0])
    np.testing.assert_allclose(forecast(future={"dose": [0, 4, 9]})["mean"], means[2:], atol=0.03)
    assert forecast(future={"dose": 0})["mean"][1] == pytest.approx(means[3], abs=0.03)
    for future, message in [
        (None, "needs the covariates"),
        ({"dose": 0, "other": 1}, "future has"),
        ({"dose": [1, 2]}, "one value a row"),
        ({"dose": [np.nan, 1, 1]}, "lacks a value"),
    ]:
        with pytest.raises(ValueError, match=message):
            forecast(future=future)

    model, params = dosed(X, DOSE), TRUTH | {"s": 1e-6}
    path = model.term.draw(np.random.default_rng(0), X.shape, *model.arguments(params)[1:])
    expected = diffusions.simulate_dosed_ou(np.random.default_rng(0), 1, 3 * DOSE, -0.7, 0)
    np.testing.assert_allclose(path, expected, atol=0.02)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariates": DOSE}, TypeError, "must be a dict"),
        ({"covariates": {"dose": DOSE[1:]}}, ValueError, "one value a row"),
        ({"covariates": {"dose": GAPPY}}, ValueError, "has a missing value"),
        ({"covariates": {"dosage": DOSE}}, ValueError, "drift asks for 'dose'"),
        ({"covariates": {"dose": pd.Series(DOSE)[::-1]}}, ValueError, "not labelled as observed"),
        ({"covariates": None}, TypeError, "z comes with .*covariates"),
        ({"diffusion": lambda x, t: 1}, TypeError, "all three arguments"),
    ],
)
def test_bad_covariates(options, error, message):
    good = {"drift": lambda x, t, z: z["dose"] - x, "diffusion": lambda x, t, z: 1, "dt": 1}
    good |= {"observed": pd.Series(X), "covariates": {"dose": DOSE}}
    with pm.Model(), pytest.raises(error, match=message):
        pmi.Diffusion("x", **good | options)
