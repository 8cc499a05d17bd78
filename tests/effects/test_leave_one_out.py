"""Each observation given the others, against closed forms and grids that really leave it out."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmi
from pymc_is.effects.groups.quadrature import Quadrature

GROUP = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [1, 1, 2, 3, 5, 12]))
SIZE = GROUP.size
X = np.random.default_rng(1).normal(size=SIZE)
GRID = np.linspace(-12, 12, 2401)


def held_out(model, draws, name=None, **params):
    """Return the densities and the draws, from a posterior that repeats one point."""
    found = pmi.leave_one_out([params] * draws, model=model, name=name, random_seed=0)
    (name,) = found.log_likelihood.data_vars
    return found.log_likelihood[name].values[0, 0], found.posterior_predictive[name].values[0]


def conditional_normal(y, cov):
    precision = np.linalg.inv(cov)
    return stats.norm(y - precision @ y / np.diag(precision), np.diag(precision) ** -0.5)


def cavities(logps, log_prior, group=GROUP):
    """Return each row's weights on a grid of its group's effects, given the other rows."""
    others = (group == group[:, None]) & ~np.eye(group.size, dtype=bool)
    return special.softmax([log_prior + logps[own].sum(axis=0) for own in others], axis=1)


def assert_means(draws, expected):
    """Check each row's mean, and their sum of squares, in standard errors."""
    variances = expected * (1 - expected) if draws.dtype == bool else draws.var(axis=0, ddof=1)
    errors = (draws.mean(axis=0) - expected) / np.sqrt(variances / len(draws))
    assert abs(errors).max() < 4.2
    assert np.square(errors).sum() < stats.chi2.isf(1e-4, errors.size)


@pytest.mark.parametrize("noise", [0.5, 1e-4])
def test_gaussian_slopes_within_nested_groups_have_the_closed_form(noise):
    inner = np.unique(2 * GROUP + (X > 0), return_inverse=True)[1]
    cov = (GROUP[:, None] == GROUP) * (4 + np.outer(X, X)) + (inner == inner[:, None])
    cov = cov + noise**2 * np.eye(SIZE)
    y = np.random.default_rng(2).multivariate_normal(np.zeros(SIZE), cov)
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        u, v = pm.Normal("u", 0, [2, 1] * sd, shape=(6, 2)), pm.Normal("v", 0, sd, shape=SIZE)
        pm.Normal("y", u[GROUP, 0] + u[GROUP, 1] * X + v[inner], noise, observed=y)
    densities, draws = held_out(model, 300, sd=1.0)
    exact = conditional_normal(y, cov)
    assert densities == pytest.approx(exact.logpdf(y), abs=1e-4)
    assert_means(exact.cdf(draws), 0.5)
    assert_means(((draws - exact.mean()) / exact.std()) ** 2, 1.0)


@pytest.mark.parametrize("sd", [0.0, 0.7, 4.0])
def test_a_logit_matches_a_grid(sd):
    y = np.random.default_rng(3).random(SIZE) < 0.7
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)
        pm.Bernoulli("y", logit_p=X + u[GROUP], observed=y)
    densities, draws = held_out(model, 400, sd=sd)
    shares = special.expit(X[:, None] + sd * GRID)
    weights = cavities(
        stats.bernoulli.logpmf(y[:, None], shares.clip(0, 1 - 1e-16)), -(GRID**2) / 2
    )
    exact = (weights * shares).sum(axis=1)
    assert densities == pytest.approx(stats.bernoulli.logpmf(y, exact), abs=2e-3)
    assert_means(draws, exact)


