"""Ctrl-C while a kernel runs.

Python handles a signal only between its own instructions, so a long kernel would hold it back.
The first such instruction is then inside numba's packing of the results, which turns the
`KeyboardInterrupt` into a `SystemError`.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from llvmlite import ir
from numba.core import cgutils

# A kernel that was last started within this many seconds is quick, and is called directly.
_QUICK = 0.05
_started: dict[Any, float] = {}


def interruptible(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel that releases the GIL, so that Ctrl-C is a prompt `KeyboardInterrupt`.

    One that may be slow runs in a thread, which an interrupt leaves to finish unseen.
    """
    now = perf_counter()
    is_quick = now - _started.get(function, -1.0) < _QUICK
    _started[function] = now
    if not is_quick and threading.current_thread() is threading.main_thread():
        return _in_thread(function, arguments)
    try:
        return function(*arguments)
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def expect_slow_kernels() -> None:
    """Forget which kernels were quick, because their settings have changed."""
    _started.clear()


def _in_thread(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    results: list[Any] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(function(*arguments))
        except BaseException as error:
            errors.append(error)
        done.set()

    try:
        threading.Thread(target=run, daemon=True).start()
    except RuntimeError:
        # The process may have no more threads, or be shutting down.
        run()
    # In short waits, because Windows does not interrupt a long one.
    while not done.wait(0.2):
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

    has_gil = cgutils.is_not_null(builder, call("PyGILState_Check", integer))
    thread = cgutils.alloca_once(builder, pointer)
    with builder.if_then(has_gil):
        builder.store(call("PyEval_SaveThread", pointer), thread)
    yield
    with builder.if_then(has_gil):
        call("PyEval_RestoreThread", ir.VoidType(), builder.load(thread))
        is_pending = cgutils.is_not_null(builder, call("PyErr_CheckSignals", integer))
        with builder.if_then(is_pending, likely=False):
            context.call_conv.return_exc(builder)
