"""The compiler settings that all kernels share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.registry import CPUDispatcher

from pymc_is.native.kernels.cache import KernelCache
from pymc_is.native.kernels.inlining import Inlined
from pymc_is.native.kernels.interrupts import interruptible
from pymc_is.native.kernels.pipeline import KernelCompiler

# Everything but "nnan" and "ninf": -inf is a zero likelihood, and NaN a missing value.
_FAST_MATHS = {"arcp", "contract", "nsz", "reassoc"}
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": _FAST_MATHS,
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


class _Interruptible(Inlined):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        call = super().__call__
        return call(*arguments, **keywords) if keywords else interruptible(call, *arguments)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel, cached on disk. ``parallel=True`` would abort when PyMC forks.

    Another kernel that calls it gets a copy of its own, which stays a separate function.
    """
    # Otherwise it would inherit `forceinline` from a caller.
    dispatcher = numba.njit(forceinline=False, **_OPTIONS)(function)
    if isinstance(dispatcher, CPUDispatcher):
        dispatcher.__class__ = _Interruptible
        # numba raises this if no folder at all can be written.
        with suppress(RuntimeError):
            dispatcher._cache = KernelCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers, so that their loops still vectorise."""
    dispatcher = numba.njit(forceinline=True, **_OPTIONS)(function)
    if isinstance(dispatcher, CPUDispatcher):
        dispatcher.__class__ = Inlined
    return dispatcher
