"""From tables with a value for each cell of the data to vectors with one for each site."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.internals import (
    CheckAndRaise,
    Elemwise,
    SpecifyShape,
    broadcast,
    reshaped,
)


class Sites(NamedTuple):
    """The fields of `Layout` that follow the data, as tensors."""

    observed: TensorVariable
    series: TensorVariable
    starts: TensorVariable
    firsts: TensorVariable


class Frame(NamedTuple):
    """How the cells of the data lie in time. A cell's number is its place in a flattened table."""

    #: The lengths of a table's leading axes, of which the last is that of the series.
    shape: Sequence[Any]
    #: The cells by unit and time, or None if that is the order of their numbers.
    order: TensorVariable | None
    #: (time + 1,) where each time's cells begin in that order
    bounds: TensorVariable
    #: (units + 1,) where each unit's times begin
    firsts: TensorVariable


class Selection:
    """Some cells of a frame, by default all, in a given order.

    ``meanings`` has the expressions that some placeholders stand for, if those are known.
    """

    def __init__(
        self,
        shape: Sequence[Any],
        cells: TensorVariable | None,
        meanings: Mapping[TensorVariable, TensorVariable] | None = None,
    ) -> None:
        self._shape, self._cells, self._meanings = shape, cells, meanings or {}
        self._axes = [k for k, n in enumerate(shape) if not (isinstance(n, int) and n == 1)]
        self.count = (
            reduce(mul, [shape[k] for k in self._axes]) if cells is None else cells.shape[0]
        )
        self._taken: dict[TensorVariable, TensorVariable] = {}

    def series(self) -> TensorVariable:
        """Return each cell's series."""
        if self._shape[-1] == 1:
            return broadcast(np.int64(0), [self.count])
        return (pt.arange(self.count) if self._cells is None else self._cells) % self._shape[-1]

    def each(self, table: TensorVariable) -> TensorVariable:
        """Return a table's entries with a row for each cell."""
        taken = self.take(table)
        return broadcast(taken, [self.count, *_lengths(taken, 1)]) if _is_one(taken, 0) else taken

    def take(self, table: TensorVariable) -> TensorVariable:
        """Do the same, but leave one row for all if the table has only one."""
        if table not in self._taken:
            self._taken[table] = self._take(table)
        return self._taken[table]

    def any(self, table: TensorVariable) -> TensorVariable:
        """Tell whether a table is true at any cell."""
        return (table if self._cells is None else self.take(table)).any()

    def _take(self, table: TensorVariable) -> TensorVariable:
        count, op = len(self._shape), table.owner and table.owner.op
        long, rest = [k for k in self._axes if not _is_one(table, k)], _lengths(table, count)
        if not long:
            return reshaped(table, (1, *rest))
        if self._cells is None:
            whole = table if long == self._axes else broadcast(table, [*self._shape, *rest])
            return reshaped(whole, (self.count, *rest))
        # Arithmetic on whole tables is done afterwards, so that the other cells cost nothing.
        if long == self._axes and isinstance(op, Elemwise) and len(table.owner.outputs) == 1:
            return op(*map(self.take, table.owner.inputs))
        if long == self._axes and isinstance(op, SpecifyShape) and not rest:
            return self.take(table.owner.inputs[0])
        if table in self._meanings:
            return self.take(self._meanings[table])
        if isinstance(op, CheckAndRaise) and (inner := table.owner.inputs[0]) in self._meanings:
            # The check of its length must come before any cell is read.
            cells = op(self._cells, *table.owner.inputs[1:])
            return Selection(self._shape, cells, self._meanings).take(inner)
        return reshaped(table, (-1, *rest))[
            self._cells if long == self._axes else self._place(long)
        ]

    def _place(self, axes: Sequence[int]) -> TensorVariable:
        """Return each cell's place in a table that has only some of the axes."""
        place, size, left = 0, 1, self._cells
        for k in self._axes[::-1]:
            if k in axes:
                place, size = place + size * (left % self._shape[k]), size * self._shape[k]
            left = left // self._shape[k]
        return place


def _is_one(table: TensorVariable, axis: int) -> bool:
    return table.type.shape[axis] == 1


def _lengths(table: TensorVariable, first: int) -> list[Any]:
    """Return the lengths of the axes from one on, as numbers where they are known."""
    known = table.type.shape
    return [table.shape[k] if known[k] is None else known[k] for k in range(first, table.ndim)]
