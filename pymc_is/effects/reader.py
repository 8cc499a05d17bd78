"""What each tensor of a model depends on, and the entries of those affine in the effects."""

import math
from functools import cache, reduce
from operator import or_
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_is.effects.affine import NO_EFFECT, ONE, Affine, Sources, total
from pymc_is.native.graphs import linear
from pymc_is.native.graphs.linear import Link, name_of
from pymc_is.native.graphs.numbers import Numbers, is_dense

#: Flags for what a tensor reads. One that has none is data. Settings are a term's, such as a seed.
PARAMETERS, OBSERVATION, EFFECTS, SETTINGS = 1, 2, 4, 8
# A larger array is a shared variable, since as a constant it turns PyTensor's compile cache off.
_SMALL = 100


class Reader:
    """Reads tensors of the present data, and of the placeholders that it has made."""

    def __init__(self) -> None:
        self.numbers, self.sources = Numbers(), Sources()
        #: How many base variables there are.
        self.count = 0
        self._roles: dict[Any, int] = {}
        self._firsts: dict[TensorVariable, int] = {}
        self.is_affine, self.affine = cache(self._is_affine), cache(self._affine)
        self.written_out, self._support = cache(self._written_out), cache(self._find_support)

    def placeholder(self, like: Any, value: NDArray, role: int) -> TensorVariable:
        """Return a new input of a type. One of `EFFECTS` adds its elements to z."""
        self.numbers.give(tensor := like(), value)
        self._roles[tensor] = role
        if role == EFFECTS:
            self._firsts[tensor], self.count = self.count, self.count + value.size
        return tensor

    def keep_open(self, shared: Any) -> None:
        """Mark a shared variable as one of `SETTINGS`, before anything that reads it is seen."""
        self._roles[shared] = SETTINGS

    def role(self, tensor: Any) -> int:
        if tensor.owner and tensor not in self._roles:
            for node in toposort([tensor], blockers=self._roles):
                found = reduce(or_, (self._roles.get(x, 0) for x in linear.read_inputs(node)), 0)
                self._roles.update(dict.fromkeys(node.outputs, found))
        return self._roles.get(tensor, 0)

    def varies(self, tensor: Any) -> bool:
        """Tell whether a tensor depends on the effects."""
        return bool(self.role(tensor) & EFFECTS)

    def size(self, tensor: Any) -> int:
        return math.prod(self.numbers.shape(tensor))

    def links(self, tensor: Any, varies: linear.Test | None = None) -> list[Link] | None:
        """Return a tensor's linear dependence on the inputs of its node, if that is all it has."""
        varies = varies or self.varies
        if not linear.is_linear(tensor, varies, self._is_data):
            return None
        return linear.links(tensor, self.numbers, varies, self._support)

    def frozen(self, tensor: TensorVariable, *, keeps_effects: bool = False) -> TensorVariable:
        """Return a tensor with its own copy of the data, and by default with zeros for z."""
        copies, seen, pending = {}, set(), [tensor]
        while pending:
            if (x := pending.pop()) in seen:
                continue
            seen.add(x)
            if not is_dense(x) or (self.role(x) and (keeps_effects or self.role(x) == PARAMETERS)):
                pending += x.owner.inputs if x.owner else []
            elif (value := np.asarray(self.numbers.value(x), x.dtype)).size > _SMALL:
                is_fixed = isinstance(x, Constant)
                copies[x] = pytensor.shared(value, shape=x.type.shape, borrow=is_fixed)
            elif not isinstance(x, Constant):
                copies[x] = pt.constant(value.copy())
        return clone_replace(tensor, copies) if copies else tensor

    def _is_data(self, tensor: Any) -> bool:
        return not self.role(tensor)

    def _written_out(self, tensor: Any) -> TensorVariable | None:
        return linear.written_out(tensor, self.numbers, self.varies)

    def _is_affine(self, tensor: Any) -> bool:
        if (role := self.role(tensor)) & OBSERVATION:
            return False
        if not role & EFFECTS or tensor in self._firsts:
            return True
        if (plain := self.written_out(tensor)) is not None:
            return self.is_affine(plain)
        return linear.is_linear(tensor, self.varies, self._is_data) and all(
            map(self.is_affine, linear.read_inputs(tensor.owner))
        )

    def _affine(self, tensor: Any) -> Affine:
        size = self.size(tensor)
        if tensor in self._firsts:
            return Affine.single(size, self._firsts[tensor] + np.arange(size), ONE)
        if self._is_data(tensor):
            found = Affine.single(size, NO_EFFECT, ONE, np.ravel(self.numbers.value(tensor)))
            return found.where(found.scale != 0)
        if not self.varies(tensor):
            first = self.sources.first_of(tensor, size)
            return Affine.single(size, NO_EFFECT, first + np.arange(size))
        if (plain := self.written_out(tensor)) is not None:
            return self.affine(plain)
        return total(size, [self._linked(link) for link in self.links(tensor) or ()])

    def _linked(self, link: Link) -> Affine:
        """Return what a link adds. A zero in the data makes no entry, and so joins no groups."""
        found, moving = self.affine(link.source).take(link.at), []
        scale = np.broadcast_to(link.scale, link.to.shape)
        for tensor, index in link.factors:
            if self._is_data(tensor):
                scale = scale * np.ravel(self.numbers.value(tensor))[index]
            else:
                scale = scale * self._support(tensor).ravel()[index]
                moving.append(self.sources.first_of(tensor, self.size(tensor)) + index)
        found = found._replace(scale=found.scale * scale[found.element])
        found = found.where(found.scale != 0)
        for sources in moving:
            found = found._replace(
                source=self.sources.product(found.source, sources[found.element])
            )
        return found._replace(element=link.to[found.element])

    def _find_support(self, tensor: Any) -> NDArray[np.bool_]:
        """Mark the elements of a matrix that are not zero at all values of the parameters."""
        shape, name = self.numbers.shape(tensor), name_of(tensor)
        if self._is_data(tensor):
            return np.asarray(self.numbers.value(tensor) != 0)
        if len(shape) < 2:
            return np.ones(shape, bool)
        if name == "Cholesky":
            lower = np.tri(shape[-1], dtype=bool)
            op = getattr(tensor.owner.op, "core_op", tensor.owner.op)
            return np.broadcast_to(lower if op.lower else lower.T, shape)
        if name in ("Mul", "TrueDiv"):
            factors = tensor.owner.inputs[: 1 if name == "TrueDiv" else None]
            return np.broadcast_to(reduce(np.logical_and, map(self._support, factors)), shape)
        if (plain := self.written_out(tensor)) is not None and name not in linear.SOLVING:
            return self._support(plain)
        if name not in linear.MOVING | linear.JOINING or not (links := self.links(tensor)):
            return np.ones(shape, bool)
        found = np.zeros(math.prod(shape), bool)
        for link in links:
            found[link.to[self._support(link.source).ravel()[link.at]]] = True
        return found.reshape(shape)
