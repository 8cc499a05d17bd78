"""A long table carried on by a row for each unit and each step of a forecast."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, labels_of, refuse
from pymc_is.core.clock import YEAR, in_years
from pymc_is.core.dates import as_dates, as_instants
from pymc_is.core.matching import is_row_numbers, positions, share_labels
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.results.future import by_name, column_labels, refuse_other_past
from pymc_is.statespace.results.series import Points
from pymc_is.statespace.tables.assembly import TableAssembly
from pymc_is.statespace.tables.grids import grid_from
from pymc_is.statespace.tables.table import Table


class Longer(NamedTuple):
    """The coming times (steps × units,), and each unit's value and inputs at each point."""

    times: pd.Index
    points: list[list[list[NDArray]]]


class _Coming(NamedTuple):
    """The shape of a forecast, and the reading of its inputs."""

    steps: int
    units: pd.Index | None
    times: pd.Index | None = None

    def places(self, x: Any, name: str, ndim: int) -> NDArray:
        """Return where each (step, unit) is among the flattened first ``ndim`` axes of an input."""
        count, shape = 1 if self.units is None else len(self.units), np.shape(x)[:ndim]
        places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        if ndim == 1 and self._is_by_unit(labels_of(x), name, shape[0]):
            places, columns = places[None], labels_of(x)
        else:
            places, columns = (
                places.reshape(-1, (*shape, 1, 1)[1]),
                labels_of(x, 1) if ndim > 1 else None,
            )
        if (
            self.units is not None
            and (found := positions(columns, self.units, name, "unit")) is not None
        ):
            places = places[:, found]
        if (
            ndim
            and self.times is not None
            and len(places) > 1
            and as_dates(labels_of(x)) is not None
        ):
            found = positions(labels_of(x), self.times, name, "the forecast")
            if found is not None and places.shape[1] in (1, count):
                return places[found, np.arange(found.size) % places.shape[1]]
        if ndim > 2 or places.shape[0] not in (1, self.steps) or places.shape[1] not in (1, count):
            by_unit = f", one for each of the {count:,} units, or (steps, units)" * (count > 1)
            raise ValueError(
                f"{name} has shape {np.shape(x)}: give it one row for all, or one for each of the "
                f"{self.steps} steps{by_unit}"
            )
        return np.broadcast_to(places, (self.steps, count)).ravel()

    def _is_by_unit(self, labels: pd.Index | None, name: str, size: int) -> bool:
        if self.units is None or size == 1:
            return False
        if labels is not None and not is_row_numbers(labels):
            return share_labels(labels, self.units)
        if size == len(self.units) == self.steps:
            raise ValueError(
                f"{name} could be one value for each of the {size} steps, or for each unit: give "
                "it the shape [:, None] for steps, or [None, :] for units"
            )
        return size == len(self.units)

    def read(
        self, x: Any, name: str, columns: Sequence[pd.Index | None], row: Sequence[int]
    ) -> NDArray:
        """Return the coming rows of one input."""
        values = as_array(x, name, missing=True)
        ndim = max(values.ndim - len(row), 0)
        for k, wanted in zip(range(ndim, values.ndim), columns, strict=False):
            if (
                found := positions(labels_of(x, k), wanted, name, "its past", stems=True)
            ) is not None:
                values = values.take(found, k)
        if values.ndim and values.shape[ndim:] != tuple(row):
            raise ValueError(f"{name} has shape {values.shape}, but its rows are {tuple(row)}")
        rows = values.reshape(-1, *values.shape[ndim:])[self.places(x, name, ndim)]
        return np.broadcast_to(as_array(rows, name).T, (*row[::-1], len(rows))).T


