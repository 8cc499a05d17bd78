"""The whole model's variables, from draws of the effects: given the data, or for new groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pymc_is.core.densities import is_random
from pymc_is.core.state import State
from pymc_is.effects.joint import Reading
from pymc_is.native.graphs.building import BUILDING
from pymc_is.native.graphs.evaluation import Graph


class Recovery:
    """Gives the variables that a marginal model lacks, from its parameters and a draw of z."""

    def __init__(self, reading: Reading, data: State) -> None:
        parts, priors = reading.parts, reading.priors.values()
        variables = parts.effects + parts.unread + parts.deterministics
        outputs = reading.densities.replace(variables)
        self.names = [x.name for x in variables]
        self._parameters, self._data = [x.name for x in reading.inputs], data
        self._graph = Graph([*reading.inputs.values(), *(x.z for x in priors)], outputs)
        self._shapes = [reading.reader.numbers.shape(x.z) for x in priors]
        self._edges = np.cumsum([reading.reader.size(x.z) for x in priors])[:-1]
        self._is_random = is_random(outputs)

    def __call__(
        self, params: Mapping[str, Any], z: NDArray, rng: np.random.Generator
    ) -> list[NDArray]:
        """Return the values of `names`. Those that nothing observed reads are drawn afresh."""
        given = [*(params[name] for name in self._parameters), *self.split(z)]
        if self._is_random:
            return drawn(self._graph, given, rng, self._data)
        return self._graph(*given, state=self._data)

    def split(self, z: NDArray) -> list[NDArray]:
        """Return each effect's base variables."""
        return list(map(np.reshape, np.split(z, self._edges), self._shapes))


class Simulation:
    """Draws some observed variables together, with new effects, from the tensors that they read."""

    def __init__(self, inputs: Sequence[Any], variables: Sequence[TensorVariable]) -> None:
        self._inputs, self._variables = inputs, variables
        self._graph: Graph | None = None

    def __call__(self, inputs: Sequence[NDArray], seed: int) -> list[NDArray]:
        with BUILDING:
            if self._graph is None:
                own = {x: x.type() for x in self._inputs}
                self._graph = Graph(list(own.values()), clone_replace(list(self._variables), own))
        return drawn(self._graph, inputs, np.random.default_rng(seed), {})


def drawn(graph: Graph, given: Sequence[Any], rng: np.random.Generator, state: State) -> list[Any]:
    # Seeding the graph and running it must be one step.
    with BUILDING:
        graph.seed(rng)
        return graph(*given, state=state)
