"""A random walk, Gaussian noise, and one more component whose shocks have the size tau."""

from typing import Any

import numpy as np
from scipy import linalg

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import STEPS, Case, pick, positive, regime, regressor, units, with_gaps
from pymc_is import components, families

SHARE = 1


def draw(rng: np.random.Generator) -> Case:
    awkward, unit = regime(rng), units(rng)
    length = pick(rng, [14, 24] if awkward == "small" else [50, 100])
    n = length + STEPS
    kind = pick(rng, ["trend", "seasonal", "cycle", "ARMA", "regression"])
    t, (covariate, x) = np.arange(n), regressor(rng, n)
    lags = t[:, None] - t
    # Each column of a response is the effect of one time's shock on the signal.
    walk, flat, tau = 1.0 * (lags > 0), np.ones((n, 1)), 0.7 * unit
    if kind == "trend":
        response, flat, tau = np.maximum(lags - 1, 0), np.column_stack([flat, t]), 0.1 * unit
    elif kind == "seasonal":
        response, tau = walk * ((lags % 4 == 1) * 1.0 - (lags % 4 == 2)), 0.3 * unit
        flat = np.column_stack([flat, *((t % 4 == k) * 1.0 - (t % 4 == 1) for k in (0, 3, 2))])
    elif kind == "regression":
        response, flat = x[:, None] * walk, np.column_stack([flat, x])
        tau = 0.3 * unit / np.sqrt(np.mean(x**2))
    elif kind == "cycle":
        response = linalg.cholesky(0.9 ** abs(lags) * np.cos(lags * np.pi / 4) / 0.19, lower=True)
    else:
        # ARMA(1, 1) with coefficients 0.6 and 0.5.
        autocovariance = np.where(lags == 0, 1.85, 1.43 * 0.6 ** (abs(lags) - 1.0)) / 0.64
        response = linalg.cholesky(autocovariance, lower=True)
    size = tau
    tau *= {"large variance": 10, "faint variance": 0.05}.get(awkward, 1)
    sigma, noise = unit * rng.uniform(0.4, 1), unit * rng.uniform(0.6, 1.5)
    y = sigma * walk @ rng.normal(size=n) + tau * response @ rng.normal(size=n)
    gaps, y = with_gaps(rng, y[:length] + rng.normal(unit * pick(rng, [0, 400]), noise, length))
    parts = walk @ walk.T, 1.0 * response @ response.T, np.eye(n)

    def covariance(sigma: float, tau: float, noise: float) -> np.ndarray:
        return sigma**2 * parts[0] + tau**2 * parts[1] + noise**2 * parts[2]

    def observe(sigma: Any, tau: Any, noise: Any) -> None:
        signal = {
            "trend": lambda: components.Trend(sigma, tau),
            "seasonal": lambda: components.Level(sigma) + components.Seasonal(4, tau),
            "regression": lambda: (
                components.Level(sigma) + components.Regression(x[:length], tau, name="x")
            ),
            "cycle": lambda: components.Level(sigma) + components.Cycle(8, tau, 0.9),
            "ARMA": lambda: components.Level(sigma) + components.ARMA([0.6], [0.5], tau),
        }[kind]()
        pmi.StateSpace("y", signal=signal, family=families.Normal(noise), observed=y)

    parameters = {"sigma": positive(sigma, unit), "tau": positive(tau, size)}
    label = f"a level with {kind}{f' on {covariate}' * (kind == 'regression')}, {awkward}"
    return Case(
        f"{label}, n {length}, {gaps}, units {unit:g}",
        parameters | {"noise": positive(noise, unit)},
        lambda **values: filters.gaussian(y, covariance(**values), flat),
        observe,
        lambda **values: filters.gaussian_scores(y, covariance(**values), flat),
        lambda **values: filters.gaussian_forecast(y, covariance(**values), flat),
        {"future": {"x": x[length:]}} if kind == "regression" else {},
    )
