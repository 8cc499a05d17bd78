"""A scalar diffusion as a hidden state.

A linear one has an exact Gaussian step. Any other is cut into substeps of length h, each with the
mean and variance of Ozaki's (1985) local linearisation, and Itô's terms of second order. For the
drift a and the squared diffusion v, with z = a' h and φₖ(z) = Σ zʲ / (j + k)!,

    mean = x + a h φ₁(z) + v a'' h² φ₂(z) / 2,        variance = v̄ h φ₁(2z),

where v̄ is v half way to the mean, times exp(h v'' / 4). A bounded state takes a log-normal or
logit-normal step with those moments, so it never crosses its bounds. The substeps end at every jump
in time and crowd round a pulse, and a and v are averaged over each one's time.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_is.core.checks import as_count, as_tensor, refuse
from pymc_is.core.forcing.features import Forcing
from pymc_is.core.functions import Coefficient, call_function, read_bounds
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import ZERO, Expression, degree_in
from pymc_is.statespace.model.components.nonlinear import is_function, stepping_block
from pymc_is.statespace.model.inputs import Inputs
from pymc_is.statespace.model.intervals import Intervals, read_intervals
from pymc_is.statespace.model.signal import Block, Component, Sparse, stationary_start
from pymc_is.statespace.model.steps import MIDDLE, SHARE, Arguments, Step, U, link
from pymc_is.statespace.model.written_step import WrittenStep

MAX_SUBSTEPS = 1_000
_X, _T = ex.variable("x"), ex.variable("t")


class SDE(Component):
    """dx = drift(x, t) dt + diffusion(x, t) dW, seen at regular or irregular times.

    An Ornstein-Uhlenbeck process or a Brownian motion is exact, and adds to other components. That
    is a drift linear in x and a diffusion free of it, with no t and no bounds. Any other process
    must be the signal's only component, and a fit reports its discretisation error.

    Parameters
    ----------
    drift, diffusion : float, tensor or callable
        A function ``(x, t)`` returns a PyTensor expression, works element by element, and may use
        the model's variables. An array with a value for each row holds until the next row.
    dt : float, array_like or pm.Data, optional
        The time between rows: one number, or one for each interval. The first row is at t = 0.
    times : array_like or pm.Data, optional
        The time of each row, in place of ``dt``. Dates count in years from the first. In a panel
        it may be (time, units), with NaN where nothing is observed. A long table needs neither
        argument, since its ``time`` has them.
    lower, upper : float, optional
        The range of the state.
    substeps : int, optional
        Steps in an interval of the median length. Longer intervals get more. By default it is 4,
        and a fit raises it as far as the measured error asks.
    initial : (mean, sd), optional
        The first state is normal, and truncated to the bounds. Without it, an Ornstein-Uhlenbeck
        process starts from its stationary law and a Brownian motion is diffuse.
    name : str, optional

    Examples
    --------
    >>> components.SDE(lambda x, t: kappa * (mu - x), sigma, times=days)
    """

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        *,
        dt: Any = None,
        times: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        substeps: int | None = None,
        initial: Any = None,
        name: str | None = None,
    ) -> None:
        self._functions = _as_function(drift, "drift"), _as_function(diffusion, "diffusion")
        self._dt, self._times, self._is_continuous = dt, times, dt is None
        self._bounds = tuple(read_bounds(lower, upper, 1)[:, 0].tolist())
        self._substeps = substeps
        if substeps is not None:
            self._substeps = as_count(substeps, "substeps", most=MAX_SUBSTEPS)
        super().__init__(name, initial, 1)
        if isinstance(self._initial, tuple) and isinstance(mean := self._initial[0], Constant):
            outside = (mean.data <= self._bounds[0]) | (mean.data >= self._bounds[1])
            remedy = f"it must lie between lower and upper, {self._bounds}"
            refuse(outside, mean.data, "initial's mean is outside the bounds", remedy)

    def _block(self, inputs: Inputs, name: str) -> Block:
        intervals, clock = read_intervals(inputs, self._dt, self._times)
        return replace(self._on_clock(inputs, name, intervals), clock=clock)

    def _on_clock(self, inputs: Inputs, name: str, intervals: Intervals) -> Block:
        x, t, arguments = inputs.argument(), inputs.argument(), Arguments()
        drift = call_function(self._functions[0], "drift", (x, t))
        diffusion = call_function(self._functions[1], "diffusion", (x, t))
        times, lengths, usual = intervals
        length = arguments.take(lengths)
        a, b = arguments.trace([drift, diffusion], {x: _X, t: _T}, inputs, "drift and diffusion")
        is_linear = degree_in([a], [_X]) <= 1 and not degree_in([b], [_X])
        forcing, begin, h, v = Forcing([a, b], _T, [_X]), ZERO, SHARE * length, b * b
        written = ex.substitute([a, b], {_X: U})
        if degree_in([a, b], [_T]):
            middle = (begin := arguments.take(times)) + MIDDLE * length
            written = ex.substitute(written, {_T: middle})
            a, v = _average(a, middle, h), _average(v, middle, h)
            h *= forcing.stretch(middle - h / 2, middle + h / 2)
        elif is_linear and not np.isfinite(self._bounds).any():
            return self._exact_block(inputs, name, (a, b, length), arguments)
        if not isinstance(self._initial, tuple):
            raise ValueError(f"{name} is not linear, so it needs initial=(mean, sd)")
        start = self._start(inputs, 0.0)
        first = arguments.take(start.mean.reshape((1, 1)))
        mean, variance = _on_real_line(*_moments(a, v, h), self._bounds, first)
        mean, sd = ex.substitute([mean, ex.sqrt(variance)], {_X: link(U, self._bounds)})
        step = Step(mean, sd, arguments, self._bounds, lengths / usual, self._substeps)
        step = WrittenStep.of(step, written, inputs)
        return stepping_block(name, replace(step, forcing=(forcing, begin, length)), start)

    def _exact_block(
        self, inputs: Inputs, name: str, parts: tuple[Expression, ...], arguments: Arguments
    ) -> Block:
        drift, diffusion, length = parts
        (slope,), (level,) = derivatives(drift, [_X]), ex.substitute([drift], {_X: ZERO})
        z = slope * length
        wanted = (
            ex.exp(z),
            level * length * _phi(z, 1),
            abs(diffusion) * ex.sqrt(length * _phi(2 * z, 1)),
            slope,
            -level / slope,
            abs(diffusion) / ex.sqrt(-2 * slope),
        )
        transition, intercept, noise, slopes, mean, sd = ex.as_matrices(wanted, arguments)
        if self._is_stationary(slopes, np.exp):
            start = stationary_start(pt.specify_shape(sd[:1], (1, 1)), mean[0, 0])
        else:
            start = self._start(inputs, noise[0, 0])
        first = np.zeros(1, np.int64)
        transitions, shocks = Sparse(first, first, transition), Sparse(first, first, noise)
        return Block([name], [0], pt.ones((1, 1, 1)), transitions, shocks, start, [], intercept)


def _as_function(given: Any, name: str) -> Coefficient:
    if is_function(given):
        return given
    tensor = as_tensor(given, name, ndim=range(3))
    return lambda x, t: tensor


def _average(f: Expression, middle: Expression, h: Expression) -> Expression:
    """Return a function's mean over a substep, by Gauss's rule on three times."""
    if not degree_in([f], [_T]):
        return f
    early, central, late = (
        ex.substitute([f], {_T: middle + side * math.sqrt(0.15) * h})[0] for side in (-1, 0, 1)
    )
    return (5 * (early + late) + 8 * central) / 18


def _phi(z: Expression, k: int) -> Expression:
    """Return Σ zʲ / (j + k)!, for k of 1 or 2."""
    series = ZERO
    for j in reversed(range(7)):
        series = series * z + 1 / math.factorial(j + k)
    is_small = abs(z) < 0.05
    safe = ex.where(is_small, 1.0, z)
    first = (ex.exp(safe) - 1) / safe
    return ex.where(is_small, series, first if k == 1 else (first - 1) / safe)


def _moments(a: Expression, v: Expression, h: Expression) -> tuple[Expression, Expression]:
    """Return the mean change and the variance of one substep."""
    (slope,) = derivatives(a, [_X])
    (bend,), (v_bend,) = derivatives(slope, [_X]), derivatives(derivatives(v, [_X])[0], [_X])
    # Beside a singular point the slope has no limit, and its exponential would overflow.
    z = ex.minimum(slope * h, 3.0)
    change = a * h * _phi(z, 1) + 0.5 * h * h * v * bend * _phi(z, 2)
    (midway,) = ex.substitute([v], {_X: _X + 0.5 * change})
    growth = ex.exp(ex.minimum(ex.maximum(0.25 * h * v_bend, -0.5), 2.0))
    return change, midway * growth * h * _phi(2 * z, 1)


def _on_real_line(
    change: Expression, variance: Expression, bounds: tuple[float, ...], first: Expression
) -> tuple[Expression, Expression]:
    """Return the mean and variance of the next u, from those of the next state.

    Each distance to a bound is taken as log-normal. They come from u, where they do not round to 0.
    A state that a bound absorbs would have u run off without limit, so it is held just inside.
    """
    lower, upper = bounds
    if lower == -math.inf and upper == math.inf:
        return U + change, variance
    if math.isfinite(width := upper - lower):
        above = width * (ex.sigmoid(U) + 1e-8) + change
        below = width * (ex.sigmoid(-U) + 1e-8) - change
        spread = _log_variance(variance * (1 / above + 1 / below) ** 2)
        return ex.log(above / below) + 0.5 * spread * (above - below) / width, spread
    sign, bound = (1.0, lower) if lower > -math.inf else (-1.0, upper)
    distance = ex.exp(sign * U) + sign * (change + 1e-12 * (first - bound))
    spread = _log_variance(variance / (distance * distance))
    return sign * (ex.log(distance) - 0.5 * spread), spread


def _log_variance(ratio: Expression) -> Expression:
    """Return that of a log-normal, given its variance over its squared mean, which is capped."""
    return ex.log1p(ratio / ex.sqrt(1 + (ratio / 3) ** 2))
