import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_is as pmi
from pymc_is.direct import weights


def triangle(x):
    return np.log(np.maximum(1 - abs(x), 0))


def gaussian(x):
    return -0.5 * x**2


@pytest.mark.parametrize(
    ("source", "rate"),
    [
        (stats.uniform(-1, 2), 0.50),
        (pm.Normal.dist(0, 1), 0.40),
        (stats.norm(0, 2**0.5), 0.28),
        (stats.Normal(mu=0, sigma=6**-0.5), 0.72),
    ],
)
def test_textbook_acceptance_rates_for_the_triangular_density(source, rate):
    result = pmi.direct.rejection_sample(triangle, source, 40_000, random_seed=1)
    assert result.acceptance_rate == pytest.approx(rate, abs=0.01)
    assert result.draws.shape == (40_000,)
    assert stats.kstest(result.draws, stats.triang(0.5, -1, 2).cdf).pvalue > 0.001


def test_a_broken_missing_or_hopeless_bound_is_an_error():
    with pytest.raises(ValueError, match="breaks the bound"):
        pmi.direct.rejection_sample(triangle, stats.norm(), log_bound=0.5)
    with pytest.raises(ValueError, match="no useful bound"):
        pmi.direct.rejection_sample(stats.cauchy.logpdf, stats.norm(), random_seed=1)
    with pytest.raises(ValueError, match="max_candidates"):
        pmi.direct.rejection_sample(triangle, stats.norm(), log_bound=30)


@pytest.mark.parametrize("source", [stats.laplace(0, 2), stats.laplace(3, 1)])
def test_rne_matches_quadrature(source):
    sample = pmi.direct.importance_sample(gaussian, source, 400_000, random_seed=1)
    for h, mean, variance in [(lambda x: x, 0, 1), (np.square, 1, 2)]:
        spread = integrate.quad(
            lambda x, h=h, mean=mean: (h(x) - mean) ** 2 * stats.norm.pdf(x) ** 2 / source.pdf(x),
            -12,
            12,
            points=[0, 3],
        )[0]
        assert sample.rne(h) == pytest.approx(variance / spread, rel=0.06)


def test_numerical_errors_cover_the_truth():
    source, hits = stats.laplace(0, 2), []
    for seed in range(200):
        s = pmi.direct.importance_sample(gaussian, source, 5_000, random_seed=seed)
        gaps = [s.mean(), s.mean(np.square) - 1, s.log_constant - 0.5 * np.log(2 * np.pi)]
        hits.append(np.abs(gaps) < 1.96 * np.array([s.nse(), s.nse(np.square), s.log_constant_se]))
    assert all(184 <= count <= 196 for count in np.sum(hits, axis=0))


COV = np.array([[1.0, 0.6], [0.6, 2.0]])


@pytest.mark.parametrize(
    "source",
    [
        stats.multivariate_t([0, 0], 3 * np.eye(2), df=4),
        stats.t(4, [0, 0], [2, 3]),
        pm.StudentT.dist(4, sigma=2, shape=2),
        pm.MvNormal.dist(np.zeros(2), 4 * COV),
    ],
)
def test_vector_targets(source):
    target = stats.multivariate_normal([1, 0], COV).logpdf
    sample = pmi.direct.importance_sample(target, source, 40_000, random_seed=1)
    assert np.all(abs(sample.mean() - [1, 0]) < 4 * sample.nse())
    assert abs(sample.log_constant) < 4 * sample.log_constant_se
    np.testing.assert_allclose(sample.cov(), COV, atol=0.06)
    np.testing.assert_allclose(sample.summary()["97.5%"], [2.96, 2.772], atol=0.08)
    again = pmi.direct.importance_sample(target, source, 40_000, random_seed=1)
    np.testing.assert_array_equal(sample.draws, again.draws)
    exact = pmi.direct.rejection_sample(target, source, 3_000, random_seed=1)
    np.testing.assert_allclose(np.cov(exact.draws.T), COV, atol=0.2)


def test_weighted_bootstrap_one_point_at_a_time():
    draws = pmi.direct.weighted_bootstrap(
        lambda p: 6 * np.log(p) + 2 * np.log(1 - p),
        stats.uniform(),
        vectorized=False,
        random_seed=1,
    )
    assert stats.kstest(draws, stats.beta(7, 3).cdf).pvalue > 0.01


def test_doubtful_weights_warn_and_bad_input_is_named():
    with pytest.warns(pmi.SimulationWarning, match="tails too light"):
        pmi.direct.importance_sample(gaussian, stats.norm(0, 0.2), random_seed=1)
    for target, source, message in [
        (lambda x: x * np.nan, stats.norm(), "log_density is nan"),
        (lambda x: 0.0, stats.norm(), "vectorized=False"),
        (triangle, stats.uniform(5, 1), "-inf at every draw"),
        (gaussian, "normal", "source must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pmi.direct.importance_sample(target, source)


def test_weights():
    rng = np.random.default_rng(0)
    assert weights.pareto_k(0.8 * rng.exponential(size=50_000)) == pytest.approx(0.8, abs=0.15)
    assert weights.pareto_k(np.zeros(100)) == -np.inf
    log_weights = np.log([1.0, 3.0, 1e-300, 4.0]) - 5_000
    assert weights.effective_size(log_weights) == pytest.approx(64 / 26)
    assert np.bincount(weights.resample(log_weights, 80, rng)).tolist() == [10, 30, 0, 40]
    assert weights.effective_size(np.full(3, -np.inf)) == 0
