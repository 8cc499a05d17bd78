"""One substep of a path and its adjoint, written once symbolically and compiled for each model.

With h the substep, y the next observation and z standard normal, every sampler moves by

    x' = x + pull (y − x) + follow μ h + spread √h σ z,

and differs only in the three numbers. The log weight gains ½|z|² − ½|r|², where r is the move less
μh, divided by σ√h. The determinants of σ cancel, except on the last substep, which is not drawn.
The guided bridge is steered by a `reference` path instead.

Each substep has a block of rows in the batch, with a column for each path:

    state | log weight, determinant, saved results | z

The forward function reads block k and writes block k + 1, up to z. The backward function reads
both, and writes the state's adjoint and the gradient so far over block k + 1, which is spent and
still in the cache. It finds those of the following substep in block k + 2. Logarithms are taken
in a pass of their own first, because the processor overlaps short loops better than one long one.

Keeping the coefficients inside the bounds nearly doubles the work. So there is a plain set of
functions, which marks a path that nears a bound with a NaN weight, and a guarded set that then
runs the batch again.
"""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.diffusion.coefficients import Coefficients, Scalars, dot, variables
from pymc_is.diffusion.reference import Reference
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.row_function import RowFunction

# Near a bound the coefficients are read no closer to it than these shares of the two distances
# that a substep cannot resolve: the farther observation's over K, and the drift's in one substep.
_LEVEL_SHARE, _DRIFT_SHARE = 0.1, 0.7
_CHEAP = ("add", "sub", "mul", "neg", "sqr", "abs", "switch", "maximum", "minimum", *ex.FLAT)


class _Outputs(NamedTuple):
    """The outputs of the three functions, and the variables for saved results."""

    logarithms: Scalars
    forward: Scalars
    backward: Scalars
    saved: Scalars


def _cholesky(rows: list[Scalars]) -> list[Scalars]:
    """The rows of the lower-triangular L with LL' = σσ'."""
    root: list[Scalars] = []
    for i, row in enumerate(rows):
        new: Scalars = []
        for j in range(i):
            new.append((dot(row, rows[j]) - dot(new, root[j][:j])) / root[j][j])
        root.append([*new, ex.sqrt(dot(row, row) - dot(new, new))])
    return root


def _keep_inside(x: Expression, lower: float, upper: float, margin: Expression) -> Expression:
    """x itself beyond two margins from each bound, easing to one margin at the bound and past."""
    if np.isfinite(upper - lower):
        margin = ex.minimum(margin, (upper - lower) / 4)
    for bound, inward in ((lower, 1.0), (upper, -1.0)):
        if np.isfinite(bound):
            distance = inward * (x - bound)
            ratio = ex.where(distance > 0, distance, 0.0) / margin
            x = ex.where(ratio < 2, bound + inward * margin * (1 + ratio**2 / 4), x)
    return x


def _distance_to_bound(x: Expression, lower: float, upper: float) -> Expression:
    gaps = [abs(x - bound) for bound in (lower, upper) if np.isfinite(bound)]
    return reduce(ex.minimum, gaps) if gaps else ex.ZERO


