"""The parts of a drift and a diffusion that read the time, and not the state."""

import operator
from collections.abc import Sequence
from functools import reduce

from pymc_is.core.forcing.enclosures import enclose, with_tests
from pymc_is.core.forcing.pieces import MOST_CURVES
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import ONE, ZERO, Expression
from pymc_is.native.scalar.row_function import RowFunction

_COMPARISONS, _ROUNDINGS = ("lt", "le", "gt", "ge"), ("sign", "floor", "ceil", "trunc")
# These make no narrow feature of arguments that have none.
_PLAIN = ("add", "sub", "neg", "mul", "switch", "variable", *ex.FLAT)
# A curve that moves by less than this, or by this share of its size, is flat.
_FLAT = 1e-9


class Forcing:
    """The jumps and the curves of some expressions, in their variable ``time``."""

    def __init__(
        self, outputs: Sequence[Expression], time: Expression, state: Sequence[Expression]
    ) -> None:
        timed, of_state, parts = {time}, set(state), []
        for node in ex.ordered(ex.substitute(outputs, {}, with_tests)):
            if not of_state.isdisjoint(node.arguments):
                of_state.add(node)
            elif not timed.isdisjoint(node.arguments):
                timed.add(node)
                parts.append(node)
        self._time = time
        #: Each comes after those that it reads.
        self.jumps = [x for x in parts if x.op in _COMPARISONS + _ROUNDINGS]
        self._curves = [
            x
            for x in parts
            if x.op not in _PLAIN and (x.op != "true_div" or x.arguments[1] in timed)
        ]
        if len(self._curves) > MOST_CURVES:
            raise ValueError(
                f"drift and diffusion apply {len(self._curves):,} functions to t, past the limit "
                f"of {MOST_CURVES:,}: give the series as data with a value for each row"
            )

    def compile(
        self, start: Expression, length: Expression, fixed: Sequence[Expression]
    ) -> RowFunction:
        """Compile the row function that `pieces` reads, for an interval given by ``fixed``."""
        shares = ex.variable("first share"), ex.variable("last share")
        ends = start + shares[0] * length, start + shares[1] * length
        ranges = enclose(self.jumps, self._time, ends)
        may_jump = reduce(operator.or_, (low < high for low, high in ranges), ZERO)
        outputs = [ex.constant(len(self._curves)), may_jump]
        for curve in self._curves:
            (slope,) = derivatives(curve, [self._time])
            (low, high), (least, most) = enclose([curve, slope], self._time, ends)
            seen = [self._at(curve, time) for time in (*ends, (ends[0] + ends[1]) / 2)]
            # Only a quotient has units, and so may be tiny and yet matter.
            size = abs(seen[-1]) + (curve.op not in ("true_div", "reciprocal"))
            outputs += [reduce(ex.minimum, seen), reduce(ex.maximum, seen)]
            outputs += [high - low - _FLAT * size, (most - least) * (ends[1] - ends[0]) / 4]
        return RowFunction(shares, fixed if self.jumps or self._curves else (), outputs)

    def stretch(self, begin: Expression, end: Expression) -> Expression:
        """Return 1, with the derivatives of a substep's log length as the jumps at its ends move.

        A comparison has no derivative. So the gradient by the time of a jump is that by the
        lengths of the two substeps that meet there (Leibniz's rule).
        """
        read = ex.ordered(self.jumps)
        if all(x is self._time or x.op != "variable" for x in read):
            return ONE
        margin = 1e-6 * (end - begin) + 1e-14 * abs(end)
        return 1 + (self._move(end, margin) - self._move(begin, margin)) / (end - begin)

    def _move(self, edge: Expression, margin: Expression) -> Expression:
        """Return 0, with the derivatives of the time of any jump at an edge."""
        move = ZERO
        # A jump that others only pass on comes last, and so decides.
        for jump in reversed(self.jumps):
            level = reduce(operator.sub, jump.arguments)
            (speed,) = derivatives(level, [self._time])
            is_here = ~ex.equal(self._at(jump, edge - margin), self._at(jump, edge + margin))
            move = ex.where(is_here, self._at(-differential(level) / speed, edge), move)
        return move

    def _at(self, output: Expression, time: Expression) -> Expression:
        return ex.substitute([output], {self._time: time})[0]


def differential(x: Expression) -> Expression:
    """Return 0, with the derivatives of x. Rounding has none, and at this scale changes nothing."""
    return x - ex.apply("floor", x * 2.0**400) * 2.0**-400
