"""An autoregression or a level, under any family."""

from typing import Any

import numpy as np
import pymc as pm

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import (
    EFFORT,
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
from pymc_is import components

SHARE = 4


def draw(rng: np.random.Generator) -> Case:
    name, awkward, unit = pick(rng, NAMES), regime(rng), units(rng)
    n = pick(rng, [12, 25] if awkward == "small" else [50, 50, 120])
    spread, is_walk = draw_spread(rng, name, awkward), rng.random() < 0.3
    family, phi = draw_family(rng, name, spread, unit), 1.0 if is_walk else rng.uniform(0.4, 0.95)
    sigma = family.unit * spread * (1.5 / np.sqrt(n) if is_walk else np.sqrt(1 - phi**2))
    covariate, x = regressor(rng, n + STEPS) if rng.random() < 0.4 else ("", np.zeros(n + STEPS))
    slope = family.unit * rng.normal(0, 0.3) / x.std() if covariate else 0.0
    exposure = unit * rng.uniform(0.5, 2, n + STEPS) if name == "Poisson" else np.ones(n + STEPS)
    mean = family.centre - slope * x.mean() - np.log(exposure).mean()
    state = mean + draw_path(rng, n, phi, sigma)
    law = family.law(
        state + (slope * x + np.log(exposure))[:n], family.extra and family.extra.truth
    )
    gaps, y = with_gaps(rng, law.rvs(random_state=rng))

    parameters = {"sigma": positive(sigma, family.unit)}
    if not is_walk:
        parameters |= {"phi": Parameter(phi, 1, -1, 1), "mu": Parameter(mean, family.unit)}
    if covariate:
        parameters["b"] = Parameter(slope, family.unit / x.std())
    if family.extra:
        parameters["s"] = family.extra

    def run(sigma: float, phi: float = 1, mu: float = 0, b: float = 0, s: Any = None) -> tuple:
        """Return the filter's results, the log densities, and the signals at the nodes."""
        margin = EFFORT.get() * (5 * family.unit + sigma * (6 + np.sqrt(n))) * np.array([-1, 1])
        ends = tuple(np.sort(state)[[0, -1]] + (slope - b) * x.mean() + margin) if is_walk else None
        nodes, first, step = filters.chain(phi, sigma, family.width(y, s), n, ends)
        signals = nodes + (mu + b * x + np.log(exposure))[:, None]
        logs = family.density(y[:, None], signals[:n], s)
        return filters.forward(first, step.dot, logs), logs, signals

    def each(sigma: float, phi: float = 1, mu: float = 0, b: float = 0, s: Any = None) -> Any:
        if family.is_sharp(y, s, sigma):
            return family.sharp_scores(y, s, mu + b * x[:n], phi, sigma)
        return run(sigma, phi, mu, b, s)[0].scores

    def scores(**values: float) -> np.ndarray:
        if family.is_sharp(y, values.get("s"), values["sigma"]):
            return np.where(np.isnan(y) | (np.arange(n) < is_walk), np.nan, each(**values))
        filtered, logs, _ = run(**values)
        # A level has no prediction until the data have bounded it on both sides.
        so_far = np.nancumsum(logs, axis=0)
        is_bounded = so_far[:, [0, -1]].max(axis=1) < so_far.max(axis=1) - 15
        is_known = np.r_[False, is_bounded[:-1]] | (not is_walk)
        return np.where(is_known & ~np.isnan(y), filtered.scores, np.nan)

    def forecast(**values: float) -> Forecast:
        filtered, _, signals = run(**values)
        return filters.mixture(filtered.ahead(), family.law(signals[n:], values.get("s")))

    def observe(sigma: Any, phi: Any = None, mu: Any = 0, b: Any = None, s: Any = None) -> None:
        signal = components.Level(sigma) if is_walk else components.AR(phi, sigma) + mu
        signal = signal if b is None else signal + b * pm.Data("x", x[:n])
        pmi.StateSpace("y", signal=signal, family=family.build(s, exposure[:n]), observed=y)

    future = {"x": x[n:]} if covariate else {}
    future |= {"exposure": exposure[n:]} if name == "Poisson" else {}
    label = f"{name} on {'a level' if is_walk else f'AR({phi:.2f})'}, {awkward}"
    return Case(
        f"{label}, {covariate or 'no covariate'}, n {n}, {gaps}, units {unit:g}",
        parameters,
        lambda **values: each(**values).sum(),
        observe,
        scores,
        forecast,
        {"future": future},
    )
