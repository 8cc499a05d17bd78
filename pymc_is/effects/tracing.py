"""Every element of a tensor at once, as one scalar expression of leaves that vary by element.

The elements are called rows. A place along an axis is a number if it is the same for all rows, and
otherwise the name of an array with a place for each.
"""

import math
from functools import reduce
from hashlib import sha1
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_is.effects.reader import EFFECTS, OBSERVATION, Reader
from pymc_is.native.graphs.internals import CAReduce, Elemwise
from pymc_is.native.graphs.linear import PRODUCTS, Link, name_of
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.tracing import Index, NotElementwise, Tracer
from pymc_is.observations.laws import VALUE

#: The most terms that one row may add up after a nonlinear step, since each is written out.
MOST_TERMS = 200


class RowTracer(Tracer):
    """Traces the rows of a shape. ``observation`` is a placeholder, which becomes `VALUE`."""

    def __init__(
        self, reader: Reader, shape: tuple[int, ...], what: str, observation: Any = None
    ) -> None:
        self.reader, self.what, self._observation = reader, what, observation
        self.count = math.prod(shape)
        self.conditions, self._known, self._single = [], {}, set()
        self._places: dict[str, NDArray] = {}
        self.axes = self.index(shape, np.arange(self.count))
        #: The checks of parameters that hold for all the rows or none.
        self.checks: list[TensorVariable] = []
        #: The variables that stand for data, with their value in each row.
        self.data: dict[Expression, NDArray] = {}
        #: Those that stand for a tensor of the parameters, and those affine in the effects.
        self.moving: set[Expression] = set()
        self.varying: set[Expression] = set()
        #: For both, and for whatever else is affine in the effects, the elements that it equals.
        self.elements: dict[Expression, tuple[Any, Index]] = {}

    def index(self, shape: tuple[int, ...], flat: NDArray) -> Index:
        """Return the index of each row's element in a flattened array."""
        return tuple(map(self.place, np.unravel_index(flat, shape))) if shape else ()

    def place(self, places: NDArray) -> int | str:
        if (places == places[0]).all():
            return int(places[0])
        places = np.ascontiguousarray(places, np.int64)
        name = sha1(places.data).hexdigest()
        self._places[name] = places
        return name

    def flat(self, tensor: Any, index: Index) -> NDArray:
        """Return each row's element of a flattened tensor."""
        found = np.zeros(self.count, np.int64)
        for place, length in zip(index, self._shape(tensor), strict=True):
            found = found * length + (self._places[place] if isinstance(place, str) else place)
        return found

    def datum(self, values: Any) -> Expression:
        """Return an expression for a number in each row."""
        values = np.broadcast_to(np.asarray(values, float), self.count)
        if (values == values[0]).all():
            return ex.constant(values[0])
        self.data[leaf := ex.variable(f"datum {len(self.data)}")] = values
        return leaf

    def _shape(self, tensor: Any) -> tuple[int, ...]:
        return self.reader.numbers.shape(tensor)

    def _reads_lanes(self, tensors: Any) -> bool:
        return any(self.reader.role(x) & (EFFECTS | OBSERVATION) for x in tensors)

    def _is_inside(self, tensor: Any) -> bool:
        return self._reads_lanes([tensor])

    def _inside(self, node: Apply) -> list[Any]:  # type: ignore[override]
        return [self.reader.written_out(x) for x in node.outputs]

    def _element(self, tensor: Any, index: Index) -> Expression:
        reader = self.reader
        if tensor is self._observation:
            return VALUE
        if not reader.role(tensor):
            return self.datum(np.ravel(reader.numbers.value(tensor))[self.flat(tensor, index)])
        if not reader.is_affine(tensor):
            return self._nonlinear(tensor, index)
        found = None
        if reader.varies(tensor) and self._has_one_branch(tensor):
            found = self._follow(tensor.owner, tensor, index)
        if found is None:
            found = ex.variable(f"leaf {len(self.elements)}")
            (self.varying if reader.varies(tensor) else self.moving).add(found)
        self.elements.setdefault(found, (tensor, index))
        return found

    def _has_one_branch(self, tensor: Any) -> bool:
        """Tell whether to look below an affine tensor, for a predictor that others share."""
        if name_of(tensor) in ("DimShuffle", "Join", "Subtensor"):
            return True
        node = tensor.owner
        is_elementwise = node is not None and isinstance(node.op, Elemwise)
        return is_elementwise and sum(map(self.reader.varies, node.inputs)) == 1

    def _nonlinear(self, tensor: Any, index: Index) -> Expression:
        node, name = tensor.owner, name_of(tensor)
        # A product by a fixed matrix leaves out that matrix's zeros.
        links = self.reader.links(tensor, self._is_inside) if name in PRODUCTS else None
        if links is None:
            if isinstance(node.op, CAReduce):
                self._check_terms(self.reader.size(node.inputs[0]) // self.reader.size(tensor))
            if (found := self._follow(node, tensor, index)) is not None:
                return found
            if (plain := self.reader.written_out(tensor)) is not None:
                return self.trace(plain, index)
            links = self.reader.links(tensor, self._is_inside)
        if links is None:
            raise NotElementwise(f"{self.what} applies {name} to them")
        size, wanted = self.reader.size(tensor), self.flat(tensor, index)
        return sum((self._linked(link, size, wanted) for link in links), ex.ZERO)

    def _check_terms(self, count: int) -> None:
        if count > MOST_TERMS:
            raise NotElementwise(f"{count:,} functions of them meet in one element of {self.what}")

    def _linked(self, link: Link, size: int, wanted: NDArray) -> Expression:
        """Add up what a link gives to each row. A row that has fewer terms repeats its last."""
        order, counts = np.argsort(link.to, kind="stable"), np.bincount(link.to, minlength=size)
        own, ends, found = counts[wanted], np.cumsum(counts)[wanted], ex.ZERO
        self._check_terms(own.max())
        for k in range(own.max()):
            entries = order[np.minimum(ends - own + k, ends - 1)]
            term = self.datum(np.broadcast_to(link.scale, order.shape)[entries])
            for tensor, at in ((link.source, link.at), *link.factors):
                term *= self.trace(tensor, self.index(self._shape(tensor), at[entries]))
            found += ex.where(self.datum(own > k), term, 0)
        return found

    def _along_axis(self, node: Apply, index: Index) -> Expression | None:
        (source,), name = node.inputs, name_of(node.outputs[0])
        axes = np.atleast_1d(range(source.ndim) if node.op.axis is None else node.op.axis)
        if name == "CumOp" or len(axes) != 1:
            return super()._along_axis(node, index)
        axis = int(axes[0]) % source.ndim
        self._check_terms(count := self.length(source, axis))
        terms = [self.trace(source, (*index[:axis], k, *index[axis + 1 :])) for k in range(count)]
        log_share = self.trace(source, index) - log_sum_exp(terms)
        return ex.exp(log_share) if name == "Softmax" else log_share

    def _condition(self, tensor: Any, index: Index) -> Expression:
        if not self._is_inside(tensor):
            self.checks.append(tensor)
            return ex.ONE
        shape = self._shape(tensor)
        if name_of(tensor) in ("All", "MakeVector", "ScalarFromTensor") or len(shape) <= len(index):
            return super()._condition(tensor, index)
        self._check_terms(math.prod(rest := shape[len(index) :]))
        return ex.all_of(self.trace(tensor, (*index, *at)) for at in np.ndindex(rest))


def log_sum_exp(terms: list[Expression]) -> Expression:
    # Any shift will do, and a whole number has no derivative to carry.
    top = ex.apply("floor", reduce(ex.maximum, terms))
    return top + ex.log(sum(ex.exp(x - top) for x in terms))
