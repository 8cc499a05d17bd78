"""Logarithms of the regularised incomplete gamma and beta functions, which never underflow.

Each is a prefactor, kept as a logarithm, times a series or a continued fraction (DLMF 8.7.1, 8.9.2
and 8.17.22, by Lentz's method). The first argument of each is 0 for the value, or k for the
derivative by the k-th of the others. Derivatives by the shapes are five-point differences.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba

from pymc_is.native.kernels.jit import kernel

_MOST_TERMS = 100_000
_STEP = 2e-3
_STENCIL = ((-2.0, 1 / 12), (-1.0, -8 / 12), (1.0, 8 / 12), (2.0, -1 / 12))


@kernel
def _other_side(value: float, log_slope: float) -> tuple[float, float]:
    """Turn log P and log |d log P| into the same for 1 - P."""
    other = math.log(-math.expm1(value)) if value > -0.7 else math.log1p(-math.exp(value))
    return other, log_slope + value - other


@kernel
def _gamma(a: float, log_x: float, upper: bool) -> tuple[float, float]:
    """Return log P(a, x) or log Q(a, x), and the log size of its derivative by log x."""
    x = math.exp(log_x)
    if not (a > 0 and x >= 0):
        return math.nan, math.nan
    if x == math.inf:
        return -math.inf if upper else 0.0, -math.inf
    if x < a + 1:
        total = term = 1 / a
        for n in range(1, _MOST_TERMS):
            term *= x / (a + n)
            total += term
            if term < 1e-17 * total:
                break
    else:
        c, d = math.inf, 1 / (x + 1 - a)
        total = d
        for n in range(1, _MOST_TERMS):
            top, bottom = n * (a - n), x + 1 - a + 2 * n
            c, d = bottom + top / c, 1 / (bottom + top * d)
            total *= c * d
            if abs(c * d - 1) < 1e-15:
                break
    found = a * log_x - x - math.lgamma(a) + math.log(total), -math.log(total)
    return found if upper == (x >= a + 1) else _other_side(*found)


@kernel
def _beta(a: float, b: float, logit: float) -> tuple[float, float]:
    """Return log I(x; a, b), and the log of its derivative by the log odds of x."""
    if not (a > 0 and b > 0) or math.isnan(logit):
        return math.nan, math.nan
    swap = logit > math.log((a + 1) / (b + 1))
    if swap:
        a, b, logit = b, a, -logit
    shared = math.log1p(math.exp(-abs(logit)))
    log_x, log_rest = min(logit, 0.0) - shared, min(-logit, 0.0) - shared
    x = math.exp(log_x)
    c, d = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    total = d / a
    for n in range(1, _MOST_TERMS):
        even = n * (b - n) * x / ((a + 2 * n - 1) * (a + 2 * n))
        odd = -(a + n) * (a + b + n) * x / ((a + 2 * n) * (a + 2 * n + 1))
        for top in (even, odd):
            c, d = 1 + top / c, 1 / (1 + top * d)
            total *= c * d
        if abs(c * d - 1) < 1e-15:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    found = a * log_x + b * log_rest - log_beta + math.log(total), -math.log(total)
    return _other_side(*found) if swap else found


def _log_gammainc(which: float, a: float, log_x: float, upper: float) -> float:
    if which == 1:
        step, total = _STEP * min(a, math.sqrt(abs(a))), 0.0
        for shift, weight in _STENCIL:
            total += weight * _gamma(a + shift * step, log_x, upper > 0)[0]
        return total / step
    value, log_slope = _gamma(a, log_x, upper > 0)
    return value if which == 0 else (1 - 2 * upper) * math.exp(log_slope)


def _log_betainc(which: float, a: float, b: float, logit: float) -> float:
    if which in (1, 2):
        shape = a if which == 1 else b
        step, total = _STEP * min(shape, math.sqrt(abs(shape))), 0.0
        for shift, weight in _STENCIL:
            da, db = shift * step * (2 - which), shift * step * (which - 1)
            total += weight * _beta(a + da, b + db, logit)[0]
        return total / step
    value, log_slope = _beta(a, b, logit)
    return value if which == 0 else math.exp(log_slope)


@cache
def _compile(function: Callable[..., float]) -> Any:
    signature = numba.float64(*[numba.float64] * 4)
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except RuntimeError:
        # No cache folder can be written.
        return numba.cfunc(signature, error_model="numpy")(function)


class Special(NamedTuple):
    """A function of four doubles, which a row function calls in place of a PyTensor Op."""

    function: Callable[..., float]

    @property
    def address(self) -> int:
        """The address of its machine code in this process."""
        return _compile(self.function).address

    def impl(self, *arguments: float) -> float:
        """Call it from Python."""
        return _compile(self.function).ctypes(*arguments)

    def __str__(self) -> str:
        return self.function.__name__


#: log_gammainc(which, a, log x, is upper) and log_betainc(which, a, b, log odds of x).
SPECIALS = {"log_gammainc": Special(_log_gammainc), "log_betainc": Special(_log_betainc)}
