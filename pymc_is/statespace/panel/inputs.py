"""Which axis of each argument is that of the units, and what one unit gets of it."""

from collections.abc import Sequence
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.labels import Axes
from pymc_is.core.matching import is_row_numbers
from pymc_is.native.graphs.batching import batched
from pymc_is.native.scalar.tracing import Index
from pymc_is.statespace.model.inputs import Input, Shapes, fits, require, shape_of
from pymc_is.statespace.panel.sources import BY_UNIT, SHARED, Source, SplitInputs

TIME, UNIT, SERIES = range(3)
_NAMES = "time", "units", "series"


class UnitInputs(SplitInputs):
    """The inputs of a wide panel, whose observations are (time, units) or (time, units, series)."""

    def __init__(self, axes: Axes, y: NDArray) -> None:
        super().__init__(axes, y.shape, y.shape[:1] + y.shape[2:])
        self._sizes, self.is_seen, self.count = y.shape, ~np.isnan(y), y.shape[UNIT]
        self.units = self.whole.value.shape[UNIT]
        self.sources[self.value] = self._data()

    def batched(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return a unit's expressions for all the units, in terms of the whole's placeholders."""
        return batched(outputs, {x: y.tensor for x, y in self.sources.items()}, self.units)

    def is_by_unit(self, size: int, labels: pd.Index | None = None) -> bool:
        units = self.axes[UNIT]
        if any(x is None or is_row_numbers(x) for x in (labels, units.labels)):
            return size == self._sizes[UNIT]
        return units.holds_some(labels)

    def _data(self) -> Source:
        return Source(self.whole.value.swapaxes(TIME, UNIT), BY_UNIT)

    def parameter(
        self, name: str, tensor: TensorVariable, shapes: Shapes = ((),)
    ) -> TensorVariable:
        tensor = self.axes.trim(tensor, name, min(tensor.ndim, 1))
        shape = shape_of(tensor)
        if shape[:2] == (1, self.count) and fits(shape[2:], shapes) and not fits(shape[1:], shapes):
            return self._take_along(name, tensor, [TIME, UNIT])
        return super().parameter(name, tensor, shapes)

    def _of_unit(self, name: str, tensor: TensorVariable) -> TensorVariable:
        return self._take_along(name, tensor, [UNIT])

    def over_time(self, name: str, tensor: TensorVariable, ndim: int) -> TensorVariable:
        tensor = self.axes.trim(tensor, name, tensor.ndim - ndim)
        axes = self._read(name, tensor, tensor.ndim - ndim, 2)
        given = self._take_along(name, tensor, axes)
        return given if given.ndim > ndim else given[None]

    def grid(self, name: str, tensor: TensorVariable, *, series: int) -> TensorVariable:
        tensor = self.axes.trim(tensor, name, tensor.ndim)
        shape = shape_of(tensor)
        if all(size == 1 for size in shape):
            return self.add(name, tensor).reshape((1, 1))
        # A list of families gives each a single series.
        has_series = series > 1 or (tensor.ndim == 3 and shape[SERIES] == 1)
        axes = self._read(name, tensor, tensor.ndim, 2 + has_series)
        given = self._take_along(name, tensor, axes)
        given = given if SERIES in axes else pt.shape_padright(given)
        return given if given.ndim == 2 else given[None]

    def series_axis(self) -> int:
        return SERIES

    def argument(self, series: int = 1) -> TensorVariable:
        return pt.tensor(dtype="float64", shape=(None,) * (2 + (series > 1)))

    def row_numbers(self) -> TensorVariable:
        return self.whole.step_numbers()

    def like_argument(self, table: TensorVariable, series: int = 1) -> TensorVariable:
        return self.batched([super().like_argument(table, series)])[0].swapaxes(TIME, UNIT)

    def present_shape(
        self, tensor: TensorVariable, arguments: Sequence[TensorVariable], series: int = 1
    ) -> tuple[int, ...]:
        given = {x: pt.zeros((*self._sizes[:2], series)[: x.ndim]) for x in arguments}
        return self.whole.present_shape(graph_replace(tensor, given, strict=False), [])

    def leaf(self, what: str, tensor: TensorVariable, index: Index) -> TensorVariable:
        remedy = "axes that broadcast as in NumPy, so x[:, None] for a vector over time"
        is_vector = tensor.ndim == 1
        tensor, axes = self.whole._long_axes(what, tensor, index, remedy)
        if is_vector and axes == [UNIT] and self.length == self._sizes[UNIT] > 1:
            self._refuse_unlabelled_data(what, tensor)
        wanted = [UNIT] * (UNIT in axes) + [TIME, SERIES]
        tensor = tensor.dimshuffle([axes.index(k) if k in axes else "x" for k in wanted])
        if UNIT in axes:
            tensor = self._with_every_unit(f"an array in {what}", tensor)
        return self._give("data", tensor, TIME in axes, BY_UNIT if UNIT in axes else SHARED)

    def draws(
        self, argument: TensorVariable, variable: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Draw for every unit at one unit's signal, and keep that unit's own draws."""
        own, used = super().argument(argument.ndim - 1), set(ancestors([variable]))
        entries = [*self.whole.found.values(), Input("observed", self.whole.value, True, False)]
        given = {
            x.placeholder: self._give(x.name, x.placeholder, x.timed, SHARED)
            for x in entries
            if x.placeholder in used
        }
        units = self._give("units", self.units, False, SHARED)
        given[argument] = pt.repeat(own[:, None], units, axis=UNIT)
        unit = self._give("unit", pt.arange(self.units), False, BY_UNIT)
        return own, graph_replace(variable, given, strict=False)[:, unit]

    def _refuse_unlabelled_data(self, what: str, vector: TensorVariable) -> None:
        """With as many times as units, a covariate over time would pass for one of the units."""
        given = {entry.placeholder: own for own, entry in self.whole.found.items()}
        labels = self.axes.labels_of(graph_replace(vector, given, strict=False), 0)
        if not self.whole.is_moving(vector) and not self.axes[UNIT].holds_some(labels):
            raise ValueError(
                f"{what} uses a vector of data that could be read along time or units, since there "
                f"are {self.length} of each: write x.reshape((-1, 1)) for time, or "
                "x.reshape((1, -1)) for units"
            )

    def _read(self, name: str, tensor: TensorVariable, count: int, most: int) -> Sequence[int]:
        """Return which of the observations' first ``most`` axes the first ``count`` lie along."""
        shape, sizes = shape_of(tensor), (*self._sizes, 1)[:most]
        readings = {
            tuple(axis for axis, size in zip(axes, shape, strict=False) if size != 1): axes
            for axes in combinations(range(most), count)
            if all(size in (1, sizes[axis]) for axis, size in zip(axes, shape, strict=False))
        }
        if (named := tuple(self.axes.named(tensor)[:count])) in readings.values():
            return cast(Sequence[int], named)
        if len(readings) == 1:
            return next(iter(readings.values()))
        if not readings:
            raise ValueError(
                f"{name} has shape {shape}, which does not fit observed's {sizes[TIME]:,} times, "
                f"{sizes[UNIT]:,} units and {self.series} series: give it some of the axes "
                f"({', '.join(_NAMES[:most])}), in that order"
            )
        ways = [
            f"[{', '.join(':' if k in axes else 'None' for k in range(most))}] for "
            + " and ".join(_NAMES[k] for k in read)
            for read, axes in readings.items()
        ]
        raise ValueError(
            f"{name} has shape {shape}, which could be read along more than one of observed's "
            f"axes, {self._sizes}: index it with {', or '.join(ways)}"
        )

    def _take_along(self, name: str, tensor: TensorVariable, axes: Sequence[int]) -> TensorVariable:
        """Return a unit's part of a tensor whose first axes are these, without a time axis of 1."""
        tensor = self.axes.align(tensor, name, axes)
        shape = shape_of(tensor)
        long = [axis for axis, size in zip(axes, shape, strict=False) if size != 1]
        place = axes.index(UNIT) if UNIT in long else None
        given = self.whole.add(name, tensor, timed=TIME in long, free=place)
        kept = [axes.index(axis) for axis in (UNIT, TIME) if axis in long]
        given = given.dimshuffle(*kept, *range(len({TIME, UNIT} & {*axes}), tensor.ndim))
        given = self._with_every_unit(name, given) if UNIT in long else given
        return self._give(name, given, TIME in long, BY_UNIT if UNIT in long else SHARED)

    def _with_every_unit(self, name: str, tensor: TensorVariable) -> TensorVariable:
        message = f"{name} and observed have different numbers of units: set both"
        return require(tensor, pt.eq(tensor.shape[0], self.units), message)
