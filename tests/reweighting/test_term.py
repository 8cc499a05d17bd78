"""The term in a model: its guards, its diagnosis, and input as people hold it."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from oracles.linear_gaussian import LinearGaussian
from scipy import stats
from scipy.special import log_expit

import pymc_is as pmi
from benchmarks.sweep.judge import run
from pymc_is.core.variable import find_terms
from pymc_is.inference.likelihood import Likelihood

AT = {"mu": np.array([0.4, -0.2]), "sigma": np.array([1.1, 0.7])}


def problems(model, params=AT):
    arguments = Likelihood(model).at(params).arguments[0]
    return [problem.name for problem in find_terms(model)[0].term.diagnose(*arguments).problems]


def test_diagnosis_names_the_fault(linear, linear_bank, solve, normal_model):
    assert problems(normal_model(linear_bank)) == []
    assert "a starved bank" in problems(normal_model(solve(linear.loglik, 24)))
    narrow = solve(linear.loglik, 4_096, pm.Normal.dist([0.4, -0.2], [0.55, 0.35]))
    assert "a proposal with tails too light" in problems(normal_model(narrow))
    with pytest.warns(pmi.SimulationWarning) as caught:
        pmi.fit_ml(model=normal_model(narrow, estimator="self-normalised"))
    assert any("tails too light" in str(warning.message) for warning in caught)


def test_pymcs_samplers_get_a_fits_warnings_once(linear, solve, normal_model):
    model = normal_model(solve(linear.loglik, 24), estimator="self-normalised")
    with pytest.warns(pmi.SimulationWarning) as caught:
        model.logp()
    assert any("a starved bank" in str(warning.message) for warning in caught)
    model.logp()


def test_a_healthy_fit_passes_diagnose(linear_bank, normal_model):
    assert pmi.diagnose(pmi.fit_ml(model=normal_model(linear_bank))).ok


def test_the_reported_error_is_the_spread_over_banks(linear, solve, normal_model):
    errors, reported = [], []
    for seed in range(12):
        bank = solve(linear.loglik, 1_000, sobol=False, random_seed=seed)
        estimate = pmi.loglik(AT, model=normal_model(bank, estimator="self-normalised"))
        errors.append(estimate.value - linear.exact(*AT.values()).sum())
        reported.append(estimate.se)
    assert 0.55 < np.sqrt(np.mean(np.square(errors))) / np.mean(reported) < 1.6


def test_the_reported_error_counts_the_population_beyond_the_draws():
    """With two verdicts each, half of the units have a likelihood that levels off."""
    rng, grid = np.random.default_rng(0), np.linspace(-60, 60, 1_201)
    ones = rng.binomial(2, np.exp(log_expit(rng.normal(0, 2.5, 40))))

    def loglik(u):
        return ones * log_expit(u) + (2 - ones) * log_expit(-u)

    bank = pmi.presolve(loglik, pm.Normal.dist(0, 2.5), 2_000, vectorized=True, random_seed=1)
    with pm.Model() as model:
        pmi.Reweighted("y", pm.Normal.dist(0, pm.HalfNormal("sd")), bank)
    for sd in (6.0, 8.0, 12.0):
        exact = np.log(0.1 * stats.norm.pdf(grid, 0, sd) @ np.exp(loglik(grid[:, None]))).sum()
        estimate = Likelihood(model)({"sd": sd})
        assert 0.2 < abs(estimate.value - exact) / estimate.se < 1.5


def test_covariates_as_people_hold_them(linear, linear_bank):
    x = np.random.default_rng(0).integers(-2, 3, size=(40, 2))
    wide = np.repeat(x, 2, axis=1).astype(float)
    forms = [x, x.astype("float32"), wide[:, ::2], x.tolist(), pd.DataFrame(x)]
    exact = linear.exact(x, AT["sigma"]).sum()
    for form in forms:
        with pm.Model():
            sigma = pm.HalfNormal("sigma", shape=2)
            pmi.Reweighted("y", pm.Normal.dist(form, sigma), linear_bank)
            assert pmi.loglik({"sigma": AT["sigma"]}).value == pytest.approx(exact)


def test_observed_as_people_hold_it(linear_bank, normal_model):
    y = np.random.default_rng(0).integers(2, size=(40, 3))
    forms = [y, y > 0, y.tolist(), np.ma.array(y), xr.DataArray(y)]
    forms += [pd.DataFrame(y).astype("Int64"), pl.DataFrame(y)]
    for form in forms:
        model = normal_model(linear_bank, observed=form)
        np.testing.assert_array_equal(model.rvs_to_values[model["y"]].get_value(), y)
    with pytest.raises(TypeError, match="observed holds text"):
        normal_model(linear_bank, observed=y.astype(str))
    with pytest.raises(ValueError, match="a row for each of the bank's 40 units"):
        normal_model(linear_bank, observed=y[1:])


@pytest.mark.parametrize(
    "population", [pm.Normal.dist, lambda m, s: pm.StudentT.dist(1e4, mu=m, sigma=s)]
)
def test_set_data_is_never_stale(population, linear, linear_bank):
    with pm.Model() as model:
        x, y = pm.Data("x", linear.x[:, 0]), pm.Data("data", linear.y)
        mean = pm.Normal("mu", shape=2) * x[:, None]
        pmi.Reweighted("y", population(mean, AT["sigma"]), linear_bank, observed=y)
        likelihood, params = Likelihood(model), {"mu": AT["mu"]}
        for new in (linear.x, -linear.x / 2):
            pm.set_data({"x": new[:, 0]})
            exact = linear.exact(AT["mu"] * new, AT["sigma"]).sum()
            assert likelihood(params).value == pytest.approx(exact, abs=0.1)
        pm.set_data({"x": linear.x[:7, 0]})
        with pytest.raises((ValueError, AssertionError), match=r"one row for each|\(7, 2\)"):
            likelihood(params)
        pm.set_data({"x": linear.x[:, 0], "data": linear.y + 1})
        for call in (lambda: likelihood(params), pmi.fit_ml):
            with pytest.raises(ValueError, match="solved for the old data"):
                call()


def test_labels_come_back(linear, solve, normal_model):
    names = [f"firm {k}" for k in np.random.default_rng(0).permutation(40)]
    bank = solve(lambda u: pd.DataFrame(linear.loglik(u), columns=names))
    model = normal_model(bank)
    assert list(model.coords["y_unit"]) == names
    fit = pmi.refine(solves=bank.solves, model=model)
    assert list(fit.units.index) == list(pmi.unit_posterior(fit, draws=2)["unit"].values) == names
    with pm.Model(coords={"firm": sorted(names)}), pytest.raises(ValueError, match="orders"):
        pmi.Reweighted("y", pm.Normal.dist(shape=2), bank, dims="firm")


def test_two_terms_keep_their_own_banks(linear, linear_bank, solve):
    other = LinearGaussian(units=7, seed=1)
    with pm.Model():
        population = pm.Normal.dist(pm.Normal("mu", shape=2), AT["sigma"])
        pmi.Reweighted("first", population, linear_bank)
        pmi.Reweighted("second", population, solve(other.loglik))
        exact = sum(data.exact(*AT.values()).sum() for data in (linear, other))
        assert pmi.loglik({"mu": AT["mu"]}).value == pytest.approx(exact)
        with pytest.raises(ValueError, match="pass name=, one of"):
            pmi.refine(solves=10_000)


def test_long_and_unbalanced_panels_do_not_underflow(solve, normal_model):
    trials = np.geomspace(1, 50_000, 25).round()
    wins = np.random.default_rng(0).binomial(trials.astype(int), np.linspace(0.2, 0.8, 25))

    def loglik(u):
        return wins * log_expit(u) + (trials - wins) * log_expit(-u)

    grid = np.linspace(-7, 7, 14_001)[:, None]
    terms = loglik(grid) + stats.norm.logpdf(grid, 0.1, 0.9)
    exact = terms.max(axis=0) + np.log(np.exp(terms - terms.max(axis=0)).sum(axis=0) / 1_000)
    model = normal_model(solve(loglik, 4_096, pm.Normal.dist(0, 2)))
    assert exact.min() < -10_000
    estimate = pmi.loglik({"mu": 0.1, "sigma": 0.9}, model=model)
    assert estimate.value == pytest.approx(exact.sum(), abs=0.02)


def test_draws_far_from_the_origin(linear, solve, normal_model):
    scale, shift = np.array([1e-4, 1e3]), np.array([5.0, 1e7])
    proposal = pm.Normal.dist(shift, 2 * scale)
    bank = solve(lambda u: linear.loglik((u - shift) / scale), proposal=proposal)
    model = normal_model(bank, lambda m, s: pm.Normal.dist(shift + scale * m, scale * s))
    assert pmi.loglik(AT, model=model).value == pytest.approx(linear.exact(*AT.values()).sum())


def test_bad_arguments(linear, linear_bank, solve, normal_model):
    for options, message in [
        ({"estimator": "best"}, "estimator must be one of"),
        ({"simulate": 3}, "simulate must be a function"),
        ({"simulate": lambda u, rng: u[:3]}, "the result of simulate has shape"),
        ({"weights": np.arange(40) - 1}, "weights has a negative entry"),
        ({"weights": np.r_[np.nan, np.ones(39)]}, "weights has"),
        ({"weights": np.ones(39)}, "weights has shape"),
        ({"weights": np.zeros(40)}, "weights are all zero"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            normal_model(linear_bank, **options)
    with pm.Model(), pytest.raises(TypeError, match="bank must come from presolve"):
        pmi.Reweighted("y", pm.Normal.dist(), linear_bank.values)
    with pytest.raises(ValueError, match="sum over each unit's observations"):
        normal_model(solve(lambda u: np.zeros((len(u), 4, 3)), 8))
    with pytest.raises(ValueError, match="past the limit of 100"):
        normal_model(pmi.Bank.from_arrays(np.eye(101), np.zeros(101), np.zeros((2, 101))))
    with pytest.raises(ValueError, match="lower draws"):
        pmi.unit_posterior(AT, model=normal_model(linear_bank), draws=10**12)


def test_a_joint_density_too_large_for_memory_is_refused(linear, linear_bank, monkeypatch):
    monkeypatch.setattr("pymc_is.core.checks.memory_limit", lambda: 2e7)
    with pm.Model(), pytest.raises(ValueError, match="this population's density needs"):
        population = pm.MvStudentT.dist(5, mu=linear.x * [1, 1], scale=np.eye(2))
        pmi.Reweighted("y", population, linear_bank)


def test_a_pickled_model_follows_its_own_bank(linear, solve, normal_model):
    bank = solve(linear.loglik, 64)
    model, copy = pickle.loads(cloudpickle.dumps((normal_model(bank, estimator="plain"), bank)))
    copy.extend(pm.Normal.dist(0, 2, shape=2), 4_096, random_seed=0, progressbar=False)
    exact = linear.exact(*AT.values()).sum()
    assert pmi.loglik(AT, model=model).value == pytest.approx(exact, abs=0.15)


def test_controls_without_their_table_give_the_same(solve, normal_model, tmp_path, monkeypatch):
    def loglik(u):
        return log_expit(u[:, :1] + np.linspace(-2, 2, 9) * u[:, 1:]) + log_expit(-u[:, :1])

    tabled = pmi.loglik(AT, model=normal_model(solve(loglik, 1_100)))
    monkeypatch.setattr("pymc_is.reweighting.estimators.tables._LARGEST_TABLE", 0)
    model = normal_model(solve(loglik, 1_100, path=tmp_path))
    assert not find_terms(model)[0].term.path.tables.heights.get_value().size
    streamed = pmi.loglik(AT, model=model)
    assert (streamed.value, streamed.se) == pytest.approx((tabled.value, tabled.se), abs=1e-7)


def test_loglik_warns_of_a_population_that_has_left_the_bank(linear_bank, normal_model):
    with pytest.warns(pmi.SimulationWarning, match="reaches past the bank|a starved bank"):
        pmi.loglik({"mu": [40.0, 0], "sigma": [0.1, 0.1]}, model=normal_model(linear_bank))


def test_the_reported_error_counts_a_unit_with_few_effective_draws():
    # Poisson counts with two random coefficients and a large variance, against quadrature.
    result = run(4, "reweighting", 6, checks=["surface"])
    assert result.verdict == "right", result
