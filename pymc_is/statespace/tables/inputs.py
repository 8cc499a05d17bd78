"""What one unit's model gets of a long table's arguments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, is_tensor
from pymc_is.core.labels import Axes
from pymc_is.core.matching import positions, share_labels
from pymc_is.native.graphs.batching import batched
from pymc_is.native.graphs.internals import broadcast
from pymc_is.native.scalar.tracing import AXES, Index
from pymc_is.statespace.model.inputs import Input, Shapes, as_data, fits, require, shape_of
from pymc_is.statespace.panel.sources import BY_UNIT, SHARED, Source, SplitInputs
from pymc_is.statespace.tables.table import Table

#: A unit gets its own rows of a source, the same of the observations, or its first row alone.
BY_ROW, OBSERVED, FIRST_ROW = "by row", "observed", "first row"
#: These come from the table, and have an entry for each of a unit's rows.
IS_FIRST, ROWS, NUMBERS, READINGS, LENGTHS = FROM_TABLE = (
    "is_first", "rows", "numbers", "readings", "lengths",
)  # fmt: skip


def by_step(table: Table, kind: str) -> np.ndarray:
    """Return what the table gives each step."""
    return {
        IS_FIRST: np.ones(table.source.size, bool),
        ROWS: table.source,
        NUMBERS: table.step_time,
        READINGS: table.readings[table.step_time],
        LENGTHS: table.lengths,
    }[kind]


class TableInputs(SplitInputs):
    """The inputs of a long table. ``columns`` has its times and its units as the user gave them."""

    def __init__(
        self, axes: Axes, shape: tuple[int, ...], table: Table, columns: dict[str, Any]
    ) -> None:
        super().__init__(axes, shape, shape)
        self.table, self.count = table, table.count
        #: The arguments that must not change within a unit, by name.
        self.steady: list[tuple[str, TensorVariable]] = []
        message = "the rows of a long table cannot change in number: build the model again"
        self._value = require(self.whole.value, pt.eq(self.whole.value.shape[0], shape[0]), message)
        #: For a column in ``pm.Data``, its input and the check that it is as it was.
        self.watched = {name: self._watch(name, x) for name, x in columns.items() if is_tensor(x)}
        self.sources[self.value] = self._data()
        self.is_first = self._from_table(IS_FIRST, "bool")

    def _watch(self, name: str, column: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        given, first = self.whole._take(name, column, True), as_data(as_array(column, name))
        is_same = pt.eq(given[: first.shape[0]], first).all()
        return column, require(is_same, is_same, f"{name} has changed: build the model again")

    def checked_value(self) -> TensorVariable:
        """Return the observations, with the checks that the table is still theirs."""
        value = self._value
        for _, is_same in self.watched.values():
            value = require(value, is_same, "the table has changed")
        return value

    def _data(self) -> Source:
        return Source(self.whole.value, OBSERVED)

    def _from_table(self, kind: str, dtype: str) -> TensorVariable:
        found = next((x for x, source in self.sources.items() if source.kind == kind), None)
        if found is None:
            found = pt.vector(dtype=dtype)
            self.found[found] = Input(kind, found, True, False)
            self.sources[found] = Source(self.whole.value, kind)
        return found

    def at_rows(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Evaluate a unit's expressions at each of the table's rows, as if it were a unit."""
        return self._at(outputs, None, self.table.step_of_row)

    def at_steps(
        self, outputs: Sequence[TensorVariable], steps: np.ndarray
    ) -> list[TensorVariable]:
        """Do the same at some steps."""
        return self._at(outputs, self.table.source[steps], steps)

    def _at(
        self, outputs: Sequence[TensorVariable], rows: np.ndarray | None, steps: np.ndarray
    ) -> list[TensorVariable]:
        table, used, given = self.table, set(ancestors(outputs)), {}
        units = table.step_unit[steps]
        for placeholder, (x, kind) in self.sources.items():
            if placeholder not in used:
                continue
            if kind in FROM_TABLE:
                x = as_data(by_step(table, kind)[steps][:, None])
            elif kind == BY_UNIT:
                x = x[as_data(units)]
            elif kind == FIRST_ROW:
                x = x[as_data(table.first_rows()[units])] if table.count > 1 else x[0]
            elif kind != SHARED:
                x = self.checked_value() if kind == OBSERVED else x
                x = x if rows is None else x[as_data(rows)]
                if kind == OBSERVED and rows is not None:
                    has_row = pt.shape_padright(as_data(table.has_row[steps]), x.ndim - 1)
                    x = pt.switch(has_row, x, np.nan)
                x = x[:, None]
            given[placeholder] = x
        return batched(outputs, given, pt.as_tensor(np.int64(steps.size)))

    def add(
        self, name: str, tensor: TensorVariable, *, timed: bool = False, free: int | None = None
    ) -> TensorVariable:
        given = self.whole.add(name, tensor, timed=timed)
        return self._give(name, given, timed, BY_ROW if timed else SHARED)

    def parameter(
        self, name: str, tensor: TensorVariable, shapes: Shapes = ((),)
    ) -> TensorVariable:
        tensor = self._in_order_of_units(name, tensor) if tensor.ndim else tensor
        shape = shape_of(tensor)
        if shape[:1] == (self.length,) and self.length != self.count and fits(shape[1:], shapes):
            given = self.whole.add(name, tensor, timed=True)
            self.steady.append((name, given))
            return self._give(name, given, False, FIRST_ROW)
        return super().parameter(name, tensor, shapes)

    def _in_order_of_units(
        self, name: str, tensor: TensorVariable, source: Any = None
    ) -> TensorVariable:
        """Reorder an argument by unit, if it or the ``source`` that it stands for has labels."""
        own, units = self.axes.labels_of(tensor if source is None else source, 0), self.table.units
        if own is None or units is None or len(own) == self.length or not share_labels(own, units):
            return tensor
        found = positions(own, units, name, "unit")
        return tensor if found is None else tensor[found]

    def _of_unit(self, name: str, tensor: TensorVariable) -> TensorVariable:
        return self._give(name, self.whole.add(name, tensor), False, BY_UNIT)

    def over_time(self, name: str, tensor: TensorVariable, ndim: int) -> TensorVariable:
        if tensor.ndim == ndim + 1 and self.count > 1:
            by_unit = self._in_order_of_units(name, tensor)
            if shape_of(by_unit)[0] == self.count != self.length and ndim:
                return self._of_unit(name, by_unit)[None]
        return super().over_time(name, tensor, ndim)

    def grid(self, name: str, tensor: TensorVariable, *, series: int) -> TensorVariable:
        return self._by_row(name, self.whole.grid(name, tensor, series=series))

    def leaf(self, what: str, tensor: TensorVariable, index: Index) -> TensorVariable:
        if tensor.ndim == 1 and index == (AXES[0],) and self.count > 1:
            given = {entry.placeholder: own for own, entry in self.whole.found.items()}
            own = graph_replace(tensor, given, strict=False)
            tensor = self._in_order_of_units(f"an array in {what}", tensor, own)
            if self.whole.present_shape(tensor, []) == (self.count,) != (self.length,):
                return self._give("data", tensor[:, None, None], False, BY_UNIT)
        return self._by_row("data", self.whole.leaf(what, tensor, index))

    def _by_row(self, name: str, table: TensorVariable) -> TensorVariable:
        timed = table.type.shape[0] != 1
        return self._give(name, table, timed, BY_ROW if timed else SHARED)

    def _own_shape(self, tensor: TensorVariable, kind: str) -> tuple[int | None, ...]:
        shape = tensor.type.shape
        return shape if kind == SHARED else (None,) * (kind in (BY_ROW, OBSERVED)) + shape[1:]

    def like_argument(self, table: TensorVariable, series: int = 1) -> TensorVariable:
        return super().like_argument(self.at_rows([table])[0][:, 0], series)

    def step_numbers(self) -> TensorVariable:
        return self._from_table(NUMBERS, "int64")[:, None]

    def row_numbers(self) -> None:
        return None

    def intervals(self) -> tuple[TensorVariable, TensorVariable, float]:
        readings, lengths = (self._from_table(x, "float64")[:, None] for x in (READINGS, LENGTHS))
        return readings, lengths, self.table.usual

    def present_shape(
        self, tensor: TensorVariable, arguments: Sequence[TensorVariable], series: int = 1
    ) -> tuple[int, ...]:
        return self.whole.present_shape(tensor, arguments, series)

    def draws(
        self, argument: TensorVariable, variable: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Draw for all of the table's rows, with a unit's signals at its own, and keep those."""
        own, used = argument.type(), set(ancestors([variable]))
        value = self._give("observed", self.whole.value.copy(), False, SHARED)
        given = {
            x.placeholder: self._give(x.name, x.placeholder.copy(), False, SHARED)
            for x in self.whole.found.values()
            if x.placeholder in used
        }
        rows = self._from_table(ROWS, "int64")
        signals = broadcast(own[0], [value.shape[0], *own.shape[1:]])
        # Backwards, so that a row's own signal replaces that of a later time which repeats it.
        given |= {argument: signals[rows[::-1]].set(own[::-1]), self.whole.value: value}
        return own, graph_replace(variable, given, strict=False)[rows]
