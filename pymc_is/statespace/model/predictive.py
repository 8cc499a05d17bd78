"""The observations' law given their signal: draws from it, and its distribution function."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_is.native.graphs import Graph
from pymc_is.statespace.model.assembly import Assembly


class Predictive:
    """Signals are (draws, time, series), and ``arguments`` a term's value and inputs."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._laws = assembly, assembly.observation.laws
        self._signal = pt.tensor(dtype="float64", shape=(None, None))
        self._lock = threading.Lock()

    def draw(
        self, arguments: Sequence[NDArray], signals: NDArray, rng: np.random.Generator
    ) -> NDArray:
        """Return an observation for each signal."""
        (graph, count), typed = self._drawing, self._assembly.typed(arguments)
        with self._lock:
            return np.array([graph(*typed, x, *rng.spawn(count))[0] for x in signals])

    def below(self, arguments: Sequence[NDArray], signals: NDArray) -> NDArray | None:
        """Return P(Y < y) and P(Y ≤ y), (draws, 2, time, series), if PyMC knows how."""
        if self._cumulative is None:
            return None
        typed = self._assembly.typed(arguments)
        with self._lock:
            return np.exp([self._cumulative(*typed, x) for x in signals])

    def _joined(self, parts: list[TensorVariable]) -> TensorVariable:
        """Put an expression of each law's own signal side by side."""
        columns = []
        for law, part in zip(self._laws, parts, strict=True):
            own = self._signal[:, law.columns]
            (part,) = graph_replace(
                [part], {law.signal: own if law.signal.ndim == 2 else own[:, 0]}
            )
            columns.append(pt.switch(law.unknown, np.nan, part.reshape(own.shape)))
        return pt.concatenate(columns, axis=1).astype("float64")

    @cached_property
    def _drawing(self) -> tuple[Graph, int]:
        draws = self._joined([law.variable for law in self._laws])
        shared = [x for x in graph_inputs([draws]) if isinstance(x.type, RandomGeneratorType)]
        generators = [x.type() for x in shared]
        draws = graph_replace(draws, dict(zip(shared, generators, strict=True)))
        inputs = [*self._assembly.placeholders, self._signal, *generators]
        return Graph(inputs, [draws]), len(generators)

    @cached_property
    def _cumulative(self) -> Graph | None:
        value = self._assembly.placeholders[0]
        y = pt.switch(pt.isnan(value), 1.0, value).reshape((value.shape[0], -1))
        sides: list[list[TensorVariable]] = [[], []]
        for law in self._laws:
            own = y[:, law.columns] if law.signal.ndim == 2 else y[:, law.columns.start]
            try:
                at = pm.logcdf(law.variable, own)
            except NotImplementedError:
                return None
            is_discrete = law.variable.dtype.startswith("int")
            sides[0].append(pm.logcdf(law.variable, own - 1) if is_discrete else at)
            sides[1].append(at)
        outputs = [self._joined(side) for side in sides]
        return Graph([*self._assembly.placeholders, self._signal], outputs)
