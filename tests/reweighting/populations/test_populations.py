"""Every estimator and path against a closed form or quadrature, with gradients checked."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit, logsumexp

import pymc_is as pmi
from pymc_is.core.variable import find_terms
from pymc_is.inference.likelihood import Likelihood

AT = {"mu": np.array([0.4, -0.2]), "sigma": np.array([1.1, 0.7])}
MU, SIGMA = AT.values()
CORRELATION = np.array([[1, 0.4], [0.4, 1]])
#: The same independent normal, written so that each path takes it.
NORMALS = {
    "GaussianPath": pm.Normal.dist,
    "IndependentPath": lambda m, s: m + s * pm.Normal.dist(shape=2),
    "JointPath": lambda m, s: [pm.Normal.dist(m[0], s[0]), m[1] + pm.Normal.dist(0, s[1])],
}


@pytest.fixture(autouse=True)
def on_numpy(monkeypatch):
    """A few evaluations of a joint density do not repay compiling it."""
    for module in "evaluation", "compiled":
        monkeypatch.setattr(f"pymc_is.native.graphs.{module}.HEAVY", np.inf)


def path_of(model):
    return type(find_terms(model)[0].term.path).__name__


@pytest.mark.parametrize(
    ("path", "estimator"),
    [("GaussianPath", "ratio"), *product(NORMALS, ["self-normalised", "plain"])],
)
def test_linear_gaussian(path, estimator, linear, linear_bank, normal_model, pointwise):
    """The value, the estimates, the posterior of the parameters and those of the units."""
    model = normal_model(linear_bank, NORMALS[path], estimator=estimator)
    assert path_of(model) == path
    error = 1e-7 if (path, estimator) == ("GaussianPath", "ratio") else 0.02
    np.testing.assert_allclose(pointwise(model, **AT), linear.exact(MU, SIGMA), atol=error)

    fit = pmi.fit_ml(model=model)
    best = optimize.minimize(lambda x: -linear.exact(x[:2], x[2:]).sum(), [0, 0, 1, 1])
    estimate = np.hstack([fit.params["mu"], fit.params["sigma"]])
    np.testing.assert_allclose(estimate, best.x, atol=0.005)
    assert abs(fit.loglik + best.fun) < 3 * fit.loglik_se + 1e-6

    # The two posteriors agree if their likelihoods differ by a constant across them.
    se = np.hstack([fit.se["mu"], fit.se["sigma"]])
    thetas = best.x + se * np.random.default_rng(0).normal(size=(12, 4))
    term, likelihood = find_terms(model)[0].term, Likelihood(model)
    points = [likelihood.at({"mu": x[:2], "sigma": x[2:]}).arguments[0] for x in thetas]
    ratios = [term.pointwise(point[1:]).sum() for point in points]
    ratios -= np.array([linear.exact(x[:2], x[2:]).sum() for x in thetas])
    assert np.std(ratios) < 2 * error

    units = pmi.unit_posterior(AT, model=model, draws=400, random_seed=0)
    mean, sd = linear.posterior(MU, SIGMA)
    np.testing.assert_allclose(units["mean"], mean, atol=0.02)
    np.testing.assert_allclose(units["sd"], sd, rtol=0.04)
    np.testing.assert_allclose(units["draws"].mean("draw"), mean, atol=0.12)


@pytest.mark.parametrize("estimator", ["self-normalised", "plain"])
def test_the_papers_formulas(estimator, linear_bank, normal_model, pointwise):
    log_w = stats.norm(MU, SIGMA).logpdf(linear_bank.draws).sum(axis=1) - linear_bank.log_proposal
    below = np.log(log_w.size) if estimator == "plain" else logsumexp(log_w)
    value = pointwise(normal_model(linear_bank, estimator=estimator), **AT)
    np.testing.assert_allclose(value, logsumexp(linear_bank.values + log_w, 1) - below, atol=1e-10)


def test_correlated_with_covariates(linear, linear_bank, pointwise):
    with pm.Model() as model:
        slope = pm.Normal("slope", shape=2)
        sd = pm.Exponential.dist(1.0)
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=sd, store_in_trace=False)
        pmi.Reweighted("y", pm.MvNormal.dist(slope * linear.x, chol=chol), linear_bank)
    root = np.array([[1, 0], [0.5, 0.7]])
    value = pointwise(model, slope=MU, chol=np.array([1, 0.5, 0.7]))
    np.testing.assert_allclose(value, linear.exact(MU * linear.x, root @ root.T), atol=1e-7)


def test_covariates_in_the_scale(linear, linear_bank, normal_model, pointwise):
    spread = np.exp(linear.x / 4)
    model = normal_model(linear_bank, lambda m, s: pm.Normal.dist(m, s * spread))
    covs = (SIGMA * spread)[..., None] ** 2 * np.eye(2)
    np.testing.assert_allclose(pointwise(model, **AT), linear.exact(MU, covs), atol=1e-7)


@pytest.mark.parametrize(
    ("population", "to_normal"),
    [
        (pm.LogNormal.dist, np.log),
        (pm.LogitNormal.dist, logit),
        (lambda m, s: pm.math.sigmoid(pm.MvNormal.dist(m, pt.diag(s**2))), logit),
        (
            lambda m, s: [pm.Normal.dist(m[0], s[0]), -pm.LogNormal.dist(m[1], s[1])],
            lambda u: np.column_stack([u[:, 0], np.log(-u[:, 1])]),
        ),
    ],
)
def test_normal_on_another_scale(population, to_normal, linear, solve, normal_model, pointwise):
    proposal = population(pt.zeros(2), pt.constant([2.0, 2.0]))
    model = normal_model(
        solve(lambda u: linear.loglik(to_normal(u)), proposal=proposal), population
    )
    assert path_of(model) == "GaussianPath"
    np.testing.assert_allclose(pointwise(model, **AT), linear.exact(MU, SIGMA), atol=1e-6)


@pytest.mark.parametrize("estimator", ["ratio", "self-normalised"])
def test_mixture_of_normals(estimator, linear, linear_bank, pointwise):
    with pm.Model() as model:
        mu, w = pm.Normal("mu", shape=2), pm.Dirichlet("w", np.ones(2))
        parts = [pm.MvNormal.dist(mu, CORRELATION), pm.MvNormal.dist(-mu, np.eye(2) / 2)]
        pmi.Reweighted("y", pm.Mixture.dist(w, parts), linear_bank, estimator=estimator)
    exact = [linear.exact(MU, CORRELATION), linear.exact(-MU, np.eye(2) / 2)]
    value = pointwise(model, mu=MU, w=np.array([0.3, 0.7]))
    error = 1e-7 if estimator == "ratio" else 0.02
    np.testing.assert_allclose(value, logsumexp(exact, 0, [[0.3], [0.7]]), atol=error)


def conditional(m, s):
    first = pm.Normal.dist(m[0], s[0])
    return [first, pm.Laplace.dist(m[1] + first / 2, s[1])]


OTHERS = {
    "a mixture in each coordinate": (
        lambda m, s: pm.NormalMixture.dist([0.3, 0.7], m, s, shape=2),
        lambda u: np.log(stats.norm(MU, SIGMA).pdf(u[..., None]) @ [0.3, 0.7]).sum(axis=-1),
    ),
    "joint": (
        lambda m, s: pm.MvStudentT.dist(8, mu=m, scale=s[:, None] * s * CORRELATION),
        lambda u: stats.multivariate_t(MU, np.outer(SIGMA, SIGMA) * CORRELATION, 8).logpdf(u)[
            :, None
        ],
    ),
    "conditional": (
        conditional,
        lambda u: (
            stats.norm(MU[0], SIGMA[0]).logpdf(u[..., 0])
            + stats.laplace(MU[1] + u[..., 0] / 2, SIGMA[1]).logpdf(u[..., 1])
        ),
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_against_quadrature(name, linear, linear_bank, normal_model, pointwise):
    population, log_density = OTHERS[name]
    value = pointwise(normal_model(linear_bank, population), **AT)
    np.testing.assert_allclose(value, linear.by_quadrature(log_density), atol=0.025)


@pytest.mark.parametrize("as_list", [False, True])
def test_general_population_on_part_of_the_bank(as_list, linear, linear_bank, pointwise):
    """With covariates, and with draws outside the support, where the density's gradient is NaN."""
    rates = 4 * np.exp(linear.x / 5) * [1, 1.5]
    with pm.Model() as model:
        shape = pm.HalfNormal("shape", 5)
        parts = [pm.Gamma.dist(shape, rate) for rate in rates.T]
        pmi.Reweighted("y", parts if as_list else pm.Gamma.dist(shape, rates), linear_bank)
    exact = linear.by_quadrature(lambda u: stats.gamma(4, scale=1 / rates).logpdf(u).sum(axis=-1))
    np.testing.assert_allclose(pointwise(model, shape=4.0), exact, atol=0.05)


