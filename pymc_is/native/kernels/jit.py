"""The compiler settings that all kernels share."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from numba.extending import overload

from pymc_is.native.kernels.cache import KernelCache
from pymc_is.native.kernels.interrupts import interruptible, off_main_thread

# Everything but "nnan" and "ninf": -inf is a zero likelihood, and NaN a missing value.
_FAST_MATHS = {"arcp", "contract", "nsz", "reassoc"}
# There is no `parallel=True`, which would abort when PyMC forks.
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATHS, "no_cfunc_wrapper": True}


class _Disabled:
    """Stands for a dispatcher where numba is switched off. Kernels cannot run as Python."""

    def __call__(self, *arguments: Any) -> Any:
        raise RuntimeError("pymc_is needs numba's compiler for this: unset NUMBA_DISABLE_JIT")

    compile = __call__


def dispatcher_of(function: Callable[..., Any], *, from_python: bool = True) -> Any:
    """Return numba's dispatcher for a function, cached on disk."""
    if numba.config.DISABLE_JIT:
        return _Disabled()
    dispatcher = numba.njit(nogil=True, no_cpython_wrapper=not from_python, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = dispatcher_of(function)
    returns_record = hasattr(function.__annotations__.get("return"), "_fields")
    run = off_main_thread if returns_record else interruptible

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return run(dispatcher, *arguments)

    # As an overload, it is not compiled again for each constant that a caller passes.
    overload(call, jit_options=_OPTIONS | options, strict=False)(
        lambda *arguments, **keywords: function
    )
    vars(call).update(dispatcher=dispatcher, py_func=function)
    return call


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function for whatever types it is given. Another kernel gets a copy of its own."""
    return _compiled(function, forceinline=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers, so that their loops still vectorise."""
    return _compiled(function, forceinline=True)


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile an `inline` function that counts no references, and so can make or return no array.

    Counting is atomic, and costs more than a filter's arithmetic on one small state.
    """
    return _compiled(function, forceinline=True, _nrt=False)
