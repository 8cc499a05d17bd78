"""State-space models: one state in any family, two factors, and Gaussian structural models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, special, stats

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import (
    Case,
    Parameter,
    log_uniform,
    pick,
    positive,
    regressor,
    units,
    with_gaps,
)
from pymc_is import components, families


class _Family(NamedTuple):
    """Each function takes the family's own parameter s, if it has one."""

    #: SciPy's distribution and its arguments, given the signal.
    law: Callable[..., tuple]
    build: Callable[..., Any]
    #: The least standard deviation that one of these observations leaves the signal.
    width: Callable[..., float]
    #: The signal's mean, its unit, and s.
    centre: float
    unit: float = 1.0
    extra: Parameter | None = None


def draw_family(rng: np.random.Generator, name: str, n: int, unit: float) -> _Family:
    level, shape = rng.uniform(-0.5, 3), positive(log_uniform(rng, 2, 10), 5)
    exposure, trials = unit * rng.uniform(0.5, 2, (n, 1)), pick(rng, [5, 30])
    offset, noise = unit * pick(rng, [0, 40]), positive(unit * rng.uniform(0.3, 0.8), unit)
    return {
        "Poisson": _Family(
            lambda x, s: (stats.poisson, exposure * np.exp(x)),
            lambda s: families.Poisson(exposure=exposure[:, 0]),
            lambda y, s: (np.nanmax(y) + 4) ** -0.5,
            level - np.log(unit),
        ),
        "negative binomial": _Family(
            lambda x, s: (stats.nbinom, s, special.expit(np.log(s) - x)),
            families.NegativeBinomial,
            lambda y, s: (min(np.nanmax(y), 2 * s) + 4) ** -0.5,
            level + 1,
            extra=shape,
        ),
        "binomial": _Family(
            lambda x, s: (stats.binom, trials, special.expit(x)),
            lambda s: families.Binomial(trials),
            lambda y, s: 2 / np.sqrt(trials + 4),
            rng.normal(),
        ),
        "Bernoulli": _Family(
            lambda x, s: (stats.bernoulli, special.expit(x)),
            lambda s: families.Bernoulli(),
            lambda y, s: 1.0,
            rng.normal(0, 0.5),
        ),
        "gamma": _Family(
            lambda x, s: (stats.gamma, s, 0, np.exp(x) / s),
            families.Gamma,
            lambda y, s: (s + 6) ** -0.5,
            np.log(unit),
            extra=shape,
        ),
        "Student-t": _Family(
            lambda x, s: (stats.t, 5, x, s),
            lambda s: families.StudentT(5, s),
            lambda y, s: 0.7 * s,
            offset,
            unit,
            noise,
        ),
        "volatility": _Family(
            lambda x, s: (stats.norm, 0, np.exp(x / 2)),
            lambda s: families.Volatility(),
            lambda y, s: 0.55,
            2 * np.log(unit),
        ),
        "zero-inflated Poisson": _Family(
            lambda x, s: (_Inflated, np.exp(x)),
            lambda s: lambda x: pm.ZeroInflatedPoisson.dist(0.8, pm.math.exp(x)),
            lambda y, s: (np.nanmax(y) + 6) ** -0.5,
            level / 2 + 1,
        ),
    }[name]


