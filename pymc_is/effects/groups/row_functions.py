"""A factor's log density and its derivatives, compiled as each is first needed."""

import math
from functools import cached_property, lru_cache

from pymc_is.effects.factors import Factor
from pymc_is.native.kernels.incomplete import SPECIALS
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.row_function import RowFunction

# These have only a first derivative. The higher ones just place the nodes, so differences will do.
_HARD = {"gammaln", "psi", "gammainc", "gammaincc", "betainc", "i0", "ive", *SPECIALS}
_STEP = 1e-3


class RowFunctions:
    """`value` and `gradient` run along nodes, and `curvature` and `motion` across rows."""

    def __init__(self, logp: Expression, predictors: int, parameters: int, moving: int) -> None:
        variables = [ex.variable(k) for k in range(predictors + parameters)]
        self._logp, self._moved = logp, variables[: predictors + moving]
        self._signals, self._fixed = variables[:predictors], variables[predictors:]
        self._guarded = ex.where(logp > -math.inf, logp, -math.inf)

    @cached_property
    def value(self) -> RowFunction:
        return RowFunction(self._signals, self._fixed, [self._guarded])

    @cached_property
    def gradient(self) -> RowFunction:
        # Far out in a heavy tail a slope overflows, where it has no mass or has levelled off.
        slopes = [ex.where(abs(x) < 1e200, x, 0) for x in derivatives(self._logp, self._moved)]
        outputs = [self._guarded, *slopes]
        return RowFunction(self._signals, self._fixed, outputs)

    @cached_property
    def curvature(self) -> RowFunction:
        return RowFunction(self._signals + self._fixed, [], [self._logp, *self._expansion])

    @cached_property
    def motion(self) -> RowFunction:
        weights = [ex.variable(f"weight {k}") for k in range(len(self._expansion))]
        total = sum((w * x for w, x in zip(weights, self._expansion, strict=True)), ex.ZERO)
        outputs = [*self._expansion, *derivatives(total, self._moved)]
        return RowFunction(self._signals + self._fixed + weights, [], outputs)

    @cached_property
    def _expansion(self) -> list[Expression]:
        """The first derivatives by the predictors, and the lower triangle of the second."""
        varying = set(self._signals)
        for node in ex.ordered([self._logp]):
            if not varying.isdisjoint(node.arguments):
                varying.add(node)
        slopes_of = _differences if any(x.op in _HARD for x in varying) else derivatives
        slopes = slopes_of(self._logp, self._signals)
        rows = (slopes_of(slope, self._signals[: j + 1]) for j, slope in enumerate(slopes))
        return slopes + [x for row in rows for x in row]


def _differences(output: Expression, inputs: list[Expression]) -> list[Expression]:
    ends = [[ex.substitute([output], {x: x + h})[0] for h in (_STEP, -_STEP)] for x in inputs]
    return [(up - down) / (2 * _STEP) for up, down in ends]


_remembered = lru_cache(maxsize=256)(RowFunctions)


def row_functions(factor: Factor) -> RowFunctions:
    return _remembered(factor.logp, len(factor.predictors), len(factor.parameters), factor.moving)
