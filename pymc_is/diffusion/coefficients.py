"""The user's drift and diffusion, as scalar expressions of state, time and parameters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.core.forcing.features import Forcing
from pymc_is.core.functions import Coefficient, call_function
from pymc_is.core.labels import Axes
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import Expression, degree_in
from pymc_is.native.scalar.lifting import Lifter, Unroller
from pymc_is.native.scalar.logarithms import power_sign, stabilise
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.native.scalar.tracing import NotElementwise

MAX_COMPONENTS = 12

Scalars = list[Expression]

_ROUNDINGS = ps.RoundHalfToEven | ps.RoundHalfAwayFromZero | ps.Mod | ps.IntDiv


def variables(name: str, count: int) -> Scalars:
    """Return the elements of a vector of variables."""
    return [ex.variable(f"{name}[{k}]") for k in range(count)]


def dot(left: Scalars, right: Scalars) -> Expression:
    """Return the sum of the products."""
    return sum((a * b for a, b in zip(left, right, strict=True)), ex.ZERO)


@dataclass(frozen=True)
class Coefficients:
    """Scalar expressions, with the variables that they are written in."""

    state: Scalars
    time: Expression
    covariates: Scalars
    parameters: Scalars
    drift: Scalars
    #: The diagonal of the diffusion matrix, or all its rows end to end.
    diffusion: Scalars
    is_diagonal: bool
    #: Whether a function compares or rounds the state, as a threshold does.
    may_jump: bool

    @property
    def is_linear(self) -> bool:
        """Whether the drift is affine in the state, and the diffusion free of it."""
        return degree_in(self.drift, self.state) <= 1 and degree_in(self.diffusion, self.state) == 0

    @property
    def reads_time(self) -> bool:
        return degree_in(self.drift + self.diffusion, [self.time]) > 0

    @cached_property
    def forcing(self) -> Forcing:
        return Forcing(self.drift + self.diffusion, self.time, self.state)

    def compile_forcing(self) -> RowFunction:
        """Compile it for `pieces`. Fixed are a start, a length, the parameters and covariates."""
        interval = variables("interval", 2)
        fixed = [*interval, *self.parameters, *self.covariates]
        return self.forcing.compile(interval[0], interval[1], fixed)

    def on_substep(self, time: Expression, begin: Expression, end: Expression) -> "Coefficients":
        """Return the coefficients at a time in a substep, whose ends move with any jumps there."""
        stretch = self.forcing.stretch(begin, end)
        drift = [stretch * x for x in ex.substitute(self.drift, {self.time: time})]
        scales = [ex.sqrt(stretch) * x for x in ex.substitute(self.diffusion, {self.time: time})]
        return replace(self, drift=drift, diffusion=scales)

    def compile_values(self, positive: Sequence[bool]) -> RowFunction:
        """Compile the coefficients, followed by the parameters' gradient of their weighted sum.

        The rows are the state and the weights. Fixed are the time, parameters and covariates, and
        then the ends of the substep if the time is read.
        """
        ends = variables("substep", 2)
        model = self.on_substep(self.time, *ends)
        values = self._substitute(model.drift + model.diffusion, self.state, positive)
        weights = variables("weight", len(values))
        slopes = derivatives(dot(weights, values), self.parameters)
        fixed = [self.time, *self.parameters, *self.covariates, *ends[: 2 * self.reads_time]]
        return RowFunction([*self.state, *weights], fixed, [*values, *slopes])

    def drift_at(
        self, state: Scalars, positive: Sequence[bool] = (), time: Expression | None = None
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
        time: Expression | None = None,
    ) -> Scalars:
        def build(op: Any, *arguments: Expression) -> Expression:
            if op != "pow":
                return ex.apply(op, *arguments)
            return _power(*arguments, is_positive=arguments[0] in compress(state, positive))

        given = dict(zip(self.state, state, strict=True)) | {self.time: time or self.time}
        return ex.substitute(outputs, given, build)


def read_coefficients(
    drift: Coefficient,
    diffusion: Coefficient,
    shape: tuple[int, ...],
    may_be_paths: bool,
    covariates: Sequence[str] | None,
    axes: Axes,
) -> tuple[Coefficients, list[TensorVariable]]:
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
    lanes = [x, t, *z.values()]
    if may_be_paths:
        # If the elements interact, they are the components of one vector.
        with suppress(NotElementwise):
            lifter = Lifter(lanes, "drift or diffusion")
            return _collect(lifter, [lifter.trace(mean)], [lifter.trace(scale)], is_diagonal=True)
    for name, result in (("drift", mean), ("diffusion", scale)):
        axes.check(result, name, [len(axes.shape) - 1] if shape else [])
    return _as_vector(lanes, mean, scale)


def _as_vector(
    lanes: list[TensorVariable], mean: TensorVariable, scale: TensorVariable
) -> tuple[Coefficients, list[TensorVariable]]:
    """Read the functions' results as those of one state, which is the first of ``lanes``."""
    shape = lanes[0].type.shape
    size = int(np.prod(shape))
    if size > MAX_COMPONENTS:
        raise ValueError(
            f"drift and diffusion treat the {size} columns of observed as one vector state, and "
            f"the limit is {MAX_COMPONENTS} components. Time goes on the first axis of observed; "
            "for independent paths, use only elementwise functions"
        )
    unroller = Unroller(lanes)
    means, scales = unroller.elements(mean, "drift"), unroller.elements(scale, "diffusion")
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
    entries = np.resize(scales, size) if is_diagonal else scales.flat
    return _collect(unroller, [*np.resize(means, size)], [*entries], is_diagonal)


def _collect(
    lifter: Lifter, drift: Scalars, diffusion: Scalars, is_diagonal: bool
) -> tuple[Coefficients, list[TensorVariable]]:
    state, (time, *covariates) = lifter.lanes[: len(drift)], lifter.lanes[len(drift) :]
    may_jump = any(
        (node.op in ex.FLAT or isinstance(node.op, _ROUNDINGS)) and degree_in([node], state)
        for node in ex.ordered(drift + diffusion)
    )
    # The derivative of log(1 + exp(x)) overflows unless it is rewritten. That adds comparisons of
    # its own, which are no jumps.
    drift, diffusion = stabilise(drift), stabilise(diffusion)
    outer = lifter.outer(drift + diffusion)
    model = Coefficients(
        state, time, covariates, list(outer), drift, diffusion, is_diagonal, may_jump
    )
    return model, list(outer.values())


def _power(base: Expression, exponent: Expression, *, is_positive: bool) -> Expression:
    """A power whose derivatives reuse its logarithm and its value, and need no second power."""
    if exponent.op == "constant" and (2 * exponent.value).is_integer():
        return ex.sqrt(base) if exponent.value == 0.5 else base**exponent
    if is_positive:
        return ex.exp(exponent * ex.log(base))
    # The floor keeps the derivative in the exponent finite at zero.
    size = ex.exp(exponent * ex.log(abs(base) + np.finfo(float).tiny))
    return size * power_sign(base, exponent)
