"""PyMC's interval transform, for the usual case of two fixed and finite bounds.

PyMC's own builds a branch for each way in which a bound may be infinite. That is three times the
graph, and the unused branches look as if they needed stabilising.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import LogOddsTransform
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import evaluate


class _Between(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.log(value - self.lower) - pt.log(self.upper - value)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        share = pt.sigmoid(value)
        return share * self.upper + (1 - share) * self.lower

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return np.log(self.upper - self.lower) - 2 * pt.softplus(-value) - value


def simplified(transform: Any, inputs: Sequence[Any]) -> Any:
    """Return a transform that equals the given one, for a variable with these inputs."""
    if type(transform) is not Interval:
        return transform
    bounds = transform.args_fn(*inputs)
    if any(x is None for x in bounds):
        return transform
    bounds = [pt.as_tensor(x) for x in bounds]
    if not all(isinstance(x, Constant) for x in graph_inputs(bounds)):
        return transform
    lower, upper = (x.astype(np.float64) for x in evaluate(bounds))
    return _Between(lower, upper) if np.isfinite(upper - lower).all() else transform


def has_two_bounds(transform: Any, inputs: Sequence[Any]) -> bool:
    """Tell whether a transform is a logit between two fixed and finite bounds."""
    return isinstance(simplified(transform, inputs), _Between | LogOddsTransform)
