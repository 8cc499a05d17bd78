"""Pictures of time series: signals, forecasts and residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from pymc_is.core.dates import as_dates, as_instants
from pymc_is.plots.canvas import MAIN, MUTED, SECOND, axes


def signal(
    smoothed: xr.Dataset | None = None,
    *,
    forecast: xr.Dataset | None = None,
    unit: Any = None,
    series: Any = None,
    state: str | None = None,
    component: str | None = None,
    transform: Callable[[NDArray], NDArray] | None = None,
    observed: bool = False,
    ax: Any = None,
) -> Any:
    """Plot a smoothed signal, a forecast fan, or both, as a median with 50% and 90% bands.

    Parameters
    ----------
    smoothed, forecast : Dataset, optional
        From `smooth` and `forecast`. A diffusion's forecast may be plotted alone.
    unit, series : label, optional
        Which unit of a panel, and which series, if there are several.
    state, component : str, optional
        The name of one state or of one component, to draw in place of the signal.
    transform : callable, optional
        Applied to the paths, such as ``np.exp`` for the mean of counts. If the result has kept no
        paths, it must be a rising or a falling function of each value.
    observed : bool
        Whether to add the observations.
    ax : Axes, optional
    """
    if smoothed is None and forecast is None:
        raise TypeError("pass the result of smooth, of forecast, or of both")
    if state is not None and component is not None:
        raise ValueError("pass state or component, not both: draw each on the same ax")
    kind = "state" if state is not None else "signal" if component is None else "component"
    name = component if state is None else state
    ax = axes(ax, size=(9, 3.8))
    if smoothed is not None and forecast is not None:
        smoothed, forecast = _on_one_axis(smoothed, forecast)
    for data, label, colour in [(smoothed, "smoothed", MAIN), (forecast, "forecast", SECOND)]:
        if data is None:
            continue
        levels, times = _bands(data, kind, name, unit, series, transform), _times(data)
        for k in (0, 1):
            ax.fill_between(times, levels[k], levels[4 - k], color=colour, alpha=0.22, linewidth=0)
        ax.plot(times, levels[2], color=colour, linewidth=1, label=label)
    if observed and smoothed is not None:
        points = _one_series(smoothed, "observed", unit, series)
        ax.plot(
            _times(smoothed), points, ".", color=MUTED, markersize=4, zorder=0, label="observed"
        )
    if name is not None:
        ax.set_ylabel(name, parse_math=False)
    ax.legend(frameon=False)
    return ax


def _bands(
    data: Any, kind: str, name: Any, unit: Any, series: Any, transform: Callable | None
) -> NDArray:
    """Return the five quantiles at each time: the result's own, or else those of its paths."""
    keys = [f"{kind}_quantiles", f"{kind}_paths"]
    if isinstance(data, xr.Dataset) and "paths" in data and keys[1] not in data:
        # A diffusion's forecast has only its observations, which may have several components.
        keys = ["paths"]
    if not (held := [key for key in keys if isinstance(data, xr.Dataset) and key in data]):
        raise TypeError(f"expected a result of smooth or forecast, not this {type(data).__name__}")
    if name is not None:
        if name not in (known := data[kind].values.tolist() if kind in data.dims else []):
            raise ValueError(f"there is no {kind} {name!r}: the result has {known}")
        data = data.sel({kind: name})
    raw = {key: _one_series(data, key, unit, series).transpose(..., "time").values for key in held}
    shown = {key: x if transform is None else transform(x) for key, x in raw.items()}
    quantiles, paths = (shown.get(key) for key in (f"{kind}_quantiles", keys[-1]))
    if quantiles is not None and (paths is None or _keeps_order(raw[keys[-1]], paths)):
        return np.sort(quantiles, axis=0)
    return np.quantile(shown[keys[-1]], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)


def _keeps_order(before: NDArray, after: NDArray) -> bool:
    """Whether a transform keeps or reverses the paths' order, and so carries their quantiles."""
    steps = np.diff(np.take_along_axis(after, before.argsort(axis=0), axis=0), axis=0)
    return not ((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).any()


def residuals(result: xr.Dataset, *, unit: Any = None, series: Any = None, ax: Any = None) -> Any:
    """Plot quantile residuals over time, against the normal law, and their autocorrelations.

    ``result`` comes from `residuals`. Under the model they are independent and standard normal.
    """
    values = _one_series(result, "residual", unit, series).values
    seen = np.sort(values[np.isfinite(values)])
    if seen.size < 8:
        raise ValueError(f"there are only {seen.size} residuals, too few to check")
    panels = over_time, normality, memory = axes(ax, 3, (11, 3.4))
    over_time.plot(_times(result), values, ".", color=MAIN, markersize=3)
    over_time.axhspan(-1.96, 1.96, color=MUTED, alpha=0.2, linewidth=0)
    over_time.set_title("quantile residuals")
    over_time.tick_params(axis="x", labelrotation=30)

    ranks = np.arange(1, seen.size + 1)
    low, middle, high = stats.norm.ppf(
        stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1])
    )
    normality.fill_between(middle, low, high, color=MUTED, alpha=0.3, linewidth=0)
    normality.plot(middle, seen, ".", color=MAIN, markersize=3)
    normality.set(title="against the normal law", xlabel="normal quantile")

    lags = np.arange(1, min(24, seen.size // 4) + 1)
    for shift, power, label, colour in [(-0.2, 1, "residuals", MAIN), (0.2, 2, "squares", SECOND)]:
        column = pd.Series(np.where(np.isfinite(values), values, np.nan) ** power)
        memory.bar(
            lags + shift, [column.autocorr(lag) for lag in lags], 0.4, color=colour, label=label
        )
    limit = 1.96 / np.sqrt(seen.size)
    memory.axhspan(-limit, limit, color=MUTED, alpha=0.2, linewidth=0, zorder=0)
    memory.set(title="autocorrelation", xlabel="lag")
    memory.legend(frameon=False)
    return panels


def _one_series(data: Any, name: str, unit: Any, series: Any) -> xr.DataArray:
    if not isinstance(data, xr.Dataset) or name not in data:
        raise TypeError(f"expected a result that holds {name!r}, not this {type(data).__name__}")
    variable = data[name]
    if unit is not None and "unit" not in variable.dims:
        raise ValueError("unit is only for the result of a panel")
    if "unit" in variable.dims:
        labels = variable.get_index("unit")
        if unit not in labels and (unit is not None or len(labels) > 1):
            raise ValueError(f"pass unit=, one of the panel's, such as {labels[:5].tolist()}")
        variable = variable.sel(unit=labels[0] if unit is None else unit)
    others = [dim for dim in variable.dims if dim not in ("draw", "probability", "time")]
    if others and (series is None or len(others) > 1):
        choices = {dim: variable[dim].values.tolist() for dim in others}
        raise ValueError(f"there are several series: pass series=, or use .sel, with {choices}")
    return variable.sel({others[0]: series}) if others else variable


def _on_one_axis(past: Any, coming: Any) -> tuple[Any, Any]:
    """Number the rows of both results if the forecast's labels do not carry on from the past's."""
    if not (isinstance(past, xr.Dataset) and isinstance(coming, xr.Dataset)):
        return past, coming
    whole = _times(past).append(_times(coming))
    if whole.dtype != object and whole.is_monotonic_increasing:
        return past, coming
    before, after = np.split(np.arange(len(whole)), [past.sizes["time"]])
    return past.assign_coords(time=before), coming.assign_coords(time=after)


def _times(data: xr.Dataset) -> pd.Index:
    index = data.get_index("time")
    return index if (dates := as_dates(index)) is None else as_instants(dates)
