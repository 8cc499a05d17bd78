"""Telling a jump at a threshold from a kink, which the form of an expression does not show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray

from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression, degree_in

_STEPS = ("lt", "le", "gt", "ge", "sign", "floor", "ceil", "trunc")
_ROUNDINGS = ps.RoundHalfToEven | ps.RoundHalfAwayFromZero | ps.IntDiv
# Two rounds of this many halvings take a segment down to rounding.
_HALVINGS = 24


def thresholds(outputs: Sequence[Expression], state: Sequence[Expression]) -> list[Expression]:
    """Return the parts of some expressions that compare or round the state."""
    return [
        node
        for node in ex.ordered(outputs)
        if (node.op in _STEPS or isinstance(node.op, _ROUNDINGS)) and degree_in([node], state)
    ]


def jumps_at(
    threshold: Expression,
    outputs: Sequence[Expression],
    segments: Mapping[Expression, tuple[NDArray, NDArray]],
    others: Mapping[Expression, Any],
) -> bool:
    """Tell whether any output jumps where one of some segments crosses a threshold.

    ``segments`` has the two ends for each component of the state. Each crossing is found by
    bisection. The change across a kink shrinks with the bracket, and that across a jump does not.
    """

    def at(wanted: Sequence[Expression], share: Any) -> NDArray:
        state = {x: start + share * (end - start) for x, (start, end) in segments.items()}
        return np.array(np.broadcast_arrays(*ex.compute(wanted, {**others, **state})))

    with np.errstate(all="ignore"):
        first = at([threshold], 0.0)[0]
        if not (crosses := abs(at([threshold], 1.0)[0] - first) > 0).any():
            return False
        low, width, changes = np.zeros(first.shape), 1.0, []
        for _ in range(2):
            for _ in range(_HALVINGS):
                width /= 2
                low = low + width * (at([threshold], low + width)[0] == first)
            changes.append(abs(at(outputs, low + width) - at(outputs, low)))
        rounding = 1e-9 * (abs(at(outputs, 0.0)) + abs(at(outputs, 1.0)))
        return bool((crosses & (changes[1] > changes[0] / 2 + rounding)).any())
