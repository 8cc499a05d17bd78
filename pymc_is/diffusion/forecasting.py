"""Forecasts of a diffusion: paths that carry on from the last observation."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_is.core.checks import as_array, as_count, as_probability, check_size, refuse
from pymc_is.core.clock import in_years
from pymc_is.diffusion.covariates import extend_covariates
from pymc_is.diffusion.layout import Layout
from pymc_is.diffusion.paths import Simulator, ends
from pymc_is.diffusion.series import Data


def forecast_paths(
    simulator: Simulator,
    layout: Layout,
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

    ``dt`` is one spacing or one a step; by default it is the mean spacing of the rows.
    ``future`` holds the covariates in the rows to come.
    """
    parameters, states, times, covariates = data
    draws, prob = as_count(draws, "draws", least=2), as_probability(prob, "prob")
    spacing = float(np.diff(times).mean())
    ahead = as_array(spacing if dt is None else in_years(dt), "dt", ndim=(0, 1))
    refuse(ahead <= 0, ahead, "dt is not positive", "give the time between forecasts")
    if ahead.ndim and len(ahead) != steps:
        raise ValueError(f"dt has {len(ahead)} entries for {steps} steps: give one, or one a step")

    # A path that ends in a gap is carried through it first.
    _, last = ends(states)
    start = states[last, np.arange(len(last))]
    origin = last[~np.isnan(start[:, 0])].min()
    rows = len(times) - origin + steps
    check_size(24 * rows * draws * start.size, "the forecast", "lower steps or draws")
    later = times[-1] + np.cumsum(np.broadcast_to(ahead, steps))
    covariates = extend_covariates(covariates, layout.covariates, future, steps, last, start)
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
    axes = layout.columns(states.shape)
    shape = (steps, draws, *map(len, axes.values()))
    dates = layout.future_dates(len(times), steps) if dt is None else None
    coords = {"time": later if dates is None else dates, **axes}
    sample = xr.DataArray(paths[-steps:].reshape(shape), coords, ("time", "draw", *axes))
    lower, upper = np.quantile(sample, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    mean = sample.mean("draw", skipna=False)
    summary = {"mean": mean, "sd": sample.std("draw", skipna=False)}
    summary |= {"lower": mean.copy(data=lower), "upper": mean.copy(data=upper)}
    summary["paths"] = sample.transpose("draw", ...)
    return xr.Dataset(summary, attrs={"name": layout.name, "prob": prob})
