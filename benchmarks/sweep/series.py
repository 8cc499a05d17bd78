"""What the state-space kinds share: the families, and a state's path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.sweep import filters
from benchmarks.sweep.case import Parameter, log_uniform, pick, positive
from pymc_is import families

NAMES = ["Poisson", "Poisson", "negative binomial", "binomial", "Bernoulli", "gamma", "Student-t"]
NAMES += ["volatility", "zero-inflated Poisson"]


class Family(NamedTuple):
    """Each function takes the family's own parameter s, if it has one."""

    #: SciPy's frozen distribution, given the signal x.
    law: Callable[..., Any]
    #: Its log density of y given x, written out because SciPy's is several times slower.
    density: Callable[..., np.ndarray]
    #: The package's family, given s and the exposures.
    build: Callable[..., Any]
    #: The least standard deviation that one of these observations leaves the signal.
    width: Callable[..., float]
    #: The signal's mean, its unit, and s.
    centre: float
    unit: float = 1.0
    extra: Parameter | None = None
    #: If s can make the noise vanish: y as the signal plus noise, its variance, and a log Jacobian.
    limit: Callable[..., tuple] | None = None

    def is_sharp(self, y: np.ndarray, s: Any, sigma: Any) -> bool:
        """Tell whether the noise is so far below the shocks that only its variance counts."""
        return self.limit is not None and self.width(y, s) < 0.04 * np.min(sigma)

    def sharp_scores(self, y: np.ndarray, s: float, offset: Any, phi: float, sigma: Any) -> Any:
        """Return the scores of an AR(1) or a level under such noise, which no grid can resolve.

        They are NaN beyond 5 sds, where the noise's own tail may explain an observation better.
        """
        z, variance, log_jacobian = self.limit(y, s)
        scores = filters.kalman(z - offset, variance, phi, sigma)
        is_far = np.isfinite(z) & (scores + np.log(sigma) < stats.norm.logpdf(5))
        is_far[0] &= phi < 1
        return np.where(is_far, np.nan, scores) + np.nan_to_num(log_jacobian)


def draw_spread(rng: np.random.Generator, name: str, regime: str) -> float:
    """Return the standard deviation of a signal, in its units."""
    usual = rng.uniform(0.4, 0.9) * (2 if name in ("Bernoulli", "volatility") else 1)
    return {"large variance": rng.uniform(2, 3.5), "faint variance": usual / 8}.get(regime, usual)


def draw_family(rng: np.random.Generator, name: str, spread: float, unit: float) -> Family:
    # A very variable rate is mostly low, so that its largest counts stay within a grid's reach.
    level = rng.uniform(-0.5, 3) if spread < 1 else rng.uniform(1.5, 2.5) - 1.7 * spread
    shape, trials = positive(log_uniform(rng, 2, 10), 5), pick(rng, [5, 30])
    offset, noise = unit * pick(rng, [0, 40]), positive(unit * rng.uniform(0.3, 0.8), unit)
    return {
        "Poisson": Family(
            lambda x, s: stats.poisson(np.exp(x)),
            lambda y, x, s: _poisson(y, x),
            lambda s, exposure: families.Poisson(exposure=exposure),
            lambda y, s: (np.nanmax(y) + 4) ** -0.5,
            level,
        ),
        "negative binomial": Family(
            lambda x, s: stats.nbinom(s, special.expit(np.log(s) - x)),
            _negative_binomial,
            lambda s, _: families.NegativeBinomial(s),
            lambda y, s: (min(np.nanmax(y), 2 * s) + 4) ** -0.5,
            level + 1,
            extra=shape,
        ),
        "binomial": Family(
            lambda x, s: stats.binom(trials, special.expit(x)),
            lambda y, x, s: y * x - trials * np.logaddexp(0, x) + np.log(special.binom(trials, y)),
            lambda s, _: families.Binomial(trials),
            lambda y, s: 2 / np.sqrt(trials + 4),
            rng.normal(),
        ),
        "Bernoulli": Family(
            lambda x, s: stats.bernoulli(special.expit(x)),
            lambda y, x, s: y * x - np.logaddexp(0, x),
            lambda s, _: families.Bernoulli(),
            lambda y, s: 1.0,
            rng.normal(0, 0.5),
        ),
        "gamma": Family(
            lambda x, s: stats.gamma(s, 0, np.exp(x) / s),
            lambda y, x, s: (
                (np.log(s * y) - x - y * np.exp(-x)) * s - special.gammaln(s) - np.log(y)
            ),
            lambda s, _: families.Gamma(s),
            lambda y, s: (s + 6) ** -0.5,
            np.log(unit),
            extra=shape,
            limit=lambda y, s: (np.log(s * y) - special.psi(s), special.zeta(2, s), -np.log(y)),
        ),
        "Student-t": Family(
            lambda x, s: stats.t(5, x, s),
            lambda y, x, s: (
                np.log(8 / (3 * np.pi * 5**0.5 * s)) - 3 * np.log1p(((y - x) / s) ** 2 / 5)
            ),
            lambda s, _: families.StudentT(5, s),
            lambda y, s: 0.7 * s,
            offset,
            unit,
            noise,
            lambda y, s: (y, 5 / 3 * s**2, 0),
        ),
        "volatility": Family(
            lambda x, s: stats.norm(0, np.exp(x / 2)),
            lambda y, x, s: -(y**2 * np.exp(-x) + x + np.log(2 * np.pi)) / 2,
            lambda s, _: families.Volatility(),
            lambda y, s: 0.55,
            2 * np.log(unit),
        ),
        "zero-inflated Poisson": Family(
            lambda x, s: _Inflated(np.exp(x)),
            lambda y, x, s: np.logaddexp(np.log(0.8) + _poisson(y, x), np.log(0.2 * (y == 0))),
            lambda s, _: lambda x: pm.ZeroInflatedPoisson.dist(0.8, pm.math.exp(x)),
            lambda y, s: (np.nanmax(y) + 6) ** -0.5,
            level / 2 + 1 if spread < 1 else level,
        ),
    }[name]


def _poisson(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return y * x - np.exp(x) - special.gammaln(y + 1)


def _negative_binomial(y: np.ndarray, x: np.ndarray, s: float) -> np.ndarray:
    odds = x - np.log(s)
    return y * odds - (y + s) * np.logaddexp(0, odds) - np.log(y + s) - special.betaln(y + 1, s)


class _Inflated(NamedTuple):
    """A Poisson count that is replaced by zero one time in five."""

    rate: np.ndarray

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        return random_state.poisson(self.rate) * (random_state.random(self.rate.shape) < 0.8)

    def stats(self) -> tuple[np.ndarray, np.ndarray]:
        return 0.8 * self.rate, 0.8 * self.rate * (1 + 0.2 * self.rate)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return 0.2 * (y >= 0) + 0.8 * stats.poisson.cdf(y, self.rate)


def draw_path(rng: np.random.Generator, n: int, phi: float, sigma: float) -> np.ndarray:
    path = rng.normal(0, sigma, n)
    path[0] /= np.sqrt(1 - phi**2) if phi < 1 else 1
    for t in range(1, n):
        path[t] += phi * path[t - 1]
    return path
