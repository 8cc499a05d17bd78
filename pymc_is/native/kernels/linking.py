"""Kernels that are compiled once each, and call one another by symbol.

numba links a callee's whole body into its caller and optimises it again, at every level of a call
tree. These kernels are five levels deep, so that would multiply the wait for a first result. A
kernel's types are read from its annotations, which lets it be loaded before a cached caller is.
"""

import ctypes
import inspect
import threading
from collections.abc import Callable
from functools import cached_property, wraps
from importlib import import_module
from pathlib import Path
from types import CodeType
from typing import Annotated, Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import is_jitted, lower_builtin
from numpy.typing import NDArray

from pymc_is.native.kernels.first_use import claimed, helped_with
from pymc_is.native.kernels.interrupts import interruptible, off_main_thread
from pymc_is.native.kernels.jit import dispatcher_of
from pymc_is.native.kernels.signatures import named, signature_of, unnamed

Vector: TypeAlias = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Stack: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Indices: TypeAlias = Annotated[NDArray[np.int64], types.int64[::1]]
Mask: TypeAlias = Annotated[NDArray[np.bool_], types.boolean[::1]]

_UNITS: dict[Any, "_Unit"] = {}
_loading = threading.RLock()
# Seconds to wait for another process that is compiling a kernel. It may have been suspended.
_PATIENCE = 60


class _Unit:
    def __init__(self, function: Callable[..., Any], from_python: bool) -> None:
        self.function, self.dispatcher = function, dispatcher_of(function, from_python=from_python)
        self.symbol, self.is_loaded = f"{function.__module__}.{function.__name__}", False
        #: Where callers find a `fallback` kernel. It is null until that is first called.
        self.slot: ctypes.c_void_p | None = None

    def defer(self) -> None:
        """Let callers run without this kernel, and load it if they ever reach it."""
        self.slot, self._loader = ctypes.c_void_p(), self.load_with_callees
        llvm.add_symbol(f"{self.symbol}.slot", ctypes.addressof(self.slot))
        llvm.add_symbol(f"{self.symbol}.loader", id(self._loader))

    @cached_property
    def signature(self) -> Any:
        return signature_of(self.function)

    @property
    def absent_file(self) -> Path | None:
        """Where the kernel will be on disk, or None if it is there already or cannot be."""
        if not is_jitted(self.dispatcher):
            return None
        path = self.dispatcher._cache.path(self.signature, self.dispatcher.targetctx.codegen())
        return None if path is None or path.exists() else path

    def compile(self) -> None:
        """Compile this kernel or read it from disk."""
        self.dispatcher.compile(unnamed(self.signature.return_type)(*self.signature.args))

    def load_with_callees(self) -> None:
        if not self.is_loaded:
            load_callees(self.function, self)

    @global_compiler_lock
    def _load(self) -> None:
        if self.is_loaded:
            # A thread that an interrupt left behind has finished it.
            return
        with claimed(self.absent_file, _PATIENCE):
            self.compile()
        self.dispatcher.disable_compile()
        result = self.dispatcher.overloads[self.signature.args]
        name = result.fndesc.llvm_func_name
        llvm.add_symbol(self.symbol, address := result.library.get_pointer_to_function(name))
        if self.slot is not None:
            self.slot.value = address
        self.is_loaded = True

    def emit_call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, result, arguments = context.call_conv, signature.return_type, signature.args
        kind = convention.get_function_type(result, arguments)
        if self.slot is None:
            callee = cgutils.get_or_insert_function(builder.module, kind, self.symbol)
        else:
            callee = self._emit_lookup(context, builder, kind)
        status, value = convention.call_function(builder, callee, result, arguments, values)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value

    def _emit_lookup(self, context: Any, builder: Any, kind: Any) -> Any:
        module, python = builder.module, context.get_python_api(builder)
        slot, loader = (
            module.globals.get(name) or ir.GlobalVariable(module, held, name)
            for part, held in (("slot", kind.as_pointer()), ("loader", ir.IntType(8)))
            for name in [f"{self.symbol}.{part}"]
        )
        with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
            lock = python.gil_ensure()
            result = python.call_function_objargs(loader, [])
            python.decref(result)
            python.gil_release(lock)
            with builder.if_then(cgutils.is_null(builder, result), likely=False):
                context.call_conv.return_exc(builder)
        return builder.load(slot)


def _names(code: CodeType) -> list[str]:
    """Return the names that code uses. On Python 3.11 a comprehension is code of its own."""
    nested = filter(inspect.iscode, code.co_consts)
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]


def _missing_callees(function: Callable[..., Any], found: list[_Unit]) -> list[_Unit]:
    """Add the kernels that a function needs and that are not in memory, each after its callees."""
    for name in _names(function.__code__):
        callee: Any = function.__globals__.get(name)
        if inspect.isfunction(callee) and callee in _UNITS:
            unit = _UNITS[callee]
            if not unit.is_loaded and unit.slot is None and unit not in found:
                _missing_callees(unit.function, found).append(unit)
        elif getattr(callee, "py_func", function) is not function:
            _missing_callees(callee.py_func, found)
    return found


def load_callees(function: Callable[..., Any], *more: _Unit) -> None:
    """Load all that a function calls by symbol, without which its own code would abort LLVM.

    Kernels that are not on disk are compiled side by side.
    """
    with _loading:
        units = [*_missing_callees(function, []), *more]
        with helped_with([unit.symbol for unit in units if unit.absent_file]):
            for unit in units:
                off_main_thread(unit._load)


def overload_of(linked: Any) -> Any:
    """Return the compiled overload of an `entry`, after loading it and all that it calls."""
    unit = _UNITS[linked]
    unit.load_with_callees()
    return unit.dispatcher.overloads[unit.signature.args]


def compile_share(symbols: list[str]) -> None:
    """In a helper process, cache those of some kernels that no other has claimed.

    They can never be run here, since their callees' symbols point nowhere.
    """
    for symbol in symbols:
        import_module(symbol.rpartition(".")[0])
    units = {unit.symbol: unit for unit in _UNITS.values()}
    for symbol in units:
        llvm.add_symbol(symbol, 1)
    for symbol in symbols:
        with claimed(units[symbol].absent_file, 0) as is_ours:
            if is_ours:
                units[symbol].compile()


def _link(function: Callable[..., Any], from_python: bool) -> Any:
    unit = _Unit(function, from_python)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not from_python:
            raise TypeError(f"{unit.symbol} can only be called by kernels")
        if not unit.is_loaded:
            unit.load_with_callees()
        return named(unit.signature.return_type, interruptible(unit.dispatcher, *arguments))

    class Template(AbstractTemplate):
        key = call

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return unit.signature

    infer_global(call, types.Function(Template))
    lower_builtin(call, types.VarArg(types.Any))(unit.emit_call)
    _UNITS[call] = unit
    return call


def entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel that both Python and other kernels call."""
    return _link(function, True)


def part(function: Callable[..., Any]) -> Any:
    """Compile a kernel that only kernels call, which saves compiling the unpacking of arguments."""
    return _link(function, False)


def fallback(linked: Any) -> Any:
    """Mark an `entry` or a `part` that most models never reach, to be compiled only if one does."""
    _UNITS[linked].defer()
    return linked
