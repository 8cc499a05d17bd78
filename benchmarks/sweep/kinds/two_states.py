"""Two autoregressions under any family: added in one series, or as the factors of two."""

from typing import Any

import numpy as np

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
    units,
    with_gaps,
)
from benchmarks.sweep.series import NAMES, draw_family, draw_path, draw_spread
from pymc_is import components

SHARE = 2
# With more pairs of nodes the oracle would take too long.
_MOST_NODES = 30_000


def draw(rng: np.random.Generator) -> Case:
    name, awkward, unit = pick(rng, NAMES), regime(rng), units(rng)
    n, is_sum = 15 if awkward == "small" else pick(rng, [30, 50]), rng.random() < 0.6
    spread = min(draw_spread(rng, name, awkward), 2.2)
    family = draw_family(rng, name, spread, unit)
    # Few counts keep the grid small. The second state and the family's own parameter are known.
    mu = min(family.centre, 1.0) if "Poisson" in name or "binomial" in name else family.centre
    phi, own, s = (
        rng.uniform(0.5, 0.85),
        rng.uniform(-0.3, 0.5),
        family.extra and family.extra.truth,
    )
    sigma, tau = family.unit * spread * np.sqrt(1 - phi**2), family.unit * rng.uniform(0.2, 0.6)
    loading, seed = rng.uniform(0.4, 1), rng.integers(2**32)

    def signals(u: Any, v: Any, mu: float, loading: float) -> list[np.ndarray]:
        return [mu + u + v] if is_sum else [mu + u, mu + loading * u + v]

    paths = draw_path(rng, n, phi, sigma), draw_path(rng, n, own, tau)
    law = family.law(np.column_stack(signals(*paths, mu, loading)), s)
    gaps, y = with_gaps(rng, law.rvs(random_state=rng))
    width = family.width(y, s)

    def run(phi: float, sigma: float, mu: float, loading: float = 0) -> tuple:
        u, first, left = filters.chain(phi, sigma, width / np.hypot(1, loading), n)
        v, second, right = filters.chain(own, tau, width, n)
        if u.size * v.size > _MOST_NODES * EFFORT.get() ** 2:
            u, first, left = filters.UNKNOWN
        grids = signals(u[:, None], v, mu, loading)
        logs = sum(family.density(z[:, None, None], x, s) for z, x in zip(y.T, grids, strict=True))
        weights = np.outer(first, second)
        return filters.forward(weights, lambda w: left @ (right @ w.T).T, logs), grids

    def forecast(**values: float) -> Forecast:
        filtered, grids = run(**values)
        laws = (family.law(x.ravel(), s) for x in np.broadcast_arrays(*grids))
        each = [filters.mixture(filtered.ahead().reshape(STEPS, -1), law) for law in laws]
        return each[0] if is_sum else filters.stacked(each)

    def observe(phi: Any, sigma: Any, mu: Any, loading: Any = None) -> None:
        first, second = components.AR(phi, sigma), components.AR(own, tau)
        signal = first + second if is_sum else first * [1, loading] + second * [0, 1]
        options = {"observed": y[:, 0] if is_sum else y, "random_seed": seed}
        pmi.StateSpace("y", signal=signal + mu, family=family.build(s, 1), **options)

    parameters = {"phi": Parameter(phi, 1, -1, 1), "sigma": positive(sigma, family.unit)}
    parameters["mu"] = Parameter(mu, family.unit)
    label = f"{name} on two {'added states' if is_sum else 'factors'}"
    return Case(
        f"{label}, {awkward}, n {n}, {gaps}, units {unit:g}",
        parameters | ({} if is_sum else {"loading": Parameter(loading)}),
        lambda **values: run(**values)[0].scores.sum(),
        observe,
        lambda **values: np.where(np.isnan(y[:, 0]), np.nan, run(**values)[0].scores),
        forecast,
    )
