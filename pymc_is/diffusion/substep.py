"""One substep of a path and its adjoint, written once symbolically and compiled for each model.

With h the substep, y the next observation and z standard normal, every sampler moves by

    x' = x + pull (y − x) + follow μ h + spread √h σ z,

and differs only in the three numbers. The log weight gains ½|z|² − ½|r|², where r is the move less
μh, divided by σ√h. The determinants of σ cancel, except on the last substep, which is not drawn.

Each substep has a block of rows on a tape, with a column for each path:

    state | log weight, determinant, saved results | z | adjoint of the state | gradient

The forward function reads block k and writes the first two groups of block k + 1. The backward
function reads both blocks and writes the last two groups of block k.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_is.core.elementwise import RowFunction
from pymc_is.diffusion.coefficients import Coefficients, Scalars

# Near a bound the coefficients are read no closer to it than these shares of the two distances
# that a substep cannot resolve: the farther observation's over K, and the drift's in one substep.
_LEVEL_SHARE, _DRIFT_SHARE = 0.1, 0.7
_CHEAP = (ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Sqr, ps.Abs, ps.Switch, ps.Second, ps.Cast, ps.Clip)


class Substep(NamedTuple):
    """The compiled functions, and the number of rows in a block of the tape."""

    forward: RowFunction
    backward: RowFunction
    height: int


def _scalars(count: int) -> Scalars:
    return [pt.dscalar() for _ in range(count)]


def _dot(left: Scalars, right: Scalars) -> TensorVariable:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return reduce(pt.add, products) if products else pt.constant(0.0)


def _cholesky(rows: list[Scalars]) -> list[Scalars]:
    """The rows of the lower-triangular L with LL' = σσ'."""
    root: list[Scalars] = []
    for i, row in enumerate(rows):
        new: Scalars = []
        for j in range(i):
            new.append((_dot(row, rows[j]) - _dot(new, root[j][:j])) / root[j][j])
        root.append([*new, pt.sqrt(_dot(row, row) - _dot(new, new))])
    return root


def _keep_inside(
    x: TensorVariable, lower: float, upper: float, margin: TensorVariable
) -> TensorVariable:
    """x itself beyond two margins from each bound, easing to one margin at the bound and past."""
    if np.isfinite(upper - lower):
        margin = pt.minimum(margin, (upper - lower) / 4)
    for bound, inward in ((lower, 1.0), (upper, -1.0)):
        if np.isfinite(bound):
            distance = inward * (x - bound)
            ratio = pt.switch(distance > 0, distance, 0.0) / margin
            x = pt.switch(ratio < 2, bound + inward * margin * (1 + ratio**2 / 4), x)
    return x


def _room(x: TensorVariable, lower: float, upper: float) -> TensorVariable:
    gaps = [abs(x - bound) for bound in (lower, upper) if np.isfinite(bound)]
    return reduce(pt.minimum, gaps) if gaps else pt.constant(0.0)


def _bounded_coefficients(
    model: Coefficients,
    bounds: NDArray,
    x: Scalars,
    ends: tuple[Scalars, Scalars],
    h: TensorVariable,
    share: TensorVariable,
) -> tuple[Scalars, list[Scalars]]:
    """Drift and diffusion at ``x``, which may be out of bounds. ``share`` is 1/K, or 0 if K = 1."""
    limits = [(float(lower), float(upper)) for lower, upper in bounds.T]
    margins = [
        _LEVEL_SHARE * share * pt.maximum(_room(start, *limit), _room(end, *limit)) + 1e-100
        for start, end, limit in zip(*ends, limits, strict=True)
    ]
    inside = zip(x, limits, margins, strict=True)
    drift = model.drift_at([_keep_inside(value, *limit, m) for value, limit, m in inside])
    reach = pt.switch(share > 0, _DRIFT_SHARE * h, 0.0)
    wider = [pt.sqrt(m**2 + (reach * mu) ** 2) for m, mu in zip(margins, drift, strict=True)]
    inside = zip(x, limits, wider, strict=True)
    return drift, model.diffusion_at([_keep_inside(value, *limit, m) for value, limit, m in inside])


def compile_substep(model: Coefficients, bounds: NDArray) -> Substep:
    """Compile a substep. ``bounds`` holds a row of lower bounds and a row of upper ones."""
    size = len(model.state)
    x, z, adjoint, start, end = (_scalars(size) for _ in range(5))
    log_weight, h, share, pull, follow, spread, last = _scalars(7)
    fixed = [model.time, h, share, pull, follow, spread, last, *start, *end, *model.parameters]

    drift, root = _bounded_coefficients(model, bounds, x, (start, end), h, share)
    if not model.is_diagonal:
        root = _cholesky(root)
    root_h = pt.sqrt(h)
    moved: Scalars = []
    surprise: Scalars = []
    for i, row in enumerate(root):
        gap = pull * (end[i] - x[i]) + (follow - 1) * h * drift[i]
        noise = _dot(row, z[i + 1 - len(row) : i + 1])
        moved.append(x[i] + h * drift[i] + gap + (spread * root_h) * noise)
        surprise.append((gap - _dot(row[:-1], surprise[: len(row) - 1])) / row[-1])
    residual = [u * root_h**-1 + spread * shock for u, shock in zip(surprise, z, strict=True)]
    gain = (_dot(z, z) - _dot(residual, residual)) / 2
    determinant = reduce(pt.mul, [row[-1] for row in root])

    total = gain - last * pt.log(determinant) + _dot(adjoint, moved)
    slopes = pytensor.grad(total, [*x, *model.parameters], disconnected_inputs="ignore")
    ahead, behind, saved = _share_results(
        [*moved, log_weight + gain, determinant], slopes, [*x, *z]
    )
    sums = _scalars(len(model.parameters))
    behind[size:] = [a + b for a, b in zip(sums, behind[size:], strict=True)]
    this = [*x, log_weight, *_scalars(1 + len(saved)), *z, *_scalars(size + len(sums))]
    following = [*_scalars(size + 2), *saved, *_scalars(size), *adjoint, *sums]
    return Substep(
        RowFunction(this, fixed, ahead), RowFunction(this + following, fixed, behind), len(this)
    )


def _share_results(
    ahead: Scalars, behind: Scalars, lanes: Scalars
) -> tuple[Scalars, Scalars, Scalars]:
    """Append to ``ahead`` the costly results that ``behind`` needs, and read them back there."""
    graph = FunctionGraph(outputs=ahead + behind, clone=True, copy_inputs=False)
    MergeOptimizer().rewrite(graph)
    ahead, behind = graph.outputs[: len(ahead)], graph.outputs[len(ahead) :]
    varying, costly = set(lanes), []
    for node in toposort(ahead):
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
            result = node.outputs[0]
            if result.dtype == "float64" and not isinstance(node.op.scalar_op, _CHEAP):
                costly.append(result)
    read = set(ancestors(behind, blockers=costly))
    needed = [result for result in costly if result in read]
    saved = _scalars(len(needed))
    return ahead + needed, clone_replace(behind, dict(zip(needed, saved, strict=True))), saved


def compile_euler_step(model: Coefficients, bounds: NDArray) -> RowFunction:
    """Compile a plain Euler step, from rows (state, z, parameters) and fixed (t, h) to the state.

    A path past a bound moves with the coefficients at the bound, so it stays if that absorbs and
    comes back if not. Where those are not finite it is reflected.
    """
    x, z, h = _scalars(len(model.state)), _scalars(len(model.state)), pt.dscalar()
    inside = [pt.clip(value, *limit) for value, limit in zip(x, bounds.T, strict=True)]
    drift, root = model.drift_at(inside), model.diffusion_at(inside)
    if not model.is_diagonal:
        z = _scalars(len(root[0]))
    moved = []
    for i, row in enumerate(root):
        new = x[i] + drift[i] * h + pt.sqrt(h) * _dot(row, z[i : i + 1] if model.is_diagonal else z)
        stuck = pt.neq(x[i], inside[i]) & ~(abs(new) < np.inf)
        moved.append(pt.switch(stuck, 2 * inside[i] - x[i], new))
    return RowFunction([*x, *z, *model.parameters], [model.time, h], moved)
