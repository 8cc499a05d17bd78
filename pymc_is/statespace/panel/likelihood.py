"""Each unit's log-likelihood and gradient, by the kernel of any estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_is.core.op import Kinds, ValueGradOp, argument_types, kinds_of
from pymc_is.native.graphs.backends import import_kernel
from pymc_is.native.kernels.interrupts import interruptible
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.linking import Indices
from pymc_is.native.kernels.records import FlatKernel, compiled_for, flattened
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.native.kernels.unit_calls import address_of, call_for_unit
from pymc_is.running.chunks import in_chunks
from pymc_is.statespace.estimators.estimator import flat_kernel

#: Sites times the square of the number of states. This much is about a millisecond's work.
CHUNK = 12_000
# The places of two of the Op's inputs.
_START, _STARTS = 5, 12


@inline
def _rows(array: NDArray, firsts: Indices, unit: int) -> int:
    """Return where a unit's rows begin, in an array with one for each unit or for each time."""
    return unit if len(array) == firsts.size - 1 else firsts[unit]


@inline
def _pooled_zeros(shape: tuple[int, ...]) -> NDArray:
    size = 1
    for length in shape:
        size *= length
    return zero_rows(1, size)[0, :size].reshape(shape)


@inline
def _zeros(array: NDArray, count: int, want_gradient: bool) -> NDArray:
    """Return zeros for the derivatives by some of an array's rows, if they are wanted."""
    return _pooled_zeros((count * want_gradient,) + array.shape[1:])  # noqa: RUF005


@inline
def _one(array: NDArray, first: int, last: int) -> NDArray:
    """Return some rows as those of a single unit."""
    return np.expand_dims(array[first:last], 0)


@inline
def _moves(array: NDArray, like: NDArray, firsts: Indices, unit: int, since: int) -> NDArray:
    """Return a unit's rows of an array that has the rows of ``like`` from unit ``since`` on."""
    base = _rows(like, firsts, since)
    return _one(array, _rows(like, firsts, unit) - base, _rows(like, firsts, unit + 1) - base)


@kernel
def by_unit(arguments: tuple[Any, ...]) -> tuple[NDArray, tuple[NDArray, ...]]:
    """Return the values of a range of units, and the derivatives by their part of each array.

    It takes a kernel's address and that kernel's arguments, with the range before the flag. The
    fields of `System` and `Sites` are the panel's. Any other array has a leading unit axis.
    """
    offset, design, transition, noise, intercept, start, root, spread, parameters = arguments[1:10]
    observed, series, starts, firsts = arguments[15:19]
    low, high, wanted = arguments[-2][0], arguments[-2][1], arguments[-1]
    base, units = starts[firsts[low]], high - low
    count, values = starts[firsts[high]] - base, np.zeros(units)
    by = (
        _zeros(offset, count, wanted),
        _zeros(design, count, wanted),
        _zeros(
            transition, _rows(transition, firsts, high) - _rows(transition, firsts, low), wanted
        ),
        _zeros(noise, _rows(noise, firsts, high) - _rows(noise, firsts, low), wanted),
        _zeros(intercept, _rows(intercept, firsts, high) - _rows(intercept, firsts, low), wanted),
        _zeros(start, units, True),
        _zeros(root, units, True),
        _zeros(spread, units, True),
        _pooled_zeros((len(parameters), count * wanted)),
    )
    for unit in range(low, high):
        first, last, end = starts[firsts[unit]], starts[firsts[unit + 1]], firsts[unit + 1]
        if first == last:
            continue
        # The times after a unit's last site do not count.
        while starts[end - 1] == last:
            end -= 1
        own = np.empty((2, len(parameters), last - first))
        own_starts = np.empty((1, end + 1 - firsts[unit]), np.int64)
        for t in range(own_starts.size):
            own_starts[0, t] = starts[firsts[unit] + t] - first
        for p in range(len(parameters)):
            for s in range(first, last):
                own[0, p, s - first] = parameters[p, s]
        system = (
            arguments[0], _one(offset, first, last), _one(design, first, last),
            _moves(transition, transition, firsts, unit, 0), _moves(noise, noise, firsts, unit, 0),
            _moves(intercept, intercept, firsts, unit, 0), start, root, spread, own[:1],
        )  # fmt: skip
        sites = (
            _one(observed, first, last),
            _one(series, first, last),
            own_starts,
            _one(firsts, 0, 2),
        )
        k, first, last = unit - low, first - base, last - base
        results = (
            values[k : k + 1], _one(by[0], first, last), _one(by[1], first, last),
            _moves(by[2], transition, firsts, unit, low), _moves(by[3], noise, firsts, unit, low),
            _moves(by[4], intercept, firsts, unit, low),
            by[5][k : k + 1], by[6][k : k + 1], by[7][k : k + 1], own[1:],
        )  # fmt: skip
        call_for_unit(
            system + arguments[10:15] + sites + arguments[19:-2] + (wanted,), unit, results
        )
        for p in range(len(parameters) * wanted):
            for s in range(first, last):
                by[8][p, s] = own[1, p, s - first]
    return values, by


