"""Each unit's log-likelihood and gradient, by the kernel of any estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply

from pymc_is.core.op import Kinds, ValueGradOp, argument_types, kinds_of
from pymc_is.native.kernels.interrupts import interruptible
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.records import FlatKernel, compiled_for, flattened
from pymc_is.native.kernels.unit_calls import address_of, call_for_unit
from pymc_is.running.chunks import in_chunks
from pymc_is.statespace.estimators.estimator import flat_kernel

#: Sites times the square of the number of states. This much is about a millisecond's work.
CHUNK = 12_000


@inline
def _zeros(array: NDArray, want_gradient: bool) -> NDArray:
    """Return zeros for the derivatives by an array, with empty rows if they are not wanted."""
    return np.zeros((len(array), array.shape[1] * want_gradient) + array.shape[2:])  # noqa: RUF005


@kernel
def over_units(arguments: tuple[Any, ...]) -> tuple[NDArray, tuple[NDArray, ...]]:
    """Take a kernel's address and then its arguments' fields, each array with a leading unit axis.

    Return a value for each unit, and its derivative by each field of `System`.
    """
    system, wanted = arguments[1:], arguments[-1]
    results = (
        np.empty(len(system[0])),
        _zeros(system[0], wanted), _zeros(system[1], wanted), _zeros(system[2], wanted),
        _zeros(system[3], wanted), _zeros(system[4], wanted), _zeros(system[5], wanted),
        _zeros(system[6], wanted), _zeros(system[7], wanted), _zeros(system[8], wanted),
    )  # fmt: skip
    for unit in range(len(system[0])):
        call_for_unit(arguments, unit, results)
    return results[0], results[1:]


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
def _loop(places: tuple[int, ...], kinds: Kinds) -> FlatKernel:
    fields = argument_types(places, kinds)
    return flattened(compiled_for(over_units, (numba.types.Tuple(fields),)), fields)


class PanelOp(ValueGradOp):
    """One unit's Op, for all. An array that is not differentiated may have one row for all."""

    __props__ = (*ValueGradOp.__props__, "cores", "needs_python")  # type: ignore[assignment]

    def __init__(self, unit: Apply, cores: int, *, is_large: bool) -> None:
        callee: Any = _Callee(unit.op, kinds_of(unit.inputs))
        super().__init__(over_units, unit.op.n_diff, 1, (callee, *unit.op.rows))
        self.places = (0, *(1 + place for place in unit.op.places))
        # Only Python starts threads, and a small panel would not repay calling it.
        self.cores, self.needs_python = cores, is_large and cores > 1

    def compiled(self, inputs: Sequence[Any]) -> Any:
        return _loop(self.places, kinds_of(inputs))

    def evaluate(self, *inputs: Any, gradient: bool = False) -> tuple[NDArray, ...]:
        arrays = [np.asarray(x, order="C") for x in (*inputs, gradient)]
        entry, addresses = self.compiled(arrays).entry_point, [row.address for row in self.rows]
        (units, sites), states = arrays[0].shape, arrays[5].shape[1]
        size = math.ceil(CHUNK / max(sites * states**2, 1))

        def run(chunk: slice) -> tuple[NDArray, ...]:
            own = [x.item() if not x.ndim else x[chunk] if len(x) > 1 else x for x in arrays]
            return interruptible(entry, *self.arguments(addresses, own))

        if units <= size:
            return run(slice(None))
        shapes = [(units, x.shape[1] * gradient, *x.shape[2:]) for x in arrays[: self.n_diff]]
        results = tuple(map(np.empty, [units, *shapes]))

        def fill(chunk: slice) -> None:
            for whole, part in zip(results, run(chunk), strict=True):
                whole[chunk] = part

        in_chunks(fill, units, size, self.cores)
        return results
