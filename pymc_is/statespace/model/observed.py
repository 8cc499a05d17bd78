"""The system from which the likelihood is found: that of the observations that exist."""

from collections.abc import Sequence
from functools import cached_property
from zlib import crc32

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph, shapes_of
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.gaps import arrays_with_gaps, with_gaps_filled
from pymc_is.statespace.model.inputs import as_data, require
from pymc_is.statespace.model.sites import Selection, Sites


class Observed:
    """An assembly's observed cells as sites, so that the missing ones cost nothing."""

    def __init__(self, assembly: Assembly, y: NDArray | None) -> None:
        self.assembly = assembly
        #: Whether any cell was missing at first. Those that go missing later are only masked.
        self.has_gaps = y is not None and bool(np.isnan(y).any())
        # Where each time's sites began when they were put in order, and how far each moved.
        self._moved: tuple[NDArray, NDArray] | None = None

    def symbolic(self, *arguments: TensorVariable) -> tuple[System, Sites]:
        """Return the system and its sites, given tensors for the value and the inputs."""
        gaps = self.gaps(arguments)
        cells, outputs = self._selection(arguments), self._outputs
        if self.has_gaps:
            outputs = self.assembly.arrays(cells, self._kept[1])
        absent = [cells.each(self.assembly.absent())] if gaps else []
        outputs = self.assembly.given(arguments, [*outputs, *absent])
        system, sites = System(*outputs[:9]), Sites(*outputs[9:13])
        if gaps:
            own = with_gaps_filled([system.offset, system.design, system.parameters], gaps)
            # Filling must not hide a NaN that an observation reads.
            is_read = pt.isnan(outputs[-1]) & sites.observed
            impossible = disconnected_grad(pt.switch(is_read, np.nan, 0.0))
            system = system._replace(offset=own[0] + impossible, design=own[1], parameters=own[2])
        return system, sites

    def numeric(self, *arguments: NDArray) -> tuple[System, Layout]:
        """Return the kernels' arguments, given the value and inputs. Thread-safe."""
        return self.assembly.records(self._graph(*arguments))

    def gaps(self, arguments: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return the arrays with NaN that the sites read, given the value and the inputs."""
        pairs = zip(self.assembly.placeholders[1:], arguments[1:], strict=True)
        found = {x: gaps for x, y in pairs if (gaps := arrays_with_gaps(y))}
        read = ancestors([*self._outputs[:2], self._outputs[8]]) if found else ()
        return [array for x in read for array in found.get(x, ())]

    def at_trial_values(self, outputs: Sequence[TensorVariable]) -> list[NDArray]:
        """Evaluate expressions of the model's own tensors, with arbitrary parameters.

        Each variable's values rise with their place, and depend on nothing but its name and shape.
        """
        random = self.assembly.random
        variables = [x for x in ancestors(outputs, blockers=random) if x in random]
        values = []
        for x, shape in zip(variables, shapes_of(variables), strict=True):
            rng, size = np.random.default_rng(crc32(x.name.encode())), np.prod(shape, dtype=int)
            values.append(np.sort(rng.uniform(0.3, 0.7, size)).reshape(shape))
        return Graph(variables, outputs, is_minor=True)(*values)

    def own(self, y: NDArray, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return expressions of the placeholders in terms of the data and the model's tensors."""
        return self.assembly.given([pytensor.shared(y), *self.assembly.tensors], outputs)

    def in_own_order(self, y: NDArray) -> "Observed":
        """Order each time's sites by design, offset and the rest, and not as the data have them.

        The error of an approximation depends a little on that order.
        """
        if not self.assembly.has_crowds:
            return self
        offset, design, *_, parameters, _, _, starts, _ = self._outputs
        found = self.at_trial_values(self.own(y, [starts, parameters, offset, design]))
        starts, parameters, offset, design = found
        times = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        # Rounding must not decide between sites that are alike.
        with np.errstate(over="ignore"):
            keys = [x.astype(np.float32) for x in (*parameters[::-1], offset, *design.T)]
        moves = np.lexsort(np.broadcast_arrays(*keys, times)) - np.arange(times.size)
        other = Observed(self.assembly, y)
        other._moved = starts, moves
        return other if moves.any() else self

    @cached_property
    def _kept(self) -> tuple[TensorVariable | None, TensorVariable]:
        """The cells that are sites, in order, and where each time's begin among them."""
        shape, cells, starts, _ = self.assembly.frame
        if self.has_gaps:
            seen = ~pt.isnan(self.assembly.tables.y).ravel()
            seen = seen if cells is None else seen[cells]
            places = pt.flatnonzero(seen)
            places = require(places, places.shape[0] > 0, "observed has no values: all are missing")
            cells = places if cells is None else cells[places]
            starts = pt.searchsorted(places, starts)
        if self._moved is not None:
            # New data with other numbers of observations keep the order that they have.
            old, moves = map(as_data, self._moved)
            places = pt.arange(Selection(shape, cells).count)
            both = pt.minimum(old.shape[0], starts.shape[0])
            is_same = pt.eq(old[:both], starts[:both]).all()
            moves = pt.concatenate([moves * is_same, pt.zeros_like(places)])
            places += moves[: places.shape[0]]
            cells = places if cells is None else cells[places]
        return cells, starts

    def _selection(self, arguments: Sequence[TensorVariable] = ()) -> Selection:
        """Select the sites. Given the arguments, their arithmetic too is done only at those."""
        pairs = zip(self.assembly.placeholders, arguments, strict=False)
        meanings = {x: y for x, y in pairs if x.type.is_super(y.type) and y.owner is not None}
        return Selection(self.assembly.frame.shape, self._kept[0], meanings)

    @cached_property
    def _outputs(self) -> list[TensorVariable]:
        if not self.has_gaps and self._moved is None:
            return self.assembly.outputs
        return self.assembly.arrays(self._selection(), self._kept[1])

    @cached_property
    def _graph(self) -> Graph:
        if self._outputs is vars(self.assembly).get("outputs"):
            return self.assembly.graph
        return Graph(self.assembly.placeholders, self._outputs, is_minor=True)
