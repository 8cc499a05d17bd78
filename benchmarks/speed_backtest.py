"""Speed of `backtest` on 560 weekly counts, against a `forecast` from each of 500 origins."""

from collections.abc import Callable, Iterator
from time import process_time

import numpy as np
import pymc as pm

import pymc_is as pmi
from benchmarks.harness import Row, show
from benchmarks.speed_panel import simulate
from pymc_is import components, families

LENGTH, START, STEPS = 560, 59, 4


def compare(name: str, signal: Callable[[], object], y: np.ndarray, every: int) -> Row:
    """Time the forecasts from one origin in ``every``. They set new data in one model."""
    with pm.Model():
        data = pm.Data("data", y)
        pmi.StateSpace("y", signal=signal(), family=families.Poisson(), observed=data)
        pmi.backtest({}, STEPS, start=-10), pmi.forecast({}, STEPS)
        began = process_time()
        scores = pmi.backtest({}, STEPS, start=START, random_seed=0)
        ours, began, gaps = process_time() - began, process_time(), []
        for origin in range(START + every // 2, LENGTH - 1, every):
            pm.set_data({"data": y[: origin + 1]})
            ahead = pmi.forecast({}, STEPS, random_seed=origin)
            gaps.append(scores["mean"].values[origin - START] / ahead["mean"].values - 1)
        loop = (process_time() - began) * every
    gap = np.sqrt(np.nanmean(np.square(gaps)))
    note = f"{loop:.0f} s / {ours:.2f} s; the means differ by {gap:.0e}, relative rms"
    return Row(f"{name}: a loop of `forecast` / `backtest`", loop / ours, at_least=30, note=note)


def rows(every: int = 25) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    y = simulate(LENGTH, np.array(1.5), rng)
    yield compare(
        "Poisson AR(1), 500 origins × 4", lambda: components.AR(0.8, 0.25) + 1.5, y, every
    )

    def several() -> object:
        return components.AR(0.8, 0.25) + components.Level(0.02) + components.Seasonal(4, 0)

    yield compare("The same with a level and a season, 5 states", several, y, every)


if __name__ == "__main__":
    show(rows())
