"""Shocks that are correlated across series, against the dense Gaussian law of all the data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_is as pmi
from pymc_is import families
from pymc_is.inference.objective import Objective
from pymc_is.statespace.model.components import AR, ARMA, Level, Trend

FACTOR = np.array([[0.5, 0, 0], [-0.3, 0.4, 0], [0.2, 0.1, 0.3]])
COV, TIMES = FACTOR @ FACTOR.T, 9
Y = np.random.default_rng(0).normal(size=(TIMES, 3))
Y[[0, 4], [1, 2]] = np.nan
OWN = np.array([[0.5, 0.2], [-0.3, 0.4], [1.2, -0.5]])


def stationary(phi, theta=()):
    """The covariance of the signals, from each series' response to a shock."""
    responses = np.zeros((3, 400))
    responses[:, : 1 + len(theta)] = [1, *theta]
    for t in range(400):
        for lag, column in enumerate(np.atleast_2d(phi).T, 1):
            responses[:, t] += column * responses[:, t - lag] * (t >= lag)
    shifted = np.array([np.pad(responses, ((0, 0), (TIMES - t, t))) for t in range(TIMES)])
    return np.einsum("sik,tjk,ij->sitj", shifted, shifted, COV).reshape(3 * TIMES, -1)


def trend(level, slope, first):
    """The same for trends whose first level and slope have these variances."""
    t = np.arange(TIMES)
    ramps = np.maximum(t[:, None] - 1 - t, 0)
    start = np.kron(first[0] + first[1] * np.outer(t, t), np.eye(3))
    return start + np.kron(np.minimum.outer(t, t), level) + np.kron(ramps @ ramps.T, slope)


CASES = {
    "level": (lambda: Level(FACTOR, (0, 2)), trend(COV, 0 * COV, (4, 0))),
    "trend": (
        lambda: Trend(FACTOR, FACTOR / 2, initial=(0, [2, 2, 2, 1, 1, 1])),
        trend(COV, COV / 4, (4, 1)),
    ),
    "smooth trend": (lambda: Trend(0, FACTOR, initial=(0, 1)), trend(0 * COV, COV, (1, 1))),
    "own slopes": (lambda: Trend(FACTOR, 0.5, initial=(0, 1)), trend(COV, np.eye(3) / 4, (1, 1))),
    "ar": (lambda: AR(0.8, FACTOR), stationary(0.8)),
    "lags": (lambda: AR([0.5, 0.3], FACTOR), stationary([0.5, 0.3])),
    "a phi each": (lambda: AR(OWN[:, 1:], FACTOR), stationary(OWN[:, 1:])),
    "lags each": (lambda: AR(OWN, FACTOR), stationary(OWN)),
    "arma": (lambda: ARMA(OWN[:, 1:], [0.4], FACTOR), stationary(OWN[:, 1:], [0.4])),
    "loadings": (
        lambda: AR(0.8, FACTOR) * [1, 2, 0],
        stationary(0.8) * np.outer(*[np.tile([1, 2, 0], TIMES)] * 2),
    ),
}
SEEN = ~np.isnan(Y.ravel())


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_the_dense_gaussian_one(estimate, case):
    signal, cov = CASES[case]
    law = stats.multivariate_normal(cov=(cov + 0.49 * np.eye(Y.size))[np.ix_(SEEN, SEEN)])
    found = estimate(signal(), families.Normal(0.7), Y).value
    assert found == pytest.approx(law.logpdf(Y.ravel()[SEEN]), abs=1e-9)


def test_diffuse_levels_are_the_limit_of_wide_ones_and_are_smoothed_by_series(build, estimate):
    wide = estimate(Level(FACTOR, (0, 1e5)), families.Normal(0.7), Y).value
    flat = estimate(Level(FACTOR), families.Normal(0.7), Y).value
    assert flat == pytest.approx(wide + 3 * np.log(1e5 * np.sqrt(2 * np.pi)), abs=1e-7)
    cov = trend(COV, 0 * COV, (1e7, 0))[:, SEEN]
    mean = cov @ linalg.solve(cov[SEEN] + 0.49 * np.eye(SEEN.sum()), Y.ravel()[SEEN])
    model = build(Level(FACTOR), families.Normal(0.7), pd.DataFrame(Y, columns=list("abc")))
    smoothed = pmi.smooth({}, model=model, draws=10)
    assert list(smoothed.state) == ["level[a]", "level[b]", "level[c]"]
    np.testing.assert_allclose(smoothed.state_mean, mean.reshape(Y.shape), atol=1e-5)


@pytest.mark.parametrize("lags", [1, 2])
def test_the_gradient_through_an_lkj_prior(rng, lags):
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(0.5))
        signal = AR(pm.Normal("phi", 0, 0.2, shape=(3, lags)), chol) + Trend(chol / 4, chol / 9)
        pmi.StateSpace(
            "y", signal=signal, family=families.Poisson(), observed=rng.poisson(4, (20, 3))
        )
    objective = Objective(model)
    x = objective.parameters.start + 0.1 * rng.normal(size=6 + 3 * lags)
    steps = 1e-5 * np.eye(x.size)
    slopes = [(objective(x + step)[0] - objective(x - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(objective(x)[1], slopes, rtol=1e-4, atol=1e-5)
    x[-1] = 1.5
    assert objective(x)[0] == -np.inf
    assert (
        model.compile_logp(mode="FAST_COMPILE")(
            model.initial_point() | {"phi": np.full((3, lags), 1.5)}
        )
        == -np.inf
    )


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (lambda: Level(COV), "lower triangular"),
        (lambda: Level(FACTOR[:2, :2]), "factor of 2 series, but observed has 3"),
        (lambda: Level([1, 2, 3]), r"must be one number or \(3, 3\)"),
        (lambda: AR([0.1, 0.2, 0.3], FACTOR), r"phi\[:, None\] for series"),
        (lambda: AR([[0.1], [1], [0.3]], FACTOR), "not stationary in every unit or series"),
        (lambda: Level(pm.LKJCholeskyCov("L", 2, 3, pm.HalfNormal.dist())), "factor alone"),
    ],
)
def test_refusals(signal, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        pmi.StateSpace("y", signal=signal(), family=families.Normal(1), observed=Y)
