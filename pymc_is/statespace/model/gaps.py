"""Arguments that are NaN where nothing is observed, as a pivoted table leaves them.

No site reads those entries. But a derivative of zero times a NaN is still NaN, so the gradient
must go through arrays in which they are filled.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.internals import TensorSharedVariable, substituted


def arrays_with_gaps(tensor: TensorVariable) -> list[TensorVariable]:
    """Return the constants and data in an expression that hold a NaN."""
    return [
        x
        for x in graph_inputs([tensor])
        if isinstance(x, pt.TensorConstant | TensorSharedVariable) and x.dtype.startswith("float")
        if _present(x).size > 1 and np.isnan(_present(x)).any()
    ]


def with_gaps_filled(
    outputs: Sequence[TensorVariable], arrays: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Put a typical number for each NaN of some arrays, which changes only results that were NaN.

    A comparison or a test for NaN still sees the arrays as they are.
    """
    filled = {}
    for x in arrays:
        known = _present(x)[~np.isnan(_present(x))]
        typical = np.asarray(np.median(known) if known.size else 1, x.dtype)
        filled[x] = pt.switch(pt.isnan(x), typical, x)
    reading, tests = set(arrays), dict[TensorVariable, TensorVariable]()
    for node in toposort(outputs):
        if not reading.isdisjoint(node.inputs):
            is_test = isinstance(y := node.outputs[0], TensorVariable) and y.dtype == "bool"
            tests |= {y: disconnected_grad(y)} if is_test else {}
            reading.update(() if is_test else node.outputs)
    return substituted(outputs, filled | tests)


def _present(x: TensorVariable) -> NDArray:
    return np.asarray(x.data if isinstance(x, Constant) else x.get_value(borrow=True))
