"""Where the rows of a long table lie in time."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.core.clock import in_years, years_since
from pymc_is.statespace.tables.grids import on_grid


class UnitRows(NamedTuple):
    """The rows of one unit's model: its own by time, and one more for each time that has none."""

    #: The table's row. An added one repeats the arguments of the time before.
    rows: NDArray
    is_own: NDArray
    #: Each row's number among the steps of all units, and whether it is that step's first.
    steps: NDArray
    is_first: NDArray


class Table:
    """The rows' labels, times and units, and the *steps*: the times at which each unit has a state.

    With a ``step`` those are all of the grid's, from a unit's first row to its last. Otherwise
    they are the times of its rows. The steps are numbered by unit and then by time.

    Attributes
    ----------
    times
        The labels of all the units' times, in order. ``readings`` has them as numbers, or in years.
    firsts : (units + 1,)
        Where each unit's steps begin.
    order, edges
        The rows by step, and where each step's begin among them.
    source : (steps,)
        The row whose arguments hold at each step.
    """

    def __init__(
        self, rows: pd.Index, time: pd.Index, unit: NDArray, units: pd.Index | None, step: Any
    ) -> None:
        self.rows, self.time, self.unit, self.units, self.step = rows, time, unit, units, step
        self.count = 1 if units is None else len(units)
        if step is None:
            place, self.times = pd.factorize(time, sort=True)
        else:
            self.times, place = on_grid(time, step)
            remedy = (
                "round the times or change step, or use only SDE components without dt, which need "
                f"no step. The grid starts at {time.min()}"
            )
            self.refuse(place < 0, "time is off the grid of step", remedy)
        is_dated = isinstance(self.times, pd.DatetimeIndex | pd.PeriodIndex)
        readings = years_since(self.times, self.times) if is_dated else in_years(self.times)
        self.readings = np.asarray(readings, float)

        # A step's key sorts by unit and then by time.
        own = unit * len(self.times) + place
        keys = np.unique(own)
        if step is not None:
            keys = self._without_gaps(keys)
        self.step_of_row = np.searchsorted(keys, own)
        self.step_unit, self.step_time = np.divmod(keys, len(self.times))
        self.firsts = np.searchsorted(self.step_unit, np.arange(self.count + 1))
        # Rows of one time go by their labels, which a shuffled table keeps.
        is_sortable = rows.inferred_type in ("integer", "string")
        ranks = rows.argsort(kind="stable").argsort() if is_sortable else np.arange(len(rows))
        self.order = np.lexsort([ranks, self.step_of_row])
        self.edges = np.searchsorted(self.step_of_row[self.order], np.arange(keys.size + 1))
        self.has_row = np.diff(self.edges) > 0
        self.source = self.order[np.maximum.accumulate(self.edges[:-1] * self.has_row)]

        gaps, is_within = np.diff(self.readings[self.step_time]), np.diff(self.step_unit) == 0
        #: The median interval between a unit's steps, and the one after each step.
        self.usual = float(np.median(gaps[is_within])) if is_within.any() else 1.0
        self.lengths = np.append(np.where(is_within, gaps, self.usual), self.usual)

    def _without_gaps(self, keys: NDArray) -> NDArray:
        """Return all the keys from each unit's first to its last."""
        edges = np.searchsorted(keys, np.arange(self.count + 1) * len(self.times))
        first, last = keys[edges[:-1]], keys[edges[1:] - 1]
        lengths = last + 1 - first
        check_size(400.0 * lengths.sum(), "the states of all units", "use a longer step")
        return np.repeat(last + 1 - lengths.cumsum(), lengths) + np.arange(lengths.sum())

    def refuse(self, bad: NDArray, what: str, remedy: str) -> None:
        """Raise a ValueError that names the first of some rows, if there are any."""
        refuse_rows(self.rows, bad, what, remedy)

    def first_rows(self) -> NDArray:
        """Return a row of each unit's first time."""
        return self.source[self.firsts[:-1]]

    def last_rows(self) -> NDArray:
        """Return a row of each unit's last time."""
        return self.source[self.firsts[1:] - 1]

    def each_unit(self) -> Iterator[UnitRows]:
        """Yield the rows of each unit's model."""
        counts = np.maximum(np.diff(self.edges), 1)
        steps, ends = np.repeat(np.arange(counts.size), counts), np.r_[0, counts.cumsum()]
        rows, is_own = self.source[steps], self.has_row[steps]
        is_first = np.diff(steps, prepend=-1) > 0
        rows[is_own] = self.order
        for first, last in zip(ends[self.firsts[:-1]], ends[self.firsts[1:]], strict=True):
            yield UnitRows(*(x[first:last] for x in (rows, is_own, steps, is_first)))

    def with_rows(self, time: pd.Index, unit: NDArray) -> Self:
        """Return the table with more rows at its end."""
        rows = pd.Index(np.r_[self.order.argsort(), len(self.rows) + np.arange(len(unit))])
        return type(self)(
            rows, self.time.append(time), np.r_[self.unit, unit], self.units, self.step
        )


def refuse_rows(rows: pd.Index, bad: NDArray, what: str, remedy: str) -> None:
    """Raise a ValueError that gives the labels of the first bad rows, if there are any."""
    if (faults := rows[bad]).size:
        more = f" and {faults.size - 3:,} more" if faults.size > 3 else ""
        names = ", ".join(map(str, faults[:3]))
        raise ValueError(f"{what} in row{'s' * (faults.size > 1)} {names}{more}: {remedy}")
