"""numba's compiler, less the steps that kernels do not need."""

from typing import Any

import numpy as np
from numba.core import compiler, ir, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass

from pymc_is.native.kernels.allocation import ALLOCATORS
from pymc_is.native.kernels.garbage import collection_paused
from pymc_is.native.kernels.lowering import LeanLower

# These open closures and fuse expressions on whole arrays. Kernels have plain loops.
_NEEDLESS = (untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites)


@register_pass(mutates_CFG=False, analysis_only=False)
class _OwnAllocators(FunctionPass):
    _name = "pymc_is_allocators"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                value = assignment.value
                if getattr(value, "op", None) == "getattr" and value.attr in ALLOCATORS:
                    owner = state.func_ir.get_definition(value.value)
                    if isinstance(owner, ir.Global) and owner.value is np:
                        assignment.value = ir.Global(value.attr, ALLOCATORS[value.attr], value.loc)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(typed_passes.NativeLowering):
    _name = "pymc_is_lowering"
    lowering_class = LeanLower


class KernelCompiler(compiler.Compiler):
    """The compiler of all kernels."""

    def compile_extra(self, function: Any) -> Any:
        with collection_paused():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        [manager] = super().define_pipelines()
        manager.passes = [
            (_LeanLowering if step is typed_passes.NativeLowering else step, name)
            for step, name in manager.passes
            if step not in _NEEDLESS
        ]
        manager.add_pass_after(_OwnAllocators, untyped_passes.IRProcessing)
        manager.finalize()
        return [manager]
