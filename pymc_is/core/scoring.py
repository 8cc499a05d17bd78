"""What a backtest asks of a term, and the scores of forecasts that are held as draws."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

#: What is known of each forecast.
SCORES = ("mean", "sd", "lower", "upper", "log_density", "crps", "pit", "error")


class Plan(NamedTuple):
    """Which forecasts a backtest makes, and how."""

    #: Positions among the term's times.
    origins: range
    steps: int
    draws: int
    prob: float
    rng: np.random.Generator


class Backtests(ABC):
    """A term that can forecast its own observations from earlier times."""

    @abstractmethod
    def timeline(self, value: NDArray, *inputs: NDArray) -> tuple[pd.Index, NDArray]:
        """Return the times, and the position among them of each element of the value."""

    @abstractmethod
    def backtest(self, points: Sequence[Sequence[NDArray]], plan: Plan, units: Any) -> xr.Dataset:
        """Return ``observed`` and the `SCORES`, over (origin, horizon) and any further axes."""


def score_draws(
    draws: NDArray, y: NDArray, prob: float, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Return all the `SCORES` but the log density, from draws along a first axis.

    They are NaN wherever a draw is.
    """
    count, ordered = len(draws), np.sort(np.moveaxis(draws, 0, -1), axis=-1)
    rank, seen = round((1 - prob) / 2 * (count - 1)), y[..., None]
    below, ties = (ordered < seen).sum(axis=-1), (ordered == seen).sum(axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        # Half the mean distance between two different draws, which leaves the CRPS unbiased.
        spread = ordered @ (2 * np.arange(count) - count + 1.0) / (count * (count - 1))
        found = {
            "mean": ordered.mean(axis=-1),
            "sd": ordered.std(axis=-1),
            "lower": ordered[..., rank],
            "upper": ordered[..., -1 - rank],
            "crps": abs(ordered - seen).mean(axis=-1) - spread,
            "pit": (below + rng.random(y.shape) * (ties + 1)) / (count + 1) + 0 * y,
            # The standard error of a probability of one half.
            "error": 0.5 / np.sqrt(count),
        }
    return {key: np.where(np.isnan(ordered[..., -1]), np.nan, x) for key, x in found.items()}
