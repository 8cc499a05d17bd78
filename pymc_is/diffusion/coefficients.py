"""The user's drift and diffusion, as scalar expressions of state, time and parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_is.core.functions import Coefficient, call_function, degree_in
from pymc_is.core.labels import Axes
from pymc_is.diffusion.unroll import unroll
from pymc_is.native.graphs.evaluation import stabilise
from pymc_is.native.scalar.elementwise import Lifted, RowFunction, lift

MAX_COMPONENTS = 12

Scalars = list[TensorVariable]

_ROUNDINGS = ps.Floor | ps.Ceil | ps.Trunc | ps.RoundHalfToEven | ps.RoundHalfAwayFromZero
_JUMPS = _ROUNDINGS | ps.LogicalComparison | ps.Sign | ps.Mod | ps.IntDiv


@dataclass(frozen=True)
class Coefficients:
    """Scalar expressions, with the symbols that they are written in."""

    state: Scalars
    time: TensorVariable
    covariates: Scalars
    parameters: Scalars
    drift: Scalars
    #: The diagonal of the diffusion matrix, or all its rows end to end.
    diffusion: Scalars
    is_diagonal: bool

    @property
    def is_linear(self) -> bool:
        """Whether the drift is affine in the state, and the diffusion free of it."""
        return degree_in(self.drift, self.state) <= 1 and degree_in(self.diffusion, self.state) == 0

    @property
    def reads_time(self) -> bool:
        return degree_in(self.drift + self.diffusion, [self.time]) > 0

    @property
    def may_jump(self) -> bool:
        """Whether a function compares or rounds the state, as a threshold does."""
        return any(
            isinstance(getattr(node.op, "scalar_op", None), _JUMPS)
            and degree_in(node.inputs, self.state) > 0
            for node in toposort(self.drift + self.diffusion)
        )

    def compile_values(self, positive: Sequence[bool]) -> RowFunction:
        """Compile the coefficients, followed by the parameters' gradient of their weighted sum.

        The rows are the state and the weights. Fixed are the time, parameters and covariates.
        """
        values = self._substitute(self.drift + self.diffusion, self.state, positive)
        weights = [pt.dscalar() for _ in values]
        total = pt.add(0.0, *(w * value for w, value in zip(weights, values, strict=True)))
        slopes = pytensor.grad(total, self.parameters, disconnected_inputs="ignore")
        fixed = [self.time, *self.parameters, *self.covariates]
        return RowFunction([*self.state, *weights], fixed, [*values, *slopes])

    def drift_at(
        self, state: Scalars, positive: Sequence[bool] = (), time: TensorVariable | None = None
    ) -> Scalars:
        """Return the drift. Powers are cheaper of the components known to be ``positive``."""
        return self._substitute(self.drift, state, positive, time)

    def diffusion_at(self, state: Scalars, positive: Sequence[bool] = ()) -> list[Scalars]:
        """Return the rows of the diffusion matrix; of a diagonal one, its one element a row."""
        flat = self._substitute(self.diffusion, state, positive)
        width = len(flat) // len(state)
        return [flat[k : k + width] for k in range(0, len(flat), width)]

    def _substitute(
        self,
        outputs: Scalars,
        state: Scalars,
        positive: Sequence[bool],
        time: TensorVariable | None = None,
    ) -> Scalars:
        known = dict(zip(self.state, state, strict=True))
        known[self.time] = self.time if time is None else time
        for node in toposort(outputs):
            inputs = [known.get(x, x) for x in node.inputs]
            if isinstance(getattr(node.op, "scalar_op", None), ps.Pow) and not _is_cheap(inputs[1]):
                results = [_power(*inputs, is_positive=inputs[0] in compress(state, positive))]
            else:
                results = node.op.make_node(*inputs).outputs
            known.update(zip(node.outputs, results, strict=True))
        return [known.get(output, output) for output in outputs]


def read_coefficients(
    drift: Coefficient,
    diffusion: Coefficient,
    shape: tuple[int, ...],
    may_be_paths: bool,
    covariates: Sequence[str] | None,
    axes: Axes,
) -> tuple[Coefficients, Scalars]:
    """Call the functions on a state of this shape. Return them, and the tensors that they read.

    If ``may_be_paths`` and no element of the state moves another, the elements are independent
    paths of a scalar process, and each tensor holds one value or one a path. With the names of
    ``covariates``, the functions get a dict of them as a third argument.
    """
    x, t = pt.tensor("x", shape=shape, dtype="float64"), pt.dscalar("t")
    z = {name: pt.dscalar(str(name)) for name in covariates or ()}
    arguments = (x, t) if covariates is None else (x, t, z)
    mean, scale = (
        call_function(drift, "drift", arguments),
        call_function(diffusion, "diffusion", arguments),
    )
    if may_be_paths and max(mean.ndim, scale.ndim) <= 1:
        try:
            lifted = lift([mean, scale], [x, t, *z.values()])
        except ValueError:
            pass  # The elements interact: they are the components of one vector.
        else:
            return _collect(lifted, 1, is_diagonal=True), lifted.outer
    for name, result in (("drift", mean), ("diffusion", scale)):
        axes.check(result, name, [len(axes.shape) - 1] if shape else [])
    size = int(np.prod(shape))
    if size > MAX_COMPONENTS:
        raise ValueError(
            f"drift and diffusion treat the {size} columns of observed as one vector state, and "
            f"the limit is {MAX_COMPONENTS} components. Time goes on the first axis of observed; "
            "for independent paths, use only elementwise functions"
        )
    given = {x: [pt.dscalar() for _ in range(size)]}
    given |= {scalar: [pt.dscalar()] for scalar in (t, *z.values())}
    means, scales = unroll(mean, given, "drift"), unroll(scale, given, "diffusion")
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
    lifted = lift(outputs, list(chain(*given.values())), what="drift and diffusion")
    return _collect(lifted, size, is_diagonal), lifted.outer


def _collect(lifted: Lifted, size: int, is_diagonal: bool) -> Coefficients:
    state, (time, *covariates) = lifted.lanes[:size], lifted.lanes[size:]
    # The derivative of log(1 + exp(x)) overflows unless it is rewritten first.
    outputs = stabilise(list(lifted.outputs))
    drift, diffusion = outputs[:size], outputs[size:]
    return Coefficients(state, time, covariates, lifted.fixed, drift, diffusion, is_diagonal)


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
