"""States that no matrix describes: growth, leverage, and diffusions seen through noise."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import Case, Parameter, pick, positive, units, with_gaps
from pymc_is import components, families


def draw(rng: np.random.Generator) -> Case:
    return pick(rng, [_growth, _growth, _leverage, _square_root, _irregular])(rng)


def _growth(rng: np.random.Generator) -> Case:
    """The log of a population, counted with Poisson noise. k is its carrying capacity."""
    kind, n, k = pick(rng, ["Ricker", "Beverton-Holt"]), pick(rng, [50, 120]), pick(rng, [30, 200])
    r, sigma, first = rng.uniform(0.4, 1.5), rng.uniform(0.2, 0.35), np.log(k) - rng.uniform(0, 2)

    def mean(m: Any, x: Any, r: Any, k: Any) -> Any:
        if kind == "Ricker":
            return x + r * (1 - m.exp(x) / k)
        return x + r - m.log(1 + (m.exp(r) - 1) * m.exp(x) / k)

    x = [first]
    for shock in rng.normal(0, sigma, n - 1):
        x.append(mean(np, x[-1], r, k) + shock)
    gaps, y = with_gaps(rng, rng.poisson(np.exp(x)))
    spacing = min(0.05, 0.7 / np.sqrt(np.nanmax(y)))
    nodes = np.arange(min(x) - 2.5, max(x) + 1.5, spacing)
    logs, start = stats.poisson.logpmf(y[:, None], np.exp(nodes)), filters.normal(nodes, first, 0.5)

    def loglik(r: float, k: float, sigma: float) -> float:
        if sigma < 1.5 * spacing:
            return -np.inf
        step = spacing * filters.normal(nodes, mean(np, nodes, r, k)[:, None], sigma)
        return filters.forward(spacing * start, lambda weights: weights @ step, logs)

    def observe(r: Any, k: Any, sigma: Any) -> None:
        state = components.Nonlinear(
            lambda x, t: mean(pm.math, x, r, k), sigma, initial=(first, 0.5)
        )
        pmi.StateSpace("y", signal=state, family=families.Poisson(), observed=y)

    parameters = {"r": positive(r), "k": positive(k, k), "sigma": positive(sigma)}
    return Case(f"{kind} growth to {k}, n {n}, {gaps}", parameters, loglik, observe)


def _leverage(rng: np.random.Generator) -> Case:
    n, unit, phi = pick(rng, [300, 600]), units(rng), rng.uniform(0.8, 0.95)
    sigma, rho, shocks = np.sqrt(1 - phi**2), rng.uniform(-0.7, 0.2), rng.normal(size=(n, 2))
    x = [rng.normal()]
    for e, z in shocks[:-1]:
        x.append(phi * x[-1] + sigma * (rho * e + np.sqrt(1 - rho**2) * z))
    gaps, y = with_gaps(rng, unit * np.exp(np.array(x) / 2) * shocks[:, 0])

    def loglik(mu: float, phi: float, sigma: float, rho: float) -> float:
        own = sigma * np.sqrt(1 - rho**2)
        nodes, first, free = filters.chain(phi, sigma, 0.8 * own)
        if len(nodes) > 200:
            return -np.inf
        scale, rows = np.exp((mu + nodes) / 2), iter(y)

        def predict(weights: np.ndarray) -> np.ndarray:
            if np.isnan(value := next(rows)) or len(nodes) == 1:
                return weights @ free
            kept = weights > 1e-14
            means = (phi * nodes + sigma * rho * value / scale)[kept, None]
            return weights[kept] @ filters.normal(nodes, means, own) * (nodes[1] - nodes[0])

        return filters.forward(first, predict, stats.norm.logpdf(y[:, None], 0, scale))

    def observe(mu: Any, phi: Any, sigma: Any, rho: Any) -> None:
        signal, family = components.AR(phi, sigma) + mu, families.Volatility(leverage=rho)
        pmi.StateSpace("y", signal=signal, family=family, observed=y)

    parameters = {"mu": Parameter(2 * np.log(unit)), "phi": Parameter(phi, 1, -1, 1)}
    parameters |= {"sigma": positive(sigma), "rho": Parameter(rho, 1, -1, 1)}
    return Case(f"leverage {rho:.2f}, n {n}, {gaps}, units {unit:g}", parameters, loglik, observe)


def _square_root(rng: np.random.Generator) -> Case:
    """A square-root process with a mean of mu, seen through Gaussian noise of a known size."""
    n, unit, speed = pick(rng, [100, 200]), units(rng), rng.uniform(1.5, 4)
    sigma, noise = np.sqrt(speed * unit * rng.uniform(0.1, 0.6)), 0.15 * unit

    def law(x: Any, speed: float, mu: float, sigma: float) -> Any:
        scale = sigma**2 * -np.expm1(-speed / 12) / (4 * speed)
        return stats.ncx2(4 * speed * mu / sigma**2, x * np.exp(-speed / 12) / scale, scale=scale)

    x = [unit]
    for _ in range(n - 1):
        x.append(law(x[-1], speed, unit, sigma).rvs(random_state=rng))
    gaps, y = with_gaps(rng, rng.normal(x, noise))
    nodes = np.linspace(0.03 * np.sqrt(unit), np.sqrt(max(x) + 1.5 * unit), 100) ** 2
    widths, logs = np.gradient(nodes), stats.norm.logpdf(y[:, None], nodes, noise)

    def loglik(speed: float, mu: float, sigma: float) -> float:
        if not 1e-3 < sigma**2 / (12 * unit) < 10:
            return -np.inf
        step = law(nodes[:, None], speed, mu, sigma).pdf(nodes) * widths
        first = widths * filters.normal(nodes, unit, 0.2 * unit)
        return filters.forward(first, lambda weights: weights @ step, logs)

    def observe(speed: Any, mu: Any, sigma: Any) -> None:
        state = components.SDE(
            lambda x, t: speed * (mu - x),
            lambda x, t: sigma * pm.math.sqrt(x),
            dt=1 / 12,
            lower=0,
            initial=(unit, 0.2 * unit),
        )
        pmi.StateSpace("y", signal=state, family=families.Normal(noise), observed=y)

    parameters = {"speed": positive(speed), "mu": positive(unit, unit)}
    parameters["sigma"] = positive(sigma, np.sqrt(unit))
    return Case(f"noisy square root, n {n}, {gaps}, units {unit:g}", parameters, loglik, observe)


def _irregular(rng: np.random.Generator) -> Case:
    """An Ornstein-Uhlenbeck process at irregular times, seen through Gaussian noise."""
    n, unit, clock = pick(rng, [80, 200]), units(rng), pick(rng, [1, 365])
    times, speed = clock * rng.exponential(1, n).cumsum(), rng.uniform(0.2, 0.8) / clock
    lags, mu, sigma = (
        abs(times[:, None] - times),
        unit * pick(rng, [0, 40]),
        unit * np.sqrt(2 * speed),
    )

    def covariance(speed: float, sigma: float, noise: float) -> np.ndarray:
        return sigma**2 / (2 * speed) * np.exp(-speed * lags) + noise**2 * np.eye(n)

    root = np.linalg.cholesky(covariance(speed, sigma, unit / 2))
    gaps, y = with_gaps(rng, mu + root @ rng.normal(size=n))

    def loglik(speed: float, mu: float, sigma: float, noise: float) -> float:
        return filters.gaussian(y - mu, covariance(speed, sigma, noise), np.empty((n, 0)))

    def observe(speed: Any, mu: Any, sigma: Any, noise: Any) -> None:
        state = components.SDE(lambda x, t: speed * (mu - x), lambda x, t: sigma, times=times)
        pmi.StateSpace("y", signal=state, family=families.Normal(noise), observed=y)

    parameters = {"speed": positive(speed, 1 / clock), "mu": Parameter(mu, unit)}
    parameters |= {"sigma": positive(sigma, sigma), "noise": positive(unit / 2, unit)}
    label = f"noisy Ornstein-Uhlenbeck, clock {clock}, n {n}, {gaps}, units {unit:g}"
    return Case(label, parameters, loglik, observe)
