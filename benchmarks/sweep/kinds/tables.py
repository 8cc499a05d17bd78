"""Shuffled long tables with gaps and several rows at a time, of one series or of many units."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, stats

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import (
    STEPS,
    Case,
    Forecast,
    Parameter,
    log_uniform,
    pick,
    positive,
    regime,
    regressor,
    units,
)
from benchmarks.sweep.series import NAMES, draw_family, draw_path, draw_spread
from pymc_is import components, families

SHARE = 2
_ORIGIN = pd.Timestamp("2019-12-03")
# How step numbers are written in a table, and the step that goes with that.
_CLOCKS = {
    "years": (lambda t: 1900 + t, None),
    "quarters as numbers": (lambda t: t / 4, 0.25),
    "weeks": (lambda t: _ORIGIN + pd.to_timedelta(7 * t, "D"), "W"),
    "months": (lambda t: pd.period_range(_ORIGIN, periods=t.max() + 1, freq="M")[t], None),
}


def draw(rng: np.random.Generator) -> Case:
    return pick(rng, [_on_a_grid, _on_a_grid, _own_times])(rng)


def _on_a_grid(rng: np.random.Generator) -> Case:
    """An AR(1) in any family. The units begin and end at times of their own."""
    name, awkward, unit = pick(rng, NAMES), regime(rng), units(rng)
    sizes = [(1, 20), (4, 6)] if awkward == "small" else [(1, 60), (1, 120), (4, 30), (20, 6)]
    (count, size), crowding = pick(rng, sizes), pick(rng, [0.5, 1, 3])
    who, span = np.repeat(np.arange(count), size), int(size / crowding) + 2
    t = np.sort(rng.integers(span, size=(count, size))).ravel() + rng.integers(9, size=count)[who]
    spread, phi = draw_spread(rng, name, awkward), rng.uniform(0.5, 0.95)
    family = draw_family(rng, name, spread, unit)
    sigma = family.unit * spread * np.sqrt(1 - phi**2)
    covariate, x = regressor(rng, len(t) + STEPS)
    slope, (x, coming) = family.unit * rng.normal(0, 0.3) / x.std(), np.split(x, [len(t)])
    mean = family.centre - slope * x.mean()
    paths = np.array([draw_path(rng, t.max() + 1, phi, sigma) for _ in range(count)])
    law = family.law(mean + slope * x + paths[who, t], family.extra and family.extra.truth)
    y = np.where(rng.random(len(t)) < 0.05, np.nan, law.rvs(random_state=rng))
    most = np.unique([who, t], axis=1, return_counts=True)[1].max()
    clock, shuffle = pick(rng, list(_CLOCKS)), rng.permutation(len(t))

    def run(phi: float, sigma: float, mu: float, b: float, s: Any = None) -> tuple[list, Any]:
        """Return each unit's filter, and the signals (steps, nodes) in the rows to come."""
        chain = filters.chain(phi, sigma, family.width(y, s) / np.sqrt(most), span)
        logs = family.density(y[:, None], chain.nodes + (mu + b * x)[:, None], s)
        each = [_filter(chain, t[who == k], logs[who == k]) for k in range(count)]
        return each, chain.nodes + (mu + b * coming)[:, None]

    def scores(**values: float) -> np.ndarray:
        return np.concatenate([filtered.scores for filtered in run(**values)[0]])

    def forecast(**values: float) -> Forecast:
        each, signals = run(**values)
        law = family.law(signals, values.get("s"))
        found = [filters.mixture(filtered.ahead(), law) for filtered in each[:2]]
        return filters.stacked(found) if count > 1 else found[0]

    def observe(phi: Any, sigma: Any, mu: Any, b: Any, s: Any = None) -> None:
        written, step = _CLOCKS[clock]
        table = pd.DataFrame({"y": y, "x": x, "time": written(t), "who": who}).iloc[shuffle]
        pmi.StateSpace(
            "y",
            signal=components.AR(phi, sigma) + mu + b * pm.Data("x", table["x"]),
            family=family.build(s, 1),
            observed=table["y"],
            time=table["time"],
            step=step,
            unit=table["who"] if count > 1 else None,
        )

    parameters = {
        "phi": Parameter(phi, 1, -1, 1),
        "sigma": positive(sigma, family.unit),
        "mu": Parameter(mean, family.unit),
        "b": Parameter(slope, family.unit / x.std()),
    } | ({"s": family.extra} if family.extra else {})
    label = f"{count} × {size} rows of {name} in {clock}, up to {most} at a time, {awkward}"
    return Case(
        f"{label}, {covariate}, units {unit:g}",
        parameters,
        lambda **values: scores(**values).sum(),
        observe,
        lambda **values: np.where(np.isnan(y), np.nan, scores(**values))[shuffle],
        forecast,
        {"future": {"x": coming}, "units": [0, 1] if count > 1 else None},
    )