class _Inflated:
    """A Poisson count that is replaced by zero one time in five."""

    @staticmethod
    def rvs(mean: np.ndarray, random_state: np.random.Generator) -> np.ndarray:
        return random_state.poisson(mean) * (random_state.random(mean.shape) < 0.8)

    @staticmethod
    def logpmf(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.logaddexp(np.log(0.8) + stats.poisson.logpmf(y, mean), np.log(0.2 * (y == 0)))


NAMES = ["Poisson", "Poisson", "negative binomial", "binomial", "Bernoulli", "gamma", "Student-t"]
NAMES += ["volatility", "zero-inflated Poisson"]


def draw(rng: np.random.Generator) -> Case:
    return pick(rng, [_one_state] * 7 + [_structural] * 2 + [_two_factors])(rng)


def draw_path(rng: np.random.Generator, n: int, phi: float, sigma: float) -> np.ndarray:
    path = rng.normal(0, sigma, n)
    path[0] /= np.sqrt(1 - phi**2) if phi < 1 else 1
    for t in range(1, n):
        path[t] += phi * path[t - 1]
    return path


def _one_state(rng: np.random.Generator) -> Case:
    name, n, unit = pick(rng, NAMES), pick(rng, [60, 150, 400]), units(rng)
    family, seed = draw_family(rng, name, n, unit), rng.integers(2**32)
    is_walk = name != "Bernoulli" and rng.random() < 0.3
    phi = 1.0 if is_walk else rng.uniform(0.4, 0.95)
    sigma = family.unit * (1.5 / np.sqrt(n) if is_walk else np.sqrt(1 - phi**2))
    sigma *= rng.uniform(0.4, 0.9) * (2 if name in ("Bernoulli", "volatility") else 1)
    covariate, x = regressor(rng, n) if rng.random() < 0.4 else ("no covariate", np.zeros(n))
    slope = family.unit * rng.normal(0, 0.3) / x.std() if x.any() else 0.0
    state = family.centre - slope * x.mean() + draw_path(rng, n, phi, sigma)
    law, *arguments = family.law((state + slope * x)[:, None], family.extra and family.extra.truth)
    gaps, y = with_gaps(rng, law.rvs(*arguments, random_state=rng)[:, 0])
    density = getattr(law, "logpdf", None) or law.logpmf

    parameters = {"sigma": positive(sigma, family.unit)}
    if not is_walk:
        mu = Parameter(family.centre - slope * x.mean(), family.unit)
        parameters |= {"phi": Parameter(phi, 1, -1, 1), "mu": mu}
    if x.any():
        parameters["b"] = Parameter(slope, family.unit / x.std())
    if family.extra:
        parameters["s"] = family.extra

    def loglik(sigma: float, phi: float = 1, mu: float = 0, b: float = 0, s: Any = None) -> float:
        shift, margin = (slope - b) * x.mean(), 4 * family.unit + 8 * sigma
        ends = (state.min() + shift - margin, state.max() + shift + margin) if is_walk else None
        nodes, first, transition = filters.chain(phi, sigma, family.width(y, s), ends)
        logs = density(y[:, None], *family.law(nodes + (mu + b * x)[:, None], s)[1:])
        return filters.forward(first, lambda weights: weights @ transition, logs)

    def observe(sigma: Any, phi: Any = None, mu: Any = 0, b: Any = None, s: Any = None) -> None:
        signal = components.Level(sigma) if is_walk else components.AR(phi, sigma) + mu
        signal = signal if b is None else signal + b * x
        pmi.StateSpace("y", signal=signal, family=family.build(s), observed=y, random_seed=seed)

    label = f"{name} on {'a level' if is_walk else f'AR({phi:.2f})'}, {covariate}, n {n}, {gaps}"
    return Case(f"{label}, units {unit:g}", parameters, loglik, observe)


def _two_factors(rng: np.random.Generator) -> Case:
    """Two series of counts. One factor moves both, and another moves only the second."""
    n, (phi, own), seed = pick(rng, [60, 120]), rng.uniform(0.3, 0.8, 2), rng.integers(2**32)
    sigma, loading, mu = rng.uniform(0.3, 0.5), rng.uniform(0.4, 1), rng.uniform(0, 1.5)
    shared = draw_path(rng, n, phi, sigma)
    signal = mu + np.column_stack([shared, loading * shared + draw_path(rng, n, own, 0.3)])
    gaps, y = with_gaps(rng, rng.poisson(np.exp(signal)))
    width, counts = (np.nanmax(y) + 4) ** -0.5, y.T[..., None, None]

    def loglik(phi: float, sigma: float, loading: float, mu: float) -> float:
        u, first, left = filters.chain(phi, sigma, width / np.hypot(1, loading))
        v, second, right = filters.chain(own, 0.3, width)
        signals = mu + u[:, None], mu + loading * u[:, None] + v
        logs = sum(
            count * x - np.exp(x) - special.gammaln(count + 1)
            for count, x in zip(counts, signals, strict=True)
        )
        return filters.forward(np.outer(first, second), lambda w: left.T @ w @ right, logs)

    def observe(phi: Any, sigma: Any, loading: Any, mu: Any) -> None:
        signal = components.AR(phi, sigma) * [1, loading] + components.AR(own, 0.3) * [0, 1] + mu
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, random_seed=seed)

    parameters = {"phi": Parameter(phi, 1, -1, 1), "sigma": positive(sigma)}
    parameters |= {"loading": Parameter(loading), "mu": Parameter(mu)}
    return Case(f"two Poisson factors, n {n}, {gaps}", parameters, loglik, observe)


def _structural(rng: np.random.Generator) -> Case:
    """A random walk, Gaussian noise, and one more component whose shocks have the size tau."""
    n, unit, seed = pick(rng, [80, 160]), units(rng), rng.integers(2**32)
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
    sigma, noise = unit * rng.uniform(0.4, 1), unit * rng.uniform(0.6, 1.5)
    y = sigma * walk @ rng.normal(size=n) + tau * response @ rng.normal(size=n)
    gaps, y = with_gaps(rng, y + rng.normal(unit * pick(rng, [0, 400]), noise, n))
    parts = walk @ walk.T, 1.0 * response @ response.T, np.eye(n)

    def loglik(sigma: float, tau: float, noise: float) -> float:
        covariance = sigma**2 * parts[0] + tau**2 * parts[1] + noise**2 * parts[2]
        return filters.gaussian(y, covariance, flat)

    def observe(sigma: Any, tau: Any, noise: Any) -> None:
        signal = {
            "trend": lambda: components.Trend(sigma, tau),
            "seasonal": lambda: components.Level(sigma) + components.Seasonal(4, tau),
            "regression": lambda: components.Level(sigma) + components.Regression(x, tau),
            "cycle": lambda: components.Level(sigma) + components.Cycle(8, tau, 0.9),
            "ARMA": lambda: components.Level(sigma) + components.ARMA([0.6], [0.5], tau),
        }[kind]()
        pmi.StateSpace(
            "y", signal=signal, family=families.Normal(noise), observed=y, random_seed=seed
        )

    parameters = {"sigma": positive(sigma, unit), "tau": positive(tau, tau)}
    label = (
        f"Gaussian level with {kind}{f' on {covariate}' * (kind == 'regression')}, n {n}, {gaps}"
    )
    return Case(
        f"{label}, units {unit:g}", parameters | {"noise": positive(noise, unit)}, loglik, observe
    )
