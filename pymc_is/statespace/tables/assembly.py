"""A long table's system: one unit's model, evaluated at every row and at every step."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.statespace.model.assembly import Fault
from pymc_is.statespace.model.inputs import as_data
from pymc_is.statespace.model.signal import Signal
from pymc_is.statespace.model.sites import Frame, Selection
from pymc_is.statespace.panel.assembly import SplitAssembly
from pymc_is.statespace.panel.sources import BY_UNIT, SHARED
from pymc_is.statespace.tables.inputs import (
    BY_ROW,
    FIRST_ROW,
    IS_FIRST,
    OBSERVED,
    ROWS,
    TableInputs,
    by_step,
)
from pymc_is.statespace.tables.table import Table, UnitRows


class TableAssembly(SplitAssembly):
    """Its tables are (rows, 1, series), in the user's order."""

    def __init__(
        self, signal: Signal, family: Any, inputs: TableInputs, observed: TensorVariable
    ) -> None:
        super().__init__(signal, family, inputs, observed)
        self.table, self._inputs = inputs.table, inputs
        self.is_panel = inputs.table.units is not None
        #: The input that holds the rows' times, if they are in ``pm.Data``.
        self.time_input = inputs.watched.get("time", [None])[0]

    def spread(self, tables: Sequence[TensorVariable]) -> list[TensorVariable]:
        return self._inputs.at_rows(tables)

    @cached_property
    def frame(self) -> Frame:
        table, series = self.table, self.series
        cells = (table.order[:, None] * series + np.arange(series)).ravel()
        indices = cells, table.edges * series, table.firsts
        return Frame((self.placeholders[0].shape[0], 1, series), *map(as_data, indices))

    def dynamics(self) -> list[TensorVariable]:
        table, unit = self.table, self.unit
        timed = [x for x in unit.moves if x.type.shape[0] != 1]
        steady = [x for x in unit.moves if x not in timed] + unit.beginning
        found: dict[TensorVariable, TensorVariable] = {}
        for own, steps in ((timed, np.arange(table.source.size)), (steady, table.firsts[:-1])):
            rows = Selection((pt.as_tensor(steps.size),), None)
            found |= zip(own, map(rows.each, self._inputs.at_steps(own, steps)), strict=True)
        beginning = [found[x] if self.is_panel else found[x][0] for x in unit.beginning]
        return [*(found[x][:, 0] for x in unit.moves), *beginning]

    @property
    def has_crowds(self) -> bool:
        return self.series > 1 or np.diff(self.table.edges).max() > 1

    def faults(self) -> list[Fault]:
        table, found = self.table, []
        first = table.first_rows()[table.unit]
        where = "within a unit" if self.is_panel else "from row to row"
        for name, x in self._inputs.steady:
            remedy = "a component's parameter cannot change with time, except in Custom"
            found.append((_differs(x, first), f"{name} changes {where}", remedy))
        if np.diff(table.edges).max() > 1:
            first = table.source[table.step_of_row]
            if self.step is not None and self.step.step.leverage is not None:
                others = first != np.arange(first.size)
                table.refuse(others, "time is repeated", "leverage needs one return at a time")
            what = "an argument of the states' step differs from that of another row of its time"
            for x in self.spread([x for x in self.unit.moves if x.type.shape[0] != 1]):
                if x.type.shape[0] != 1:
                    found.append((_differs(x, first), what, "give all of a time's rows one value"))
        return found

    def in_frame(self, values: NDArray, shape: tuple[int, ...]) -> NDArray:
        return values.reshape(shape[0], 1, -1)[self.table.order.argsort()]

    def like_value(self, table: NDArray) -> NDArray:
        return table[:, 0]

    def unit_points(
        self, point: Sequence[NDArray], table: Table | None = None
    ) -> list[list[NDArray]]:
        """Return each unit's value and inputs, given the whole's and any longer ``table``."""
        table, kinds = table or self.table, [source.kind for source in self.sources]
        if table is self.table:
            self._check(*point)
        arrays = [
            x if kind in (SHARED, BY_UNIT, FIRST_ROW, BY_ROW, OBSERVED) else by_step(table, kind)
            for x, kind in zip(self.source_values(*point), kinds, strict=True)
        ]
        for k, kind in enumerate(kinds):
            if kind == BY_ROW and len(arrays[k]) < len(table.rows):
                arrays[k] = self._held(arrays[k], table)
        return [
            [_part(x, kind, unit, rows) for x, kind in zip(arrays, kinds, strict=True)]
            for unit, rows in enumerate(table.each_unit())
        ]

    def _held(self, x: NDArray, longer: Table) -> NDArray:
        """Carry on a constant array that a function reads, if it never changes within a unit."""
        held = x[self.table.first_rows()[longer.unit]]
        if (held[: len(x)] != x).any():
            raise ValueError(
                "the model cannot be carried past its data, since a function in it reads an array "
                "that changes from row to row: put that array in pm.Data and name it in future"
            )
        return held

    @cached_property
    def _check(self) -> Graph:
        return Graph(self.placeholders, [self._inputs.checked_value()], is_minor=True)

    def unit_cells(self, value: NDArray) -> list[NDArray]:
        cells = np.arange(value.size).reshape(value.shape)
        return [np.where(x.is_own, cells[x.rows].T, -1).T for x in self.table.each_unit()]


def _part(x: NDArray, kind: str, unit: int, own: UnitRows) -> NDArray:
    """Return what a unit gets of a source, or of what the table gives each step."""
    if kind == OBSERVED:
        return np.where(own.is_own, x[own.rows].T, np.nan).T
    if kind in (IS_FIRST, ROWS):
        return own.is_first if kind == IS_FIRST else own.rows
    places = {SHARED: ..., BY_UNIT: unit, FIRST_ROW: own.rows[0], BY_ROW: own.rows}
    return x[places.get(kind, own.steps)]


def _differs(x: TensorVariable, others: NDArray) -> TensorVariable:
    """Tell the rows of x that are not those of x at some other rows."""
    own, other = x.reshape((others.size, -1)), x.reshape((others.size, -1))[as_data(others)]
    return (abs(own - other) > 1e-12 * abs(own)).any(axis=1)
