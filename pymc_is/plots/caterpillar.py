"""A picture of random effects."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_is.core.checks import as_probability
from pymc_is.core.idata import groups_of, labelled
from pymc_is.inference.fit import Fit
from pymc_is.inference.points import integrated_by
from pymc_is.plots.canvas import MAIN, MUTED, axes

# With more groups than this their labels would overlap.
_MOST_LABELLED = 70


def effects(result: Any, name: str | None = None, *, prob: float = 0.9, ax: Any = None) -> Any:
    """Plot each group's effect with an interval, in a panel for each of its coefficients.

    Parameters
    ----------
    result : Fit or ArviZ data
        A fit gives means and normal intervals at its estimates. A posterior gives medians and
        central intervals.
    name : str, optional
        An effect or a Deterministic. By default the first effect that was integrated out. Its
        longest axis is taken to be the groups, which are sorted by the first panel.
    prob : float
        The probability in each interval.
    ax : Axes or array of Axes, optional
    """
    table = _intervals(result, name, (1 - as_probability(prob, "prob")) / 2)
    if not (dims := table.dims[1:]):
        raise ValueError(f"{table.name!r} is a single number, and has no groups to plot")
    along = max(dims, key=table.sizes.__getitem__)
    others = [dim for dim in dims if dim != along]
    panels = [
        table.isel(dict(zip(others, at, strict=True)))
        for at in np.ndindex(*(table.sizes[dim] for dim in others))
    ]
    order, rows = np.argsort(panels[0].values[1]), np.arange(table.sizes[along])
    height = float(np.clip(1 + 0.13 * rows.size, 3, 9))
    ax = axes(ax, len(panels), (2 + 3 * len(panels), height))
    for own, panel in zip(np.ravel(ax), panels, strict=True):
        lower, middle, upper = panel.values[:, order]
        own.hlines(rows, lower, upper, color=MAIN, linewidth=0.8)
        own.plot(middle, rows, ".", color=MAIN, markersize=4)
        own.axvline(middle.mean(), color=MUTED, linestyle="--", linewidth=1)
        at = ", ".join(str(panel[dim].item()) for dim in others)
        own.set(xlabel=f"{table.name}[{at}]" if at else table.name, yticks=[])
    first = np.ravel(ax)[0]
    first.set_ylabel(along)
    if rows.size <= _MOST_LABELLED:
        first.set_yticks(rows, table[along].values[order], fontsize="x-small")
    return ax


def _intervals(result: Any, name: str | None, tail: float) -> xr.DataArray:
    """Return a variable's lower ends, middles and upper ends, along a first axis."""
    known = result.params if isinstance(result, Fit) else groups_of(result).get("posterior")
    if known is None:
        raise TypeError(f"result must be a Fit or a posterior, not {type(result).__name__}")
    name = next(iter(integrated_by(result)), None) if name is None else name
    if name is None or name not in known:
        raise ValueError(f"name must be one of {list(known)}, not {name!r}")
    levels = [tail, 0.5, 1 - tail]
    if not isinstance(result, Fit):
        return known[name].quantile(levels, ("chain", "draw"))
    ends = known[name] + np.multiply.outer(special.ndtri(levels), result.se[name])
    return labelled({name: ends}, ("quantile",), result.model)[name]
