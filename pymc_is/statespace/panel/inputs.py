"""Which axis of each argument is that of the units, and what one unit gets of it."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.labels import Axes
from pymc_is.core.matching import is_row_numbers
from pymc_is.native.graphs.batching import batched
from pymc_is.native.scalar.tracing import Index
from pymc_is.statespace.model.inputs import Input, Inputs, Shapes, fits, in_words, require, shape_of

TIME, UNIT, SERIES = range(3)
_NAMES = "time", "units", "series"


class Source(NamedTuple):
    """What stands behind one of a unit's placeholders, in terms of the whole panel's."""

    tensor: TensorVariable
    #: Whether it has a leading unit axis. Otherwise every unit gets all of it.
    by_unit: bool


class UnitInputs(Inputs):
    """Gives out one unit's placeholders, while `whole` collects the term's own inputs."""

    def __init__(self, axes: Axes, shape: tuple[int, ...]) -> None:
        super().__init__(axes, shape[:1] + shape[2:])
        self.whole, self._sizes = Inputs(axes, shape), shape
        self.units = self.whole.value.shape[UNIT]
        self.sources = {self.value: Source(self.whole.value.swapaxes(TIME, UNIT), True)}

    def batched(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return a unit's expressions for all the units, in terms of the whole's placeholders."""
        return batched(outputs, {x: y.tensor for x, y in self.sources.items()}, self.units)

    def is_by_unit(self, size: int, labels: pd.Index | None = None) -> bool:
        units = self.axes[UNIT]
        if any(x is None or is_row_numbers(x) for x in (labels, units.labels)):
            return size == self._sizes[UNIT]
        return units.holds_some(labels)

    def add(
        self, name: str, tensor: TensorVariable, *, timed: bool = False, free: int | None = None
    ) -> TensorVariable:
        return self._give(name, self.whole.add(name, tensor, timed=timed), timed, False)

    def add_observed(self, observed: TensorVariable) -> None:
        self.whole.add_observed(observed)
        self._give("observed", self.whole.value.swapaxes(TIME, UNIT), False, True)

    def parameter(
        self, name: str, tensor: TensorVariable, shapes: Shapes = ((),)
    ) -> TensorVariable:
        tensor = self.axes.trim(tensor, name, min(tensor.ndim, 1))
        shape, units = shape_of(tensor), self._sizes[UNIT]
        is_shared = fits(shape, shapes)
        if shape[:1] == (units,) and units > 1 and fits(shape[1:], shapes):
            # A vector of any length, such as phi, is read by unit. One of a set length is unclear.
            if is_shared and not (len(shape) == 1 and (None,) in shapes):
                raise ValueError(
                    f"{name} has shape {shape}, so its first axis could be that of the {units} "
                    f"units or not: pass {name}[None] to share it, or give it one more axis at "
                    "its end to have a value a unit"
                )
            return self._take_along(name, tensor, [UNIT])
        if is_shared:
            return self.add(name, tensor)
        if shape[:1] == (1,) and fits(shape[1:], shapes):
            return self.add(name, tensor)[0]
        if shape[:2] == (1, units) and fits(shape[2:], shapes):
            return self._take_along(name, tensor, [TIME, UNIT])
        raise ValueError(
            f"{name} has shape {shape}, but must be {in_words(shapes)}, with or without a first "
            f"axis for the {units:,} units; it cannot change with time, except in Custom"
        )

    def over_time(self, name: str, tensor: TensorVariable, ndim: int) -> TensorVariable:
        tensor = self.axes.trim(tensor, name, tensor.ndim - ndim)
        axes = self._read(name, shape_of(tensor), tensor.ndim - ndim, 2)
        given = self._take_along(name, tensor, axes)
        return given if given.ndim > ndim else given[None]

    def grid(self, name: str, tensor: TensorVariable, *, series: int) -> TensorVariable:
        tensor = self.axes.trim(tensor, name, tensor.ndim)
        shape = shape_of(tensor)
        if all(size == 1 for size in shape):
            return self.add(name, tensor).reshape((1, 1))
        # A list of families gives each a single series.
        has_series = series > 1 or (tensor.ndim == 3 and shape[SERIES] == 1)
        axes = self._read(name, shape, tensor.ndim, 2 + has_series)
        given = self._take_along(name, tensor, axes)
        given = given if SERIES in axes else pt.shape_padright(given)
        return given if given.ndim == 2 else given[None]

    def expose(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return self.whole.expose(outputs)

    def series_axis(self) -> int:
        return SERIES

    def argument(self, series: int = 1) -> TensorVariable:
        return pt.tensor(dtype="float64", shape=(None,) * (2 + (series > 1)))

    def row_numbers(self) -> TensorVariable:
        return self.whole.row_numbers()[:, None]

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
        return self._give("data", tensor, TIME in axes, UNIT in axes)

    def draws(
        self, argument: TensorVariable, variable: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Draw for every unit at one unit's signal, and keep that unit's own draws."""
        own, used = super().argument(argument.ndim - 1), set(ancestors([variable]))
        entries = [*self.whole.found.values(), Input("observed", self.whole.value, True, False)]
        given = {
            x.placeholder: self._give(x.name, x.placeholder, x.timed, False)
            for x in entries
            if x.placeholder in used
        }
        units = self._give("units", self.units, False, False)
        given[argument] = pt.repeat(own[:, None], units, axis=UNIT)
        unit = self._give("unit", pt.arange(self.units), False, True)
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

    def _read(self, name: str, shape: tuple[int, ...], count: int, most: int) -> Sequence[int]:
        """Return which of the observations' first ``most`` axes the first ``count`` lie along."""
        sizes = (*self._sizes, 1)[:most]
        readings = {
            tuple(axis for axis, size in zip(axes, shape, strict=False) if size != 1): axes
            for axes in combinations(range(most), count)
            if all(size in (1, sizes[axis]) for axis, size in zip(axes, shape, strict=False))
        }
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
        return self._give(name, given, TIME in long, UNIT in long)

    def _with_every_unit(self, name: str, tensor: TensorVariable) -> TensorVariable:
        message = f"{name} and observed have different numbers of units: set both"
        return require(tensor, pt.eq(tensor.shape[0], self.units), message)

    def _give(
        self, name: str, tensor: TensorVariable, timed: bool, by_unit: bool
    ) -> TensorVariable:
        """Return the placeholder for a unit's part of an expression of the whole's."""
        if isinstance(tensor, Constant) and not timed:
            return tensor
        if tensor not in self.found:
            placeholder = pt.tensor(dtype=tensor.dtype, shape=tensor.type.shape[by_unit:])
            self.found[tensor] = Input(name, placeholder, timed, self.whole.is_moving(tensor))
            self.sources[placeholder] = Source(tensor, by_unit)
        return self.found[tensor].placeholder
