"""A panel's system: those of its units, one after another."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import broadcast
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.signal import Signal
from pymc_is.statespace.model.sites import Frame, Selection
from pymc_is.statespace.panel.inputs import UnitInputs
from pymc_is.statespace.panel.sources import BY_UNIT, SplitInputs


class SplitAssembly(Assembly, ABC):
    """A system that is made from the model of one unit. Its value and inputs are the whole's.

    In a panel the design has a row for each site, and the first state one for each unit. The
    transition, noise and intercept each have a row for each unit, or for each of all units' times.
    """

    is_panel = True

    def __init__(
        self, signal: Signal, family: Any, inputs: SplitInputs, observed: TensorVariable
    ) -> None:
        self.unit = unit = Assembly(signal, family, inputs, observed)
        self.series, self.states, self.parts = unit.series, unit.states, unit.parts
        self.observation, self.pattern, self.rules = unit.observation, unit.pattern, unit.rules
        self.is_diffuse, self.step, self.clock = unit.is_diffuse, unit.step, unit.clock
        self._tables, self.is_first = unit._tables, None
        self._bind(inputs.whole)
        self.sources = [inputs.sources[x] for x in unit.placeholders]
        self.source_values = Graph(
            self.placeholders, [x.tensor for x in self.sources], is_minor=True
        )

    @abstractmethod
    def unit_points(self, point: Sequence[NDArray]) -> list[list[NDArray]]:
        """Return each unit's value and inputs, given the whole's."""

    @abstractmethod
    def unit_cells(self, value: NDArray) -> list[NDArray]:
        """Return where each cell of each unit's value lies in the flattened whole, or else -1."""

    @abstractmethod
    def in_frame(self, values: NDArray, shape: tuple[int, ...]) -> NDArray:
        """Return a number for each site as a table of the `frame`, given the value's shape."""

    def at_sites(self, cells: Selection) -> list[TensorVariable]:
        offset, design, *rest = super().at_sites(cells)
        if self.is_panel and design.type.shape[0] == 1:
            design = broadcast(design, [cells.count, design.shape[1]])
        return [offset, design, *rest]


class PanelAssembly(SplitAssembly):
    """A wide panel. Its tables are (units, time, series)."""

    def __init__(
        self, signal: Signal, family: Any, inputs: UnitInputs, observed: TensorVariable
    ) -> None:
        super().__init__(signal, family, inputs, observed)
        self._batched = inputs.batched

    def spread(self, tables: Sequence[TensorVariable]) -> list[TensorVariable]:
        return self._batched(tables)

    @cached_property
    def frame(self) -> Frame:
        length, units = (self.placeholders[0].shape[k] for k in range(2))
        bounds, firsts = pt.arange(units * length + 1) * self.series, pt.arange(units + 1) * length
        return Frame((units, length, self.series), None, bounds, firsts)

    def dynamics(self) -> list[TensorVariable]:
        units, length, _ = self.frame.shape
        arrays = self._batched(self.unit.dynamics())
        by_unit, by_time = Selection((units,), None), Selection((units, length), None)
        moves = [
            by_unit.each(x[:, 0]) if x.type.shape[1] == 1 else by_time.each(x) for x in arrays[:3]
        ]
        return [*moves, *map(by_unit.each, arrays[3:])]

    def unit_points(self, point: Sequence[NDArray]) -> list[list[NDArray]]:
        pairs = [
            (x, y.kind == BY_UNIT)
            for x, y in zip(self.source_values(*point), self.sources, strict=True)
        ]
        return [[x[k] if own else x for x, own in pairs] for k in range(point[0].shape[1])]

    def unit_cells(self, value: NDArray) -> list[NDArray]:
        return list(np.arange(value.size).reshape(value.shape).swapaxes(0, 1))

    def in_frame(self, values: NDArray, shape: tuple[int, ...]) -> NDArray:
        return values.reshape(shape[1], shape[0], -1)

    def like_value(self, table: NDArray) -> NDArray:
        return table.swapaxes(0, 1)


def filled_units(layout: Layout) -> NDArray[np.intp]:
    """Return the numbers of the units that have a site."""
    return np.flatnonzero(np.diff(layout.starts[layout.firsts]))


def each_unit(system: System, layout: Layout) -> Iterator[tuple[System, Layout]]:
    """Yield the arrays of each of a panel's `filled_units`, up to the time of its last site."""
    units, edges = layout.firsts.size - 1, layout.starts[layout.firsts]
    ends = np.searchsorted(layout.starts, edges[1:])
    for k in filled_units(layout):
        times, sites = slice(layout.firsts[k], ends[k]), slice(edges[k], edges[k + 1])
        moves = (x[k : k + 1] if len(x) == units else x[times] for x in system[2:5])
        by_site = system.offset[sites], system.design[sites]
        beginning = (x[k] for x in system[5:8])
        own = System._make([*by_site, *moves, *beginning, system.parameters[:, sites].copy()])
        starts = layout.starts[times.start : times.stop + 1] - sites.start
        seen, series = layout.observed[sites], layout.series[sites]
        yield own, layout._replace(observed=seen, series=series, starts=starts)
