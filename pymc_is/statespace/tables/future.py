"""A long table carried on by a row for each unit and each step of a forecast."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.results.future import (
    by_name,
    column_labels,
    refuse_fractions,
    refuse_other_past,
)
from pymc_is.statespace.results.series import Points
from pymc_is.statespace.tables.assembly import TableAssembly
from pymc_is.statespace.tables.coming import Coming
from pymc_is.statespace.tables.future_times import coming_times


class Longer(NamedTuple):
    """The coming times (steps × units,), and each unit's value and inputs at each point."""

    times: pd.Index
    points: list[list[list[NDArray]]]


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
    table, value, units = assembly.table, points[0][0], np.tile(chosen, steps)
    inputs = list(enumerate(zip(assembly.inputs, assembly.tensors, strict=True), 1))
    clock = next((entry.name for _, (entry, x) in inputs if x is assembly.time_input), None)
    given, asked = _read_future(future, assembly, clock)
    coming = Coming(steps, None if table.units is None else table.units[chosen])
    last, first = table.last_rows()[units], table.first_rows()[table.unit]
    times = coming_times(table, coming, last, asked)
    coming = coming._replace(times=times)

    read = set(ancestors([source.tensor for source in assembly.sources]))
    # The new rows of the value and of the inputs, by their place in a point.
    added, needed = {0: np.full((len(last), *value.shape[1:]), np.nan)}, []
    for k, (entry, tensor) in inputs:
        if entry.name == clock:
            added[k] = times.to_numpy()
        elif entry.name in given:
            x, name = given[entry.name], f"future[{entry.name!r}]"
            columns = column_labels(tensor, x, labels, value.shape)
            added[k] = coming.read(x, name, columns, points[0][k].shape[1:])
        elif entry.timed and any((point[k] != point[k][first]).any() for point in points):
            needed.append(entry.name)
        if k in added and entry.placeholder in read:
            refuse_fractions(added[k], tensor, entry.name)
    if needed:
        raise ValueError(
            f"future must give the next {steps} rows of {needed}, which change from row to row, "
            f"but it has {list(given)}"
        )

    longer = [list(point) for point in points]
    for k in [0, *(k for k, (entry, _) in inputs if entry.timed)]:
        for point in longer:
            point[k] = np.concatenate([point[k], added[k] if k in added else point[k][last]])
    refuse_other_past(assembly.source_values, points[0], longer[0])
    table = table.with_rows(times, units)
    return Longer(times, [assembly.unit_points(point, table) for point in longer])


def _read_future(
    future: Any, assembly: TableAssembly, clock: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split ``future`` into the inputs' rows and the entries that give the coming times.

    ``clock`` names the ``pm.Data`` that holds the rows' times, if one does.
    """
    timed = [entry.name for entry in assembly.inputs if entry.timed]
    when = []
    if assembly.table.step is None:
        when = [key for key in ("time", "after") if key not in timed]
    given = by_name(future, timed + when)
    if spare := [name for name in given if name not in timed + when]:
        raise ValueError(f"future has {spare}, but this term takes only {timed + when}")
    if when and clock is not None:
        when.append(clock)
    asked = {key: given.pop(key) for key in when if key in given}
    return given, asked