def _filter(chain: filters.Chain, times: np.ndarray, logs: np.ndarray) -> filters.Filtered:
    """Filter rows in order of time. The state takes as many steps as lie between two rows."""
    gaps = iter(np.diff(times))

    def predict(weights: np.ndarray) -> np.ndarray:
        for _ in range(next(gaps, 1)):
            weights = chain.step @ weights
        return weights

    return filters.forward(chain.first, predict, logs)


def _own_times(rng: np.random.Generator) -> Case:
    """An Ornstein-Uhlenbeck state under Gaussian noise, seen at each unit's own visits."""
    awkward, unit, is_dated = regime(rng), units(rng), rng.random() < 0.5
    count, usual = (5, 4) if awkward == "small" else pick(rng, [(3, 30), (12, 8), (30, 3)])
    who = np.repeat(np.arange(count), 1 + rng.poisson(usual - 1, count))
    # One visit in seven has a second measurement.
    days = np.cumsum(rng.integers(1, 200, len(who)) * (rng.random(len(who)) < 6 / 7))
    days += rng.integers(1_000, size=count)[who] - days[np.searchsorted(who, who)]
    years, after = days / 365.25, np.cumsum(rng.uniform(0.05, 1, (STEPS, 2)), axis=0)
    speed, noise = log_uniform(rng, 0.3, 3), unit * rng.uniform(0.3, 0.8)
    sigma = unit * draw_spread(rng, "normal", awkward) * np.sqrt(2 * speed)
    covariate, x = regressor(rng, len(who) + STEPS)
    slope, (x, coming) = unit * rng.normal(0, 0.3) / x.std(), np.split(x, [len(who)])
    mean, shuffle = unit * pick(rng, [0, 40]) - slope * x.mean(), rng.permutation(len(who))

    def covariance(at: np.ndarray, speed: float, sigma: float, noise: float) -> np.ndarray:
        state = sigma**2 / (2 * speed) * np.exp(-speed * abs(at[:, None] - at))
        return state + noise**2 * np.eye(len(at))

    def root(**scales: float) -> np.ndarray:
        return np.linalg.cholesky(covariance(years, **scales) * (who[:, None] == who))

    y = mean + slope * x + root(speed=speed, sigma=sigma, noise=noise) @ rng.normal(size=len(who))

    def scores(mu: float, b: float, **scales: float) -> np.ndarray:
        try:
            factor = root(**scales)
        except np.linalg.LinAlgError:
            return np.full(len(y), np.nan)
        z = linalg.solve_triangular(factor, y - mu - b * x, lower=True, check_finite=False)
        return -(z**2 + np.log(2 * np.pi)) / 2 - np.log(np.diag(factor))

    def forecast(mu: float, b: float, **scales: float) -> Forecast:
        found = []
        for k in (0, 1):
            at = np.r_[years[who == k], years[who == k][-1] + after[:, k]]
            rest, joint = (y - mu - b * x)[who == k], covariance(at, **scales)
            own = filters.gaussian_forecast(rest, joint, np.empty((len(at), 0)))
            centre = own.mean + mu + b * coming
            found.append(Forecast(centre, own.sd, stats.norm(centre, own.sd).cdf))
        return filters.stacked(found)

    def observe(speed: Any, sigma: Any, noise: Any, mu: Any, b: Any) -> None:
        time = _ORIGIN + pd.to_timedelta(days, "D") if is_dated else years
        table = pd.DataFrame({"y": y, "x": x, "time": time, "who": who}).iloc[shuffle]
        state = components.SDE(lambda z, t: speed * (mu - z), sigma)
        pmi.StateSpace(
            "y",
            signal=state + b * pm.Data("x", table["x"]),
            family=families.Normal(noise),
            observed=table["y"],
            time=table["time"],
            unit=table["who"],
        )

    parameters = {
        "speed": positive(speed),
        "sigma": positive(sigma, unit),
        "noise": positive(noise, unit),
        "mu": Parameter(mean, unit),
        "b": Parameter(slope, unit / x.std()),
    }
    label = f"{count} units at their own {'dates' if is_dated else 'times'}, {len(y)} rows"
    return Case(
        f"{label}, {awkward}, {covariate}, units {unit:g}",
        parameters,
        lambda **values: scores(**values).sum(),
        observe,
        lambda **values: scores(**values)[shuffle],
        forecast,
        {"future": {"x": coming, "after": after}, "units": [0, 1]},
    )
