"""The observations' law for all of a panel's units at once, as if each followed the one before."""

from functools import cached_property

import pytensor.tensor as pt

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.observations.laws import VALUE
from pymc_is.statespace.model.predictive import Predictive
from pymc_is.statespace.panel.assembly import PanelAssembly


class PanelPredictive(Predictive):
    """Signals are (draws, units · time, series). Every law must have a closed form."""

    _assembly: PanelAssembly

    @cached_property
    def _graph(self) -> Graph:
        tables = [
            pt.second(law.arguments[VALUE], x)
            for law in self._families
            for x in (*law.arguments.values(), *law.unknown)
        ]
        stacked = [x.reshape((-1, x.shape[2])) for x in self._assembly.batched(tables)]
        return Graph(self._assembly.placeholders, stacked)
