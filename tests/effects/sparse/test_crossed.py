"""Crossed and spatial effects under data that are not Gaussian."""

import pickle
import runpy
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from oracles.crossed_models import rater_indices, raters_loglik, verbal_aggression
from oracles.differences import assert_gradient
from scipy import special, stats

import pymc_is as pmi
from pymc_is.effects.marginal import effects_term
from pymc_is.inference.objective import Objective

EXAMPLE = Path(pmi.__file__).parents[1] / "examples" / "infant_deaths.py"
LINE = np.eye(30, k=1, dtype=int) + np.eye(30, k=-1, dtype=int)


def assert_fit(fit, loglik, exact):
    assert fit.converged
    assert "corrected expectation propagation" in str(fit)
    assert abs(fit.loglik - loglik) < min(0.05, fit.loglik_se)
    for name, (estimate, se) in exact.items():
        assert np.abs((fit.params[name] - estimate) / se).max() < 0.02, name
        assert fit.se[name] == pytest.approx(se, rel=0.03), name


def test_verbal_aggression_has_the_exact_fit():
    with pm.Model():
        loglik, exact = verbal_aggression()
        assert_fit(pmi.fit_ml(), loglik, exact)


def test_infant_deaths_have_the_exact_fit():
    example = runpy.run_path(str(EXAMPLE))
    counties, neighbours = example["north_carolina"]()
    # The exact fit has the neighbours of R's spData, which differ from the borders in five pairs.
    pairs = "Currituck Dare Northampton Warren Caswell Guilford Swain Cherokee Stanly Richmond"
    places = np.reshape([list(counties["NAME"]).index(name) for name in pairs.split()], (5, 2))
    neighbours[places, places[:, ::-1]] ^= 1
    fit = pmi.fit_ml(model=example["deaths_model"](counties, neighbours))
    # By importance sampling on 16,384 Sobol points.
    exact = {"intercept": (0.0232, 0.1253), "nonwhite": (1.9711, 0.3347), "sd": (0.3615, 0.1226)}
    assert_fit(fit, -215.728, exact)
    with pytest.raises(ValueError, match="a sandwich needs independent contributions"):
        pmi.fit_ml(model=fit.model, cov="sandwich")
    # In new counties the field is normal, so the rate is log-normal.
    laplacian = np.diag(neighbours.sum(axis=0)) - neighbours
    variances = fit.params["sd"] ** 2 * np.diag(np.linalg.pinv(laplacian, hermitian=True))
    means = (
        fit.params["intercept"] + fit.params["nonwhite"] * counties["NWBIR74"] / counties["BIR74"]
    )
    found = pmi.expect(fit, "rate")["mean"]
    np.testing.assert_allclose(found, np.exp(means + variances / 2), rtol=1e-4)


def raters(shape, sd, is_binary=True):
    rng, (subject, rater) = np.random.default_rng(0), rater_indices(shape)
    eta = sd * rng.normal(size=subject[-1] + 1)[subject] + rng.normal(size=shape[0] + 1)[rater]
    y = rng.binomial(1, special.expit(eta)) if is_binary else rng.poisson(np.exp(eta))
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.LogNormal("sd", np.log(sd), 0.5), shape=int(subject[-1] + 1))
        eta = u[subject] + pm.Normal("v", shape=shape[0] + 1)[rater]
        if is_binary:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=y)
    return model, lambda sd: raters_loglik(y.reshape(shape), is_binary, 0, sd, 1)


@pytest.mark.parametrize(
    ("shape", "sd", "is_binary"), [((25, 16, 2, 1), 3, True), ((25, 4, 2, 2), 1, False)]
)
def test_tiny_groups_with_a_large_sd_are_right(shape, sd, is_binary):
    model, exact = raters(shape, sd, is_binary)
    found = pmi.loglik({"sd": sd}, model=model, marginalize=["u", "v"], random_seed=1)
    assert abs(found.value - exact(sd)) < min(0.05, found.se)


def test_the_posterior_and_the_evidence_are_exact():
    model, exact = raters((25, 2, 2, 1), 2)
    idata = pmi.sample_importance(
        100, model=model, marginalize=["u", "v"], random_seed=1, progressbar=False
    )
    logs = np.log(2) + np.linspace(-2, 1.5, 24)
    masses = np.exp([exact(x) for x in np.exp(logs)]) * stats.norm.pdf(logs, np.log(2), 0.5)
    assert idata.attrs["exact"]
    error = idata.attrs["log_evidence"] - np.log(np.trapezoid(masses, logs))
    assert abs(error) < 3 * idata.attrs["log_evidence_se"] < 0.3
    assert np.log(idata.posterior["sd"]).mean() == pytest.approx(
        masses @ logs / masses.sum(), abs=0.06
    )


def test_draws_and_moments_of_a_skewed_effect_are_right():
    model, _ = raters((25, 2, 2, 1), 3)
    term = effects_term(pmi.marginalize(model, ["u", "v"]))
    rng, y = np.random.default_rng(0), model.rvs_to_values[model["y"]].eval().reshape(-1, 2)
    # Given the raters' effects, a subject's is one integral.
    draws = [term.draw_effects({"sd": 3.0}, rng)[1] for _ in range(40)]
    u, v = (np.array(x) for x in zip(*draws, strict=True))
    grid, sides = np.linspace(-15, 15, 301), rater_indices((25, 2, 2, 1))[1].reshape(-1, 2)
    signed = (2 * y - 1)[..., None] * (v[:, sides, None] + grid)
    masses = special.expit(signed).prod(axis=2) * stats.norm.pdf(grid, 0, 3)
    ranks = np.sum(masses * np.clip((u[..., None] - grid) * 10 + 0.5, 0, 1), axis=2) / masses.sum(
        axis=2
    )
    # Signed, so that the skews of subjects who always and never agree do not cancel.
    assert stats.kstest(np.where(y[:, 0], ranks, 1 - ranks).ravel(), "uniform").pvalue > 0.01
    means = term.conditional_moments({"sd": 3.0})["u"][0]
    assert np.abs(means - (masses @ grid / masses.sum(axis=2)).mean(axis=0)).mean() < 0.06


