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
        From `smooth` and `forecast`. A diffusion's forecast may be plotted alone. A long table's
        rows are drawn at their times.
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
    results = {"smoothed": smoothed, "forecast": forecast}
    bands = {
        label: _bands(data, kind, name, unit, series, transform)
        for label, data in results.items()
        if data is not None
    }
    is_numbered = len(bands) == 2 and not _carries_on(*(times for times, _ in bands.values()))
    start = 0
    for label, (times, levels) in bands.items():
        if is_numbered:
            times, start = pd.RangeIndex(start, start + len(times)), len(times)
        _draw_bands(ax, times, levels, MAIN if label == "smoothed" else SECOND, label)
    if observed and smoothed is not None:
        points = _one_series(smoothed, "observed", unit, series)
        times = pd.RangeIndex(len(points)) if is_numbered else _times(points)
        ax.plot(times, points, ".", color=MUTED, markersize=4, zorder=0, label="observed")
    if name is not None:
        ax.set_ylabel(name, parse_math=False)
    ax.legend(frameon=False)
    return ax


def _draw_bands(ax: Any, times: pd.Index, levels: NDArray, colour: str, label: str) -> None:
    # A band at one time has no width, so it is drawn as a bar.
    is_bar = times.nunique() == 1
    shade, width = (ax.vlines, 8) if is_bar else (ax.fill_between, 0)
    for k in (0, 1):
        shade(times, levels[k], levels[4 - k], color=colour, alpha=0.22, linewidth=width)
    ax.plot(times, levels[2], "_" if is_bar else "-", color=colour, linewidth=1, label=label)


def _bands(
    data: Any, kind: str, name: Any, unit: Any, series: Any, transform: Callable | None
) -> tuple[pd.Index, NDArray]:
    """Return the times, and five quantiles at each: the result's own, or those of its paths."""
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
    chosen = {key: _one_series(data, key, unit, series) for key in held}
    times, raw = _times(chosen[held[0]]), {key: x.values for key, x in chosen.items()}
    shown = {key: x if transform is None else transform(x) for key, x in raw.items()}
    quantiles, paths = (shown.get(key) for key in (f"{kind}_quantiles", keys[-1]))
    if quantiles is not None and (paths is None or _keeps_order(raw[keys[-1]], paths)):
        return times, np.sort(quantiles, axis=0)
    return times, np.quantile(shown[keys[-1]], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)


def _keeps_order(before: NDArray, after: NDArray) -> bool:
    """Whether a transform keeps or reverses the paths' order, and so carries their quantiles."""
    steps = np.diff(np.take_along_axis(after, before.argsort(axis=0), axis=0), axis=0)
    return not ((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).any()


def residuals(result: xr.Dataset, *, unit: Any = None, series: Any = None, ax: Any = None) -> Any:
    """Plot quantile residuals over time, against the normal law, and their autocorrelations.

    ``result`` comes from `residuals`. Under the model they are independent and standard normal.
    A long table's rows are put in order of time, and a lag counts rows.
    """
    chosen = _one_series(result, "residual", unit, series)
    values = chosen.values
    seen = np.sort(values[np.isfinite(values)])
    if seen.size < 8:
        raise ValueError(f"there are only {seen.size} residuals, too few to check")
    panels = over_time, normality, memory = axes(ax, 3, (11, 3.4))
    over_time.plot(_times(chosen), values, ".", color=MAIN, markersize=3)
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
    """Return one unit's values of one series, with time as the last dimension."""
    if not isinstance(data, xr.Dataset) or name not in data:
        raise TypeError(f"expected a result that holds {name!r}, not this {type(data).__name__}")
    variable = _one_unit(data, name, unit)
    if "row" in variable.dims:
        in_order = variable.isel(row=np.argsort(variable["row_time"].values, kind="stable"))
        variable = in_order.rename(row_time="time").swap_dims(row="time")
    elif "horizon" in variable.dims:
        variable = variable.swap_dims(horizon="time")
    elif "row" in data.dims:
        # A long table's states are NaN at the times of other units.
        variable = variable.dropna("time", how="all")
    others = [dim for dim in variable.dims if dim not in ("draw", "probability", "time")]
    if others and (series is None or len(others) > 1):
        choices = {dim: variable[dim].values.tolist() for dim in others}
        raise ValueError(f"there are several series: pass series=, or use .sel, with {choices}")
    return (variable.sel({others[0]: series}) if others else variable).transpose(..., "time")


def _one_unit(data: xr.Dataset, name: str, unit: Any) -> xr.DataArray:
    variable = data[name]
    is_by_row = "row_unit" in variable.coords
    if not is_by_row and "unit" not in variable.dims:
        if unit is not None:
            raise ValueError("unit is only for the result of a panel")
        return variable
    # The unit may have been chosen already, with .sel.
    units = np.ravel(data["unit"].values if "unit" in data.coords else data["row_unit"].values)
    labels = variable.get_index("unit") if "unit" in variable.dims else pd.Index(units).unique()
    if unit not in labels and (unit is not None or len(labels) > 1):
        raise ValueError(f"pass unit=, one of the panel's, such as {labels[:5].tolist()}")
    label = labels[0] if unit is None else unit
    if is_by_row:
        return variable.isel(row=pd.Index(variable["row_unit"].values) == label)
    return variable.sel(unit=label)


def _carries_on(past: pd.Index, coming: pd.Index) -> bool:
    """Whether a forecast's labels follow the past's. If not, the rows of both are numbered."""
    whole = past.append(coming)
    return whole.dtype != object and whole.is_monotonic_increasing


def _times(data: xr.DataArray) -> pd.Index:
    index = data.get_index("time")
    return index if (dates := as_dates(index)) is None else as_instants(dates)