class _Substep:
    """The inputs of a substep, and the expressions of them."""

    def __init__(self, model: Coefficients, bounds: NDArray, may_guide: bool) -> None:
        self.limits = [(float(low), float(high)) for low, high in bounds.T]
        self.x, self.z, self.adjoint, self.start, self.end = (
            variables(name, len(model.state)) for name in ("x", "z", "adjoint", "start", "end")
        )
        self.log_weight = ex.variable("log weight")
        self.sums = variables("sum", len(model.parameters))
        # The share is 1/K, or 0 if K = 1, where no path can leave.
        controls = variables("control", 7)
        self.h, self.share, self.pull, self.follow, self.spread, self.last, self.guided = controls
        # A substep is read just past any jump at its start, or at its middle if it is guided.
        delay = ex.where(self.guided, 0.5, 1e-6 * bool(model.forcing.jumps)) * self.h
        self.model = model.on_substep(model.time + delay, model.time, model.time + self.h)
        self.reference = Reference(self.model) if may_guide or model.reads_time else None
        self.fixed = [model.time, *controls, *self.start, *self.end]
        self.fixed += [*model.parameters, *model.covariates]
        if self.reference is not None:
            self.fixed += [*self.reference.before, *self.reference.own, *self.reference.after]
        self.positive = [lower >= 0 for lower, _ in self.limits]
        farther = [
            ex.maximum(_distance_to_bound(start, *limit), _distance_to_bound(end, *limit))
            for start, end, limit in zip(self.start, self.end, self.limits, strict=True)
        ]
        self.margins = [_LEVEL_SHARE * self.share * distance + 1e-100 for distance in farther]

    def coefficients(self, guarded: bool) -> tuple[Scalars, list[Scalars], Scalars]:
        """Return drift, diffusion, and the conditions under which a guard would change them."""
        margins, positive = self.margins, self.positive
        drift = self.model.drift_at(self._inside(self.x, margins) if guarded else self.x, positive)
        reach = (_DRIFT_SHARE * self.h * ex.apply("sign", self.share)) ** 2
        squares = [m**2 + reach * mu**2 for m, mu in zip(margins, drift, strict=True)]
        if guarded:
            inside = self._inside(self.x, list(map(ex.sqrt, squares)))
            return drift, self.model.diffusion_at(inside, positive), []
        near = [
            inward * (x - bound) * abs(x - bound) < 4 * square
            for x, limit, square in zip(self.x, self.limits, squares, strict=True)
            for bound, inward in zip(limit, (1.0, -1.0), strict=True)
            if np.isfinite(bound)
        ]
        return drift, self.model.diffusion_at(self.x, positive), near

    def _inside(self, point: Scalars, margins: Scalars) -> Scalars:
        parts = zip(point, self.limits, margins, strict=True)
        return [_keep_inside(x, *limit, margin) for x, limit, margin in parts]

    def compile_reference(self) -> RowFunction:
        """Compile a substep's terms in the sums of the reference path. It reads no lane."""
        if self.reference is None:
            return RowFunction(self.x[:1], (), [ex.ZERO])
        point = [x + move for x, move in zip(self.start, self.reference.moves(), strict=True)]
        gaps = [y - x for x, y in zip(point, self.end, strict=True)]
        terms = self.reference.terms(self._inside(point, self.margins), gaps, self.h)
        return RowFunction(self.x[:1], self.fixed, terms)

    def outputs(self, guarded: bool) -> _Outputs:
        x, z, h, size = self.x, self.z, self.h, len(self.x)
        drift, root, near = self.coefficients(guarded)
        if not self.model.is_diagonal:
            root = _cholesky(root)
        moved: Scalars = []
        surprise: Scalars = []
        widening = ex.ONE
        steering = self.reference.steering(self.start, self.end) if self.reference else []
        for i, row in enumerate(root):
            gap = self.pull * (self.end[i] - x[i]) + (self.follow * h - h) * drift[i]
            noise = dot(row, z[i + 1 - len(row) : i + 1])
            if steering:
                (aim, pull, left), is_steered = steering[i], self.guided > self.last
                spread = ex.sqrt(left)
                own = (
                    pull * (aim - x[i] - h * drift[i]) + (spread - self.spread) * ex.sqrt(h) * noise
                )
                gap = ex.where(is_steered, own, gap)
                widening *= ex.where(is_steered, spread / self.spread, 1)
            moved.append(x[i] + h * drift[i] + gap + self.spread * ex.sqrt(h) * noise)
            surprise.append((gap - dot(row[:-1], surprise[: len(row) - 1])) / row[-1])
        residual = [u * h**-0.5 + self.spread * shock for u, shock in zip(surprise, z, strict=True)]
        gain = sum((a**2 - r**2 for a, r in zip(z, residual, strict=True)), ex.ZERO) / 2
        gain += ex.log(widening)
        determinant = reduce(operator.mul, [row[-1] for row in root])

        total = gain - self.last * ex.log(determinant) + dot(self.adjoint, moved)
        slopes = derivatives(total, [*x, *self.model.parameters])
        slopes[size:] = [a + b for a, b in zip(self.sums, slopes[size:], strict=True)]
        log_weight = ex.where(reduce(operator.or_, near, ex.ZERO), np.nan, self.log_weight + gain)
        return _share_results([*moved, log_weight, determinant], slopes, [*x, *z])


def compile_substep(
    model: Coefficients, bounds: NDArray, *, may_guide: bool
) -> tuple[list[RowFunction], int]:
    """Return the three plain functions, the three guarded and the reference's, and the height.

    ``bounds`` holds a row of lower bounds and a row of upper ones. Guiding slows every substep, so
    it is left out unless it may be asked for, or a jump or a pulse in time may need it.
    """
    step, size = _Substep(model, bounds, may_guide), len(model.state)
    variants = [step.outputs(guarded) for guarded in [False, True][: 1 + np.isfinite(bounds).any()]]
    capacity = max(len(step.sums), *(2 + len(outputs.saved) for outputs in variants))
    this = [*step.x, step.log_weight, *variables("spent", capacity - 1), *step.z]
    rows = []
    for *functions, saved in variants:
        unread = variables("unread", capacity - 2 - len(saved) + size)
        lanes = [*this, *variables("next", size + 2), *saved, *unread, *step.adjoint, *step.sums]
        rows += [RowFunction(lanes, step.fixed, outputs) for outputs in functions]
    return [*rows[:3], *rows[-3:], step.compile_reference()], len(this)


def _share_results(ahead: Scalars, behind: Scalars, lanes: Scalars) -> _Outputs:
    """Append to ``ahead`` the costly results that ``behind`` needs, and read them back there."""
    varying, costly = set(lanes), []
    for node in ex.ordered(ahead):
        if not varying.isdisjoint(node.arguments):
            varying.add(node)
            is_square = node.op == "pow" and node.arguments[1] is ex.constant(2)
            if node.op not in _CHEAP and not is_square:
                costly.append(node)
    read = set(ex.ordered(behind, set(costly)))
    logarithms = [x for x in costly if x in read and x.op == "log"]
    needed = logarithms + [x for x in costly if x in read and x.op != "log"]
    saved = dict(zip(needed, variables("saved", len(needed)), strict=True))
    ahead = ex.substitute(ahead + needed, {x: saved[x] for x in logarithms})
    return _Outputs(logarithms, ahead, ex.substitute(behind, saved), list(saved.values()))
