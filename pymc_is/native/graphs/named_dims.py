"""Graphs with named dimensions, as `pymc.dims` writes them, lowered to ordinary tensors.

PyTensor's own rewrites do the work, a node at a time. A variable keeps its lowered *twin* in its
tag, so that all expressions of it share the one twin. PyTensor 2 warns when its xtensor package is
imported, so nothing here imports that until it meets a variable from it.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.internals import (
    CheckAndRaise,
    DimShuffle,
    RandomVariable,
    inline_ofg_node,
)

_CASTS = ("XTensorFromTensor", "TensorFromXTensor", "Rename", "RNGToXRNG", "XRNGToRNG")


def is_named(x: Any) -> bool:
    """Tell a variable of the xtensor package."""
    return isinstance(x, Variable) and type(x.type).__module__.startswith("pytensor.xtensor")


def twin_of(x: Variable) -> Any:
    """Return what a variable has been lowered to, or None."""
    # A clone has a copy of the tag, which is not about it.
    owner, twin = getattr(x.tag, "lowered", (None, None))
    return twin if owner is x else None


def with_dims(tensor: Any, dims: Sequence[str]) -> Any:
    """Name a tensor's dimensions."""
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, tuple(dims))


def defer_operators_to(kind: type) -> None:
    """Make an xtensor leave ``x + y``, ``x - y`` and ``x * y`` to y, if y is of this class.

    An ordinary tensor does so for whatever it cannot convert, but an xtensor raises an error.
    """
    if "pytensor.xtensor" in sys.modules:
        _defer(kind)


@cache
def _defer(kind: type) -> None:
    from pytensor.xtensor.type import XTensorVariable

    def deferring(operator: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda x, y: NotImplemented if isinstance(y, kind) else operator(x, y)

    for name in ("__add__", "__sub__", "__mul__"):
        setattr(XTensorVariable, name, deferring(getattr(XTensorVariable, name)))


@builds_graphs
def lowered(x: Any) -> Any:
    """Return a variable's twin, which is itself if nothing in its graph has named dimensions.

    The twin of shared data has the same storage, so it follows ``pm.set_data``.
    """
    if not isinstance(x, Variable):
        return x
    done: dict[Variable, Variable] = {}
    twin = _lower(x, done)
    if hasattr(x.type, "dims"):
        # Where `Axes` looks, to refuse a dimension in the wrong place.
        twin.tag.dims = x.type.dims
    return twin


def rebuilt(outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
    """Replace some variables of a graph, and copy only the nodes that read them."""
    copies = dict(given)
    for node in toposort(outputs, blockers=list(given)):
        if any(x in copies for x in node.inputs):
            copy = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs], strict=False)
            copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(x, x) for x in outputs]


def _lower(output: Variable, done: dict[Variable, Variable]) -> Variable:
    pending = [output]
    while pending:
        x = pending[-1]
        if x in done or twin_of(x) is not None:
            done.setdefault(pending.pop(), twin_of(x))
            continue
        if x.owner and (missing := [y for y in x.owner.inputs if y not in done]):
            pending += missing
            continue
        pairs = zip(x.owner.outputs, _node(x.owner, done), strict=True) if x.owner else [_leaf(x)]
        for old, new in pairs:
            done[old] = new
            if new is not old:
                old.tag.lowered, new.tag.lowered = (old, new), (new, new)
                new.name = new.name or old.name
    return done[output]


def _leaf(x: Any) -> tuple[Variable, Variable]:
    if not is_named(x):
        return x, x
    if not hasattr(x.type, "dims"):
        return x, pytensor.shared(np.random.default_rng())
    kind = pt.TensorType(x.type.dtype, x.type.shape)
    if isinstance(x, SharedVariable):
        return x, TensorSharedVariable(kind, None, None, container=x.container)
    return x, pt.constant(x.data, dtype=kind.dtype) if isinstance(x, Constant) else kind()


def _node(node: Apply, done: dict[Variable, Variable]) -> Sequence[Variable]:
    """Return the twins of a node's outputs, given those of its inputs."""
    inputs, name = [done[x] for x in node.inputs], type(node.op).__name__
    if name in _CASTS and any(map(is_named, node.inputs + node.outputs)):
        return inputs
    if not any(map(is_named, node.outputs)):
        is_same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
        return (node if is_same else node.clone_with_new_inputs(inputs, strict=False)).outputs
    if getattr(node.op, "inline_logprob", False):
        return [_lower(x, done) for x in inline_ofg_node(node)]
    for rewrite in _rewrites().get_trackers(node.op):
        if outputs := rewrite.transform(None, node):
            twins = [_lower(x, done) for x in outputs]
            return [_drawn_in_order(twins[0])] if name == "Transpose" else twins
    if isinstance(node.op, ViewOp | CheckAndRaise):
        return node.op.make_node(*inputs).outputs
    return _kept(node, inputs)


def _drawn_in_order(x: Any) -> Variable:
    """Make the transpose of a distribution that has no name of its own a distribution again."""
    if not (x.owner and isinstance(x.owner.op, DimShuffle) and x.owner.op.is_transpose):
        return x
    (drawn,), order = x.owner.inputs, x.owner.op.new_order
    op = drawn.owner and drawn.owner.op
    if drawn.name or not isinstance(op, RandomVariable) or any(op.ndims_params):
        return x
    rng, size, *params = drawn.owner.inputs
    size = pt.stack([size[k] for k in order]) if hasattr(size.type, "shape") else size
    return op.make_node(rng, size, *(y.dimshuffle(order) for y in params)).outputs[1]


def _kept(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """Wrap an Op that has no ordinary form, such as a distribution with a logp of its own."""
    wrapped = [
        (with_dims(new, old.type.dims) if hasattr(old.type, "dims") else old)
        if is_named(old)
        else new
        for old, new in zip(node.inputs, inputs, strict=True)
    ]
    outputs = node.clone_with_new_inputs(wrapped, strict=False).outputs
    return [x.values if hasattr(x.type, "dims") else x for x in outputs]


@cache
def _rewrites() -> Any:
    from pytensor.xtensor.rewriting.utils import lower_xtensor_db

    return lower_xtensor_db.query(RewriteDatabaseQuery(include=["fast_run"])).node_tracker
