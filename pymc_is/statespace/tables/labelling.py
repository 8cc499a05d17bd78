"""The results of a long table's units as one Dataset."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_is.core.checks import check_size
from pymc_is.core.idata import with_labels
from pymc_is.statespace.tables.table import Table


def by_row_and_time(
    table: Table, chosen: Sequence[int], results: Iterable[tuple[int, xr.Dataset]]
) -> xr.Dataset:
    """Put what is by ``row`` in the table's order, and what is by ``time`` on all units' times.

    ``results`` has each unit's place among the ``chosen``, and its result.
    """
    each, rows = list(table.each_unit()), np.flatnonzero(np.isin(table.unit, chosen))
    times = np.unique(table.step_time[np.isin(table.step_unit, chosen)])
    sizes: dict[Any, int] = {"row": rows.size, "time": times.size}
    variables: dict[Any, xr.Variable] = {}
    for place, result in results:
        own = each[chosen[place]]
        for key, x in result.data_vars.variables.items():
            dim = "row" if "row" in x.dims else "time"
            if key not in variables:
                axes = {name: sizes.get(name, n) for name, n in x.sizes.items()}
                axes |= {"unit": len(chosen)} if dim == "time" else {}
                remedy = "keep fewer paths, or choose some with units="
                check_size(40.0 * np.prod([*axes.values()]), "the result of all units", remedy)
                variables[key] = xr.Variable([*axes], np.full([*axes.values()], np.nan))
            target, values = (
                np.moveaxis(y.values, x.dims.index(dim), 0) for y in (variables[key], x)
            )
            if dim == "row":
                target[np.searchsorted(rows, own.rows[own.is_own])] = values[own.is_own]
            else:
                steps = own.steps[own.is_first]
                target[np.searchsorted(times, table.step_time[steps]), ..., place] = values
    dataset = xr.Dataset(variables, result.coords, result.attrs)
    labels = {"row": table.rows[rows], "time": table.times[times]}
    dataset = _with_units(with_labels(dataset, labels), table, chosen)
    dataset = _with_coordinate(dataset, "row_time", ["row"], table.time[rows])
    if table.units is not None:
        dataset = _with_coordinate(dataset, "row_unit", ["row"], table.units[table.unit[rows]])
    return dataset.transpose(
        "draw", "probability", "row", "time", "unit", ..., missing_dims="ignore"
    )


def by_horizon(
    dataset: xr.Dataset, table: Table, chosen: Sequence[int], times: pd.Index
) -> xr.Dataset:
    """Label forecasts over (time, unit), given their times in that order, flattened."""
    first = times[:: len(chosen)]
    if times.equals(first.repeat(len(chosen))):
        return _with_units(with_labels(dataset, {"time": first}), table, chosen)
    dataset = dataset.rename_dims(time="horizon").assign_coords(horizon=1 + np.arange(len(first)))
    return _with_coordinate(_with_units(dataset, table, chosen), "time", ["horizon", "unit"], times)


def _with_units(dataset: xr.Dataset, table: Table, chosen: Sequence[int]) -> xr.Dataset:
    if table.units is None:
        return dataset.isel(unit=0, missing_dims="ignore")
    return with_labels(dataset, {"unit": table.units[chosen]})


def _with_coordinate(
    dataset: xr.Dataset, name: str, dims: list[str], labels: pd.Index
) -> xr.Dataset:
    """Add labels that are not an index, in a form that ``to_netcdf`` can write."""
    own = with_labels(xr.Dataset({"": (name, np.empty(len(labels)))}), {name: labels})[name]
    # As objects, dates keep their time zone.
    values = own.to_index().to_numpy(own.dtype).reshape([dataset.sizes[dim] for dim in dims])
    return dataset.assign_coords({name: xr.Variable(dims, values, encoding=own.encoding)})
