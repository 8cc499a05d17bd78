"""The picture of a backtest."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pymc_is.plots.canvas import MAIN, MUTED, SECOND, axes
from pymc_is.plots.series import _one_series, _times

_BINS = 10


def backtest(
    scores: xr.Dataset, *, horizon: int = 1, unit: Any = None, series: Any = None, ax: Any = None
) -> Any:
    """Plot one horizon's forecasts and their PIT histogram, and each horizon's CRPS and coverage.

    Parameters
    ----------
    scores : Dataset
        From `backtest`.
    horizon : int
        The horizon of the first two panels.
    unit, series : label, optional
        Which unit of a panel, and which series, if there are several.
    ax : three Axes, optional
    """
    if not (isinstance(scores, xr.Dataset) and {"origin", "horizon"} <= set(scores.dims)):
        raise TypeError(f"expected the result of backtest, not this {type(scores).__name__}")
    horizons = scores["horizon"].values
    if horizon not in horizons:
        raise ValueError(f"horizon must be one of {horizons.tolist()}, not {horizon!r}")

    def at(step: int, name: str) -> xr.DataArray:
        own = scores.sel(horizon=step, drop=True).rename(origin="time")
        return _one_series(own, name, unit, series)

    mean, lower, upper, observed, pit = (
        at(horizon, name) for name in ("mean", "lower", "upper", "observed", "pit")
    )
    panels = forecasts, calibration, by_horizon = axes(ax, 3, (12, 3.4))
    origins, prob = _times(mean), scores.attrs.get("prob")
    forecasts.fill_between(origins, lower, upper, color=MAIN, alpha=0.22, linewidth=0)
    forecasts.plot(origins, mean, color=MAIN, linewidth=1)
    forecasts.plot(origins, observed, ".", color=MUTED, markersize=3)
    forecasts.set(title=f"forecasts at horizon {horizon}", xlabel="origin")
    forecasts.tick_params(axis="x", labelrotation=30)

    seen = pit.values[np.isfinite(pit.values)]
    calibration.hist(seen, np.linspace(0, 1, _BINS + 1), color=MAIN, rwidth=0.9)
    limits = stats.binom.interval(0.95, seen.size, 1 / _BINS)
    calibration.axhspan(*limits, color=MUTED, alpha=0.2, linewidth=0)
    calibration.set(title="calibration", xlabel="PIT")

    crps, covered = ([at(h, name).mean().item() for h in horizons] for name in ("crps", "covered"))
    by_horizon.bar(horizons, crps, color=MAIN)
    by_horizon.set(title="mean CRPS, and coverage (line)", xlabel="horizon")
    by_horizon.locator_params(axis="x", integer=True, min_n_ticks=1)
    coverage = by_horizon.twinx()
    coverage.plot(horizons, covered, "o-", color=SECOND)
    if prob is not None:
        coverage.axhline(prob, color=SECOND, linestyle=":")
    coverage.set(ylim=(0, 1.02))
    return panels
