"""Rewrites that keep a log density accurate where the density itself underflows.

A logarithm is pushed through products, powers and differences until it meets a function whose
logarithm is known, such as exp, the sigmoid, erfc or an incomplete gamma or beta function. A
complement 1 - p is pushed the same way, so that it is never formed by subtraction.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import ONE, ZERO, Expression, apply, where

_HALF = ex.constant(0.5)
_MIRRORED = {"eq": "eq", "neq": "neq", "lt": "gt", "gt": "lt", "le": "ge", "ge": "le"}


def stabilise(outputs: Sequence[Expression]) -> list[Expression]:
    """Return the same functions, written so that their tails neither underflow nor cancel."""
    return ex.substitute(outputs, {}, _build)


def _build(op: Any, *arguments: Expression) -> Expression:
    first, last = arguments[0], arguments[-1]
    if op == "log":
        return log_of(first)
    if op == "log1p":
        return _log1p_of(first)
    if op == "log1mexp":
        return log1mexp(first)
    if op == "sub" and first is ONE:
        return complement(last)
    if op == "add" and ONE in arguments:
        other = last if first is ONE else first
        if other.op == "erf":
            return apply("erfc", -other.arguments[0])
    if op == "true_div" and last.op == "add" and ONE in last.arguments:
        other = last.arguments[last.arguments[0] is ONE]
        if other.op == "exp":
            return _over_one_plus(first, other)
    if op in _MIRRORED and first.op == "constant" and last.op != "constant":
        return _build(_MIRRORED[op], last, first)
    # A positive factor that underflows must not decide a comparison.
    if op in _MIRRORED and last is ZERO:
        return apply(op, _factor(first)[1], 0)
    if op in _MIRRORED and last is ONE and _factor(complement(first))[1] is ONE:
        return apply(op, 0, 1)
    return apply(op, *arguments)


def _over_one_plus(top: Expression, power: Expression) -> Expression:
    """Return top / (1 + power) by a sigmoid, so that the exponential ``power`` cannot overflow."""
    if top is power:
        return ex.sigmoid(power.arguments[0])
    if top.op == "mul" and power in top.arguments:
        return top.arguments[top.arguments[0] is power] * ex.sigmoid(power.arguments[0])
    return top * ex.sigmoid(-power.arguments[0])


def complement(p: Expression) -> Expression:
    """Return 1 - p."""
    first, last = (p.arguments[0], p.arguments[-1]) if p.arguments else (p, p)
    if p.op == "sigmoid":
        return ex.sigmoid(-first)
    if p.op == "sub" and first is ONE:
        return last
    if p.op in ("gammainc", "gammaincc"):
        return apply("gammaincc" if p.op == "gammainc" else "gammainc", first, last)
    if p.op == "betainc":
        return apply("betainc", p.arguments[1], first, complement(last))
    if p.op in ("erf", "erfc"):
        return apply("erf" if p.op == "erfc" else "erfc", first)
    if p.op == "exp":
        return -apply("expm1", first)
    if p.op == "neg" and first.op == "expm1":
        return ex.exp(first.arguments[0])
    if (p.op == "mul" and _HALF in p.arguments) or (p.op == "true_div" and last is ex.constant(2)):
        whole = last if first is _HALF else first
        if whole.op == "erfc":
            return 0.5 * apply("erfc", -whole.arguments[0])
    if (other := _other_share(p)) is not None:
        return other / last
    return 1 - p


def _other_share(p: Expression) -> Expression | None:
    """Return b if p is written as a / (a + b)."""
    if p.op != "true_div":
        return None
    own, total = p.arguments
    if total.op != "add" or own not in total.arguments:
        return None
    return total.arguments[total.arguments[0] is own]


def log_of(x: Expression) -> Expression:
    """Return log x."""
    logarithm, rest = _factor(x)
    return logarithm + _log_of_rest(rest)


def _log_of_rest(x: Expression) -> Expression:
    if (other := _other_share(x)) is not None:
        return -ex.log1p(other / x.arguments[0])
    if x.op == "switch":
        return where(x.arguments[0], *map(log_of, x.arguments[1:]))
    if x.op == "pow" and x.arguments[1].op != "constant":
        return x.arguments[1] * log_of(x.arguments[0])
    if x.op == "sub":
        high, low = x.arguments
        if high.op == low.op == "sigmoid":
            gap = low.arguments[0] - high.arguments[0]
            return log_of(high) + log_of(complement(low)) + log1mexp(gap)
        if all(part is ONE or part.op == "pow" for part in x.arguments):
            return log_difference(log_of(high), log_of(low))
        if _factor(high)[1] is _factor(low)[1] is ONE:
            direct = log_difference(log_of(high), log_of(low))
            others = [complement(low), complement(high)]
            if all(_factor(other)[1] is ONE for other in others):
                return where(low > 0.5, log_difference(*map(log_of, others)), direct)
            return direct
        if high is ONE:
            return ex.log1p(-low)
    if x.op in ("gammainc", "gammaincc"):
        a, point = x.arguments
        if a is ONE:
            return log1mexp(-point) if x.op == "gammainc" else -point
        return apply("log_gammainc", 0, a, log_of(point), x.op == "gammaincc")
    if x.op == "betainc":
        a, b, point = x.arguments
        left, right = log_of(point), log_of(complement(point))
        if ONE in (a, b):
            return a * left if b is ONE else log1mexp(b * right)
        return apply("log_betainc", 0, a, b, left - right)
    if x.op == "ive":
        return where(x > 1e-280, ex.log(x), _debye(*x.arguments))
    return ex.log(x)


@lru_cache(maxsize=4096)
def _factor(x: Expression) -> tuple[Expression, Expression]:
    """Return l and r with x = exp(l) r, where r is 1 if the form of x shows that it is positive."""
    if x.op == "constant" and 0 < x.value < math.inf:
        return ex.log(x), ONE
    if not x.arguments:
        return ZERO, x
    first, last = x.arguments[0], x.arguments[-1]
    if x.op == "exp":
        return first, ONE
    if x.op == "sigmoid":
        return -ex.softplus(-first), ONE
    if x.op == "softplus":
        return where(first < -37, first, ex.log(x)), ONE
    if x.op == "erfc":
        size = where(first > 0, first, -first)
        tail = ex.log(apply("erfcx", size)) - size * size
        return where(first > 0, tail, ex.log(2 - ex.exp(tail))), ONE
    if x.op == "i0":
        return abs(first) + log_of(apply("ive", 0, abs(first))), ONE
    if x.op == "neg" and first.op == "expm1":
        logarithm, rest = _factor(-first.arguments[0])
        if rest is ONE:
            return where(logarithm < -37, logarithm, log1mexp(first.arguments[0])), ONE
    if x.op == "neg":
        logarithm, rest = _factor(first)
        return logarithm, -rest
    if (other := _other_share(x)) is not None:
        logarithm, rest = _factor(other / first)
        return (-ex.softplus(logarithm), ONE) if rest is ONE else (ZERO, x)
    if x.op in ("mul", "true_div", "add"):
        (left, left_rest), (right, right_rest) = _factor(first), _factor(last)
        if x.op != "add":
            rest = apply(x.op, left_rest, right_rest)
            return (left + right if x.op == "mul" else left - right), rest
        if left_rest is right_rest is ONE:
            return log_sum(left, right), ONE
    if x.op in ("pow", "sqr", "sqrt") and _factor(first)[1] is ONE:
        return {"sqr": 2, "sqrt": 0.5}.get(x.op, last) * _factor(first)[0], ONE
    return ZERO, x


def _log1p_of(x: Expression) -> Expression:
    logarithm, rest = _factor(x)
    if x.op == "exp" or (rest is ONE and x.op != "constant"):
        return ex.softplus(logarithm)
    if (p := _negated(x)) is not None:
        return log_of(complement(p))
    return ex.log1p(x)


def _negated(x: Expression) -> Expression | None:
    """Return p if x is written as -p."""
    if x.op == "neg":
        return x.arguments[0]
    if x.op in ("mul", "true_div") and (p := _negated(x.arguments[0])) is not None:
        return apply(x.op, p, x.arguments[1])
    return -x if x.op == "constant" and x.value < 0 else None


def power_sign(base: Expression, exponent: Expression) -> Expression:
    """Return the sign of a power. A negative base has one only if the exponent is whole."""
    parity = exponent - 2 * apply("floor", exponent / 2)
    return where(
        base < 0, where(ex.equal(parity, 0), 1, where(ex.equal(parity, 1), -1, math.nan)), 1
    )


def log1mexp(x: Expression) -> Expression:
    """Return log(1 - exp x)."""
    return where(x > -0.7, ex.log(-apply("expm1", x)), ex.log1p(-ex.exp(x)))


def log_sum(a: Expression, b: Expression) -> Expression:
    """Return log(exp a + exp b). A term that is too small to count has no say in the derivative."""
    high, low = where(a > b, a, b), where(a > b, b, a)
    return where(low - high > -700, high + ex.log1p(ex.exp(low - high)), high)


def log_difference(a: Expression, b: Expression) -> Expression:
    """Return log(exp a - exp b)."""
    return where(b > -math.inf, a + log1mexp(b - a), a)


def log_complement(x: Expression) -> Expression:
    """Return log(1 - exp x) for a log probability x that has not yet been stabilised."""
    first = x.arguments[0] if x.arguments else x
    if x.op == "switch":
        return where(first, *map(log_complement, x.arguments[1:]))
    if x.op == "log":
        return ex.log(1 - first)
    if x.op == "log1p" and (p := _negated(first)) is not None:
        return ex.log(p)
    if x.op == "log1mexp":
        return first
    if x.op == "neg" and first.op == "softplus":
        return -ex.softplus(-first.arguments[0])
    return ex.log(1 - ex.exp(x))


def _debye(v: Expression, x: Expression) -> Expression:
    """Return log(I_v(x) exp(-x)) by the uniform asymptotic expansion (DLMF 10.41.3)."""
    r = ex.sqrt(v * v + x * x)
    leading = v * v / (r + x) + v * (log_of(x) - ex.log(v + r)) - 0.5 * ex.log(2 * math.pi * r)
    return leading + (3 - 5 * (v / r) ** 2) / (24 * r)
