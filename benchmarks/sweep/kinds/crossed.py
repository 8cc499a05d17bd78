"""Crossed and spatial effects: Gaussian ones by dense algebra, and a chain of raters by grids."""

from typing import Any

import numpy as np
import pymc as pm
from oracles.crossed_models import rater_indices, raters_loglik
from scipy import special, stats

from benchmarks.sweep.case import EFFORT, Case, Parameter, pick, positive, regime, regressor, units

SHARE = 2


def draw(rng: np.random.Generator) -> Case:
    return pick(rng, [_raters, _raters, _two_way, _map])(rng)


def _sizes(rng: np.random.Generator) -> tuple[str, float, int]:
    """Return a regime, with its main sd and the number of levels."""
    name = regime(rng)
    sd = {"large variance": 2.5, "faint variance": 0.1}.get(name, 1.0)
    return name, sd, 12 if name == "small" else 30


def _normal(y: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> float:
    scales, axes = np.linalg.eigh(covariance)
    if not scales[0] > 1e-10 * scales[-1]:
        return np.nan
    return stats.norm.logpdf((y - mean) @ axes, 0, np.sqrt(scales)).sum()


def _two_way(rng: np.random.Generator) -> Case:
    """An unbalanced table, whose rows' effects may be centred, standard, or sum to zero."""
    (name, sd, levels), unit = _sizes(rng), units(rng)
    (covariate, x), form = regressor(rng, 6 * levels), pick(rng, ["centred", "scaled", "zero sum"])
    row, column = rng.integers(levels, size=(2, x.size))
    same_row = (row[:, None] == row) - (form == "zero sum") / levels
    noise = (
        sd * rng.normal(size=levels)[row]
        + rng.normal(size=levels)[column]
        + rng.normal(size=x.size)
    )
    y = unit * (3 + x / x.std() + noise)

    def loglik(a: float, b: float, rows: float, columns: float, s: float) -> float:
        others = columns**2 * (column[:, None] == column) + s**2 * np.eye(x.size)
        return _normal(y, a + b * x, rows**2 * same_row + others)

    def observe(a: Any, b: Any, rows: Any, columns: Any, s: Any) -> None:
        if form == "scaled":
            u = rows * pm.Normal("u", shape=levels)
        else:
            u = (pm.Normal if form == "centred" else pm.ZeroSumNormal)(
                "u", sigma=rows, shape=levels
            )
        v = pm.Normal("v", 0, columns, shape=levels)
        pm.Normal("y", a + b * x + u[row] + v[column], s, observed=y)

    parameters = {"a": Parameter(3 * unit, unit), "b": Parameter(unit / x.std(), unit / x.std())}
    parameters |= {
        key: positive(k * unit, unit) for key, k in dict(rows=sd, columns=1, s=1).items()
    }
    return Case(f"{form} table on {covariate}, {name}, units {unit:g}", parameters, loglik, observe)


def _map(rng: np.random.Generator) -> Case:
    """Areas at random places, each linked to the next and to those nearby, and seen twice."""
    (name, sd, levels), unit, is_proper = _sizes(rng), units(rng), rng.random() < 0.5
    places = np.sort(rng.random(2 * levels)) + 1j * rng.random(2 * levels)
    next_to = np.eye(places.size, k=1) + np.eye(places.size, k=-1)
    links = ((abs(places[:, None] - places) < 0.15) & ~np.eye(places.size, dtype=bool)) | (
        next_to > 0
    )
    degrees, area = np.diag(links.sum(axis=0)), np.tile(np.arange(places.size), 2)
    intrinsic = np.linalg.pinv(degrees - links, hermitian=True)

    def field(scale: float, alpha: float | None) -> np.ndarray:
        if alpha is None:
            return scale**2 * (intrinsic + 1e-6)[np.ix_(area, area)]
        return scale**2 * np.linalg.inv(degrees - alpha * links)[np.ix_(area, area)]

    truth = field(2 * sd, 0.8 if is_proper else None) + np.eye(area.size)
    y = unit * (3 + np.linalg.cholesky(truth) @ rng.normal(size=area.size))

    def loglik(a: float, scale: float, s: float, alpha: float | None = None) -> float:
        return _normal(y, a, field(scale, alpha) + s**2 * np.eye(area.size))

    def observe(a: Any, scale: Any, s: Any, alpha: Any = None) -> None:
        if alpha is None:
            u = pm.ICAR("u", links.astype(int))
        else:
            u = pm.CAR("u", np.zeros(places.size), links.astype(int), alpha, 1.0)
        pm.Normal("y", a + scale * u[area], s, observed=y)

    parameters = {"a": Parameter(3 * unit, unit), "scale": positive(2 * sd * unit, unit)}
    parameters["s"] = positive(unit, unit)
    if is_proper:
        parameters["alpha"] = Parameter(0.8, 1, 0, 0.999)
    label = f"{'CAR' if is_proper else 'ICAR'} map, {name}, units {unit:g}"
    return Case(label, parameters, loglik, observe)


def _raters(rng: np.random.Generator) -> Case:
    """Each subject is judged by two neighbouring raters, so the raters' effects are a chain."""
    (name, sd, links), is_binary = _sizes(rng), rng.random() < 0.6
    shape = links, pick(rng, [3, 8]), 2, pick(rng, [1, 3])
    subject, rater = rater_indices(shape)
    eta = sd * rng.normal(size=subject[-1] + 1)[subject] + 0.7 * rng.normal(size=links + 1)[rater]
    y = rng.binomial(1, special.expit(eta)) if is_binary else rng.poisson(np.exp(eta / 2))

    def loglik(a: float, subjects: float, raters: float) -> float:
        if not max(subjects, raters) < (6 if is_binary else 2.5):
            return np.nan
        return raters_loglik(y.reshape(shape), is_binary, a, subjects, raters, EFFORT.get())

    def observe(a: Any, subjects: Any, raters: Any) -> None:
        u, v = (
            pm.Normal("u", 0, subjects, shape=links * shape[1]),
            pm.Normal("v", 0, raters, shape=links + 1),
        )
        if is_binary:
            pm.Bernoulli("y", logit_p=a + u[subject] + v[rater], observed=y)
        else:
            pm.Poisson("y", pm.math.exp(a + u[subject] + v[rater]), observed=y)

    scale = 1 if is_binary else 0.5
    parameters = {
        "a": Parameter(0),
        "subjects": positive(sd * scale),
        "raters": positive(0.7 * scale),
    }
    label = f"raters' {'verdicts' if is_binary else 'counts'} in {shape}, {name}"
    return Case(label, parameters, loglik, observe)
