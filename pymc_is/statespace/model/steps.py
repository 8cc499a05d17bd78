"""One state's step as scalar expressions, for the states that no matrix describes.

    u[next] | u ~ N(mean(u), sd(u)²),        state = link(u)

The link maps the real line onto the state's range, so that a bounded state stays inside it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.core.forcing.features import Forcing
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import ZERO, Expression
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.native.scalar.tracing import Tracer
from pymc_is.statespace.model.inputs import Inputs

#: The state before the step, where the step's middle lies in its interval, and its share of that.
U, MIDDLE, SHARE = (ex.variable(-k) for k in (1, 2, 3))
#: The columns of a linear step with leverage, as `linear_step` and `with_leverage` take them.
_, INTERCEPT, PHI, SIGMA, RHO, _, _, DEVIATION = range(8)


class Arguments(dict[Expression, TensorVariable]):
    """The (time or 1, 1) matrix behind each variable of a step."""

    def take(self, matrix: TensorVariable) -> Expression:
        """Return the variable that stands for a matrix."""
        self[variable := ex.variable(100 + len(self))] = matrix
        return variable

    def trace(
        self,
        outputs: Sequence[TensorVariable],
        placeholders: dict[TensorVariable, Expression],
        inputs: Inputs,
        what: str,
    ) -> list[Expression]:
        """Return a user's tensors as expressions, with others in place of their placeholders."""
        tracer = Tracer(
            list(placeholders), what, lambda x: inputs.present_shape(x, list(placeholders))
        )
        traced = [tracer.trace(x) for x in inputs.expose(outputs)]
        leaves = [self.take(inputs.leaf(what, *leaf).astype("float64")) for leaf in tracer.leaves]
        given = [*placeholders.values(), *leaves]
        return ex.substitute(traced, {ex.variable(k): x for k, x in enumerate(given)})


@dataclass(frozen=True)
class Step:
    """The law of the next u. It is NaN where the parameters are out of range."""

    mean: Expression
    sd: Expression
    arguments: Arguments
    bounds: tuple[float, float] = (-math.inf, math.inf)
    #: In continuous time, each interval's length over the usual one.
    span: TensorVariable | None = None
    #: How many steps make an interval of the usual length, if the user chose that.
    substeps: int | None = None
    #: The correlation of the step's shock with the observation's.
    leverage: TensorVariable | None = None
    #: Whether the mean is a line and the sd constant, but for leverage.
    is_linear: bool = False
    #: In continuous time, what may jump or pulse, and each interval's start and length.
    forcing: tuple[Forcing, Expression, Expression] = (Forcing([], U, []), ZERO, ZERO)


class CompiledStep(NamedTuple):
    """A step with its row functions, as `estimators.grid.arrays.Dynamics` describes them."""

    step: Step
    rows: tuple[RowFunction, ...]
    #: The arguments, each (time or 1, 1). The span or the leverage comes first, if there is one.
    columns: list[TensorVariable]


def link(u: Expression, bounds: tuple[float, float]) -> Expression:
    """Return the state: u itself, a bound plus or minus an exponential, or a logistic function."""
    lower, upper = bounds
    if math.isfinite(lower):
        return lower + ((upper - lower) * ex.sigmoid(u) if math.isfinite(upper) else ex.exp(u))
    return upper - ex.exp(-u) if math.isfinite(upper) else u


def linear_step(
    intercept: TensorVariable, transition: TensorVariable, noise: TensorVariable
) -> Step:
    """Return the step of a linear state, from its rows of the system's matrices."""
    arguments = Arguments()
    mean = arguments.take(intercept) + arguments.take(transition) * U
    sd = abs(noise) if noise.type.shape[1] == 1 else pt.sqrt((noise**2).sum(1, keepdims=True))
    return Step(mean, arguments.take(sd), arguments, is_linear=True)


def with_leverage(
    step: Step,
    leverage: TensorVariable,
    deviation: TensorVariable,
    signal: tuple[TensorVariable, TensorVariable],
) -> Step:
    """Condition a step on the return's shock, ``deviation * exp(-signal / 2)``, unless that is NaN.

    ``signal`` is the offset and the loading.
    """
    arguments, is_missing = Arguments(step.arguments), pt.isnan(deviation)
    # All four are zero where the return is missing, since a vague state would overflow the shock.
    rho, offset, loading, size = (
        arguments.take(pt.switch(is_missing, 0.0, x)) for x in (leverage, *signal, deviation)
    )
    shock = size * ex.exp(-0.5 * offset - (0.5 * loading) * U)
    mean, sd = step.mean + step.sd * rho * shock, step.sd * ex.sqrt((1 - rho) * (1 + rho))
    return replace(step, mean=mean, sd=sd, arguments=arguments, leverage=leverage)


def compile_step(step: Step, inputs: Inputs) -> CompiledStep:
    """Compile a step, with derivatives by those of its arguments that depend on parameters."""
    arguments = Arguments(step.arguments)
    names = [arguments.take(x) for x in (step.span, step.leverage) if x is not None]
    names += step.arguments
    moving = [name for name in step.arguments if inputs.is_moving(arguments[name])]
    by_mean, by_variance = ex.variable(-4), ex.variable(-5)
    # The root's derivative is infinite at zero, where that of its square is not.
    variance = step.sd.arguments[0] if step.sd.op == "sqrt" else step.sd * step.sd
    slopes = derivatives(by_mean * step.mean + by_variance * variance, moving)
    pullbacks = [dict(zip(moving, slopes, strict=True)).get(name, ZERO) for name in names]
    fixed, (forcing, start, length) = [MIDDLE, SHARE, *names], step.forcing
    rows = (
        RowFunction([U], fixed, [step.mean, step.sd, link(U, step.bounds)]),
        RowFunction([U, by_mean, by_variance], fixed, pullbacks or [ZERO]),
        forcing.compile(start, length, names),
    )
    return CompiledStep(step, rows, [arguments[name] for name in names] or [pt.zeros((1, 1))])
