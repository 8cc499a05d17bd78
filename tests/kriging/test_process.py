"""The kriging equations against dense formulas, and every gradient against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pymc_is.kriging.constraints import Constraints
from pymc_is.kriging.hyperparameters import PaperPosterior, RobustPosterior
from pymc_is.kriging.process import monomials
from pymc_is.kriging.proposals import log_improvement, log_improvement_at

RNG = np.random.default_rng(0)
Z, NEW = RNG.normal(size=(25, 3)), RNG.normal(size=(4, 3))
VALUES = -(Z**2).sum(1) + np.sin(2 * Z[:, 0]) + 0.1 * RNG.normal(size=25)
ERRORS = RNG.uniform(0.05, 0.2, 25)
ROBUST = (
    RobustPosterior(Z, VALUES, ERRORS, VALUES.max() - VALUES),
    np.log([1.0, 2.0, 3.0, 1.5, 0.1, 0.02]),
)
PAPER = PaperPosterior(Z, VALUES), np.log([6.0, 4.0, 0.05])


def squared_exponential(a, b, lengths):
    return np.exp(-0.5 * (((a[:, None] - b[None]) / lengths) ** 2).sum(-1))


def dense_robust(logs):
    """Give the covariance function, with the trend's prior folded in, and that of the data."""
    lengths, (sd, nugget, growth) = np.exp(logs[:3]), np.exp(logs[3:])

    def prior(a, b):
        trend = (10 * ROBUST[0].spread) ** 2 * monomials(a) @ monomials(b).T
        return sd**2 * squared_exponential(a, b, lengths) + trend

    noise = ERRORS**2 + nugget**2 + (growth * (VALUES.max() - VALUES)) ** 2
    return prior, prior(Z, Z) + np.diag(noise)


def dense_paper(logs):
    eta, tau2, sigma2 = np.exp(logs)

    def prior(a, b):
        return tau2 * np.exp(-((a[:, None] - b[None]) ** 2).sum(-1) / eta)

    total = prior(Z, Z) + sigma2 * np.eye(len(Z))
    weights = np.linalg.solve(total, np.ones(len(Z)))
    return prior, total, weights @ VALUES / weights.sum()


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_mean_and_covariance_match_the_dense_formulas(method):
    posterior, logs = ROBUST if method == "robust" else PAPER
    prior, total, level = (
        (*dense_robust(logs), VALUES.max()) if method == "robust" else dense_paper(logs)
    )
    gain = np.linalg.solve(total, prior(Z, NEW)).T
    covariance, process = prior(NEW, NEW) - gain @ prior(Z, NEW), posterior.process(logs)
    assert_allclose(process.mean(NEW), level + gain @ (VALUES - level), atol=1e-7)
    assert_allclose(process.covariance(NEW, NEW), covariance, atol=1e-7)
    assert_allclose(process.variance(NEW), np.diag(covariance), atol=1e-7)


def test_the_sd_of_a_difference_and_its_gradient(slope):
    process, (z, base) = ROBUST[0].process(ROBUST[1]), NEW[:2]
    _, _, sd, gradient = process.moments(z, base)
    assert sd**2 == pytest.approx([1, -1] @ process.covariance(NEW[:2], NEW[:2]) @ [1, -1])
    assert_allclose(gradient, slope(lambda z: process.moments(z, base)[2], z, 1e-5), atol=1e-6)


def test_a_mean_of_repeats_stands_for_them_all(slope):
    depths, logs, twice = VALUES.max() - VALUES, ROBUST[1], np.r_[0:25, 0:25]
    pooled = RobustPosterior(Z, VALUES, ERRORS, depths, np.full(25, 2.0))
    apart = RobustPosterior(Z[twice], VALUES[twice], ERRORS[twice], depths[twice])
    assert_allclose(pooled.process(logs).mean(NEW), apart.process(logs).mean(NEW), atol=1e-6)
    assert_allclose(pooled.cost(logs)[1], slope(lambda x: pooled.cost(x)[0], logs, 1e-5), atol=1e-5)


def test_robust_cost_is_the_log_posterior_up_to_a_constant():
    posterior, logs = ROBUST

    def gap(logs):
        density = stats.multivariate_normal.logpdf(VALUES - VALUES.max(), cov=dense_robust(logs)[1])
        prior = stats.norm.logpdf(logs, posterior.centre, posterior.width).sum()
        return posterior.cost(logs)[0] + density + prior

    assert gap(logs) == pytest.approx(gap(logs + np.linspace(-0.5, 0.5, 6)), abs=1e-6)


def test_paper_cost_is_equation_14_up_to_a_constant():
    posterior, logs = PAPER

    def gap(logs):
        (eta, tau2, sigma2), (_, total, level) = np.exp(logs), dense_paper(logs)
        density = stats.multivariate_normal.logpdf(VALUES - level, cov=total)
        return posterior.cost(logs)[0] + density + np.log(eta / (sigma2 + tau2))

    assert gap(logs) == pytest.approx(gap(logs + np.array([0.3, -0.4, 0.6])), abs=1e-6)


@pytest.mark.parametrize(("posterior", "logs"), [ROBUST, PAPER])
def test_gradients_match_differences(posterior, logs, slope):
    assert_allclose(posterior.cost(logs)[1], slope(lambda x: posterior.cost(x)[0], logs), atol=1e-5)
    process = posterior.process(logs)
    for z in NEW:
        mean, by_mean, sd, by_sd = process.moments(z)
        assert_allclose([mean, sd**2], [process.mean(z[None])[0], process.variance(z[None])[0]])
        assert_allclose(by_mean, slope(lambda z: process.moments(z)[0], z), atol=1e-6)
        assert_allclose(by_sd, slope(lambda z: process.moments(z)[2], z), atol=1e-6)
        assert_allclose(process.hessian(z), slope(lambda z: process.moments(z)[1], z), atol=1e-6)
        for best in (mean - 1, mean + 30):
            numeric = slope(lambda z, best=best: log_improvement_at(process, best, z)[0], z)
            assert_allclose(log_improvement_at(process, best, z)[1], numeric, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("gain", [3.0, 0.0, -1.9, -2.1, -20.0, -300.0, -5_000.0])
def test_expected_improvement_matches_quadrature_far_into_the_tail(gain):
    sd, rate = 2.0, max(1.0, -gain / 4)

    def relative(step):
        return step / rate**2 * np.exp((2 * gain * step / rate - (step / rate) ** 2) / (2 * sd**2))

    expected = np.log(integrate.quad(relative, 0, 60)[0]) + stats.norm.logpdf(0, gain, sd)
    assert log_improvement(gain, sd) == pytest.approx(expected, abs=1e-5)


def test_a_constraint_stands_midway_and_a_failure_among_good_points_gets_none():
    square = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    constraints = Constraints.between(
        square, np.array([[0.5, 0.5], [3.0, 0.4], [9.0, 0.0]]), np.eye(2)
    )
    assert_allclose(constraints.normals, [[1, 0]], atol=1e-9)
    assert_allclose(constraints.offsets, [2])
