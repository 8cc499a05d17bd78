"""Forecasts of a diffusion: paths that carry on from the last observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, as_count, as_probability, check_size, labels_of, refuse
from pymc_is.core.clock import in_years, years_since
from pymc_is.core.coming import Coming, coming_dates
from pymc_is.core.dates import as_dates
from pymc_is.core.idata import with_labels
from pymc_is.diffusion.covariates import extend_covariates, read_future
from pymc_is.diffusion.data_axes import DataAxes
from pymc_is.diffusion.paths import Simulator, ends
from pymc_is.diffusion.series import Data


def forecast_paths(
    simulator: Simulator,
    data_axes: DataAxes,
    data: Data,
    steps: int,
    rng: np.random.Generator,
    *,
    draws: int = 2_000,
    dt: Any = None,
    prob: float = 0.9,
    future: Any = None,
) -> xr.Dataset:
    """Simulate ``steps`` past the last row. The parameters have a first axis of points.

    ``dt`` is one spacing or one a step. By default the steps are those of the coming dates, or
    else the rows' mean spacing. ``future`` holds the covariates in the rows to come.
    """
    parameters, states, times, covariates = data
    draws, prob = as_count(draws, "draws", least=2), as_probability(prob, "prob")
    future, spacing = read_future(future, data_axes.covariates), float(np.diff(times).mean())
    past, axes = data_axes.row_labels(len(times)), data_axes.columns(states.shape)
    dated = {f"future[{name!r}]": labels_of(x) for name, x in future.items()}
    if dt is None:
        ahead, dates = _usual_steps(times, past, steps, dated, by_row=data_axes.counts_rows)
    else:
        ahead, dates = _given_steps(dt, past, steps)
    numbers = pd.RangeIndex(len(times), len(times) + steps)
    coming = Coming(past, numbers if dates is None else dates)
    paths_axis = [next(iter(axes.values()))] if states.shape[1] > 1 else []
    future = {
        name: coming.read(x, f"future[{name!r}]", paths_axis, missing=True)
        for name, x in future.items()
    }

    # A path that ends in a gap is carried through it first.
    _, last = ends(states)
    start = states[last, np.arange(len(last))]
    origin = last[~np.isnan(start[:, 0])].min()
    rows = len(times) - origin + steps
    each = 24 * (rows + 2) * start.size + 8 * parameters[0].size
    check_size(draws * each, "the forecast", "lower steps or draws")
    later = times[-1] + np.cumsum(ahead)
    covariates = extend_covariates(covariates, data_axes.covariates, future, steps, last, start)
    chosen = parameters[np.arange(draws) * len(parameters) // draws]
    paths = simulator.run(
        np.tile(start, (draws, 1)),
        np.tile(last - origin, draws),
        chosen.reshape(draws * len(start), -1),
        np.concatenate([times[origin:], later]),
        covariates[origin:],
        spacing,
        rng,
    )
    shape = (steps, draws, *map(len, axes.values()))
    sample = xr.DataArray(paths[-steps:].reshape(shape), dims=("time", "draw", *axes))
    lower, upper = np.quantile(sample, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    mean = sample.mean("draw", skipna=False)
    summary = {"mean": mean, "sd": sample.std("draw", skipna=False)}
    summary |= {"lower": mean.copy(data=lower), "upper": mean.copy(data=upper)}
    summary["paths"] = sample.transpose("draw", ...)
    result = xr.Dataset(summary, attrs={"name": data_axes.name, "prob": prob})
    return with_labels(result, {"time": later if dates is None else dates, **axes})


def _usual_steps(
    times: NDArray, past: pd.Index, steps: int, dated: Mapping[str, Any], *, by_row: bool
) -> tuple[NDArray, pd.Index | None]:
    """Return the time that each step takes, and its date if the clock and the dates agree."""
    gaps = np.diff(times)
    even = np.full(steps, gaps.mean())
    if (before := as_dates(past)) is None or (dates := coming_dates(past, steps, dated)) is None:
        return even, None
    years = years_since(before, before)
    rate = (times[-1] - times[0]) / years[-1]
    if not by_row and np.allclose(gaps, rate * np.diff(years), rtol=1e-6, atol=0):
        return rate * np.diff(years_since(before, dates), prepend=years[-1]), dates
    if np.allclose(gaps, gaps[0], rtol=0.01, atol=0):
        return even, dates
    # A clock in months or years, with some rows absent, keeps nearly to the dates.
    if np.allclose(gaps, rate * np.diff(years), rtol=0.1, atol=0):
        return rate * np.diff(years_since(before, dates), prepend=years[-1]), dates
    return even, None


def _given_steps(dt: Any, past: pd.Index, steps: int) -> tuple[NDArray, pd.Index | None]:
    """Check ``dt``. Durations after dates give dates."""
    years = in_years(dt)
    ahead = as_array(years, "dt", ndim=(0, 1))
    refuse(ahead <= 0, ahead, "dt is not positive", "give the time between forecasts")
    if ahead.ndim and len(ahead) != steps:
        raise ValueError(f"dt has {len(ahead)} entries for {steps} steps: give one, or one a step")
    before, dates = as_dates(past), None
    if years is not dt and isinstance(before, pd.DatetimeIndex):
        durations = pd.to_timedelta(dt if ahead.ndim else [dt] * steps)
        dates = pd.DatetimeIndex(before[-1] + pd.Series(durations).cumsum())
    return np.broadcast_to(ahead, steps), dates
