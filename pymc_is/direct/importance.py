"""Importance sampling with Geweke's diagnostics, and the weighted bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_is.core.checks import Seed, as_count, as_rng
from pymc_is.core.errors import warn
from pymc_is.core.term import LIGHT_TAILS, Problem
from pymc_is.direct import weights
from pymc_is.direct.source import Density, Weigher

Statistic = Callable[[NDArray], ArrayLike] | None
# With fewer effective draws than this, the numerical errors are themselves unreliable.
_FEWEST_EFFECTIVE = 30


@dataclass(frozen=True, repr=False, eq=False)
class WeightedSample:
    """Draws with their importance weights.

    The methods take an optional function ``h``, which maps all draws at once to one value (or
    array) a draw. It defaults to the draws themselves.

    Attributes
    ----------
    draws : ndarray
        The source's draws, along the first axis.
    log_weights : ndarray
        log p − log g for each draw, not normalised.
    """

    draws: NDArray
    log_weights: NDArray[np.float64]

    @property
    def weights(self) -> NDArray[np.float64]:
        """The weights, summing to 1."""
        return weights.normalise(self.log_weights)

    @property
    def effective_size(self) -> float:
        """(Σ w)² / Σ w²."""
        return float(weights.effective_size(self.log_weights))

    @property
    def max_weight(self) -> float:
        """The largest weight's share of the total."""
        return float(self.weights.max())

    @cached_property
    def pareto_k(self) -> float:
        """The tail shape of the weights. Above 0.7, no estimate can be trusted."""
        return float(weights.pareto_k(self.log_weights))

    @property
    def log_constant(self) -> float:
        """The log of the target's integral."""
        return float(weights.log_mean(self.log_weights)[0])

    @property
    def log_constant_se(self) -> float:
        """The standard error of `log_constant`."""
        return float(weights.log_mean(self.log_weights)[1])

    def mean(self, h: Statistic = None) -> Any:
        """Return the mean under the target."""
        return weights.moments(self.log_weights, self._values(h))[0]

    def sd(self, h: Statistic = None) -> Any:
        """Return the standard deviation under the target."""
        return weights.moments(self.log_weights, self._values(h))[1]

    def cov(self, h: Statistic = None) -> NDArray[np.float64]:
        """Return the covariance matrix under the target."""
        kept = self.weights > 0
        values = self._values(h)[kept].reshape(kept.sum(), -1)
        return np.atleast_2d(np.cov(values.T, aweights=self.weights[kept], ddof=0))

    def quantile(self, q: ArrayLike, h: Statistic = None) -> Any:
        """Return quantiles under the target."""
        return weights.quantiles(self.log_weights, self._values(h), q)

    def nse(self, h: Statistic = None) -> Any:
        """Return the numerical standard error of `mean`."""
        return weights.moments(self.log_weights, self._values(h))[2]

    def rne(self, h: Statistic = None) -> Any:
        """Return the relative numerical efficiency: what a draw is worth in draws of the target."""
        with np.errstate(invalid="ignore"):
            return (self.sd(h) / self.nse(h)) ** 2 / len(self.draws)

    def summary(self, h: Statistic = None) -> pd.DataFrame:
        """Return the mean, sd, 95% interval, NSE and RNE of each element."""
        low, high = self.quantile([0.025, 0.975], h)
        columns = {"mean": self.mean(h), "sd": self.sd(h), "2.5%": low, "97.5%": high}
        columns |= {"nse": self.nse(h), "rne": self.rne(h)}
        return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})

    def resample(self, draws: int, *, random_seed: Seed = None) -> NDArray:
        """Return equally weighted draws, in random order."""
        rng = as_rng(random_seed)
        chosen = weights.resample(self.log_weights, as_count(draws, "draws"), rng)
        return self.draws[rng.permutation(chosen)]

    def __repr__(self) -> str:
        return (
            f"WeightedSample of {len(self.draws):,} draws: {self.effective_size:,.0f} effective, "
            f"largest weight {self.max_weight:.2%}, Pareto k {self.pareto_k:.2f}, "
            f"log constant {self.log_constant:.4f} ± {self.log_constant_se:.4f}"
        )

    def _values(self, h: Statistic) -> NDArray:
        values = np.asarray(self.draws if h is None else h(self.draws))
        if values.shape[:1] != self.draws.shape[:1]:
            raise ValueError(f"h must give one value a draw, but gave shape {values.shape}")
        return values


def weight_problems(log_weights: NDArray[np.float64], mend: str) -> list[Problem]:
    """Name what is wrong with one set of weights. ``mend`` says how to get a better proposal."""
    effective, shape = weights.effective_size(log_weights), weights.pareto_k(log_weights)
    # Nearly even weights can have any tail shape, and do no harm.
    if shape > weights.PARETO_LIMIT and effective < 0.9 * log_weights.size:
        advice = (
            f"Pareto k is {shape:.2f}, so the estimates and their errors are unreliable: {mend}"
        )
        return [Problem(LIGHT_TAILS, advice)]
    if effective < min(_FEWEST_EFFECTIVE, log_weights.size / 2):
        advice = f"only {effective:.0f} of {log_weights.size:,} draws count: raise draws, or {mend}"
        return [Problem("too few effective draws", advice)]
    return []


def importance_sample(
    log_density: Density,
    source: Any,
    draws: int = 10_000,
    *,
    vectorized: bool = True,
    random_seed: Seed = None,
) -> WeightedSample:
    """Weight a source's draws by a target density.

    Parameters
    ----------
    log_density : callable
        The target's log density up to a constant, and -inf outside its support.
    source : distribution
        A SciPy distribution, or a PyMC one from ``.dist()``, of any dimension. It must cover the
        target's support, and should have heavier tails.
    draws : int
        How many draws to take from the source.
    vectorized : bool
        Whether ``log_density`` takes many points at once, along the first axis.
    random_seed : int or Generator, optional

    Warns
    -----
    SimulationWarning
        If the source's tails are too light, or very few draws carry the weight.
    """
    weigher = Weigher(log_density, source, vectorized)
    points = weigher.draw(as_count(draws, "draws", least=2), as_rng(random_seed))
    log_weights = weigher.log_weights(points)
    if np.isneginf(log_weights).all():
        raise ValueError("log_density is -inf at every draw: use a source that covers its support")
    for problem in weight_problems(log_weights, "use a wider or heavier-tailed source"):
        warn(str(problem))
    return WeightedSample(points, log_weights)


def weighted_bootstrap(
    log_density: Density,
    source: Any,
    draws: int = 1_000,
    *,
    candidates: int | None = None,
    vectorized: bool = True,
    random_seed: Seed = None,
) -> NDArray:
    """Return approximate draws of a target, by resampling weighted draws of a source.

    ``candidates`` is the number of draws to choose from, by default 20 for each one returned. The
    other arguments are those of `importance_sample`.
    """
    rng, draws = as_rng(random_seed), as_count(draws, "draws")
    size = 20 * draws if candidates is None else as_count(candidates, "candidates", least=2)
    sample = importance_sample(log_density, source, size, vectorized=vectorized, random_seed=rng)
    return sample.resample(draws, random_seed=rng)
