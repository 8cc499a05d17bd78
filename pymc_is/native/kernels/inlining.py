"""Functions that exist only inside the kernels that call them.

numba would optimise each one and make machine code for it, once for every set of constants that it
is called with, before a caller links it in and does all that again. Here a function is only typed
and lowered, and is optimised once, with its caller.
"""

from functools import cached_property
from typing import Any

from numba import types
from numba.core import compiler, typing
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import TypingError
from numba.core.registry import CPUDispatcher

from pymc_is.native.kernels.pipeline import KernelCompiler


class _Unfinished(JITCodeLibrary):
    """A module of LLVM's instructions that can be linked into others, and never run."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class Inlined(CPUDispatcher):
    """From Python it is an ordinary compiled function."""

    @cached_property
    def _lowered(self) -> dict[tuple[Any, ...], Any]:
        return {}

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, ...]:
        declared, arguments = self._compiler.fold_argument_types(arguments, keywords)
        try:
            # LLVM finds the constants for itself, once the function is in its caller.
            self._lower(general := tuple(map(types.unliteral, arguments)))
            arguments = general
        except TypingError:
            # Only a constant can index a tuple of mixed types.
            self._lower(arguments := tuple(arguments))
        name, signatures = self.py_func.__name__, [self._lowered[arguments].signature]
        return typing.make_concrete_template(name, name, signatures), declared, arguments, {}

    def get_overload(self, signature: Any) -> Any:
        return self._lowered[tuple(getattr(signature, "args", signature))].fndesc

    @global_compiler_lock
    def _lower(self, arguments: tuple[Any, ...]) -> None:
        if arguments in self._lowered:
            return
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Unfinished(self.targetctx.codegen(), self.py_func.__qualname__)
        pipeline = KernelCompiler(
            self.typingctx, self.targetctx, library, arguments, None, flags, {}
        )
        result = pipeline.compile_extra(self.py_func)
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [library])
        self._lowered[arguments] = result