def test_tiny_nested_groups_with_a_large_sd_match_a_grid():
    rng, nodes = np.random.default_rng(4), np.linspace(-7, 7, 71)
    mother = np.sort(rng.integers(16, size=SIZE))
    y = rng.random(SIZE) < 0.5
    with pm.Model() as model:
        v = pm.Normal("v", 0, sd := pm.HalfNormal("sd"), shape=2)
        u = pm.Normal("u", v[np.arange(16) // 8], 2.3 * sd, shape=16)
        pm.Bernoulli("y", logit_p=X + u[mother], observed=y)
    densities, draws = held_out(model, 300, sd=1.0)
    signals = X[:, None, None] + nodes[:, None] + 2.3 * nodes
    logps, prior = special.log_expit((2 * y - 1)[:, None, None] * signals), stats.norm.pdf(nodes)

    def loglik(rows):
        each = [np.exp(logps[rows & (mother == k)].sum(axis=0)) @ prior for k in range(16)]
        return np.log(np.reshape(each, (2, 8, -1)).prod(axis=1) @ prior).sum()

    exact = loglik(np.ones(SIZE, bool)) - np.array([*map(loglik, ~np.eye(SIZE, dtype=bool))])
    assert densities == pytest.approx(exact, abs=2e-3)
    assert_means(draws == y, np.exp(exact))


def test_counts_that_outweigh_their_groups_match_a_grid_under_heavy_tails():
    exposure = np.where(np.arange(SIZE) % 5, 1.0, 300.0)
    y = np.random.default_rng(5).poisson(exposure * np.exp(np.linspace(-1, 1, 6))[GROUP])
    with pm.Model() as model:
        u = pm.StudentT("u", 6, mu=0, sigma=pm.HalfNormal("sd"), shape=6)
        pm.Poisson("y", exposure * pt.exp(u)[GROUP], observed=y)
    densities, draws = held_out(model, 300, sd=0.5)
    laws = stats.poisson(exposure[:, None] * np.exp(GRID))
    weights = cavities(laws.logpmf(y[:, None]), stats.t.logpdf(GRID, 6, scale=0.5))
    assert densities == pytest.approx(np.log(np.vecdot(weights, laws.pmf(y[:, None]))), abs=3e-3)
    assert_means(draws <= y, np.vecdot(weights, laws.cdf(y[:, None])))


def test_a_hurdle_draws_the_part_that_a_zero_does_not_read():
    y = np.random.default_rng(6).poisson(2, (3, 8)) * (X.reshape(3, 8) > -0.3)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=(2, 3, 1))
        pm.HurdlePoisson("y", pm.math.sigmoid(u[0]), pt.exp(1 + u[0] / 2 + u[1]), observed=y)
    densities, draws = held_out(model, 400, sd=0.6)
    first, second = (x.ravel() for x in np.meshgrid(*[np.linspace(-3.6, 3.6, 61)] * 2))
    psi, mu, y = special.expit(first), np.exp(1 + first / 2 + second), y.reshape(-1, 1)
    masses = np.where(y, psi * stats.poisson.pmf(y, mu) / -np.expm1(-mu), 1 - psi)
    weights = cavities(np.log(masses + 1e-300), -(first**2 + second**2) / 0.72, np.arange(24) // 8)
    assert densities.ravel() == pytest.approx(np.log(np.vecdot(weights, masses)), abs=2e-3)
    assert_means(draws.reshape(-1, SIZE), weights @ (psi * mu / -np.expm1(-mu)))


def test_crossed_gaussian_effects_have_the_closed_form():
    first, second = np.random.default_rng(8).integers(60, size=(2, 200))
    cov = 1.0 * (first == first[:, None]) + (second == second[:, None]) + 0.25 * np.eye(200)
    y = np.random.default_rng(9).multivariate_normal(np.ones(200), cov)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=(2, 60))
        pm.Normal("y", 1 + u[0, first] + u[1, second], 0.5, observed=y)
    densities, draws = held_out(model, 100, sd=1.0)
    exact = conditional_normal(y - 1, cov)
    assert densities == pytest.approx(exact.logpdf(y - 1))
    assert_means(exact.cdf(draws - 1), 0.5)


def test_tiny_crossed_groups_are_corrected():
    rng, nodes = np.random.default_rng(12), np.linspace(-5, 5, 31)
    y, crossed = rng.random((12, 2)) < 0.5, np.argsort(rng.random((12, 5)))[:, :2]
    with pm.Model() as model:
        u = pm.Normal("u", 0, sd := pm.HalfNormal("sd"), shape=(12, 1))
        v = pm.Normal("v", 0, sd / 3, shape=5)
        pm.Bernoulli("y", logit_p=X.reshape(12, 2) + u + v[crossed], observed=y)
    densities, draws = held_out(model, 60, sd=2.5)
    v = stats.norm.ppf(stats.qmc.Sobol(5, seed=0).random(2048)) * 2.5 / 3
    signals = (X.reshape(12, 2) + v[:, crossed])[..., None] + 2.5 * nodes
    masses = special.expit((2 * y - 1)[..., None] * signals)
    weights = masses.prod(axis=2, keepdims=True) * np.exp(-(nodes**2) / 2)
    inverses, totals = (weights / masses).sum(axis=3), weights.sum(axis=3)
    exact = 1 / np.average(inverses / totals, axis=0, weights=totals.prod(axis=(1, 2)))
    assert densities == pytest.approx(np.log(exact), abs=0.02)
    assert_means((draws == y).reshape(-1, SIZE), exact.ravel())


def test_a_group_of_rows_with_effects_of_their_own_takes_few_passes(monkeypatch):
    rng, calls, solve = np.random.default_rng(11), [], Quadrature._solve
    y, nodes = rng.poisson(np.exp(4 + rng.normal(size=30))), np.linspace(-6, 6, 601)
    with pm.Model() as model:
        level = pm.Normal("level", 4, sd := pm.HalfNormal("sd"))
        pm.Poisson("y", pt.exp(pm.Normal("u", level, sd, shape=30)), observed=y)
    monkeypatch.setattr(Quadrature, "_solve", lambda *xs: calls.append(1) or solve(*xs))
    densities = held_out(model, 1, sd=1.0)[0]
    masses = stats.poisson.pmf(y[:, None], np.exp(4 + nodes))
    masses = masses @ stats.norm.pdf(nodes, nodes[:, None]) * 0.02
    weights = cavities(np.log(masses), -(nodes**2) / 2, np.zeros(30))
    assert densities == pytest.approx(np.log(np.vecdot(weights, masses)), abs=2e-3)
    assert len(calls) < 15


def test_a_large_group_takes_one_pass(monkeypatch):
    y, calls, solve = np.arange(500) % 3 == 0, [], Quadrature._solve
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=2)
        pm.Bernoulli("y", logit_p=np.linspace(-1, 1, 500) + u[np.arange(500) % 2], observed=y)
    monkeypatch.setattr(Quadrature, "_solve", lambda *xs: calls.append(1) or solve(*xs))
    held_out(model, 10, sd=1.0)
    assert len(calls) < 30


