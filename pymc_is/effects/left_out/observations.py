"""An observed variable's density and its draws, as functions of each row's own signals."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_is.core.densities import is_random
from pymc_is.core.state import State
from pymc_is.effects.draws import drawn
from pymc_is.effects.factors import Density, factors_of, predictors_of, trace_law, trace_tensor
from pymc_is.effects.joint import Reading
from pymc_is.effects.tracing import MOST_TERMS
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.tracing import NotElementwise

#: An argument of a distribution: a node, and the place among its inputs.
_Argument = tuple[Any, int]


class Observations:
    """The rows of an observed variable. Every factor has all the signals as its predictors."""

    def __init__(self, reading: Reading, name: str, data: State) -> None:
        reader, rv = reading.reader, reading.model[name]
        if isinstance(rv.owner.op, PartialObservedRV):
            raise ValueError(
                f"{name!r} is the observed part of a multivariate variable, which has no rows to "
                "leave out: drop the incomplete rows, or use pmi.loglik_by_unit"
            )
        variable, y = reading.distribution(rv), reading.model.rvs_to_values[rv]
        law = trace_law(reader, variable, y, name, by_choice=False)
        tracer, logp = law or trace_tensor(reader, pm.logp(variable, y, warn_rvs=False), name)
        #: The shape of the rows, which lacks a multivariate observation's own axes.
        self.shape = reader.numbers.shape(y)[: len(tracer.axes)]
        self._tracer, self._data, self._graph = tracer, data, None
        arguments: dict[_Argument, NDArray] = {}
        with suppress(NotElementwise):
            arguments = self._arguments(variable)
        outputs = [logp, *(x for elements in arguments.values() for x in elements.flat)]
        # Any function that is not affine keeps the outputs apart.
        parts = predictors_of(tracer, sum(map(ex.softplus, outputs), ex.ZERO))
        self._signals = {x: ex.variable(f"signal {k}") for k, x in enumerate(parts)}
        for part, signal in self._signals.items():
            tracer.varying.add(signal)
            tracer.elements[signal] = tracer.elements[part]
        (logp,), signals = ex.substitute([logp], self._signals), list(self._signals.values())
        factors = factors_of(tracer, logp, name, is_stable=law is not None, predictors=signals)
        self.density = Density(list(factors), tracer.checks)

        if arguments:
            self._names, bases = [x.name for x in reading.inputs], reading.priors.values()
            # What is left of the graph may read the effects' shapes.
            self._zeros = [np.zeros(reader.numbers.shape(x.z)) for x in bases]
            inputs = [*reading.inputs.values(), *(x.z for x in bases), lanes := pt.dmatrix()]
            tensors = {key: self._tensor(x, lanes) for key, x in arguments.items()}
            self._graph = Graph(inputs, [_rebuilt(variable, tensors)])

    def draw(
        self, params: Mapping[str, Any], signals: NDArray, rng: np.random.Generator
    ) -> NDArray | None:
        """Draw each row from its column of signals, unless the distribution has no way to."""
        if self._graph is not None:
            given = [*(params[name] for name in self._names), *self._zeros, signals]
            # A CustomDist that has only a logp raises this.
            with suppress(NotImplementedError):
                return drawn(self._graph, given, rng, self._data)[0]
        return None

    def _arguments(self, variable: TensorVariable) -> dict[_Argument, NDArray]:
        """Return a row's elements of each argument that reads the effects, in nested laws too."""
        tracer, node, found = self._tracer, variable.owner, dict[_Argument, NDArray]()
        if not hasattr(node.op, "dist_params"):
            raise NotElementwise("the distribution is derived from another")
        ndims = node.op.ndims_params
        own_axes = dict(zip(node.op.dist_params(node), ndims, strict=True)) if ndims else {}
        for place, x in enumerate(node.inputs):
            if not tracer.reader.varies(x):
                continue
            if is_random([x]):
                found |= self._arguments(x)
                continue
            ndim = variable.ndim - (node.op.ndim_supp or 0) + own_axes.get(x, 0)
            shape = (1,) * (ndim - x.ndim) + tracer.reader.numbers.shape(x)
            rows, own = shape[: len(self.shape)], shape[len(self.shape) :]
            fits = all(a in (1, b) for a, b in zip(rows, self.shape, strict=False))
            if x.ndim > ndim or not fits or math.prod(own) > MOST_TERMS:
                raise NotElementwise("an argument is not divided into rows")
            elements = found[node, place] = np.empty(own, object)
            for index in np.ndindex(own):
                elements[index] = tracer.trace(x, (*tracer.axes, *index))
        return found

    def _tensor(self, elements: NDArray, lanes: TensorVariable) -> TensorVariable:
        """Return an argument in which each row reads its own column of signals."""
        tracer = self._tracer
        given = {x: lanes[k][None] for k, x in enumerate(self._signals)}
        for leaf in ex.ordered(elements.flat, self._signals):
            if leaf in tracer.data:
                given[leaf] = pt.constant(tracer.data[leaf][None])
            elif leaf in tracer.moving:
                tensor, index = tracer.elements[leaf]
                given[leaf] = tensor.ravel()[tracer.flat(tensor, index)][None]
        zeros = np.zeros(tracer.count)
        columns = [x[0] + zeros for x in ex.as_matrices(list(elements.flat), given)]
        return pt.stack(columns, axis=1).reshape((*self.shape, *elements.shape))


def _rebuilt(variable: TensorVariable, given: Mapping[_Argument, TensorVariable]) -> TensorVariable:
    """Return a distribution with other arguments."""
    node, inputs = variable.owner, list(variable.owner.inputs)
    for place, x in enumerate(node.inputs):
        if (node, place) in given:
            inputs[place] = given[node, place].astype(x.dtype)
        elif x.owner and hasattr(x.owner.op, "dist_params"):
            inputs[place] = _rebuilt(x, given)
    return _applied(node, inputs)[variable.index]


def _applied(node: Any, inputs: list[Any]) -> list[Any]:
    """Return a node's outputs for other inputs, which may have rows where its own broadcast."""
    op, pairs = node.op, [(x, y) for x, y in zip(node.inputs, inputs, strict=True) if x is not y]
    if not pairs:
        return node.outputs
    if all(getattr(x, "broadcastable", ()) == getattr(y, "broadcastable", ()) for x, y in pairs):
        inputs = [x.type.filter_variable(y) for x, y in zip(node.inputs, inputs, strict=True)]
        return Apply(op, inputs, [x.type() for x in node.outputs]).outputs
    # An inner graph is only for the types that it was made with, and so is this one's loop.
    if isinstance(op, pm.Truncated):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return pm.Truncated.dist(base, *inputs[-2:], op.max_n_steps).owner.outputs
    if not isinstance(op, SymbolicRandomVariable):
        return op.make_node(*inputs).outputs
    outer = dict(zip(op.inner_inputs, inputs, strict=True))
    for inner in toposort(op.inner_outputs):
        outputs = _applied(inner, [outer.get(x, x) for x in inner.inputs])
        outer.update(zip(inner.outputs, outputs, strict=True))
    return [outer.get(x, x) for x in op.inner_outputs]
