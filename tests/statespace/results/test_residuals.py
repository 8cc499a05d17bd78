"""One-step predictions against closed forms, dense least squares and grid filters."""

import numpy as np
import pymc as pm
import pytest
from oracles.grid_filter import grid_filter
from scipy import stats
from scipy.special import expit
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from pymc_is import families
from pymc_is.statespace.model.components import AR, Level, Regression, Seasonal, Trend
from pymc_is.statespace.results.assumed_density_filter import predict


def two_state_filter(log_density, y, first, second):
    """Return the points and the predicted masses (time, points) of a sum of two autoregressions."""
    axes, steps, law = [], [], 1.0
    for phi, sigma in (first, second):
        sd = sigma / np.sqrt(1 - phi**2)
        x = 0.08 * np.arange(-(size := int(7 * sd / 0.08)), size + 1)
        axes.append(np.arange(x.size))
        steps.append(stats.norm.pdf(x, phi * x[:, None], sigma))
        law = np.multiply.outer(law, stats.norm.pdf(x, 0, sd))
    total, predicted = np.add.outer(*axes), []
    points = 0.08 * (np.arange(total.max() + 1) - total.max() / 2)
    for value in y:
        law = law / law.sum()
        predicted.append(np.bincount(total.ravel(), law.ravel()))
        law = steps[0].T @ (law * np.exp(log_density(value, points))[total]) @ steps[1]
    return points, np.array(predicted)


TWO_STATES = {
    "counts": (families.Poisson(), lambda x: stats.poisson(np.exp(x))),
    "binary": (families.Bernoulli(), lambda x: stats.bernoulli(expit(x))),
    "returns": (families.Volatility(), lambda x: stats.norm(0, np.exp(x / 2))),
    "outliers": (families.StudentT(3, 0.3), lambda x: stats.t(3, x, 0.3)),
}


@pytest.mark.parametrize("name", TWO_STATES)
def test_the_reported_error_follows_the_real_one(build, rng, name):
    (family, law), parts, n = TWO_STATES[name], [(0.98, 0.2), (0.6, 0.3)], 150
    shocks = rng.normal(size=(2, n))
    x = sum(np.convolve(s * e, phi ** np.arange(n))[:n] for (phi, s), e in zip(parts, shocks))  # noqa: B905
    y = law(x).rvs(random_state=rng)
    method = "logpmf" if name in ("counts", "binary") else "logpdf"
    points, masses = two_state_filter(lambda y, x: getattr(law(x), method)(y), y, *parts)
    found = pmi.residuals({}, model=build(AR(*parts[0]) + AR(*parts[1]), family, y))
    ours = stats.norm.pdf(
        points, found.signal_mean.values[:, None], found.signal_sd.values[:, None]
    )
    real = abs((masses - 0.08 * ours).cumsum(axis=1)).max(axis=1)
    reported = found.error.values
    assert real.mean() < reported.mean() < 3 * real.mean()
    assert np.mean(real < 1.5 * reported + 1e-4) > 0.95


def test_one_state_with_two_modes_and_a_second_series_is_exact(build, rng):
    x = rng.normal(0, 0.3, 40).cumsum()
    y = np.column_stack([x + 0.05 * rng.standard_t(2, 40), rng.poisson(np.exp(-x))])
    y[20, 0], y[7, 0] = y[20, 0] + 1.2, np.nan
    family, grid = [families.StudentT(2, 0.05), families.Poisson()], np.linspace(-8, 8, 1_601)
    found = pmi.residuals({}, model=build(Level(0.3) * [1, -1], family, y), prob=0.98)
    first = np.nan_to_num(stats.t.logpdf(y[:, :1], 2, grid, 0.05))
    second = stats.poisson.logpmf(y[:, 1:], np.exp(-grid))
    exact = grid_filter(first + second, grid, phi=1, sigma=0.3, initial="diffuse", smooth=False)
    assert found.residual[0, 0].isnull() and not found.error[1:].any()
    found, before = found.isel(time=slice(3, None)), exact.predicted[3:]
    for level, value in (
        (0.01, found.lower),
        (0.99, found.upper),
        (found.pit[:, 0], found.observed),
    ):
        cdf = (before * stats.t.cdf(value.values[:, :1], 2, grid, 0.05)).sum(axis=1)
        np.testing.assert_allclose(cdf, level, atol=1e-5)
    after = before * np.exp(first[3:])
    after /= after.sum(axis=1, keepdims=True)
    assert found["mean"][:, 1].values == pytest.approx(after @ np.exp(-grid), rel=1e-5)
    assert found.sd[:, 0].isnull().all()


