"""Branch-free exp and log as LLVM instructions, on one number or on a vector of them.

The C library's versions stop a loop from vectorising. These are good to 4 units in the last place
and keep NaN and the infinities. `exp` flushes results under 1e-307 to zero, because subnormal
numbers are slow.
"""

import math
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_TWO_TO_52_BITS = 0x4330000000000000
# An explicit flag keeps numba from adding "reassoc", which would undo the rounding tricks.
_FLAGS = ("contract",)


def _economise(series: list[float], interval: tuple[float, float], terms: int) -> list[float]:
    """Shorten a power series, with nearly the least error on an interval. It stays exact at 0."""
    tail = Polynomial(series[1:]).convert(kind=Chebyshev, domain=interval)
    dropped = (tail - tail.truncate(terms - 1)).convert(kind=Polynomial).coef
    return [series[0], *(a - float(b) for a, b in zip(series[1:terms], dropped, strict=False))]


_TWICE_EXP = _economise([2 / math.factorial(n) for n in range(17)], (-0.3466, 0.3466), 11)
_TWICE_ARTANH = _economise([2 / (2 * n + 1) for n in range(14)], (0.0, 0.02944), 8)


class Maths:
    """Emits float64 arithmetic of one type: a double, or a vector of doubles."""

    def __init__(self, builder: ir.IRBuilder, real: ir.Type) -> None:
        self.builder = builder
        self.real = real
        word = ir.IntType(64)
        self.word = ir.VectorType(word, real.count) if isinstance(real, ir.VectorType) else word

    def number(self, x: Any) -> ir.Value:
        return x if isinstance(x, ir.Value) else ir.Constant(self.real, float(x))

    def add(self, x: Any, y: Any) -> ir.Value:
        return self.builder.fadd(self.number(x), self.number(y), flags=_FLAGS)

    def sub(self, x: Any, y: Any) -> ir.Value:
        return self.builder.fsub(self.number(x), self.number(y), flags=_FLAGS)

    def mul(self, x: Any, y: Any) -> ir.Value:
        return self.builder.fmul(self.number(x), self.number(y), flags=_FLAGS)

    def div(self, x: Any, y: Any) -> ir.Value:
        return self.builder.fdiv(self.number(x), self.number(y), flags=_FLAGS)

    def test(self, x: Any, relation: str, y: Any) -> ir.Value:
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return compare(relation, self.number(x), self.number(y))

    def where(self, condition: ir.Value, x: Any, y: Any) -> ir.Value:
        return self.builder.select(condition, self.number(x), self.number(y))

    def exp(self, x: ir.Value) -> ir.Value:
        # Adding 1.5 * 2**52 rounds x / log 2 to an integer k, held in the low bits.
        shifted = self.add(self.mul(x, 1 / math.log(2)), 1.5 * 2**52)
        k = self.sub(shifted, 1.5 * 2**52)
        rest = self.sub(self.sub(x, self.mul(k, _LN2_HIGH)), self.mul(k, _LN2_LOW))
        # 2 exp(rest) * 2**(k - 1), since 2**k alone overflows just before exp(x) does.
        series = self._polynomial(rest, _TWICE_EXP)
        exponent = self.builder.add(self._bits(shifted), self.word(1022))
        scale = self._real(self.builder.shl(exponent, self.word(52)))
        result = self.where(self.test(x, "<", -707), 0, self.mul(series, scale))
        return self.where(self.test(x, ">", 710), math.inf, result)

    def log(self, x: ir.Value) -> ir.Value:
        subnormal = self.test(x, "<", 2.0**-1022)
        exponent, fraction = self._split(self.where(subnormal, self.mul(x, 2.0**54), x))
        return self._log(x, self.where(subnormal, self.sub(exponent, 54), exponent), fraction)

    def log1p(self, x: ir.Value) -> ir.Value:
        total = self.add(x, 1)
        exponent, fraction = self._split(total)
        return self._log(total, exponent, self.where(self.test(exponent, "==", 0), x, fraction))

    def _split(self, x: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Return e and f with x = 2**e (1 + f), and 1 + f between the roots of 1/2 and 2."""
        build, word = self.builder, self.word
        bits = build.add(self._bits(x), word(_ONE_BITS - _ROOT_HALF_BITS))
        exponent = self._real(build.or_(build.lshr(bits, word(52)), word(_TWO_TO_52_BITS)))
        mantissa = self._real(build.add(build.and_(bits, word(2**52 - 1)), word(_ROOT_HALF_BITS)))
        return self.sub(exponent, 2**52 + 1023), self.sub(mantissa, 1)

    def _log(self, x: ir.Value, exponent: ir.Value, fraction: ir.Value) -> ir.Value:
        # log(1 + f) = 2 artanh(f / (2 + f))
        ratio = self.div(fraction, self.add(fraction, 2))
        series = self._polynomial(self.mul(ratio, ratio), _TWICE_ARTANH)
        result = self.add(self.mul(exponent, math.log(2)), self.mul(ratio, series))
        result = self.where(self.test(x, "<", math.inf), result, x)
        edge = self.where(self.test(x, "==", 0), -math.inf, math.nan)
        return self.where(self.test(x, ">", 0), result, edge)

    def _polynomial(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        """Horner's rule on the even and the odd terms apart, which halves the latency."""
        square = self.mul(x, x)
        halves = []
        for part in (coefficients[2::2], coefficients[1::2]):
            total = self.number(part[-1])
            for coefficient in reversed(part[:-1]):
                total = self.add(self.mul(total, square), coefficient)
            halves.append(total)
        tail = self.add(self.mul(halves[0], x), halves[1])
        return self.add(self.mul(tail, x), coefficients[0])

    def _bits(self, x: ir.Value) -> ir.Value:
        return self.builder.bitcast(x, self.word)

    def _real(self, bits: ir.Value) -> ir.Value:
        return self.builder.bitcast(bits, self.real)
