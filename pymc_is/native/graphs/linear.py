"""The Ops that are linear in some of their inputs, as sparse matrices.

Indexing, broadcasting, stacking, sums and products by a fixed array all say the same thing: which
elements of an input go into which elements of the result, and with what weights.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_is.native.graphs.numbers import Numbers, is_dense
from pymc_is.native.scalar.tracing import opened

Test: TypeAlias = Callable[[Any], bool]
_SETTING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
#: The Ops that only move the elements of their first input about.
MOVING = {
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "Repeat", "Split"),
    *("Alloc", "DimShuffle", "JoinDims", "Reshape", "SpecifyShape", "SplitDims"),
}
JOINING = {"Join", "MakeVector", *_SETTING}
PRODUCTS = {"Dot", "StructuredDot"}
SOLVING = {"Solve", "SolveTriangular", "CholeskySolve"}


class Link(NamedTuple):
    """Adds ``source[at]`` to ``result[to]``, times ``scale`` and each ``factor[index]``.

    The arrays are equally long, and count the elements of flattened tensors.
    """

    source: Any
    to: NDArray
    at: NDArray
    scale: Any = 1.0
    factors: tuple[tuple[Any, NDArray], ...] = ()


def name_of(tensor: Any) -> str:
    """Return the class of the operation that gave a tensor, whatever broadcasts it."""
    if (node := tensor.owner) is None:
        return ""
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    is_plain = isinstance(op, ViewOp | CheckAndRaise) and not isinstance(op, CheckParameterValue)
    return "Identity" if is_plain else type(getattr(op, "core_op", op)).__name__


def read_inputs(node: Apply) -> list[Any]:
    """Return the inputs of which a node reads more than the shape."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[isinstance(getattr(node.op, "scalar_op", None), ps.Second) :]


def written_out(tensor: Any, numbers: Numbers, varies: Test) -> TensorVariable | None:
    """Return the same tensor in plainer Ops, if it comes from an inner graph or a fixed system."""
    node = tensor.owner
    if node is not None and isinstance(node.op, OpFromGraph):
        return opened(node)[tensor.index]
    if name_of(tensor) not in SOLVING or varies(node.inputs[0]):
        return None
    matrix, right = node.inputs
    identity = pt.constant(np.eye(numbers.shape(matrix)[-1]))
    if getattr(node.op, "core_op", node.op).b_ndim == 2:
        return node.op(matrix, identity) @ right
    return (right[..., None, :] @ node.op(matrix[..., None, :, :], identity))[..., 0, :]


def is_linear(tensor: Any, varies: Test, is_data: Test) -> bool:
    """Tell whether a tensor is affine in the inputs that vary, by a pattern that the data fix."""
    node, name = tensor.owner, name_of(tensor)
    if node is None or not tensor.dtype.startswith("float"):
        return False
    if name in MOVING | JOINING:
        sources = _sources(tensor)
        is_plain = not getattr(node.op, "ignore_duplicates", False)
        return is_plain and all(is_data(x) for x in node.inputs if x not in sources)
    if name == "Mul" or name in PRODUCTS:
        is_fixed = all(is_dense(x) or is_data(x) for x in node.inputs)
        return is_fixed and sum(map(varies, node.inputs)) == 1
    if name == "TrueDiv":
        return not varies(node.inputs[1])
    if name == "Switch":
        return is_data(node.inputs[0])
    if name == "CumOp":
        return bool(node.op.mode == "add")
    return name in ("Add", "Sub", "Neg", "Cast", "Identity", "Second", "Sum")


def links(tensor: Any, numbers: Numbers, varies: Test, support: Callable[..., Any]) -> list[Link]:
    """Return what adds up to a tensor that `is_linear`. ``support`` marks a matrix's nonzeros."""
    node, name = tensor.owner, name_of(tensor)
    if name in _SETTING and not node.op.set_instead_of_inc:
        return _incremented(node, numbers)
    if name in MOVING | JOINING:
        return _moved(tensor, numbers)
    if name in PRODUCTS:
        return [_product(node, numbers, varies, support)]
    if name in ("Sum", "CumOp"):
        return [_summed(node, name, numbers)]
    return _elementwise(node, name, numbers, varies)


def _places(shape: tuple[int, ...]) -> NDArray:
    return np.arange(math.prod(shape)).reshape(shape)


def _sources(tensor: Any) -> list[Any]:
    name, inputs = name_of(tensor), tensor.owner.inputs
    if name == "Join":
        # The axis is the first input up to PyTensor 2.
        return [x for x in inputs if x.ndim]
    return inputs if name == "MakeVector" else inputs[: 1 + (name in _SETTING)]


