"""What a kind draws, and the choices that all kinds make."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

import pymc_is as pmi

#: How many times finer and wider than usual the oracles' grids are. Before the judge calls a result
#: wrong, it asks the oracle again with 2.
EFFORT = ContextVar("effort", default=1)
#: How many steps ahead a forecast goes.
STEPS = 3


@contextmanager
def effort(level: int) -> Iterator[None]:
    token = EFFORT.set(level)
    try:
        yield
    finally:
        EFFORT.reset(token)


class Parameter(NamedTuple):
    """A number with its true value, the size that its units suggest, and its range."""

    truth: float
    unit: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf

    def prior(self, knows_units: bool = True) -> tuple[Any, tuple, Any]:
        """Return a PyMC distribution, its arguments, and the same law in SciPy."""
        if self.upper < np.inf:
            ends = self.lower, self.upper
            return pm.Uniform, ends, stats.uniform(self.lower, self.upper - self.lower)
        if self.lower == 0:
            scale = max(self.unit, self.truth / 2) if knows_units else 1.0
            return pm.HalfNormal, (scale,), stats.halfnorm(0, scale)
        scale = max(10 * self.unit, abs(self.truth)) if knows_units else 10.0
        return pm.Normal, (0, scale), stats.norm(0, scale)


def positive(truth: float, unit: float = 1.0) -> Parameter:
    return Parameter(truth, unit, lower=0.0)


class Forecast(NamedTuple):
    """The exact laws of the observations in the next `STEPS` rows."""

    mean: np.ndarray
    sd: np.ndarray
    #: The probability of being at most each of some values, which have the shape of ``mean``.
    cdf: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Case:
    """A model with its data. ``loglik``, ``observe`` and the predictions take parameters by name.

    The exact functions use nothing of the package, and give NaN where they cannot be accurate.
    """

    label: str
    parameters: dict[str, Parameter]
    #: The exact log-likelihood.
    loglik: Callable[..., float]
    #: Adds the likelihood to the model in context.
    observe: Callable[..., Any]
    #: The exact log density of each row given those before it, as `pmi.residuals` has them.
    scores: Callable[..., np.ndarray] | None = None
    #: The exact forecast, and the options that `pmi.forecast` needs for it.
    forecast: Callable[..., Forecast] | None = None
    forecast_options: Mapping[str, Any] = field(default_factory=dict)
    #: The package's calls, made with the model in context. ``fit`` gets the exact `Maximum`, from
    #: which only a box may be drawn. None leaves out the check of a call.
    fit: Callable[[Any], pmi.Fit] = lambda _: pmi.fit_ml()
    evaluate: Callable[..., Any] | None = pmi.loglik
    sample: Callable[..., Any] | None = pmi.sample_importance

    def model(self, knows_units: bool) -> pm.Model:
        """Build the model. Its priors set the start, and a user may write them in units of 1."""
        with pm.Model() as model:
            variables = {}
            for name, parameter in self.parameters.items():
                distribution, arguments, _ = parameter.prior(knows_units)
                variables[name] = distribution(name, *arguments)
            self.observe(**variables)
        return model

    def named(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.parameters, point, strict=True))

    def at(self, point: np.ndarray) -> float:
        """Return the exact log-likelihood of a vector of the parameters."""
        with np.errstate(all="ignore"):
            value = float(self.loglik(**self.named(point)))
        return value if value < np.inf else np.nan


def regime(rng: np.random.Generator) -> str:
    """Choose what is awkward about a data set. A faint variance often has an estimate of zero."""
    return pick(rng, ["ordinary", "ordinary", "small", "large variance", "faint variance"])


def pick(rng: np.random.Generator, options: Sequence[Any]) -> Any:
    return options[rng.integers(len(options))]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def units(rng: np.random.Generator) -> float:
    """Return 1 half the time, and else a power of ten from 1e-6 to 1e6."""
    return 1.0 if rng.random() < 0.5 else 10.0 ** rng.integers(-6, 7)


def regressor(rng: np.random.Generator, shape: Any) -> tuple[str, np.ndarray]:
    """Return a covariate as data sets hold them, with its name."""
    name, centre, sd = pick(
        rng, [("score", 0, 1), ("age", 40, 10), ("income", 5e4, 2e4), ("rate", 3e-4, 1e-4)]
    )
    return name, rng.normal(centre, sd, shape)


def with_gaps(rng: np.random.Generator, values: np.ndarray) -> tuple[str, np.ndarray]:
    """Leave a series whole, or blank out scattered rows or one stretch. The first row stays."""
    name, values = pick(rng, ["no gaps", "no gaps", "scattered gaps", "a long gap"]), 1.0 * values
    if name == "scattered gaps":
        values[1:][rng.random(len(values) - 1) < 0.15] = np.nan
    elif name == "a long gap":
        start = rng.integers(1, max(len(values) // 2, 2))
        values[start : start + len(values) // 8] = np.nan
    return name, values
