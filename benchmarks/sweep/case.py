"""What a generator returns, and the choices that all generators make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_is as pmi


class Parameter(NamedTuple):
    """A number with its true value, its range, and the size that its units suggest."""

    truth: float
    unit: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf


def positive(truth: float, unit: float = 1.0) -> Parameter:
    return Parameter(truth, unit, lower=0.0)


@dataclass(frozen=True)
class Case:
    """A model with its data. Both functions take the parameters by name."""

    label: str
    parameters: dict[str, Parameter]
    #: The exact log-likelihood, which uses nothing of the package.
    loglik: Callable[..., float]
    #: Adds the likelihood to the model in context.
    observe: Callable[..., Any]
    #: Fits the model in context. It gets the exact `Maximum`, from which only a box may be drawn.
    fit: Callable[[Any], pmi.Fit] = lambda _: pmi.fit_ml()

    def model(self, knows_units: bool) -> pm.Model:
        """Build the model. Its priors set the start, and a user may write them in units of 1."""
        with pm.Model() as model:
            variables = {}
            for name, (_, unit, lower, upper) in self.parameters.items():
                scale = unit if knows_units else 1.0
                if upper < np.inf:
                    variables[name] = pm.Uniform(name, lower, upper)
                elif lower == 0:
                    variables[name] = pm.HalfNormal(name, scale)
                else:
                    variables[name] = pm.Normal(name, 0, 10 * scale)
            self.observe(**variables)
        return model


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
        start = rng.integers(1, len(values) // 2)
        values[start : start + len(values) // 8] = np.nan
    return name, values