def _moved(tensor: Any, numbers: Numbers) -> list[Link]:
    """Run the Op on the numbers of its inputs' elements, to see where each goes."""
    node, firsts, count = tensor.owner, {}, 0
    for x in dict.fromkeys(_sources(tensor)):
        firsts[x], count = count, count + math.prod(numbers.shape(x))
    given = [
        np.asarray(firsts[x] + _places(numbers.shape(x)), float)
        if x in firsts
        else numbers.value(x)
        for x in node.inputs
    ]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, given, storage)
    origins, found = np.ravel(storage[tensor.index][0]).astype(np.int64), []
    for x, first in firsts.items():
        to = np.flatnonzero((first <= origins) & (origins < first + math.prod(numbers.shape(x))))
        found.append(Link(x, to, origins[to] - first))
    return found


def _incremented(node: Apply, numbers: Numbers) -> list[Link]:
    base, added, *rest = node.inputs
    index, places = [numbers.value(x) for x in rest], _places(numbers.shape(base))
    if not type(node.op).__name__.endswith("1") and hasattr(node.op, "idx_list"):
        index = indices_from_subtensor(index, node.op.idx_list)
    to, at = np.broadcast_arrays(places[tuple(index)], _places(numbers.shape(added)))
    return [Link(base, places.ravel(), places.ravel()), Link(added, to.ravel(), at.ravel())]


def _summed(node: Apply, name: str, numbers: Numbers) -> Link:
    (source,), axis = node.inputs, node.op.axis
    places = _places(numbers.shape(source))
    if name == "CumOp":
        along = places.ravel() if axis is None else np.moveaxis(places, axis, -1)
        to, at = np.tril_indices(along.shape[-1])
        return Link(source, along[..., to].ravel(), along[..., at].ravel())
    kept = _places(places.sum(axis=axis, keepdims=True).shape)
    return Link(source, np.broadcast_to(kept, places.shape).ravel(), places.ravel())


def _product(node: Apply, numbers: Numbers, varies: Test, support: Callable[..., Any]) -> Link:
    is_flipped = varies(node.inputs[0])
    matrix, source = node.inputs[::-1] if is_flipped else node.inputs
    at = _places(numbers.shape(source))
    sparse = None if is_dense(matrix) else numbers.value(matrix).tocoo()
    shape = numbers.shape(matrix) if sparse is None else sparse.shape
    at = at if at.ndim > 1 else at[None] if is_flipped else at[:, None]
    batch = np.broadcast_shapes(shape[:-2], at.shape[:-2])
    to = _places(batch + ((at.shape[-2], shape[-1]) if is_flipped else (shape[-2], at.shape[-1])))
    at = np.broadcast_to(at, batch + at.shape[-2:])
    entries = sparse.coords if sparse is not None else None
    *before, row, column = entries or np.nonzero(
        np.broadcast_to(support(matrix), batch + shape[-2:])
    )
    if is_flipped:
        to, at = to.mT[(*before, column)], at.mT[(*before, row)]
    else:
        to, at = to[(*before, row)], at[(*before, column)]
    if sparse is not None:
        return Link(source, to.ravel(), at.ravel(), np.repeat(sparse.data, to.shape[1]))
    index = np.broadcast_to(_places(shape), batch + shape[-2:])[(*before, row, column)]
    return Link(source, to.ravel(), at.ravel(), 1.0, ((matrix, np.repeat(index, to.shape[1])),))


def _elementwise(node: Apply, name: str, numbers: Numbers, varies: Test) -> list[Link]:
    inputs, shape = node.inputs, numbers.shape(node.outputs[0])
    to = np.arange(math.prod(shape))

    def spread(x: Any) -> NDArray:
        own = numbers.shape(x)
        return to if own == shape else np.broadcast_to(_places(own), shape).ravel()

    if name in ("Mul", "TrueDiv"):
        source = next(filter(varies, inputs))
        others = [
            x if name == "Mul" else 1 / x.astype("float64") for x in inputs if x is not source
        ]
        return [Link(source, to, spread(source), 1.0, tuple((x, spread(x)) for x in others))]
    if name == "Switch":
        holds = np.broadcast_to(numbers.value(inputs[0]) != 0, shape).ravel()
        branches = zip(inputs[1:], (holds, ~holds), strict=True)
        return [Link(x, to[taken], spread(x)[taken]) for x, taken in branches]
    signs = {"Sub": (1, -1), "Neg": (-1,), "Second": (0, 1), "Add": (1,) * len(inputs)}
    pairs = zip(inputs, signs.get(name, (1,)), strict=False)
    return [Link(x, to, spread(x), float(sign)) for x, sign in pairs if sign]
