"""Panels of one state in any family, and Gaussian series with correlated shocks."""

from typing import Any

import numpy as np
import pymc as pm

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import (
    STEPS,
    Case,
    Forecast,
    Parameter,
    pick,
    positive,
    regime,
    regressor,
    units,
    with_gaps,
)
from benchmarks.sweep.series import NAMES, draw_family, draw_path, draw_spread
from pymc_is import components, families

SHARE = 2


def draw(rng: np.random.Generator) -> Case:
    return pick(rng, [_panel, _panel, _panel, _correlated])(rng)


def _panel(rng: np.random.Generator) -> Case:
    """Units of unequal lengths in two groups, which differ in their mean or in their sigma."""
    name, awkward, unit = pick(rng, NAMES), regime(rng), units(rng)
    n, count = pick(rng, [(3, 12), (5, 6)] if awkward == "small" else [(4, 30), (12, 10), (40, 4)])
    spread, phi = draw_spread(rng, name, awkward), rng.uniform(0.4, 0.9)
    family = draw_family(rng, name, spread, unit)
    sigma = family.unit * spread * np.sqrt(1 - phi**2)
    (covariate, x), group = regressor(rng, (n + STEPS, count)), np.arange(count) % 2
    slope, differing = family.unit * rng.normal(0, 0.3) / x.std(), pick(rng, ["mean", "sigma"])
    parameters = {
        "phi": Parameter(phi, 1, -1, 1),
        "sigma": positive(sigma, family.unit),
        "mu": Parameter(family.centre - slope * x.mean(), family.unit),
        "b": Parameter(slope, family.unit / x.std()),
        "gap": Parameter(rng.normal(0, 0.2)),
    } | ({"s": family.extra} if family.extra else {})

    def by_unit(sigma: Any, mu: Any, gap: Any, exp: Any = np.exp) -> tuple[Any, Any]:
        if differing == "mean":
            return sigma * np.ones(count), mu + family.unit * gap * group
        return sigma * exp(gap * group), mu * np.ones(count)

    sigmas, means = by_unit(*(parameters[key].truth for key in ("sigma", "mu", "gap")))
    paths = np.column_stack([draw_path(rng, n, phi, sd) for sd in sigmas])
    law = family.law(means + slope * x[:n] + paths, family.extra and family.extra.truth)
    y = np.column_stack([with_gaps(rng, z)[1] for z in law.rvs(random_state=rng).T])
    y[np.arange(n)[:, None] >= rng.integers(n // 2, 2 * n, count)] = np.nan

    def run(phi: float, sigma: float, mu: float, b: float, gap: float, s: Any = None) -> list:
        """Return each group's filter, and its signals (steps, nodes, units) in the rows to come."""
        (sds, means), results = by_unit(sigma, mu, gap), []
        chains = {sd: filters.chain(phi, sd, family.width(y, s), n) for sd in set(sds[:2])}
        for k, (nodes, first, step) in enumerate(map(chains.get, sds[:2])):
            signals = nodes[:, None] + means[k] + b * x[:, None, k::2]
            logs = family.density(y[:, None, k::2], signals[:n], s)
            results.append((filters.forward(first, step.dot, logs), signals[n:]))
        return results

    def scores(phi: float, sigma: float, mu: float, b: float, gap: float, s: Any = None) -> Any:
        sds, means = by_unit(sigma, mu, gap)
        if family.is_sharp(y, s, sds):
            return family.sharp_scores(y, s, means + b * x[:n], phi, sds)
        groups = run(phi, sigma, mu, b, gap, s)
        return np.stack([filtered.scores for filtered, _ in groups], axis=2).reshape(n, -1)

    def forecast(**values: float) -> Forecast:
        firsts = [(f.ahead()[..., 0], signals[..., 0]) for f, signals in run(**values)]
        s = values.get("s")
        return filters.stacked([filters.mixture(w, family.law(at, s)) for w, at in firsts])

    def observe(phi: Any, sigma: Any, mu: Any, b: Any, gap: Any, s: Any = None) -> None:
        sigmas, means = by_unit(sigma, mu, gap, pm.math.exp)
        signal = components.AR(phi, sigmas) + means + b * pm.Data("x", x[:n])
        pmi.StateSpace("y", signal=signal, family=family.build(s, 1), observed=y, panel=True)

    label = f"{count} units of {name}, {awkward}, n {n}, {covariate}, a {differing} for each group"
    return Case(
        f"{label}, units {unit:g}",
        parameters,
        lambda **values: scores(**values).sum(),
        observe,
        lambda **values: np.where(np.isnan(y), np.nan, scores(**values)),
        forecast,
        {"future": {"x": x[n:]}, "units": [0, 1]},
    )


def _correlated(rng: np.random.Generator) -> Case:
    """Two series seen through Gaussian noise: random walks, or autoregressions with a phi each."""
    n, unit, is_walk = pick(rng, [12, 30, 60]), units(rng), rng.random() < 0.5
    t, phi, noise = np.arange(n), rng.uniform(0.3, 0.9, 2), 0.5 * unit
    lags = (t[:, None] - t)[:, None, :, None]
    # The covariance of each pair of observations, (time, series, time, series), for a shock's 1.
    later = np.where(lags > 0, phi[:, None, None], phi) ** abs(lags)
    shape = np.minimum.outer(t, t)[:, None, :, None] if is_walk else later
    shape = shape / (1 - np.outer(phi, phi)[:, None] * (not is_walk))

    def covariance(first: float, second: float, rho: float) -> np.ndarray:
        shocks = np.array([[1, rho], [rho, 1]]) * np.outer([first, second], [first, second])
        return (shape * shocks[:, None]).reshape(2 * n, -1) + noise**2 * np.eye(2 * n)

    truth = *unit * rng.uniform(0.5, 1.5, 2), rng.uniform(-0.8, 0.8)
    y = (np.linalg.cholesky(covariance(*truth)) @ rng.normal(size=2 * n)).reshape(n, 2)
    (gaps, y), flat = with_gaps(rng, y), np.tile(np.eye(2), (n, 1))[:, : 2 * is_walk]

    def loglik(first: float, second: float, rho: float) -> float:
        return filters.gaussian(y.ravel(), covariance(first, second, rho), flat)

    def observe(first: Any, second: Any, rho: Any) -> None:
        factor = [[first, 0], [second * rho, second * pm.math.sqrt(1 - rho**2)]]
        signal = components.Level(factor) if is_walk else components.AR(phi[:, None], factor)
        pmi.StateSpace("y", signal=signal, family=families.Normal(noise), observed=y)

    parameters = {"first": positive(truth[0], unit), "second": positive(truth[1], unit)}
    label = (
        f"correlated {'levels' if is_walk else 'autoregressions'}, n {n}, {gaps}, units {unit:g}"
    )
    return Case(label, parameters | {"rho": Parameter(truth[2], 1, -1, 1)}, loglik, observe)
