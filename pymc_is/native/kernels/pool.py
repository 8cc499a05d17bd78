"""Large work arrays, kept from one call of a kernel to the next.

The C library hands a large block back to the system when it is freed, and faulting its pages in
again takes longer than a filter's arithmetic on them. So the pool holds a reference to each of the
latest blocks. One that nothing else refers to is free, and no kernel has to give anything back.

No thread ever waits for the pool's lock: it takes new memory instead. So a fork is safe too.
"""

import sys
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Vector, entry

#: From this many numbers on, glibc may map a block afresh for each request.
LARGE = 2**14
# The most blocks that are kept, and the most numbers in them all, which take 512 MB.
_BLOCKS, _NUMBERS = 64, 2**26
# As in NumPy, a block of 4 MB or more asks Linux for huge pages.
_HUGE, _PAGE, _HUGE_PAGES, _IS_LINUX = 2**19, 4096, 14, sys.platform == "linux"
_madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))

# The lock, the number of blocks, and then three words for each block, the latest last: the address
# of numba's record of it, that of its data, and its size.
_COUNT, _FIRST = 1, 2
_TABLE = np.zeros(_FIRST + 3 * _BLOCKS, np.int64)
_SYMBOL, _WORD = f"{__name__}.table", ir.IntType(64)
llvm.add_symbol(_SYMBOL, _TABLE.ctypes.data)


def _emit_table(builder: ir.IRBuilder) -> ir.Value:
    return builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(builder.module, _WORD, _SYMBOL)


@intrinsic
def _table(typing_context: Any) -> Any:
    """Return a pointer to the table. Cached code could not hold its address as a constant."""
    return types.CPointer(types.int64)(), lambda context, builder, *_: _emit_table(builder)


@intrinsic
def _swap_lock(typing_context: Any, state: Any) -> Any:
    """Set the lock atomically, and return what it was."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.atomic_rmw("xchg", _emit_table(builder), values[0], "seq_cst")

    return types.int64(types.int64), generate


@intrinsic
def _references(typing_context: Any, record: Any) -> Any:
    """Return a block's count of references, which is the first word of numba's record."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load_atomic(builder.inttoptr(values[0], _WORD.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def _hold(typing_context: Any, block: Any) -> Any:
    """Add a reference to an array's block, and return the address of its record."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        context.nrt.incref(builder, block, values[0])
        return builder.ptrtoint(context.make_array(block)(context, builder, *values).meminfo, _WORD)

    return types.int64(block), generate


@intrinsic
def _adopt(typing_context: Any, record: Any, data: Any, size: Any) -> Any:
    """Return an array that takes over the reference that `_hold` added."""
    kind = types.float64[::1]

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=builder.inttoptr(values[1], array.data.type),
            shape=[values[2]],
            strides=[_WORD(8)],
            itemsize=_WORD(8),
            meminfo=builder.inttoptr(values[0], array.meminfo.type),
        )
        return array._getvalue()

    return kind(types.int64, types.int64, types.int64), generate


@inline
def _remove(place: int) -> Vector:
    """Take a block out of the table. It is freed unless the result or another array holds it."""
    table, first = _table(), _FIRST + 3 * place
    block = _adopt(table[first], table[first + 1], table[first + 2])
    table[_COUNT] -= 1
    for word in range(first, _FIRST + 3 * table[_COUNT]):
        table[word] = table[word + 3]
    return block


@inline
def _append(block: Vector) -> None:
    """Put a block in the table, in place of the oldest if there is no room."""
    table, numbers = _table(), block.size
    for place in range(table[_COUNT]):
        numbers += table[_FIRST + 3 * place + 2]
    while numbers > _NUMBERS or table[_COUNT] == _BLOCKS:
        numbers -= _remove(0).size
    first = _FIRST + 3 * table[_COUNT]
    table[first], table[first + 1], table[first + 2] = _hold(block), block.ctypes.data, block.size
    table[_COUNT] += 1


@inline
def _latest_free(size: int) -> int:
    """Return the place of a free block that holds a size and wastes at most as much, or -1."""
    table = _table()
    for place in range(table[_COUNT] - 1, -1, -1):
        first = _FIRST + 3 * place
        if size <= table[first + 2] <= 2 * size and _references(table[first]) == 1:
            return place
    return -1


@entry
def large_block(size: int) -> Vector:
    """Return at least ``size`` numbers that hold anything."""
    if not _swap_lock(1):
        place = _latest_free(size)
        if place >= 0:
            block = _remove(place)
            _append(block)
            _swap_lock(0)
            return block
        _swap_lock(0)
    block = np.empty(size)
    address = np.int64(block.ctypes.data)
    if _IS_LINUX:  # noqa: SIM102  (numba drops this branch whole on other systems)
        if size >= _HUGE:
            _madvise(address - address % _PAGE, 8 * size, _HUGE_PAGES)
    if size <= _NUMBERS and not _swap_lock(1):
        _append(block)
        _swap_lock(0)
    return block


@entry
def empty_pool() -> None:
    """Let go of every block, so that a measure of memory sees all that a call needs."""
    if not _swap_lock(1):
        while _table()[_COUNT]:
            _remove(0)
        _swap_lock(0)
