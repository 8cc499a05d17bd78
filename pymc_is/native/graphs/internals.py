"""The parts of PyTensor that lie outside its interface for writing graphs and Ops.

The other packages take them from here, so that one file follows when PyTensor moves them. They are
the classes by which an Op is recognised in a user's graph, and the machinery of rewrites.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Second
from pytensor.tensor.basic import Join, MakeVector, alloc, as_tensor, get_scalar_constant_value
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.basic import LogNormalRV, MvNormalRV, NormalRV
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_is.native.graphs.building import builds_graphs

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:  # PyTensor 2
    from pytensor.tensor.rewriting.ofg import inline_ofg_node

__all__ = [
    "Blockwise",
    "CAReduce",
    "CheckAndRaise",
    "DimShuffle",
    "Dot",
    "Elemwise",
    "FunctionGraph",
    "Join",
    "LogNormalRV",
    "MakeVector",
    "MvNormalRV",
    "NormalRV",
    "OpFromGraph",
    "RNGConsumerOp",
    "RandomGeneratorType",
    "RandomVariable",
    "Shape",
    "Shape_i",
    "SharedVariable",
    "SpecifyShape",
    "TensorSharedVariable",
]

#: Returns what is to replace a node's outputs, or None to leave it.
Rewrite: TypeAlias = Callable[[FunctionGraph, Apply], Any]


def inlined(outputs: list[Variable]) -> list[Variable]:
    """Open the Ops that hold a graph, which PyTensor would vectorise by a loop in Python."""
    while node := next((x for x in toposort(outputs) if isinstance(x.op, OpFromGraph)), None):
        inside = dict(zip(node.outputs, inline_ofg_node(node), strict=True))
        outputs = graph_replace(outputs, inside, strict=False)
    return outputs


def substituted(outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
    """Do what ``graph_replace`` does, several times faster: no node is typed again."""
    copies = {old: old.type.filter_variable(new, allow_convert=True) for old, new in given.items()}
    for node in toposort(outputs):
        if node.outputs[0] not in given and any(x in copies for x in node.inputs):
            copy = node.clone()
            copy.inputs = [copies.get(x, x) for x in node.inputs]
            copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(x, x) for x in outputs]


@builds_graphs
def broadcast(x: Any, shape: Sequence[Any]) -> Any:
    """Do what ``pt.broadcast_to`` does, without rewriting the graph of the shape."""
    lengths = [get_scalar_constant_value(as_tensor(n), raise_not_constant=False) for n in shape]
    given = {n.type(): n for n in lengths if isinstance(n, Variable)}
    stand_ins = iter(given)
    result = alloc(x, *(next(stand_ins) if isinstance(n, Variable) else n for n in lengths))
    result.owner.inputs = [given.get(y, y) for y in result.owner.inputs]
    return result


def reshaped(x: Any, shape: Sequence[Any]) -> Any:
    """Do what ``x.reshape`` does, without searching the graph of each length for a constant."""
    shape = [n.data if isinstance(n, Constant) else n for n in shape]
    known = [None if isinstance(n, Variable) or n < 0 else int(n) for n in shape]
    if any(isinstance(n, Variable) for n in shape):
        lengths = MakeVector("int64")(*(as_tensor(n).astype("int64") for n in shape))
    else:
        lengths = as_tensor(np.array(shape, np.int64))
    return Apply(Reshape(len(shape)), [x, lengths], [x.type.clone(shape=known)()]).outputs[0]


def is_read(graph: FunctionGraph, variable: Variable) -> bool:
    """In a rewrite, tell whether anything uses a variable, or the function returns it."""
    return bool(graph.clients[variable])


def is_only_summed(graph: FunctionGraph, variable: Any) -> bool:
    """In a rewrite, tell whether nothing reads more of a tensor than its sum and its shape."""
    return all(
        isinstance(node.op, Shape | Shape_i)
        or (isinstance(node.op, Sum) and not node.outputs[0].ndim)
        or (isinstance(getattr(node.op, "scalar_op", None), Second) and place == 0)
        for node, place in graph.clients[variable]
    )


def rewrite_first(op_type: type, name: str, rewrite: Rewrite) -> None:
    """Have PyTensor rewrite an Op's nodes first of all, and before PyMC takes a gradient."""
    rewriter = node_rewriter([op_type])(rewrite)
    optdb.register(name, in2out(rewriter), "fast_run", "fast_compile", position=-1)
    register_canonicalize(rewriter)


def rewrite_late(op_type: type, rewrite: Rewrite) -> None:
    """Have PyTensor rewrite an Op's nodes once the graph has been simplified."""
    register_specialize(node_rewriter([op_type])(rewrite))