@pytest.mark.parametrize("family", ["negative binomial", "Student-t"])
def test_the_gradient_is_exact_with_slopes_nesting_and_a_moving_family(family):
    rng, rows = np.random.default_rng(0), np.arange(240)
    x, item = rng.normal(size=240), rng.integers(30, size=240)
    with pm.Model() as model:
        sd, shape = pm.HalfNormal("sd", shape=4), pm.HalfNormal("shape")
        u = pm.Normal("u", 0, sd[:2], shape=(60, 2))[rows // 4]
        eta = (
            pm.Normal("a") + u[:, 0] + x * u[:, 1] + pm.Normal("w", 0, sd[2], shape=15)[rows // 16]
        )
        eta += pm.ZeroSumNormal("v", sd[3], shape=30)[item]
        if family == "Student-t":
            pm.StudentT("y", 4, mu=eta, sigma=shape, observed=rng.standard_t(3, 240))
        else:
            pm.NegativeBinomial("y", pm.math.exp(eta), shape, observed=rng.poisson(1, 240))
    marginal = pickle.loads(cloudpickle.dumps(pmi.marginalize(model)))
    assert_gradient(Objective(marginal, "ml"), np.array([-0.3, -0.6, -0.5, -0.4, 0.3, 0.2]))


def test_a_poor_approximation_is_warned_of_and_its_error_covers_the_real_one():
    y = np.random.default_rng(0).integers(2, size=60).repeat(5)
    with pm.Model():
        walk = pm.AR("u", [0.9], 4, init_dist=pm.Normal.dist(0, 4 / np.sqrt(0.19)), shape=y.size)
        pm.Bernoulli("y", logit_p=walk + pm.Normal("a"), observed=y)
        with pytest.warns(pmi.SimulationWarning, match="rough approximation"):
            fit = pmi.fit_ml()
    with pm.Model():
        signal = pmi.components.AR(0.9, 4) + fit.params["a"]
        pmi.StateSpace("y", signal=signal, family=pmi.families.Binomial(1), observed=y)
        assert 0.25 < abs(fit.loglik - pmi.loglik({}).value) < fit.loglik_se


@pytest.mark.parametrize("seen", [np.arange(27), np.arange(30)])
def test_an_island_with_no_data_or_only_zeros_is_refused(seen):
    is_island = np.arange(30) >= 27
    with pm.Model():
        field = pm.ICAR("phi", LINE * (is_island[:, None] == is_island), pm.HalfNormal("sd"))
        pm.Poisson("y", pm.math.exp(field[seen] + pm.Normal("a")), observed=2 * ~is_island[seen])
        with pytest.raises(ValueError, match=r"\['phi'\] cannot.*improper.*island"):
            pmi.fit_ml()


def test_two_flat_terms_for_one_level_are_refused():
    with pm.Model():
        walk = pm.GaussianRandomWalk(
            "u", 0, pm.HalfNormal("sd"), init_dist=pm.Flat.dist(), shape=60
        )
        other = pm.Normal("v", 0, pm.HalfNormal("s"), shape=30)[np.arange(60) % 30]
        pm.Poisson("y", pm.math.exp(walk + other + pm.Flat("a")), observed=np.arange(60) % 4)
        with pytest.raises(ValueError, match=r"\['u', 'a'\] cannot.*improper"):
            pmi.fit_ml(marginalize=["u", "v", "a"])


def test_a_lone_area_under_car_is_refused():
    with pm.Model():
        field = pm.CAR("u", np.zeros(31), np.pad(LINE, (0, 1)), 0.5, pm.HalfNormal("tau"))
        pm.Poisson("y", pm.math.exp(field), observed=np.ones(31))
        with pytest.raises(ValueError, match=r"\['u'\] cannot.*areas \[30\]"):
            pmi.fit_ml()


def test_crossed_effects_that_multiply_are_refused():
    row, column = np.indices((30, 30)).reshape(2, -1)
    with pm.Model():
        u, v = (pm.Normal(name, 1, pm.HalfNormal(f"sd_{name}"), shape=30) for name in "uv")
        pm.Bernoulli("y", logit_p=u[row] * v[column], observed=(row + column) % 2)
        with pytest.raises(ValueError, match=r"\['u', 'v'\] cannot.*enter 'y' nonlinearly"):
            pmi.fit_ml()


def test_a_predictor_that_leaves_its_range_is_refused():
    row, column = np.indices((8, 8)).reshape(2, -1)
    with pm.Model():
        u, v = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}"), shape=8) for name in "uv")
        pm.Bernoulli("y", pm.Normal("b", 0.5) + u[row] + v[column], observed=row * column % 3 > 0)
        with pytest.raises(ValueError, match=r"\['u', 'v'\] cannot.*out of its range.*logit_p"):
            pmi.fit_ml()


def test_variances_that_the_data_cannot_separate_are_named():
    rng, (row, column) = np.random.default_rng(0), np.indices((30, 30)).reshape(2, -1)
    with pm.Model():
        u, v, w = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}"), shape=30) for name in "uvw")
        y = rng.normal(rng.normal(size=30)[row] + rng.normal(size=30)[column])
        pm.Normal("y", u[row] + v[column] + w[column], pm.HalfNormal("noise"), observed=y)
        with pytest.warns(pmi.SimulationWarning, match="do not pin down sd_v, sd_w;"):
            pmi.fit_ml()
