"""A panel's system: that of one unit, with a leading unit axis on every array."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.signal import Signal
from pymc_is.statespace.panel.inputs import UnitInputs


class PanelAssembly(Assembly):
    """Its value and inputs are the whole panel's. So is the mask of observed sites."""

    def __init__(
        self, signal: Signal, family: Any, inputs: UnitInputs, observed: TensorVariable
    ) -> None:
        self.unit = unit = Assembly(signal, family, inputs, observed)
        self.series, self.states, self.parts = unit.series, unit.states, unit.parts
        self.observation, self.pattern = unit.observation, unit.pattern
        self.is_diffuse, self.step, self.clock = unit.is_diffuse, unit.step, unit.clock
        outputs = inputs.batched([*unit._outputs, *(rule.broken for _, rule in unit.rules)])
        count = len(unit._outputs)
        self.rules = [
            (columns, rule._replace(broken=broken.swapaxes(0, 1)))
            for (columns, rule), broken in zip(unit.rules, outputs[count:], strict=True)
        ]
        self._bind(inputs.whole, outputs[:count])
        sources = [inputs.sources[x] for x in unit.placeholders]
        self.batched = inputs.batched
        self._by_unit = [source.by_unit for source in sources]
        self._sources = Graph(self.placeholders, [source.tensor for source in sources])

    def unit_points(self, point: Sequence[NDArray]) -> list[list[NDArray]]:
        """Return each unit's value and inputs, given the panel's."""
        pairs = list(zip(self._sources(*point), self._by_unit, strict=True))
        return [[x[k] if own else x for x, own in pairs] for k in range(point[0].shape[1])]


def each_unit(system: System, layout: Layout) -> Iterator[tuple[System, Layout]]:
    """Yield the arrays of each unit of a panel."""
    for *arrays, observed, series, starts, firsts in zip(*system, *layout[5:9], strict=True):
        yield (
            System(*arrays),
            layout._replace(observed=observed, series=series, starts=starts, firsts=firsts),
        )
