"""Each unit's log-likelihood and gradient, by the kernel of any estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply

from pymc_is.core.op import ValueGradOp, argument_types
from pymc_is.native.interrupts import interruptible
from pymc_is.native.jit import inline, kernel
from pymc_is.native.unit_calls import address_of, call_for_unit, from_first_array, unpacked
from pymc_is.running.chunks import in_chunks

#: Sites times the square of the number of states. This much is about a millisecond's work.
CHUNK = 12_000


@inline
def _room(array: NDArray, want_gradient: bool) -> NDArray:
    return np.zeros((len(array), array.shape[1] * want_gradient) + array.shape[2:])  # noqa: RUF005


@kernel
def over_units(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Take a kernel's address and then its arguments, each array with a leading unit axis.

    Return a value for each unit, and its derivative by each field of `System`.
    """
    system, wanted = from_first_array(arguments), arguments[-1]
    results = (
        np.empty(len(system[0])),
        _room(system[0], wanted), _room(system[1], wanted), _room(system[2], wanted),
        _room(system[3], wanted), _room(system[4], wanted), _room(system[5], wanted),
        _room(system[6], wanted), _room(system[7], wanted), _room(system[8], wanted),
    )  # fmt: skip
    for unit in range(len(system[0])):
        call_for_unit(arguments, unit, results)
    return results


class _Kind(NamedTuple):
    dtype: str
    ndim: int


@dataclass(frozen=True)
class _Callee:
    """One unit's kernel. Like a row function, it reaches the loop as an address."""

    op: ValueGradOp
    inputs: tuple[_Kind, ...]

    @property
    def address(self) -> int:
        return _address(self)

    @property
    def key(self) -> str:
        return sha256(repr((self.op.kernel_name, self.inputs)).encode()).hexdigest()


@cache
def _address(callee: _Callee) -> int:
    return address_of(callee.op.compiled(callee.inputs))


@cache
def _loop(arguments: tuple[Any, ...]) -> Any:
    return unpacked(over_units, arguments)


class PanelOp(ValueGradOp):
    """One unit's Op, for all. An array that is not differentiated may have one row for all."""

    __props__ = (*ValueGradOp.__props__, "cores", "needs_python")  # type: ignore[assignment]

    def __init__(self, unit: Apply, cores: int, *, is_large: bool) -> None:
        callee: Any = _Callee(unit.op, tuple(_Kind(x.dtype, x.ndim) for x in unit.inputs))
        super().__init__(over_units, unit.op.n_diff, 1, (callee, *unit.op.rows))
        # Only Python starts threads, and a small panel would not repay calling it.
        self.cores, self.needs_python = cores, is_large and cores > 1

    def compiled(self, inputs: Sequence[Any]) -> Any:
        return _loop(argument_types(len(self.rows), tuple((x.dtype, x.ndim) for x in inputs)))

    def evaluate(self, *inputs: Any, gradient: bool = False) -> tuple[NDArray, ...]:
        arrays = [np.asarray(x, order="C") for x in (*inputs, gradient)]
        entry, addresses = self.compiled(arrays).entry_point, [row.address for row in self.rows]
        (units, sites), states = arrays[0].shape, arrays[5].shape[1]
        size = math.ceil(CHUNK / max(sites * states**2, 1))

        def run(chunk: slice) -> tuple[NDArray, ...]:
            own = [x.item() if not x.ndim else x[chunk] if len(x) > 1 else x for x in arrays]
            return interruptible(entry, *addresses, *own)

        if units <= size:
            return run(slice(None))
        shapes = [(units, x.shape[1] * gradient, *x.shape[2:]) for x in arrays[: self.n_diff]]
        results = tuple(map(np.empty, [units, *shapes]))

        def fill(chunk: slice) -> None:
            for whole, part in zip(results, run(chunk), strict=True):
                whole[chunk] = part

        in_chunks(fill, units, size, self.cores)
        return results
