"""One step of a path that is simulated forward.

It is Euler's, except beside a bound at which σ vanishes. A Gaussian step would pass that bound, and
paths would pile up on it. There the distance d from the bound moves as a square-root process with
the present drift a and with σ² = c d, whose law is known:

    d' = s χ²(4a / c degrees of freedom, noncentrality d / s),        s = c h / 4.

With one degree of freedom that is (√d + √s u)², where u is the Gaussian step's own shock. So the
components keep their correlation, and the other degrees are added or taken away afterwards.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.diffusion.coefficients import Coefficients, Scalars, dot, variables
from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.row_function import RowFunction

#: For each bound, the step also gives d, a h, s and u. s is 0 where Euler's step stands.
ROWS = 4
_DISTANCE, _SHIFT, _SCALE, _SHOCK = range(ROWS)
# A Gaussian step is kept this many standard deviations from a bound, where it never passes it.
_CLEAR = 6.0
_TINY = 1e-300


def compile_path_step(model: Coefficients, bounds: NDArray) -> RowFunction:
    """Compile a step from rows (state, z, parameters, covariates) and fixed (t, h).

    It gives Euler's next state, and then the `ROWS` of each finite bound. A path past a bound moves
    with the coefficients at the bound, so it stays if that absorbs and comes back if not. Where
    those are not finite it is reflected.
    """
    x, h = model.state, ex.variable("h")
    inside = [_clip(value, *limits) for value, limits in zip(x, bounds.T, strict=True)]
    drift, root = model.drift_at(inside), model.diffusion_at(inside)
    z = variables("z", len(x) if model.is_diagonal else len(root[0]))
    shocks = [z[i : i + 1] if model.is_diagonal else z for i in range(len(x))]
    outputs = []
    for i, row in enumerate(root):
        new = x[i] + drift[i] * h + ex.sqrt(h) * dot(row, shocks[i])
        stuck = ~ex.equal(x[i], inside[i]) & ~(abs(new) < np.inf)
        outputs.append(ex.where(stuck, 2 * inside[i] - x[i], new))

    def noise_at(i: int, value: Expression) -> Scalars:
        return model.diffusion_at([*inside[:i], value, *inside[i + 1 :]])[i]

    for side, i in np.argwhere(np.isfinite(bounds)):
        bound, inward = float(bounds[side, i]), 1.0 - 2.0 * side
        distance, shift = inward * (inside[i] - bound), inward * drift[i] * h
        # σ is read half way along an inward drift, since it tells nothing at the bound itself.
        midway = distance + 0.5 * ex.maximum(shift, 0.0)
        row = noise_at(i, _clip(bound + inward * midway, *bounds[:, i]))
        edge, variance = noise_at(i, ex.constant(bound)), dot(row, row) * h + _TINY
        # Rounding, and the floor under a power, leave a trace of a σ that vanishes.
        passes = dot(edge, edge) * h > 1e-24 * variance + 1e-60
        is_near = distance < ex.minimum(_CLEAR * ex.sqrt(variance), np.ptp(bounds[:, i]) / 2)
        scale = ex.where(is_near & ~passes, variance / (4 * midway + _TINY), 0.0)
        shock = inward * dot(row, shocks[i]) * ex.sqrt(h / variance)
        outputs += [distance, shift, scale, shock]
    return RowFunction([*x, *z, *model.parameters, *model.covariates], [model.time, h], outputs)


def _clip(x: Expression, lower: float, upper: float) -> Expression:
    return ex.minimum(ex.maximum(x, lower), upper)


@inline
def _square_root_step(
    distance: float, shift: float, scale: float, shock: float, rng: np.random.Generator
) -> float:
    """Return the next distance from the bound. An outward drift moves the start instead."""
    distance, freedom = max(distance + min(shift, 0.0), 0.0), max(shift, 0.0) / scale
    square = (math.sqrt(distance) + math.sqrt(scale) * shock) ** 2
    if freedom >= 1:
        return square + 2 * scale * rng.standard_gamma((freedom - 1) / 2)
    # The square is s χ²(1 + n), and given it n is a Poisson count that is even. A share of it with
    # a beta law is s χ²(freedom + n).
    count, mean = 1, math.sqrt(distance * square) / scale
    while count % 2:
        count = rng.poisson(mean)
    kept = rng.standard_gamma((freedom + count) / 2)
    return square * kept / (kept + rng.standard_gamma((1 - freedom) / 2)) if kept > 0 else 0.0


@kernel
def step_beside_bounds(results: NDArray, bounds: NDArray, rng: np.random.Generator) -> None:
    """Replace Euler's next states, in the first rows of a step's results, where a bound is near."""
    first = size = bounds.shape[1]
    for side in range(2):
        for i in range(size):
            if not abs(bounds[side, i]) < np.inf:
                continue
            rows, first = results[first : first + ROWS], first + ROWS
            for path in range(results.shape[1]):
                distance, shift = rows[_DISTANCE, path], rows[_SHIFT, path]
                scale, shock = rows[_SCALE, path], rows[_SHOCK, path]
                if 0 < scale < np.inf and abs(shift / scale + shock) < np.inf:
                    distance = _square_root_step(distance, shift, scale, shock, rng)
                    results[i, path] = bounds[side, i] + (1 - 2 * side) * distance
