"""PyTensor's stabilising rewrites, applied only to the graphs that may need them.

Rewriting takes a hundred times as long as looking. What it mends starts from a function that
overflows or saturates, such as exp, the sigmoid or erfc, and ends in a logarithm or a cancellation.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import pytensor
import pytensor.scalar as ps
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Prod, Sum, maximum, minimum
from pytensor.tensor.shape import Shape, Shape_i

from pymc_is.native.graphs.building import builds_graphs

#: PyTensor 2.38 applies the first for ever to a vector of zeros over a parameter. The second logs
#: a traceback when it meets an empty array.
FAULTY = ["local_zero_div", "local_useless_reshape"]

_SATURATING = (ps.Exp, ps.Expm1, ps.Sigmoid, ps.Erf, ps.Erfc, ps.Gamma)
_SATURATING_NAMES = {"Softmax", "Iv", "Ive", "Kve"}
_LOGARITHMS = (ps.Log, ps.Log1p, ps.Log2, ps.Log10)
# No rewrite cancels a logarithm with what comes before one of these.
_COMPARISONS = (ps.LogicalComparison, type(maximum.scalar_op), type(minimum.scalar_op))


@builds_graphs
def stabilise(graph: Any) -> Any:
    """Simplify tensors or a FunctionGraph in place, as PyMC does before it takes a gradient."""
    if pytensor.__version__.startswith("2."):
        # The last would remove what a user has put in to stop a gradient.
        exclude = [*FAULTY, "local_view_op"]
        return rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=exclude)
    return rewrite_pregrad(graph)


def steady(outputs: Sequence[Variable]) -> list[Variable]:
    """Return tensors with stabilised copies in place of the fragile ones."""
    found = fragile(outputs)
    mended = dict(zip(found, stabilise(clone_replace(found)), strict=True)) if found else {}
    return [mended.get(x, x) for x in outputs]


def fragile(outputs: Sequence[Variable]) -> list[Variable]:
    """Return those tensors whose value or gradient rewriting may make more accurate."""
    saturated: set[Variable] = set()
    tainted: set[Variable] = set()
    varying: set[Variable] = set()
    for node in toposort(outputs):
        op = _core(node)
        kind = _kind(op.__class__)
        if kind.is_shape:
            continue
        fed = not saturated.isdisjoint(node.inputs)
        varies = any(x in varying if x.owner else not isinstance(x, Constant) for x in node.inputs)
        if varies:
            varying.update(node.outputs)
        if not tainted.isdisjoint(node.inputs) or (
            (fed or varies) and kind.may_lose and _loses_digits(op, node, fed)
        ):
            tainted.update(node.outputs)
        if kind.saturates or (fed and kind.passes):
            saturated.update(node.outputs)
    return [x for x in dict.fromkeys(outputs) if x in tainted]


class _Kind(NamedTuple):
    is_shape: bool
    saturates: bool
    #: Whether its result is saturated if an input is.
    passes: bool
    #: Whether `_loses_digits` has a pattern that ends in it.
    may_lose: bool


@cache
def _kind(op: type) -> _Kind:
    """Sort a class of Op once, since testing every node against PyTensor's classes is slow."""
    ends = OpFromGraph, ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, *_LOGARITHMS
    return _Kind(
        issubclass(op, Shape | Shape_i),
        issubclass(op, (*_SATURATING, Prod)) or op.__name__ in _SATURATING_NAMES,
        # A term's kernel, or any other Op from outside PyTensor, is opaque to the rewrites.
        op.__module__.startswith(("pytensor", "pymc."))
        and not issubclass(op, _LOGARITHMS + _COMPARISONS),
        issubclass(op, ends) or "linalg" in op.__module__,
    )


def _loses_digits(op: Any, node: Apply, fed: bool) -> bool:
    """``fed`` says whether a function that saturates comes before the node."""
    if "linalg" in type(op).__module__:
        return True
    if isinstance(op, OpFromGraph):
        return fed
    if isinstance(op, _LOGARITHMS):
        # The tape itself cancels log(exp(x)).
        below = node.inputs[0].owner
        if isinstance(op, ps.Log) and below and isinstance(_core(below), ps.Exp):
            return False
        return fed or _adds_one(_source(node.inputs[0]))
    sources = [x for x in map(_source, node.inputs) if x is not None]
    if isinstance(op, ps.Add | ps.Sub):
        # 1 - sigmoid(x) is in every interval's transform, and harmless until a logarithm follows.
        kinds = [_core(x) for x in sources]
        return _adds_one(node) and any(isinstance(x, ps.Exp | ps.Erf | ps.Erfc) for x in kinds)
    if isinstance(op, ps.Mul | ps.TrueDiv):
        zeros = (isinstance(_core(x), ps.Switch) and _has(x.inputs[1:], 0) for x in sources)
        below = _source(node.inputs[-1]) if isinstance(op, ps.TrueDiv) and fed else None
        return any(zeros) or (below is not None and isinstance(_core(below), Sum | ps.Erfc))
    return False


def _adds_one(node: Apply | None) -> bool:
    return node is not None and isinstance(_core(node), ps.Add | ps.Sub) and _has(node.inputs, 1)


def _has(variables: Sequence[Variable], size: int) -> bool:
    """Tell whether one of some tensors is a constant number of an absolute size."""
    constants = [x.data for x in map(_bare, variables) if isinstance(x, Constant)]
    return any(x.size == 1 and abs(x.item()) == size for x in constants)


def _core(node: Apply) -> Any:
    op = node.op
    return op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)


def _bare(variable: Variable) -> Variable:
    while variable.owner and isinstance(_core(variable.owner), DimShuffle | ps.Neg | ps.Cast):
        variable = variable.owner.inputs[0]
    return variable


def _source(variable: Variable) -> Apply | None:
    return _bare(variable).owner
