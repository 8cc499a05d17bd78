"""The quasi-likelihood against a dense computation, on every path, and its gradient."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from pymc_is.core.variable import find_terms
from pymc_is.inference.objective import Objective

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 1))
Y = np.hstack([RNG.random((40, 1)) < 0.5, RNG.normal(size=(40, 1)) + X])
Y[[3, 7], [0, 1]] = np.nan
H = np.hstack([np.ones((40, 1)), X])
A, S = 0.4, 0.8
SHAPE = np.array([[1, 0.5], [0.5, 1]])


def conditional(a, s):
    mean = pm.Normal.dist(a * X, 1)
    return [mean, pm.Normal.dist(mean, s)]


# A population, its log density at u (1 or units, draws, 2), and whether it has the fast kernel.
CASES = {
    "heteroscedastic": (
        lambda a, s: pm.Normal.dist(a * X * [1, -1], s * pm.math.exp(0.2 * a * X)),
        lambda u: (
            stats.norm((A * X * [1, -1])[:, None], S * np.exp(0.2 * A * X)[:, None])
            .logpdf(u)
            .sum(-1)
        ),
        True,
    ),
    "correlated": (
        lambda a, s: pm.MvNormal.dist(a * X * [1, -1], s * SHAPE + 0.2 * np.eye(2)),
        lambda u: stats.multivariate_normal(cov=S * SHAPE + 0.2 * np.eye(2)).logpdf(
            u - (A * X * [1, -1])[:, None]
        ),
        True,
    ),
    "log-normal": (
        lambda a, s: [pm.Normal.dist(a * X, 1), pm.LogNormal.dist(a - 1, s)],
        lambda u: (
            stats.norm(A * X).logpdf(u[..., 0])
            + stats.lognorm(S, scale=np.exp(A - 1)).logpdf(u[..., 1])
        ),
        True,
    ),
    "conditional": (
        conditional,
        lambda u: stats.norm(A * X).logpdf(u[..., 0]) + stats.norm(u[..., 0], S).logpdf(u[..., 1]),
        True,
    ),
    "laplace": (
        lambda a, s: pm.Laplace.dist(a * X * [1, -1], s),
        lambda u: stats.laplace((A * X * [1, -1])[:, None], S).logpdf(u).sum(-1),
        False,
    ),
    "mixture": (
        lambda a, s: [pm.NormalMixture.dist([0.3, 0.7], a * X + [0, 1], s), pm.Normal.dist(a, 1)],
        lambda u: (
            np.log(
                0.3 * stats.norm(A * X, S).pdf(u[..., 0])
                + 0.7 * stats.norm(A * X + 1, S).pdf(u[..., 0])
            )
            + stats.norm(A).logpdf(u[..., 1])
        ),
        False,
    ),
    "alike and bounded": (
        lambda a, s: pm.Gamma.dist(2 + a, 1 / s, shape=2),
        lambda u: stats.gamma(2 + A, scale=S).logpdf(u).sum(-1),
        False,
    ),
}


def outcomes(u, unit=None):
    return np.stack([u[:, 0] > 0.3, u.sum(axis=1)], axis=1)


@pytest.fixture(scope="module")
def banks():
    options = {"vectorized": True, "random_seed": 1, "progressbar": False}
    proposal = pm.Normal.dist(0, 2, shape=2)
    shared = pmi.presolve(outcomes, proposal, 301, **options)
    return shared, pmi.presolve(outcomes, proposal, 50, shared=False, units=40, **options)


def dense_moments(bank, logpdf, estimator):
    w = np.exp(logpdf(bank.draws if bank.draws.ndim == 3 else bank.draws[None]) - bank.log_proposal)
    w /= w.shape[1] if estimator == "plain" else w.sum(axis=1, keepdims=True)
    return by_unit(Y - (bank.values * w[:, None]).sum(axis=-1))


def by_unit(residuals):
    return np.array([np.kron(r, h) for r, h in zip(np.nan_to_num(residuals), H, strict=True)])


@pytest.mark.parametrize(
    ("case", "estimator", "own"),
    [(case, "self-normalised", False) for case in CASES]
    + [
        ("correlated", "plain", False),
        ("laplace", "plain", True),
        ("heteroscedastic", "plain", True),
    ],
)
def test_value_and_gradient(banks, case, estimator, own):
    population, logpdf, fast = CASES[case]
    with pm.Model() as model:
        a, s = pm.Normal("a"), pm.HalfNormal("s")
        pmi.Moments(
            "y", population(a, s), banks[own], observed=Y, instruments=H, estimator=estimator
        )
    term, objective, x = find_terms(model)[0].term, Objective(model), np.array([A, np.log(S)])
    assert bool(term.weighting.columns) == fast

    g, loose = dense_moments(banks[own], logpdf, estimator), by_unit(Y - np.nanmean(Y, axis=0))
    mean, weight = g.mean(axis=0), np.diag([1.0, 2, 3, 4]) + 0.5
    covs = np.cov(g.T, bias=True), 3 * loose.T @ loose / 40
    distances = [40 * mean @ np.linalg.solve(cov, mean) for cov in covs]
    for state, distance in [
        ({}, np.linalg.norm(distances, 4)),
        ({term.weight: weight}, mean @ weight @ mean),
    ]:
        given = objective.given(state)
        value, gradient = given(x)
        slopes = [(given(x + e)[0] - given(x - e)[0]) / 2e-6 for e in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(value, -distance / 2, rtol=1e-6)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-8)
    arguments = objective.likelihood.at({"a": A, "s": S}).arguments[0]
    np.testing.assert_allclose(term.average(*arguments), mean, rtol=1e-6)


@pytest.mark.parametrize("family", [pm.Normal, pm.Laplace])
def test_out_of_range_is_minus_infinity_and_far_away_is_finite(banks, family):
    with pm.Model() as model:
        a, s = pm.Flat("a"), pm.Normal("s", 1)
        pmi.Moments("y", family.dist(a * X * [1, -1], s), banks[0], observed=Y, instruments=H)
    objective = Objective(model)
    assert [objective(np.array([0.0, s]))[0] for s in (-1.0, 0.0)] == [-np.inf] * 2
    assert pmi.loglik({"a": 0, "s": -1}, model=model).value == -np.inf
    for x in ([300.0, 1.0], [0.4, 1e-4]):
        assert np.isfinite(objective(np.array(x))[0])
