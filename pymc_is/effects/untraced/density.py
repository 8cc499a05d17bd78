"""The log density of each row, as PyTensor's graph of the values and the base variables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_is.core.op import ValueGradOp
from pymc_is.core.state import State
from pymc_is.effects.factors import Density, summands
from pymc_is.effects.joint import Reading
from pymc_is.effects.reader import PARAMETERS, SETTINGS, Reader
from pymc_is.native.graphs.evaluation import Gradient, Graph
from pymc_is.native.graphs.linear import name_of


class GraphDensity:
    """The values are a 1, as ever, and then the placeholders of parameters that the rows read."""

    def __init__(self, reading: Reading, densities: Sequence[Density]) -> None:
        reader, checks = reading.reader, [x for density in densities for x in density.checks]
        parts = [(x.name, y) for x in densities if x.logp for y in summands(reader, x.logp())]
        #: The variable behind each run of rows, and their number.
        self.runs = [(name, reader.size(x)) for name, x in parts]
        whole = pt.concatenate([x.ravel().astype("float64") for _, x in parts])
        rows = reader.frozen(_unchecked(reader, whole, checks), keeps_effects=True)
        leaves = [x for x in ancestors([rows]) if not x.owner]
        inputs = [x for x in leaves if reader.role(x) == PARAMETERS]
        #: The settings of any terms among the rows.
        self.shared = [x for x in leaves if reader.role(x) == SETTINGS]
        first = pt.switch(pt.all([np.True_, *(pt.all(x) for x in checks)]), np.ones(1), np.nan)
        self.values = reader.frozen(pt.concatenate([first, *(x.ravel() for x in inputs)]))

        # The groups are found at these. A coefficient of zero would hide what it multiplies.
        bounded = {x for rv, x in reading.inputs.items() if reading.model.rvs_to_transforms[rv]}
        rng, trial = np.random.default_rng(0), [np.ones(1)]
        for x in inputs:
            noise = rng.uniform(0.05, 0.2, reader.size(x)) * (x not in bounded)
            trial.append(np.ravel(reader.numbers.value(x)) + noise)
        self.trial = np.concatenate(trial)

        inputs += [prior.z for prior in reading.priors.values()]
        self.shapes = list(map(reader.numbers.shape, inputs))
        self.edges = np.cumsum(list(map(reader.size, inputs)))[:-1]
        self.count, weights = sum(size for _, size in self.runs), pt.dvector()
        self.rows = Graph(inputs, [_without_gradients(rows)])
        total = pt.switch(pt.neq(weights, 0), weights * rows, 0)
        self.gradient = Gradient([*inputs, weights], [*self.shapes, (self.count,)], [total])

    def at(self, values: NDArray, shared: Sequence[NDArray] = ()) -> "Rows":
        """Return the rows at some values and settings, which by default are the present ones."""
        return Rows(self, values, dict(zip(self.shared, shared, strict=bool(shared))))


class Rows(NamedTuple):
    """The rows as a function of z alone."""

    density: GraphDensity
    values: NDArray
    state: State

    def __call__(self, z: NDArray) -> NDArray:
        """Return each row's log density, which is never NaN."""
        pieces = np.split(np.append(self.values[1:], z), self.density.edges)
        (rows,) = self.density.rows(*map(np.reshape, pieces, self.density.shapes), state=self.state)
        return np.where(rows < np.inf, rows, -np.inf)

    def slopes(self, z: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return the gradient of a weighted sum of the rows, by the values and by z."""
        x, count = np.concatenate([self.values[1:], z, weights]), self.values.size
        with np.errstate(all="ignore"):
            gradient = np.append(0, self.density.gradient(x, self.state)[1])
        return gradient[:count], gradient[count : count + z.size]


def _without_gradients(rows: TensorVariable) -> TensorVariable:
    """Tell the terms' kernels that only their values are wanted."""
    for node in reversed(list(toposort([rows]))):
        if isinstance(node.op, ValueGradOp):
            value = node.op.make_node(*node.inputs[:-1], np.False_).outputs[0]
            rows = graph_replace(rows, {node.outputs[0]: value}, strict=False)
    return rows


def _unchecked(reader: Reader, rows: TensorVariable, checks: list[Any]) -> TensorVariable:
    """Take out PyMC's checks, by which one group's node would make all groups impossible.

    Those of the parameters alone are added to ``checks``. Past the others a density is NaN.
    """
    copies: dict[Any, Any] = {}
    for node in toposort([rows]):
        inputs = [copies.get(x, x) for x in node.inputs]
        is_check = name_of(node.outputs[0]) == "CheckParameterValue"
        if is_check:
            copies[node.outputs[0]] = inputs[0]
        elif not copies.keys().isdisjoint(node.inputs):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
            copies.update(zip(node.outputs, outputs, strict=True))
        pending = node.inputs[1:] if is_check else []
        while pending:
            if not reader.varies(condition := pending.pop()):
                checks.append(pt.as_tensor(condition))
            elif name_of(condition) in ("All", "MakeVector", "ScalarFromTensor"):
                pending += condition.owner.inputs
    return copies.get(rows, rows)