def lengthen_table(
    assembly: TableAssembly,
    labels: Labels,
    points: Points,
    future: Any,
    steps: int,
    chosen: Sequence[int],
) -> Longer:
    """Carry some units on from their last rows.

    An input that never changes within a unit keeps its value, unless ``future`` has another.
    """
    table, value = assembly.table, points[0][0]
    timed = [entry.name for entry in assembly.inputs if entry.timed]
    own = ["time", "after"] if table.step is None else []
    given = by_name(future, timed + own)
    if spare := [name for name in given if name not in timed + own]:
        raise ValueError(f"future has {spare}, but this term takes only {timed + own}")
    coming = _Coming(steps, None if table.units is None else table.units[chosen])
    last = table.last_rows()[np.tile(chosen, steps)]
    clock = [
        x.name
        for x, y in zip(assembly.inputs, assembly.tensors, strict=True)
        if y is assembly.time_input
    ]
    asked = {
        key: given.pop(name)
        for key, name in [*zip(own, own, strict=True), *(("time", x) for x in clock if own)]
        if name in given and (name not in timed or name in clock)
    }
    coming = coming._replace(times=(times := _coming_times(table, coming, last, asked)))

    longer = [
        [np.concatenate([value, np.full((len(last), *value.shape[1:]), np.nan)])] for _ in points
    ]
    needed, first = [], table.source[table.firsts[table.unit]]
    for k, (entry, tensor) in enumerate(zip(assembly.inputs, assembly.tensors, strict=True), 1):
        rows = None
        if entry.name in clock:
            rows = times.to_numpy()
        elif entry.name in given:
            x, row = given[entry.name], points[0][k].shape[1:]
            columns = column_labels(tensor, x, labels, value.shape)
            rows = coming.read(x, f"future[{entry.name!r}]", columns, row)
        elif entry.timed and not all((x[k] == x[k][first]).all() for x in points):
            needed.append(entry.name)
        for point, old in zip(longer, (x[k] for x in points), strict=True):
            point.append(
                np.concatenate([old, old[last] if rows is None else rows]) if entry.timed else old
            )
    if needed:
        raise ValueError(
            f"future must give the next {steps} rows of {needed}, which change from row to row, "
            f"but it has {list(given)}"
        )
    refuse_other_past(assembly.source_values, points[0], longer[0])
    table = table.with_rows(times, np.tile(chosen, steps))
    return Longer(times, [assembly.unit_points(point, table) for point in longer])


def _coming_times(table: Table, coming: _Coming, last: NDArray, asked: dict[str, Any]) -> pd.Index:
    """Return the times that follow some ``last`` rows, given any that are ``asked`` for."""
    count = len(last) // coming.steps
    ahead, past = 1 + np.arange(len(last)) // count, table.time[last]
    if table.step is not None:
        grid = table.times.append(grid_from(table.times[-1], table.step, coming.steps + 1)[1:])
        return grid[table.step_time[table.step_of_row[last]] + ahead]
    if len(asked) > 1:
        raise ValueError('future has both "time" and "after": keep one')
    key, x = next(
        iter(asked.items()), ("after", table.usual * np.arange(1, coming.steps + 1)[:, None])
    )
    name, is_dated = f"future[{key!r}]", past.dtype.kind not in "iuf"
    cells = x if isinstance(x, pd.Index | pd.Series) else np.ravel(x)
    cells = pd.Index(cells).infer_objects().rename(None)[coming.places(x, name, np.ndim(x))]
    if key == "after":
        gaps = as_array(in_years(cells), name)
        times = as_instants(past) + pd.Index(gaps * YEAR).round("s") if is_dated else past + gaps
    else:
        times = as_dates(cells) if is_dated else pd.Index(as_array(cells, name))
    if times is not None and isinstance(past, pd.PeriodIndex):
        times = as_instants(times).to_period(past.freq)
    if times is None or (times.dtype.kind != past.dtype.kind and is_dated):
        raise ValueError(
            f"{name} must hold times of the same kind as the data's, such as {past[0]}"
        )
    is_early = np.asarray(times <= past[:count].append(times[:-count]))
    remedy = 'give rising times after each unit\'s last, or the time since then as future["after"]'
    refuse(
        is_early.reshape(-1, count),
        np.indices((coming.steps, count))[0] + 1,
        f"{name} goes back in time at a step",
        remedy,
    )
    return times