@pytest.mark.parametrize("path", NORMALS)
def test_separate_draws_for_each_unit(path, linear, solve, normal_model, pointwise):
    def loglik(u, unit):
        return linear.loglik(u)[np.arange(len(u)), unit]

    bank = solve(loglik, 512, pm.Normal.dist(linear.y / 4, 1.5), shared=False)
    value = pointwise(normal_model(bank, NORMALS[path]), **AT)
    np.testing.assert_allclose(value, linear.exact(MU, SIGMA), atol=0.06)


def test_one_coordinate_with_a_covariate_and_a_step_likelihood(solve, pointwise):
    """A probit, whose likelihood is zero on half of the draws."""
    x, y = np.linspace(-1, 1, 30), np.arange(30) % 3 > 0
    bank = solve(lambda u: np.where((u > 0) == y, 0.0, -np.inf), proposal=pm.Normal.dist(0, 2))
    with pm.Model() as model:
        pmi.Reweighted("y", pm.Normal.dist(pm.Normal("b") * x, 1), bank)
    exact = stats.norm.logcdf(np.where(y, 0.7 * x, -0.7 * x))
    np.testing.assert_allclose(pointwise(model, b=0.7), exact, atol=0.005)


@pytest.mark.parametrize("scale", [1e-3, 0.05, 0.3, 1.0])
def test_a_narrow_population_is_within_its_reported_error(scale, solve, normal_model):
    """A logit, where the bandwidth on the weights' variance comes into play."""
    wins = np.arange(40) % 9
    bank = solve(
        lambda u: stats.binom.logpmf(wins, 8, expit(u)), 512, proposal=pm.Normal.dist(0, 2)
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    likelihoods = weights @ stats.binom.pmf(wins, 8, expit(0.3 + scale * nodes)[:, None])
    estimate = pmi.loglik({"mu": 0.3, "sigma": scale}, model=normal_model(bank))
    assert abs(estimate.value - np.log(likelihoods / weights.sum()).sum()) < 3 * estimate.se < 3


REFUSED = {
    "uniform": (lambda m, s: pm.Uniform.dist(m - s, m + s), "support of population moves"),
    "shifted": (lambda m, s: m + pm.Exponential.dist(1, shape=2), "moves with the parameter 'mu'"),
    "pareto": (lambda m, s: pm.Pareto.dist(3, s), "moves with the parameter 'sigma'"),
    "far bound": (lambda m, s: pm.TruncatedNormal.dist(0, 1, lower=m - 30), "moves"),
    "point": (lambda m, s: [m[0], pm.Normal.dist(m[1])], "a point that moves"),
    "discrete": (lambda m, s: pm.Poisson.dist(s), "must be continuous"),
    "censored": (lambda m, s: pm.Censored.dist(pm.Normal.dist(m), 0, None), "must be continuous"),
    "registered": (lambda m, s: m, "make it with .dist"),
    "array": (lambda m, s: np.zeros(2), "must be a PyMC distribution"),
    "shape": (lambda m, s: pm.Normal.dist(m[0], shape=3), r"shape \(2,\) or \(40, 2\)"),
    "hidden": (lambda m, s: pm.Normal.dist(pm.Normal.dist(), s), "list it among the coordinates"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_populations(name, linear_bank, normal_model):
    population, message = REFUSED[name]
    with pytest.raises((TypeError, ValueError), match=message):
        normal_model(linear_bank, population)


@pytest.mark.parametrize("population", [pm.Normal.dist, pm.Laplace.dist])
def test_a_population_beyond_the_proposal_is_refused(population, linear, solve, normal_model):
    with pytest.raises(ValueError, match="can never draw"):
        normal_model(solve(linear.loglik, 64, pm.LogNormal.dist(shape=2)), population)


@pytest.mark.parametrize("path", NORMALS)
def test_a_negative_scale_is_impossible(path, linear_bank):
    with pm.Model():
        population = NORMALS[path] if path != "IndependentPath" else pm.Laplace.dist
        pmi.Reweighted("y", population(pt.zeros(2), pm.Normal("s", 1, shape=2)), linear_bank)
        assert pmi.loglik({"s": [1, -1]}).value == -np.inf