def test_a_season_with_many_harmonics(build, rng):
    t = np.arange(200)
    y = np.cos(2 * np.pi * t / 52) + rng.normal(0, 0.2, t.size)
    signal = Level(0.05) + Seasonal(52.18, form="trigonometric", harmonics=10)
    found = pmi.residuals({}, model=build(signal, families.Normal(0.2), y)).residual.values
    root = np.linalg.cholesky(0.05**2 * np.minimum.outer(t, t) + 0.2**2 * np.eye(t.size))
    angles = 2 * np.pi * np.outer(t, np.arange(1, 11)) / 52.18
    X = np.linalg.solve(root, np.c_[np.ones(t.size), np.cos(angles), np.sin(angles)])
    z = np.linalg.solve(root, y)
    assert np.isnan(found[:21]).all() and not np.isnan(found[45:]).any()
    for i in np.flatnonzero(~np.isnan(found)):
        weights = np.linalg.lstsq(X[:i].T, X[i], rcond=1e-15)[0]
        expected = (z[i] - weights @ z[:i]) / np.sqrt(1 + weights @ weights)
        assert found[i] == pytest.approx(expected, abs=1e-2 if i < 45 else 1e-6)


def test_counts_with_many_harmonics_have_standard_residuals(build, rng):
    t = np.arange(400)
    y = rng.poisson(np.exp(0.5 + np.cos(2 * np.pi * t / 52) + rng.normal(0, 0.03, t.size).cumsum()))
    signal = Level(0.03) + Seasonal(52, form="trigonometric", harmonics=6)
    found = pmi.residuals({}, model=build(signal, families.Poisson(), y), random_seed=0)
    assert stats.kstest(found.residual[60:], "norm").pvalue > 0.01


@pytest.mark.parametrize("sigma", [1e-4, 0.05, 3.0])
def test_sharp_and_wide_observations_and_far_outliers(build, sigma):
    sd = np.hypot(1, sigma)
    y = sd * np.array([0.4, -1.0, 12.0, -20.0, 0.0])
    model = build(AR(0, 0.6) + AR(0, 0.8), families.Normal(sigma), y)
    found = pmi.residuals({}, model=model, prob=0.998)
    assert found.residual.values == pytest.approx(y / sd, abs=1e-5)
    assert found.upper.values == pytest.approx(stats.norm.isf(0.001, 0, sd), rel=1e-5)
    assert found.sd.values == pytest.approx(sd) and not found.error.any()


def test_moments_and_quantiles_under_a_wide_signal(build):
    model = build(AR(0, 3.0) + AR(0, 4.0), families.Poisson(), np.array([np.nan, 3.0]))
    found = pmi.residuals({}, model=model, prob=0.98).isel(time=0)
    assert found["mean"] == pytest.approx(np.exp(12.5), rel=1e-5)
    assert found.sd == pytest.approx(np.exp(25), rel=1e-5)
    assert found.lower == 0
    assert found.upper == pytest.approx(np.exp(5 * stats.norm.isf(0.01)), rel=1e-4)


def test_quantiles_stop_at_a_point_mass(build):
    def family(signal):
        return pm.Censored.dist(pm.Normal.dist(signal, 0.6), -0.3, 2.0)

    found = pmi.residuals({}, model=build(AR(0, 0.8), family, np.array([-0.3, 1.0])))
    assert (found.lower == -0.3).all()
    assert found.upper.values == pytest.approx(stats.norm.isf(0.05), abs=1e-5)
    assert 0 < found.pit[0] < stats.norm.cdf(-0.3)


def test_filtered_states_match_the_exact_diffuse_filter(build, rng):
    x, y = np.arange(40.0) >= 25, rng.normal(size=40).cumsum()
    y[[1, 10]] = np.nan
    peer = UnobservedComponents(
        y, "lltrend", exog=x * 1.0, mle_regression=False, use_exact_diffuse=True
    )
    expected = peer.filter([0.25, 0.16, 0.01])
    term = build(Trend(0.4, 0.1) + Regression(x * 1.0), families.Normal(0.5), y)["y"].owner.op.term
    inputs = [tensor.eval() for tensor in term.assembly.tensors]
    mean, covariance = predict(term.best_density(y, *inputs), True, filtered=True)[-2:]
    assert np.isnan(mean).sum(axis=0).tolist() == [1, 2, 25]
    assert mean[2:25, :2] == pytest.approx(expected.filtered_state.T[2:25, :2], abs=1e-6)
    assert mean[25:] == pytest.approx(expected.filtered_state.T[25:], abs=1e-6)
    assert covariance[25:] == pytest.approx(expected.filtered_state_cov.T[25:], abs=1e-6)
