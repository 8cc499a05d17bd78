"""Draws follow their proposal, and their recorded density is its density."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logit, logsumexp

from pymc_is.reweighting.bank.design import Design
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.scales import from_normal, log_jacobian, to_normal

ROWS = np.array([[-2.0, 0.0], [1.0, 1.0], [3.0, -1.0]])
COV = np.array([[2.0, 0.9], [0.9, 1.0]])


def conditional():
    scale = pm.LogNormal.dist(0, 0.3)
    return [scale, pm.Normal.dist(1, scale)]


def of_rows(logpdf):
    return lambda u: logsumexp([logpdf(u, row) for row in ROWS], axis=0) - np.log(3)


CASES = {
    "normal": (
        lambda: pm.Normal.dist([1, -1], [2, 0.5]),
        lambda u: stats.norm([1, -1], [2, 0.5]).logpdf(u).sum(1),
        [1, -1],
    ),
    "scalar": (lambda: pm.Normal.dist(1, 2), lambda u: stats.norm(1, 2).logpdf(u[:, 0]), [1]),
    "correlated rows": (
        lambda: pm.MvNormal.dist(ROWS, COV),
        of_rows(lambda u, row: stats.multivariate_normal(row, COV).logpdf(u)),
        ROWS.mean(axis=0),
    ),
    "bounded": (
        lambda: [pm.LogNormal.dist(0, 0.5), pm.LogitNormal.dist(0, 1)],
        lambda u: (
            stats.lognorm(0.5).logpdf(u[:, 0])
            + stats.norm.logpdf(logit(u[:, 1]))
            - np.log(u[:, 1] * (1 - u[:, 1]))
        ),
        [np.exp(0.125), 0.5],
    ),
    "mixture": (
        lambda: pm.NormalMixture.dist([0.2, 0.8], mu=[-3, 1], sigma=[1, 0.5]),
        lambda u: np.log(0.2 * stats.norm(-3).pdf(u) + 0.8 * stats.norm(1, 0.5).pdf(u))[:, 0],
        [0.2],
    ),
    "general rows": (
        lambda: pm.Laplace.dist(ROWS, 1),
        of_rows(lambda u, row: stats.laplace(row).logpdf(u).sum(1)),
        ROWS.mean(axis=0),
    ),
    "uniform": (lambda: pm.Uniform.dist(-1, 3, shape=2), lambda u: np.log(1 / 16), [1, 1]),
    "conditional": (
        conditional,
        lambda u: stats.lognorm(0.3).logpdf(u[:, 0]) + stats.norm(1, u[:, 0]).logpdf(u[:, 1]),
        [np.exp(0.045), 1],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_draws_and_densities_match_scipy(presolve, case):
    proposal, logpdf, mean = CASES[case]
    bank = presolve(lambda u: u[:, 0], proposal(), 2_048, vectorized=True)
    np.testing.assert_allclose(bank.log_proposal, logpdf(bank.draws), atol=1e-6)
    np.testing.assert_allclose(
        bank.draws.mean(0), mean, atol=0.07 if case == "conditional" else 0.01
    )


@pytest.mark.parametrize("family", [pm.Normal, pm.Laplace])
def test_each_unit_draws_from_its_own_row(presolve, family):
    bank = presolve(lambda u: u[0] * np.arange(3), family.dist(ROWS, 1), 64, shared=False)
    law = stats.norm if family is pm.Normal else stats.laplace
    np.testing.assert_allclose(bank.log_proposal, law(ROWS[:, None]).logpdf(bank.draws).sum(2))
    np.testing.assert_allclose(bank.draws.mean(axis=1), ROWS, atol=1e-9)
    np.testing.assert_array_equal(bank.values, bank.draws[..., 0] * np.arange(3)[:, None])
    assert bank.solves == 3 * 64
    assert not np.allclose(bank.draws[0] - ROWS[0], bank.draws[1] - ROWS[1])


def test_sobol_pairs_beat_independent_draws():
    proposal = GaussianMixture(np.zeros((1, 3)), np.eye(3)[None])

    def error(design):
        draws = (proposal.sample(512, design, np.random.default_rng(seed)) for seed in range(20))
        return np.sqrt(np.mean([(np.exp(u.sum(1) / 3).mean() - np.exp(1 / 6)) ** 2 for u in draws]))

    assert error(Design()) < error(Design(sobol=False)) / 3
    assert error(Design(sobol=False)) < error(Design(sobol=False, antithetic=False))


def test_an_odd_count_over_many_components_is_unbiased():
    means = np.arange(5.0)[:, None] * 10
    proposal = GaussianMixture(means, np.full((5, 1, 1), 0.1), weights=[0.5, 0.2, 0.1, 0.1, 0.1])
    rng = np.random.default_rng(0)
    draws = np.concatenate([proposal.sample(3, Design(sobol=False), rng) for _ in range(3_000)])
    shares = np.bincount(np.rint(draws[:, 0] / 10).astype(int)) / len(draws)
    np.testing.assert_allclose(shares, proposal.weights, atol=0.015)


@pytest.mark.parametrize("seed", range(4))
def test_mixture_density_is_exact_whatever_the_scales(seed):
    rng = np.random.default_rng(seed)
    units, d = 10.0 ** rng.uniform(-6, 6, 3), 3
    widths = 10.0 ** rng.uniform(-7 * (seed % 2), 0, (40, 1, 1))
    chols = (np.tril(rng.normal(size=(40, d, d)), -1) + np.eye(d)) * widths * units[:, None]
    means = (rng.normal(size=(40, d)) + 100) * units
    mixture = GaussianMixture(means, chols)
    u = np.vstack([mixture.sample(300, Design(), rng), 1e3 * units])
    white = np.linalg.solve(chols, (u - means[:, None]).mT)
    parts = stats.norm.logpdf(white).sum(axis=1) - np.linalg.slogdet(chols)[1][:, None]
    expected = logsumexp(parts, axis=0) - np.log(40)
    np.testing.assert_allclose(mixture.log_density(u), expected, rtol=1e-9, atol=1e-6)


def test_scales_invert_and_have_their_jacobian():
    lower, upper = np.array([-np.inf, 1, -np.inf, -2]), np.array([np.inf, np.inf, 3, 5])
    z = np.random.default_rng(0).normal(size=(10, 4))
    u = from_normal(z, lower, upper)
    np.testing.assert_allclose(to_normal(u, lower, upper), z)
    slopes = (from_normal(z + 1e-6, lower, upper) - from_normal(z - 1e-6, lower, upper)) / 2e-6
    np.testing.assert_allclose(
        log_jacobian(u, lower, upper), -np.log(abs(slopes)).sum(1), atol=1e-7
    )
    far = from_normal(np.array([[800.0] * 4, [-800.0] * 4]), lower, upper)
    assert ((far > lower) & (far < upper)).all()


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (lambda: stats.norm(), "proposal must be a PyMC distribution"),
        (lambda: pm.Poisson.dist(3, shape=2), "proposal must be continuous"),
        (lambda: pm.Normal.dist(0, [1, 0]), "proposal needs scales above zero"),
        (lambda: pm.Normal.dist([0, np.nan], 1), "proposal needs finite means"),
        (lambda: pm.Normal.dist(shape=(2, 2, 2)), r"shape \(d,\) or \(units, d\)"),
        (lambda: pm.Normal.dist(shape=1_001), "limit is 1,000"),
        (lambda: pm.Normal.dist(pm.Normal("mu"), shape=2), "model's variable 'mu'"),
    ],
)
def test_a_bad_proposal_is_refused_before_any_solve(presolve, loglik, proposal, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        presolve(loglik, proposal())
    assert not loglik.calls
