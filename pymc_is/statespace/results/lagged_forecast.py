"""Forecasts of a model that reads its own lags.

A unit of a panel may read the others' lags, so all units are simulated together.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_is.core.checks import check_size
from pymc_is.statespace.results.lagged_paths import paths_by_point
from pymc_is.statespace.results.lags import Lagged
from pymc_is.statespace.results.nonlinear_paths import warn_if_undefined
from pymc_is.statespace.results.sampling import (
    DIMS,
    describe,
    describe_observations,
    sample_paths,
    shares,
    to_dataset,
)
from pymc_is.statespace.results.series import Points, SeriesTerm


def lagged_forecast(
    term: SeriesTerm,
    lags: Sequence[int],
    points: tuple[Points, Points],
    times: pd.Index,
    draws: int,
    prob: float,
    rng: np.random.Generator,
) -> list[xr.Dataset]:
    """Return each unit's forecast, given the points and those that go on to the coming times."""
    (past, longer), assembly, lagged = points, term.assembly, Lagged(term.assembly, lags)
    length, units = len(past[0][0]), term.split(past)
    lagged.reach(longer[0], range(length, length + len(times)))
    width = len(assembly.states) + assembly.series * (2 + len(assembly.parts))
    check_size(24.0 * draws * len(times) * len(units) * width, "the forecast", "lower draws")
    samples = (sample_paths(unit, own, slice(-1, None), draws, rng) for unit, own in units)
    states = np.stack([sample.paths("state")[:, -1:] for sample in samples], axis=1)
    pieces: list[list[Any]] = [[] for _ in times]
    for paths, count in shares(paths_by_point(term, lagged, longer, rng), draws):
        shocks = rng.normal(size=(count, len(units), 1, len(times), paths.shock_count))
        for _, step, drawn in paths.run(states[:count], np.array([length - 1]), shocks):
            pieces[step].append(drawn)
        states = states[count:]
    found = {
        name: np.concatenate([np.concatenate([getattr(x, name) for x in own]) for own in pieces], 2)
        for name in ("y", *DIMS)
    }
    if assembly.step is not None:
        warn_if_undefined(np.concatenate(found["y"]), times)
    results = []
    for k, (unit, _) in enumerate(units):
        variables = describe_observations(y := found["y"][:, k], prob)
        variables["paths"] = ["draw", "time", "series"], y
        variables["simulation_se"] = ["time", "series"], variables["sd"][1] / np.sqrt(draws)
        for name, dims in DIMS.items():
            own = found[name][:, k]
            summary = describe(lambda rows, own=own: own[:, rows], len(times), dims, prob)  # type: ignore[misc]
            summary["paths"] = ["draw", "time", *dims], own
            variables |= {f"{name}_{key}": values for key, values in summary.items()}
        results.append(to_dataset(unit, variables, times, prob))
    return results