@kernel
def in_total(arguments: tuple[Any, ...]) -> tuple[float, tuple[NDArray, ...]]:
    """Return the sum of the values of `by_unit`, and the same derivatives."""
    values, by = by_unit(arguments)
    return values.sum(), by


@dataclass(frozen=True)
class _Callee:
    """One unit's kernel. Like a row function, it reaches the loop as an address."""

    op: ValueGradOp
    kinds: Kinds

    @property
    def address(self) -> int:
        return _address(self)

    @property
    def key(self) -> str:
        return sha256(repr((self.op.kernel_name, self.kinds)).encode()).hexdigest()


@cache
def _address(callee: _Callee) -> int:
    return address_of(flat_kernel(callee.op.kernel_name, callee.op.places, callee.kinds))


@cache
def _loop(loop: Any, places: tuple[int, ...], kinds: Kinds) -> FlatKernel:
    fields = argument_types(places, kinds)
    return flattened(compiled_for(loop, (numba.types.Tuple(fields),)), fields)


class PanelOp(ValueGradOp):
    """One unit's Op, for all: their total, or with a ``value_ndim`` of 1 a value for each."""

    __props__ = (*ValueGradOp.__props__, "cores", "needs_python")  # type: ignore[assignment]

    def __init__(self, unit: Apply, value_ndim: int, cores: int, *, is_large: bool) -> None:
        callee: Any = _Callee(unit.op, kinds_of(unit.inputs))
        loop = by_unit if value_ndim else in_total
        super().__init__(loop, unit.op.n_diff, value_ndim, (callee, *unit.op.rows))
        self.places = (0, *(1 + place for place in unit.op.places))
        # Only Python starts threads, and a small panel would not repay calling it.
        self.cores, self.needs_python = cores, is_large and cores > 1

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        value = pt.tensor(dtype="float64", shape=(None,) * self.value_ndim)
        return Apply(self, node.inputs, [value, *(x.type() for x in node.outputs[1:])])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shapes = arguments[-1]
        return [shapes[_START][: self.value_ndim], *shapes[: self.n_diff]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not self.value_ndim:
            return super().pullback(inputs, outputs, cotangents)
        if not all(isinstance(x.type, DisconnectedType) for x in cotangents[1:]):
            raise NotImplementedError("only a panel's total has second derivatives")
        moving, rest, weights = inputs[: self.n_diff], inputs[self.n_diff : -1], cotangents[0]
        starts, firsts = inputs[_STARTS : _STARTS + 2]
        units = pt.arange(firsts.shape[0])
        by_site = starts[firsts]
        edges = [
            by_site,
            by_site,
            *(pt.switch(pt.eq(x.shape[0], weights.shape[0]), units, firsts) for x in moving[2:5]),
        ]
        *gradients, by_parameters = self._gradients(moving, rest)
        spread = [
            weights[pt.searchsorted(own, pt.arange(x.shape[0]), side="right") - 1]
            for own, x in zip(edges, moving, strict=False)
        ]
        pairs = zip([*spread, weights, weights, weights], gradients, strict=True)
        slopes = [pt.shape_padright(x, g.ndim - 1) * g for x, g in pairs]
        return [
            *slopes,
            spread[0] * by_parameters,
            *(DisconnectedType()() for _ in inputs[self.n_diff :]),
        ]

    if not hasattr(Op, "pullback"):
        L_op = pullback

    def compiled(self, inputs: Sequence[Any]) -> Any:
        return _loop(import_kernel(self.kernel_name), self.places, kinds_of(inputs))

    def evaluate(self, *inputs: Any, gradient: bool = False) -> tuple[NDArray, ...]:
        arrays = [np.asarray(x, order="C") for x in (*inputs, gradient)]
        entry = _loop(by_unit, self.places, kinds_of(arrays)).entry_point
        addresses, (units, states) = [row.address for row in self.rows], arrays[_START].shape
        *own, _, wanted = (x if x.ndim else x.item() for x in arrays)
        size = math.ceil(CHUNK * units / (arrays[0].size * states**2))
        parts: dict[int, tuple[NDArray, ...]] = {}

        def run(chunk: slice) -> None:
            ends = np.array(chunk.indices(units)[:2])
            parts[chunk.start] = interruptible(
                entry, *self.arguments(addresses, [*own, ends, wanted])
            )

        in_chunks(run, units, size, self.cores)
        values, *slopes, by_parameters = zip(*(parts[k] for k in sorted(parts)), strict=True)
        value = np.concatenate(values)
        value = value if self.value_ndim else np.asarray(value.sum())
        return value, *map(np.concatenate, slopes), np.concatenate(by_parameters, axis=1)
