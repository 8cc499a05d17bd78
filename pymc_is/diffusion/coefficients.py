"""The user's drift and diffusion, as scalar expressions of state, time and parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_is.diffusion.unroll import unroll
from pymc_is.native.elementwise import Lifted, lift
from pymc_is.native.graphs import stabilise, without_c

MAX_COMPONENTS = 12

Coefficient = Callable[[TensorVariable, TensorVariable], Any]
Scalars = list[TensorVariable]


@dataclass(frozen=True)
class Coefficients:
    """Scalar expressions, with the stand-ins that they are written in."""

    state: Scalars
    time: TensorVariable
    parameters: Scalars
    drift: Scalars
    #: The diagonal of the diffusion matrix, or all its rows end to end.
    diffusion: Scalars
    is_diagonal: bool

    def drift_at(self, state: Scalars, positive: Sequence[bool] = ()) -> Scalars:
        """Return the drift. Powers are cheaper of the components known to be ``positive``."""
        return self._substitute(self.drift, state, positive)

    def diffusion_at(self, state: Scalars, positive: Sequence[bool] = ()) -> list[Scalars]:
        """Return the rows of the diffusion matrix; of a diagonal one, its one element a row."""
        flat = self._substitute(self.diffusion, state, positive)
        width = len(flat) // len(state)
        return [flat[k : k + width] for k in range(0, len(flat), width)]

    def _substitute(self, outputs: Scalars, state: Scalars, positive: Sequence[bool]) -> Scalars:
        known = dict(zip(self.state, state, strict=True))
        for node in toposort(outputs):
            inputs = [known.get(x, x) for x in node.inputs]
            if isinstance(getattr(node.op, "scalar_op", None), ps.Pow) and not _is_cheap(inputs[1]):
                results = [_power(*inputs, is_positive=inputs[0] in compress(state, positive))]
            else:
                results = node.op.make_node(*inputs).outputs
            known.update(zip(node.outputs, results, strict=True))
        return [known.get(output, output) for output in outputs]


def read_coefficients(
    drift: Coefficient, diffusion: Coefficient, shape: tuple[int, ...], may_be_paths: bool
) -> tuple[Coefficients, Scalars]:
    """Call the functions on a state of this shape. Return them, and the tensors that they read.

    If ``may_be_paths`` and no element of the state moves another, the elements are independent
    paths of a scalar process, and each tensor holds one value or one a path.
    """
    x, t = pt.tensor("x", shape=shape, dtype="float64"), pt.dscalar("t")
    mean, scale = _call(drift, "drift", x, t), _call(diffusion, "diffusion", x, t)
    if may_be_paths and max(mean.ndim, scale.ndim) <= 1:
        try:
            lifted = lift([mean, scale], [x, t])
        except ValueError:
            pass  # The elements interact: they are the components of one vector.
        else:
            return _collect(lifted, 1, is_diagonal=True), lifted.outer
    size = int(np.prod(shape))
    if size > MAX_COMPONENTS:
        raise ValueError(
            f"drift and diffusion treat the {size} columns of observed as one vector state, and "
            f"the limit is {MAX_COMPONENTS} components. Time goes on the first axis of observed; "
            "for independent paths, use only elementwise functions"
        )
    state, time = [pt.dscalar() for _ in range(size)], pt.dscalar()
    means = unroll(mean, {x: state, t: [time]}, "drift")
    scales = unroll(scale, {x: state, t: [time]}, "diffusion")
    if means.size != 1 and means.shape != (size,):
        raise ValueError(
            f"drift gives shape {means.shape} for a state of shape {shape}. It is called on the "
            "state at one time, and must give one value for each component"
        )
    is_diagonal = scales.size == 1 or scales.shape == (size,)
    if not is_diagonal and not (scales.ndim == 2 and len(scales) == size <= scales.shape[1]):
        raise ValueError(
            f"diffusion gives shape {scales.shape} for a state of shape {shape}. It must give one "
            f"value, one for each component, or a matrix of {size} rows and at least {size} columns"
        )
    outputs = [*np.resize(means, size), *(np.resize(scales, size) if is_diagonal else scales.flat)]
    lifted = lift(outputs, [*state, time], what="drift and diffusion")
    return _collect(lifted, size, is_diagonal), lifted.outer


@without_c()
def _collect(lifted: Lifted, size: int, is_diagonal: bool) -> Coefficients:
    *state, time = lifted.lanes
    # The derivative of log(1 + exp(x)) overflows unless it is rewritten first.
    outputs = stabilise(list(lifted.outputs))
    drift, diffusion = outputs[:size], outputs[size:]
    return Coefficients(state, time, lifted.fixed, drift, diffusion, is_diagonal)


def _call(function: Coefficient, what: str, x: TensorVariable, t: TensorVariable) -> TensorVariable:
    if not callable(function):
        raise TypeError(
            f"{what} must be a function of the state and the time, as in {what}=lambda x, t: ..."
        )
    try:
        return _as_tensor(function(x, t))
    except (TypeError, IndexError, NotImplementedError) as error:
        raise TypeError(
            f"{what}(x, t) failed on a symbolic state of shape {x.type.shape}: {error}. It must "
            "take both arguments and return a PyTensor expression; use pm.math or pt functions, "
            "and pt.switch in place of if"
        ) from error


def _as_tensor(result: Any) -> TensorVariable:
    if isinstance(result, np.ndarray) and result.dtype == object:
        result = result.tolist()
    if isinstance(result, list | tuple):
        return pt.stack([_as_tensor(item) for item in result])
    return pt.as_tensor(result).astype("float64")


def _is_cheap(exponent: TensorVariable) -> bool:
    return isinstance(exponent, Constant) and float(2 * exponent.data).is_integer()


def _power(base: TensorVariable, exponent: TensorVariable, *, is_positive: bool) -> TensorVariable:
    """A power whose derivatives reuse its logarithm and its value, and need no second power."""
    if is_positive:
        return pt.exp(exponent * pt.log(base))
    parity = exponent - 2 * pt.floor(exponent / 2)
    sign = pt.switch(pt.eq(parity, 0), 1.0, pt.switch(pt.eq(parity, 1), -1.0, np.nan))
    # The floor keeps the derivative in the exponent finite at zero.
    size = pt.exp(exponent * pt.log(abs(base) + np.finfo(float).tiny))
    return size * pt.switch(base < 0, sign, 1.0)
