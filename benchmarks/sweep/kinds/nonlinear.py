"""States that no matrix describes: growth, leverage, and diffusions seen through noise."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import (
    EFFORT,
    Case,
    Forecast,
    Parameter,
    pick,
    positive,
    units,
    with_gaps,
)
from pymc_is import components, families

SHARE = 1


def draw(rng: np.random.Generator) -> Case:
    return pick(rng, [_growth, _growth, _leverage, _square_root, _irregular])(rng)


def _filtered(
    label: str, parameters: dict, y: np.ndarray, run: Any, law: Any, observe: Any
) -> Case:
    """Make a case of ``run``, which returns a filter and the argument of ``law`` at its nodes."""

    def forecast(**values: float) -> Forecast:
        filtered, argument = run(**values)
        return filters.mixture(filtered.ahead(), law(argument))

    return Case(
        label,
        parameters,
        lambda **values: run(**values)[0].scores.sum(),
        observe,
        lambda **values: np.where(np.isnan(y), np.nan, run(**values)[0].scores),
        forecast,
    )


def _growth(rng: np.random.Generator) -> Case:
    """The log of a population, counted with Poisson noise. k is its carrying capacity."""
    kind, n, k = pick(rng, ["Ricker", "Beverton-Holt"]), pick(rng, [15, 50]), pick(rng, [30, 200])
    r, sigma, first = rng.uniform(0.4, 1.5), rng.uniform(0.2, 0.35), np.log(k) - rng.uniform(0, 2)

    def mean(m: Any, x: Any, r: Any, k: Any) -> Any:
        if kind == "Ricker":
            return x + r * (1 - m.exp(x) / k)
        return x + r - m.log(1 + (m.exp(r) - 1) * m.exp(x) / k)

    x = [first]
    for shock in rng.normal(0, sigma, n - 1):
        x.append(mean(np, x[-1], r, k) + shock)
    gaps, y = with_gaps(rng, rng.poisson(np.exp(x)))

    def run(r: float, k: float, sigma: float) -> tuple[filters.Filtered, Any]:
        spacing = filters.spacing_for(sigma, np.nanmax(y) ** -0.5, n)
        margin = EFFORT.get() * (1 + 4 * min(sigma, 2))
        nodes = np.arange(min(x) - margin, max(x) + margin, min(spacing, 0.05))
        start = (nodes[1] - nodes[0]) * filters.normal(nodes, first, 0.5)
        nodes, start, step = filters.with_steps(nodes, start, mean(np, nodes, r, k), sigma)
        logs = y[:, None] * nodes - np.exp(nodes) - special.gammaln(y + 1)[:, None]
        return filters.forward(start, step.dot, logs), np.exp(nodes)

    def observe(r: Any, k: Any, sigma: Any) -> None:
        state = components.Nonlinear(
            lambda x, t: mean(pm.math, x, r, k), sigma, initial=(first, 0.5)
        )
        pmi.StateSpace("y", signal=state, family=families.Poisson(), observed=y)

    parameters = {"r": positive(r), "k": positive(k, k), "sigma": positive(sigma)}
    label = f"{kind} growth to {k}, n {n}, {gaps}"
    return _filtered(label, parameters, y, run, stats.poisson, observe)


def _leverage(rng: np.random.Generator) -> Case:
    n, unit, phi = pick(rng, [40, 100]), units(rng), rng.uniform(0.8, 0.95)
    sigma, rho, shocks = np.sqrt(1 - phi**2), rng.uniform(-0.7, 0.2), rng.normal(size=(n, 2))
    x = [rng.normal()]
    for e, z in shocks[:-1]:
        x.append(phi * x[-1] + sigma * (rho * e + np.sqrt(1 - rho**2) * z))
    gaps, y = with_gaps(rng, unit * np.exp(np.array(x) / 2) * shocks[:, 0])

    def run(mu: float, phi: float, sigma: float, rho: float) -> tuple[filters.Filtered, Any]:
        own = sigma * np.sqrt(1 - rho**2)
        nodes, first, free = filters.chain(phi, sigma, min(0.8 * own, 0.55), 1)
        if len(nodes) > 150 * EFFORT.get() ** 2:
            nodes, first, free = filters.UNKNOWN
        scale, rows = np.exp((mu + nodes) / 2), iter(y)

        def predict(weights: np.ndarray) -> np.ndarray:
            if np.isnan(value := next(rows, np.nan)) or len(nodes) == 1:
                return free @ weights
            kept = weights > 1e-10 ** EFFORT.get()
            means = (phi * nodes + sigma * rho * value / scale)[kept, None]
            return weights[kept] @ filters.normal(nodes, means, own) * (nodes[1] - nodes[0])

        return filters.forward(first, predict, stats.norm.logpdf(y[:, None], 0, scale)), scale

    def observe(mu: Any, phi: Any, sigma: Any, rho: Any) -> None:
        signal, family = components.AR(phi, sigma) + mu, families.Volatility(leverage=rho)
        pmi.StateSpace("y", signal=signal, family=family, observed=y)

    parameters = {"mu": Parameter(2 * np.log(unit)), "phi": Parameter(phi, 1, -1, 1)}
    parameters |= {"sigma": positive(sigma), "rho": Parameter(rho, 1, -1, 1)}
    label = f"leverage {rho:.2f}, n {n}, {gaps}, units {unit:g}"
    return _filtered(label, parameters, y, run, lambda scale: stats.norm(0, scale), observe)


def _square_root(rng: np.random.Generator) -> Case:
    """A square-root process with a mean of mu, seen through Gaussian noise of a known size."""
    n, unit, speed = pick(rng, [30, 80]), units(rng), rng.uniform(1.5, 4)
    sigma, noise = np.sqrt(speed * unit * rng.uniform(0.1, 0.6)), 0.15 * unit

    def law(x: Any, speed: float, mu: float, sigma: float) -> Any:
        scale = sigma**2 * -np.expm1(-speed / 12) / (4 * speed)
        return stats.ncx2(4 * speed * mu / sigma**2, x * np.exp(-speed / 12) / scale, scale=scale)

    x = [unit]
    for _ in range(n - 1):
        x.append(law(x[-1], speed, unit, sigma).rvs(random_state=rng))
    gaps, y = with_gaps(rng, rng.normal(x, noise))

    def run(speed: float, mu: float, sigma: float) -> tuple[filters.Filtered, Any]:
        # The grid is even in the state's root, whose shocks have nearly one size.
        shock = sigma * np.sqrt(-np.expm1(-speed / 12) / speed) / 2
        top = np.sqrt(max(x) + (1 + EFFORT.get()) * unit)
        spacing = 0.9 / np.sqrt(2 / shock**2 + 4 * max(x) / noise**2) / EFFORT.get()
        # Under Feller's bound the density is too sharp at zero for an even grid.
        is_known = top / spacing < 150 * EFFORT.get() ** 2 and 2 * speed * mu > sigma**2
        roots = np.arange(spacing, top, spacing) if is_known else np.full(1, np.nan)
        nodes, widths = roots**2, 2 * roots * spacing
        step = widths[:, None] * _square_root_step(nodes, speed, mu, sigma)
        first = widths * filters.normal(nodes, unit, 0.2 * unit)
        return filters.forward(first, step.dot, stats.norm.logpdf(y[:, None], nodes, noise)), nodes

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
    label = f"noisy square root, n {n}, {gaps}, units {unit:g}"
    return _filtered(label, parameters, y, run, lambda state: stats.norm(state, noise), observe)


def _square_root_step(nodes: np.ndarray, speed: float, mu: float, sigma: float) -> np.ndarray:
    """Return the density of each node a month after each other, as (to, from)."""
    rate, order = 2 * speed / (sigma**2 * -np.expm1(-speed / 12)), 2 * speed * mu / sigma**2 - 1
    u, v = np.broadcast_arrays(
        np.sqrt(rate * np.exp(-speed / 12) * nodes), np.sqrt(rate * nodes)[:, None]
    )
    logs = np.log(rate) + order * np.log(v / u) - (u - v) ** 2
    # Bessel's function is slow, and below 1, so it is left out where the rest is negligible.
    step, kept = np.zeros_like(logs), logs > -20 * EFFORT.get()
    step[kept] = np.exp(logs[kept] + np.log(special.ive(order, 2 * (u * v)[kept])))
    return step


def _irregular(rng: np.random.Generator) -> Case:
    """An Ornstein-Uhlenbeck process at irregular times, seen through Gaussian noise."""
    n, unit, clock = pick(rng, [20, 80]), units(rng), pick(rng, [1, 365])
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
