"""Bare NumPy calls in place of PyTensor's own, for the small steps of a graph.

PyTensor spends ten microseconds on checks round each elementwise step, and a model has a hundred
such steps. On single numbers that can rival the kernel.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.link.vm import Loop
from pytensor.tensor.elemwise import DimShuffle, Elemwise

_CHAINS = {ps.Add: np.add, ps.Mul: np.multiply}


def shorten_steps(machine: Any) -> None:
    """Shorten the steps of a function that has run once. Its caller sets `np.errstate`."""
    if type(machine) is Loop:
        pairs = zip(machine.nodes, machine.thunks, strict=True)
        machine.thunks = [_shortened(node, thunk) for node, thunk in pairs]


def _shortened(node: Apply, thunk: Any) -> Any:
    function = _function(node) if len(node.outputs) == 1 else None
    if function is None:
        return thunk
    cells, (out,), dtype = thunk.inputs, thunk.outputs, np.dtype(node.outputs[0].dtype)

    def step() -> None:
        out[0] = np.asarray(function(*[cell[0] for cell in cells]), dtype)

    step.__dict__.update(inputs=cells, outputs=thunk.outputs, lazy=False)
    return step


def _function(node: Apply) -> Callable[..., Any] | None:
    op = node.op
    if isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle):
        if all(node.inputs[0].type.broadcastable):
            shape = node.outputs[0].type.shape
            return lambda x: x.reshape(shape)
        if not op.drop:
            index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
            return lambda x: x[index]
    if not isinstance(op, Elemwise) or op.inplace_pattern or not _is_plain(node):
        return None
    if chain := _CHAINS.get(type(op.scalar_op)):
        return (lambda *xs: reduce(chain, xs)) if len(node.inputs) > 1 else None
    if op.nfunc is None or len(node.inputs) != op.nfunc_spec[1]:
        return None
    return op.nfunc if isinstance(op.nfunc, np.ufunc) or op.nfunc is np.where else None


def _is_plain(node: Apply) -> bool:
    """Tell whether NumPy would use the same precision, and broadcast only as PyTensor may."""
    kinds = [x.type for x in node.inputs]
    for lengths in zip(*(kind.shape for kind in kinds), strict=True):
        if None in lengths and sum(length != 1 for length in lengths) > 1:
            return False
    dtypes = {kind.dtype for kind in kinds}
    if isinstance(node.op.scalar_op, ps.Add | ps.Mul):
        return "float64" in [kind.dtype for kind in kinds[:2]]
    return "float64" in dtypes or dtypes == {node.outputs[0].dtype} == {"bool"}
