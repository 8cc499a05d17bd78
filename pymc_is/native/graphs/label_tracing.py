"""Following labels through an expression, to the axes of its result that they run along."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable, subtensor
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_is.native.graphs.evaluation import evaluate

# PyTensor 2 has an Op of its own for one vector of indices.
_BY_VECTOR = getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor)
_SELECTIONS = (subtensor.Subtensor, subtensor.AdvancedSubtensor, _BY_VECTOR, Reshape)


class Labelled(NamedTuple):
    """Some labels that go into a tensor."""

    labels: pd.Index
    #: The axis that they run along, or None if an operation may have put them anywhere.
    axis: int | None
    #: Names the model's coordinates that they are, or is None for those of a pandas object.
    coordinates: str | None = None


def labels_in(
    tensor: TensorVariable, coordinates: Callable[[Variable], list[Labelled]]
) -> list[Labelled]:
    """Follow every label to the result. ``coordinates`` gives those that a model has for a part."""

    def own(x: Variable) -> list[Labelled]:
        tagged = enumerate(getattr(x.tag, "labels", ()))
        return coordinates(x) + [Labelled(labels, k) for k, labels in tagged if labels is not None]

    found = {x: own(x) for x in ancestors([tensor])}
    for node in toposort([tensor]):
        # A model's own variables are indexed and mixed at will, whatever their order.
        carried = [x for x in _carry(node, found) if x.axis is not None or not x.coordinates]
        distinct = {(id(x.labels), x.axis): x for x in carried}.values()
        for output in node.outputs:
            found[output] = [*found.get(output, ()), *distinct]
    return found[tensor]


def _carry(node: Apply, found: dict[Variable, list[Labelled]]) -> Iterator[Labelled]:
    """Yield the labels of an operation's result."""
    if isinstance(node.op, Shape | Shape_i):
        return
    joined = _joined_axis(node)
    for place, x in enumerate(node.inputs):
        for each in found[x]:
            if each.axis is None or each.axis == joined:
                yield each._replace(axis=None)
            elif isinstance(node.op, _SELECTIONS) and place == 0:
                yield from _selected(node, each, each.axis)
            else:
                yield each._replace(axis=_moved(node, place, each.axis))
    if joined is not None:
        parts = [[y for y in found[x] if y.axis == joined] for x in node.inputs if x.ndim]
        if all(parts):
            first, *others = (part[0] for part in parts)
            yield first._replace(labels=first.labels.append([y.labels for y in others]))


def _joined_axis(node: Apply) -> int | None:
    if not isinstance(node.op, Join):
        return None
    # In PyTensor 2 it is the first input.
    axis = node.op.axis if hasattr(node.op, "axis") else getattr(node.inputs[0], "data", None)
    return None if axis is None else int(axis) % node.outputs[0].ndim


def _moved(node: Apply, place: int, axis: int) -> int | None:
    """Return the axis of the result that an input's axis becomes, with its entries in order."""
    op, ndim = node.op, node.inputs[place].ndim
    if isinstance(op, DimShuffle | CAReduce):
        summed = () if isinstance(op, DimShuffle) else op.axis or range(ndim)
        kept = getattr(op, "new_order", [k for k in range(ndim) if k not in summed])
        return kept.index(axis) if axis in kept else None
    if isinstance(getattr(op, "core_op", op), Dot):
        is_summed = axis == (max(ndim - 2, 0) if place else ndim - 1)
        return None if is_summed else min(axis, node.outputs[0].ndim - 1)
    if isinstance(op, Elemwise | SpecifyShape | Join | MeasurableOp):
        result = next(y for y in node.outputs if isinstance(y, TensorVariable))
        return axis if ndim == result.ndim else None
    return None


def _selected(node: Apply, each: Labelled, axis: int) -> Iterator[Labelled]:
    """Index or reshape the labels' positions as the values are, and see where they go."""
    x, *indices = node.inputs
    shape = [len(each.labels) if k == axis else n for k, n in enumerate(x.type.shape)]
    is_fixed = all(y.owner or isinstance(y, Constant) for y in ancestors(indices))
    if None in shape or not is_fixed:
        yield each._replace(axis=None)
        return
    positions = np.broadcast_to(np.indices(shape, sparse=True)[axis], shape)
    taken = evaluate([node.op(pt.constant(positions), *indices)])[0]
    along = [k for k in range(taken.ndim) if np.diff(taken, axis=k).any()]
    if len(along) > 1:
        yield each._replace(axis=None)
    elif along:
        labels = each.labels[np.moveaxis(taken, along[0], -1)[(0,) * (taken.ndim - 1)]]
        # With repeats it is a table that the user looks up. A cut of ordered coordinates is a lag.
        is_cut = len(labels) < len(each.labels)
        is_lag = each.coordinates and is_cut and labels.is_monotonic_increasing
        if labels.is_unique and not is_lag:
            yield each._replace(labels=labels, axis=along[0])
