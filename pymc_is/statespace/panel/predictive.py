"""The observations' law for all of a panel's units at once."""

from functools import cached_property

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.statespace.model.predictive import Predictive
from pymc_is.statespace.model.sites import Selection


class SplitPredictive(Predictive):
    """Signals are (draws, rows, series), with the rows of the assembly's frame.

    Every law must have a closed form.
    """

    @cached_property
    def _graph(self) -> Graph:
        tables = [x for law in self._families for x in (*law.arguments.values(), *law.unknown)]
        rows = Selection(self._assembly.frame.shape[:-1], None)
        outputs = [rows.take(x) for x in self._assembly.spread(tables)]
        return Graph(self._assembly.placeholders, outputs, is_minor=True)