def test_the_eight_schools_are_scored_by_arviz_with_their_labels():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sds = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", pm.Normal("theta", mu, tau, dims="school"), sds, observed=y, dims="school")
        idata = pmi.sample_importance(draws=300, random_seed=0, progressbar=False)
    found = pmi.leave_one_out(idata, model=model, random_seed=0)
    mu, tau = (idata.posterior[name].values[..., None] for name in ("mu", "tau"))
    exact = stats.norm.logpdf(y, mu, np.hypot(tau, sds))
    assert found.log_likelihood["y"].values == pytest.approx(exact)
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        assert list(found[group]["y"].school.values) == list("ABCDEFGH")
    again = pmi.leave_one_out(idata, model=pmi.marginalize(model), random_seed=0)
    assert again.posterior_predictive["y"].equals(found.posterior_predictive["y"])
    is_old = pm.__version__.startswith("5.")
    loo = az.loo(found)
    assert (loo.elpd_loo if is_old else loo.elpd) == pytest.approx(-30.7, abs=0.5)
    pit = az.loo_pit(found, y="y") if is_old else az.loo_pit(found)["y"].values
    assert pit[0] > 0.85 > 0.45 > pit[2]


def test_variables_that_share_effects_are_chosen_by_name():
    y = np.random.default_rng(7).normal(size=(SIZE, 3))
    cov = np.array([[1.0, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)[GROUP]
        pm.MvNormal("pair", u[:, None] * np.ones(2), cov[:2, :2], observed=y[:, :2])
        pm.Normal("single", u, observed=y[:, 2])
    with pytest.raises(ValueError, match="pass name="):
        held_out(model, 1, sd=1.0)
    cov = np.kron(GROUP[:, None] == GROUP, np.ones((3, 3))) + np.kron(np.eye(SIZE), cov)
    exact = conditional_normal(y.ravel(), cov).logpdf(y.ravel())[2::3]
    assert held_out(model, 1, "single", sd=1.0)[0] == pytest.approx(exact)
    densities, draws = held_out(model, 200, "pair", sd=1.0)
    precision, pairs = np.linalg.inv(cov), np.arange(y.size).reshape(SIZE, 3)[:, :2]
    covs = np.linalg.inv(precision[pairs[..., None], pairs[:, None]])
    gaps = (covs @ (precision @ y.ravel())[pairs, None])[..., 0]
    exact = [
        stats.multivariate_normal.logpdf(x, cov=own) for x, own in zip(gaps, covs, strict=True)
    ]
    assert densities == pytest.approx(exact)
    assert_means(draws[..., 0], (y[:, :2] - gaps)[:, 0])


def test_a_row_that_alone_fixes_a_flat_effect_is_dropped():
    with pm.Model(coords={"row": np.arange(SIZE) + 100}) as model:
        u = pm.Flat("u", shape=6)
        pm.Normal("y", u[GROUP], pm.HalfNormal("sd"), observed=X, dims="row")
    found = pmi.leave_one_out([{"sd": 1.0}], model=pmi.marginalize(model, ["u"]))
    counts, sums = np.bincount(GROUP)[GROUP], np.bincount(GROUP, X)[GROUP]
    x, others, sums = X[counts > 1], counts[counts > 1] - 1, sums[counts > 1]
    exact = stats.norm.logpdf(x, (sums - x) / others, np.sqrt(1 + 1 / others))
    assert found.log_likelihood["y"].values[0, 0] == pytest.approx(exact)
    assert list(found.observed_data["y_cell"].values) == list(np.flatnonzero(counts > 1) + 100)


def test_a_density_without_draws_is_still_scored_and_a_potential_is_refused():
    def logp(y, mu):
        return -((y - mu) ** 2 + np.log(2 * np.pi)) / 2

    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)
        pm.CustomDist("y", u[GROUP], logp=logp, observed=X)
    found = pmi.leave_one_out([{"sd": 1.0}], model=model)
    exact = conditional_normal(X, (GROUP[:, None] == GROUP) + np.eye(SIZE)).logpdf(X)
    assert found.log_likelihood["y"].values[0, 0] == pytest.approx(exact)
    assert not hasattr(found, "posterior_predictive")
    with pytest.raises(ValueError, match="impossible under the model"):
        pmi.leave_one_out([{"sd": 1.0}, {"sd": -1.0}], model=model)
    with pm.Model():
        pm.Potential("y", logp(X, pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)[GROUP]))
        with pytest.raises(ValueError, match="only potentials"):
            pmi.leave_one_out([{"sd": 1.0}])


def test_a_likelihood_that_has_no_rows_of_its_own_is_refused():
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=3)
        growth = pt.linalg.det(pt.eye(2) * pt.exp(u)[:, None, None] + 1)
        pm.Normal("y", growth, observed=X[:3])
        with pytest.raises(ValueError, match="loglik_by_unit"):
            pmi.leave_one_out([{"sd": 1.0}])
