"""The bridge for a transition with a jump or a pulse in time, which follows a reference path.

The other bridges take the drift and the diffusion to stay as they are until the next observation y.
This one linearises each component round the path η that has no noise, much as Whitaker, Golightly,
Boys and Sherlock (2017) do. With J the drift's slope there and v the variance rate, let

    F = Σ J h,        U = Σ v h exp(−2F).

Given y, a substep then takes its own drift, and moves a share ``pull`` of the way to ``aim``:

    pull = ΔU / (ΔU + U to come),        aim = η + (y − η at the end) exp(−F to come).

That is exact for a linear scalar process. The sums carry their derivatives by the parameters.
"""

from pymc_is.core.forcing.features import differential
from pymc_is.diffusion.coefficients import Coefficients, Scalars, dot, variables
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import Expression

#: The sums of a component: the move of η, F and U.
SUMS = 3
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

    def terms(self, point: Scalars, h: Expression) -> Scalars:
        """Return the block ``own``, given η."""
        model, terms = self._model, []
        slopes = [derivatives(mu, [x])[0] for mu, x in zip(model.drift, model.state, strict=True)]
        slopes = ex.substitute(slopes, dict(zip(model.state, point, strict=True)))
        parts = model.drift_at(point), slopes, model.diffusion_at(point), self._read(self.before)[1]
        for drift, slope, row, growth in zip(*parts, strict=True):
            weight = _exp(-2 * (growth + slope * h))
            for term in (drift * h, slope * h, (dot(row, row) * h + 1e-100) * weight):
                terms += [term, *derivatives(term, model.parameters)]
        return terms

    def steering(self, start: Scalars, end: Scalars) -> list[tuple[Expression, ...]]:
        """Return each component's aim and pull, and the share of its variance that is left."""
        (moved, _, _), (step, _, own), (rest, growth, later) = map(
            self._read, (self.before, self.own, self.after)
        )
        steering: list[tuple[Expression, ...]] = []
        for i, y in enumerate(end):
            point, total = start[i] + moved[i] + step[i], own[i] + later[i]
            aim = point + (y - point - rest[i]) * _exp(-growth[i])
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
