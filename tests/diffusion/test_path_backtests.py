"""Backtests of diffusions, against transition laws in closed form."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi

DT, RATE, SIGMA, DRAWS = 0.5, 0.8, 0.3, 1_000


def ornstein_uhlenbeck(x, pushes, start, steps):
    """Return the mean and sd (origin, horizon) under the drift push - RATE x."""
    mean, sd = np.full((2, len(x) - 1 - start, steps), np.nan)
    decay = np.exp(-RATE * DT)
    for origin in range(start, len(x) - 1):
        last = np.flatnonzero(~np.isnan(x[: origin + 1]))[-1]
        centre, variance = x[last], 0.0
        for row in range(last + 1, min(origin + steps + 1, len(x))):
            centre = decay * centre + (1 - decay) * pushes[row - 1] / RATE
            variance = decay**2 * variance + SIGMA**2 * (1 - decay**2) / (2 * RATE)
            if row > origin:
                cell = origin - start, row - origin - 1
                mean[cell], sd[cell] = centre, np.sqrt(variance)
    return mean, sd


def test_paths_with_gaps_and_a_covariate_get_the_exact_laws():
    rng = np.random.default_rng(0)
    x, pushes = rng.normal(0, 0.2, (14, 2)), rng.normal(0, 0.3, 14)
    x[[6, 9, 10], 0] = x[8, 1] = np.nan
    with pm.Model():
        pmi.Diffusion(
            "x",
            drift=lambda x, t, c: c["push"] - RATE * x,
            diffusion=lambda x, t, c: SIGMA,
            covariates={"push": pushes},
            dt=DT,
            observed=x,
        )
        scores = pmi.backtest({}, steps=3, start=5, draws=DRAWS, random_seed=1)
    assert scores["mean"].dims == ("origin", "horizon", "path")
    for path in range(2):
        own, (mean, sd) = scores.isel(path=path), ornstein_uhlenbeck(x[:, path], pushes, 5, 3)
        z, noise = (own["observed"].values - mean) / sd, 4 * np.nanmax(sd) / np.sqrt(DRAWS)
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        np.testing.assert_allclose(own["log_density"], stats.norm.logpdf(z) - np.log(sd), atol=1e-6)
        np.testing.assert_allclose(own["mean"], mean, atol=noise)
        np.testing.assert_allclose(own["crps"], crps, atol=noise)
        np.testing.assert_allclose(own["pit"], stats.norm.cdf(z), atol=2 / np.sqrt(DRAWS))


@pytest.mark.parametrize("options", [{}, {"bridge": "euler"}])
def test_a_covariate_that_changes_within_the_horizon_moves_a_nonlinear_density(options):
    """The process is the exponential of the one above."""
    rng = np.random.default_rng(1)
    logs, pushes = rng.normal(0, 0.15, 8), rng.normal(0, 0.3, 8)
    with pm.Model():
        pmi.Diffusion(
            "x",
            drift=lambda x, t, c: x * (c["push"] - RATE * pm.math.log(x) + SIGMA**2 / 2),
            diffusion=lambda x, t, c: SIGMA * x,
            covariates={"push": pushes},
            dt=DT,
            lower=0,
            observed=np.exp(logs),
            **options,
        )
        scores = pmi.backtest({}, steps=2, start=2, draws=4_000)
    mean, sd = ornstein_uhlenbeck(logs, pushes, 2, 2)
    exact = stats.lognorm.logpdf(scores["observed"], sd, scale=np.exp(mean))
    np.testing.assert_allclose(scores["log_density"], exact, atol=0.05)
