"""The guided bridge, which follows a reference path.

The other bridges take the drift and the diffusion to stay as they are until the next observation y.
This one linearises each component round the path η that has no noise, much as Whitaker, Golightly,
Boys and Sherlock (2017) do. With J the drift's slope there and v the variance rate, let

    F = Σ J h,        U = Σ v h exp(−2F).

Given y, a substep then takes its own drift, and moves a share ``pull`` of the way to ``aim``:

    pull = ΔU / (ΔU + U to come),        aim = η + (y − η at the end − C to come) exp(−F to come).

That is exact for a linear scalar process. C is how far the other components, on their way to their
own aims, push this one by the end. It is summed backwards.

The sums carry their derivatives by the parameters.
"""

from pymc_is.core.forcing.features import differential
from pymc_is.diffusion.coefficients import Coefficients, Scalars, dot, variables
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import Expression

#: The sums of a component: the move of η, F, U and C.
SUMS = 4
# Keeps the exponentials finite at absurd parameters. Any aim and pull give a valid bridge.
_LARGEST_EXPONENT = 200.0


class Reference:
    """The sums before a substep, its own terms, and the sums after it, as three blocks.

    A block has each component's sums in turn, and each sum is followed by its derivatives.
    """

    def __init__(self, model: Coefficients) -> None:
        self._model, self._stride = model, 1 + len(model.parameters)
        width = SUMS * len(model.state) * self._stride
        self.before, self.own, self.after = (
            variables(x, width) for x in ("before", "own", "after")
        )

    def moves(self) -> Scalars:
        """Return how far η has moved before the substep."""
        return self._read(self.before)[0]

    def terms(self, point: Scalars, gaps: Scalars, h: Expression) -> Scalars:
        """Return the block ``own``, given η and y − η. Only C reads the block ``after``."""
        model, terms, at_point = self._model, [], dict(zip(self._model.state, point, strict=True))
        drift, root = model.drift_at(point), model.diffusion_at(point)
        growth, (rest, to_come, _, pushed) = self._read(self.before)[1], self._read(self.after)
        # A component that reverts leaves η only at the last, and one that grows at the first.
        leads = [
            (gaps[i] - drift[i] * h - rest[i] - pushed[i]) * _exp(-abs(to_come[i]))
            for i in range(len(point))
        ]
        for i, mu in enumerate(model.drift):
            slopes = ex.substitute(derivatives(mu, model.state), at_point)
            variance = (dot(root[i], root[i]) * h + 1e-100) * _exp(-2 * (growth[i] + slopes[i] * h))
            push = dot(slopes[:i] + slopes[i + 1 :], leads[:i] + leads[i + 1 :]) * _exp(to_come[i])
            for term in (drift[i] * h, slopes[i] * h, variance, push * h):
                terms += [term, *derivatives(term, model.parameters)]
        return terms

    def steering(self, start: Scalars, end: Scalars) -> list[tuple[Expression, ...]]:
        """Return each component's aim and pull, and the share of its variance that is left."""
        (moved, *_), (step, _, own, _), (rest, growth, later, pushed) = map(
            self._read, (self.before, self.own, self.after)
        )
        steering: list[tuple[Expression, ...]] = []
        for i, y in enumerate(end):
            point, total = start[i] + moved[i] + step[i], own[i] + later[i]
            aim = point + (y - point - rest[i] - pushed[i]) * _exp(-growth[i])
            steering.append((aim, own[i] / total, later[i] / total))
        return steering

    def _read(self, block: Scalars) -> list[Scalars]:
        changes = list(map(differential, self._model.parameters))
        sums = [
            block[k] + dot(block[k + 1 : k + self._stride], changes)
            for k in range(0, len(block), self._stride)
        ]
        return [sums[k::SUMS] for k in range(SUMS)]


def _exp(x: Expression) -> Expression:
    return ex.exp(ex.minimum(ex.maximum(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
