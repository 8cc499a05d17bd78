"""Simulated models with several states. Those with two come with a grid filter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from oracles import two_state_grid
from scipy import signal, special, stats

import pymc_is as pmi
from pymc_is import components, families


class Design(NamedTuple):
    signal: object
    family: object
    y: np.ndarray
    #: Runs the grid filter, and takes ``smooth=``.
    exact: Callable | None = None

    def model(self, **options):
        with pm.Model() as model:
            pmi.StateSpace("y", signal=self.signal, family=self.family, observed=self.y, **options)
        return model


def _law(kind, rng):
    """Return a family, a sampler and a log density."""
    return {
        "counts": (
            families.Poisson(),
            lambda x: rng.poisson(np.exp(x)),
            lambda y, x: y * x - np.exp(x) - special.gammaln(y + 1),
        ),
        "binary": (
            families.Bernoulli(),
            lambda x: rng.random(x.shape) < special.expit(x),
            lambda y, x: y * x - np.logaddexp(0, x),
        ),
        "volatility": (
            families.Volatility(),
            lambda x: rng.normal(0, np.exp(x / 2)),
            lambda y, x: -(np.log(2 * np.pi) + x + y * y * np.exp(-x)) / 2,
        ),
        "student": (
            families.StudentT(3, 0.5),
            lambda x: x + 0.5 * rng.standard_t(3, x.shape),
            lambda y, x: stats.t.logpdf(y, 3, x, 0.5),
        ),
    }[kind]


def _autoregression(rng, n, phi, sigma):
    shocks = rng.normal(0, sigma, n)
    shocks[0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], shocks)


def two_factors(kind, mean, phi, sigma, step):
    def make(n, rng):
        family, draw, density = _law(kind, rng)
        x = mean + sum(_autoregression(rng, n, *each) for each in zip(phi, sigma, strict=True))
        y = draw(x).astype(float)
        return Design(
            components.AR(phi[0], sigma[0]) + components.AR(phi[1], sigma[1]) + mean,
            family,
            y,
            lambda smooth=False: two_state_grid.two_factors(
                density, y, mean, phi, sigma, step, smooth
            ),
        )

    return make


def trend(kind, mean, sigma, reach, points):
    """The true level is a sum of waves, so that one grid holds it. ``reach`` is the grid's."""

    def make(n, rng):
        family, draw, density = _law(kind, rng)
        waves = np.sin(np.arange(n)[:, None] / [13, 37, 101] + rng.uniform(0, 7, 3))
        y, initial = draw(mean + waves @ [0.3, 0.6, 0.8]).astype(float), ([mean, 0], [0.5, 0.02])
        levels = mean + np.linspace(-reach[0], reach[0], points[0])
        slopes = np.linspace(-reach[1], reach[1], points[1])
        return Design(
            components.Trend(*sigma, initial=initial),
            family,
            y,
            lambda smooth=False: two_state_grid.trend(
                density, y, levels, slopes, sigma, initial, smooth
            ),
        )

    return make


def seasonal(kind, mean, period, sigma, length=None, **options):
    """A diffuse level, season and regressor, with a tenth of the data missing."""

    def make(n, rng):
        family, draw, _ = _law(kind, rng)
        t = np.arange(length or n)
        x = rng.normal(size=t.size)
        y = draw(mean + 0.6 * np.sin(t / 90) + 0.6 * np.cos(2 * np.pi * t / period) + 0.2 * x)
        parts = components.Level(0.05) + components.Seasonal(period, sigma, **options)
        y = np.where(rng.random(t.size) < 0.1, np.nan, y)
        return Design(parts + components.Regression(x), family, y)

    return make


def common_factors(kind, mean, series):
    """Two autoregressions behind many series, with ``n`` observations in all."""

    def make(n, rng):
        family, draw, _ = _law(kind, rng)
        loadings, pairs = rng.normal(0.5, 0.6, (2, series)), [(0.95, 0.3), (0.6, 0.6)]
        x = np.column_stack([_autoregression(rng, n // series, *pair) for pair in pairs])
        first, second = (components.AR(*pair) for pair in pairs)
        parts = first * loadings[0] + second * loadings[1] + mean
        return Design(parts, family, draw(mean + x @ loadings).astype(float))

    return make


TWO_STATES = {
    "dense counts": two_factors("counts", 1.0, (0.95, 0.5), (0.2, 0.3), 0.06),
    "counts near 1": two_factors("counts", 0.0, (0.9, 0.4), (0.3, 0.6), 0.11),
    "sparse counts": two_factors("counts", -3.0, (0.97, 0.6), (0.4, 0.5), 0.14),
    "binary": two_factors("binary", -0.5, (0.95, 0.5), (0.6, 1.0), 0.45),
    "volatility": two_factors("volatility", 0.0, (0.98, 0.6), (0.15, 0.5), 0.13),
    "Student-t noise": two_factors("student", 0.0, (0.9, 0.3), (0.4, 0.4), 0.16),
    "trend, counts": trend("counts", 1.0, (0.05, 0.01), (4.5, 0.25), (192, 64)),
    "smooth trend, sparse counts": trend("counts", -1.5, (0.0, 0.01), (10, 0.4), (384, 100)),
}
MANY_STATES = {
    "monthly counts, fixed season": seasonal("counts", 0.5, 12, 0.0),
    "monthly counts, changing season": seasonal("counts", -1.0, 12, 0.02),
    "weekly counts, 8 years": seasonal("counts", 0.7, 52, 0.0, 416),
    "weekly sparse counts": seasonal("counts", -1.0, 52, 0.0),
    "daily binary, 3 harmonics": seasonal(
        "binary", -1.0, 365.25, 0.01, form="trigonometric", harmonics=3
    ),
    "5 series of counts": common_factors("counts", -1.0, 5),
    "30 binary series": common_factors("binary", -1.0, 30),
}
