"""Ctrl-C, or any signal whose handler raises, while a kernel compiles or runs.

Python handles a signal only between its own instructions in the main thread, so a long kernel
would hold it back. The first such instruction is then inside numba's packing of the results. That
wraps the exception in a `SystemError` for an array, and crashes for a named tuple.
"""

import atexit
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

# A kernel that was last started within this many seconds is quick, and is called directly.
_QUICK = 0.05
_started: dict[Any, float] = {}
_CURRENT_THREAD = (
    "PyThreadState_GetUnchecked" if sys.version_info >= (3, 13) else "_PyThreadState_UncheckedGet"
)


@atexit.register
def _finish_compiling() -> None:
    """Wait for a thread that an interrupt left compiling. LLVM would be torn down under it."""
    with global_compiler_lock:
        pass


def interruptible(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel that releases the GIL, so that a signal's exception is prompt and its own."""
    now = perf_counter()
    is_quick = now - _started.get(function, -1.0) < _QUICK
    _started[function] = now
    if not is_quick:
        return off_main_thread(function, *arguments)
    try:
        return function(*arguments)
    except SystemError as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None


def off_main_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where no signal is handled. An interrupt leaves it to finish unseen."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    results: list[Any] = []
    errors: list[BaseException] = []
    (running := threading.Lock()).acquire()

    def run() -> None:
        try:
            results.append(function(*arguments))
        except BaseException as error:
            errors.append(error)
        running.release()

    threading.Thread(target=run, daemon=True).start()
    # In short waits, because Windows does not interrupt a long one.
    while not running.acquire(timeout=0.2):
        pass
    if errors:
        raise errors.pop()
    return results.pop()


@contextmanager
def without_gil(context: Any, builder: ir.IRBuilder) -> Iterator[None]:
    """In machine code, let go of the GIL for a block, and then raise any pending interrupt.

    A thread that has no GIL, such as one of nutpie's, does neither.
    """
    pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)

    def call(name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [x.type for x in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    # `PyGILState_Check` would always say yes, once the process has made a subinterpreter.
    own = call("PyGILState_GetThisThreadState", pointer)
    is_current = builder.icmp_unsigned("==", own, call(_CURRENT_THREAD, pointer))
    has_gil = builder.and_(cgutils.is_not_null(builder, own), is_current)
    with builder.if_then(has_gil):
        call("PyEval_SaveThread", pointer)
    yield
    with builder.if_then(has_gil):
        call("PyEval_RestoreThread", ir.VoidType(), own)
        is_pending = cgutils.is_not_null(builder, call("PyErr_CheckSignals", integer))
        with builder.if_then(is_pending, likely=False):
            context.call_conv.return_exc(builder)
