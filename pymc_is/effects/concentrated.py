"""Gamma and beta effects, in a form that stays accurate as their spread goes to zero.

The usual densities are differences of terms as large as the concentration, so far out they are all
rounding, which a search would climb. Here the log or the logit is its mode plus w = sd z, where sd
is that of the normal law with the same curvature. The density of z then tends to a standard normal.
"""

import math

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

_LOG_ROOT = math.log(2 * math.pi) / 2
# Within this of the mode a series takes over. It leaves out under 1e-8 z².
_NEAR = 0.01


def log_gamma(shape: TensorVariable, z: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return the log of a gamma variable with a scale of 1, and the log density of z."""
    w = z / pt.sqrt(shape)
    fall = pt.switch(abs(w) < _NEAR, _series(w, 1, 1), pt.expm1(w) - w)
    return pt.log(shape) + w, -(_LOG_ROOT + _stirling_error(shape)) - shape * fall


def logit_beta(
    a: TensorVariable, b: TensorVariable, z: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the logit of a beta variable, and the log density of z."""
    p, q = a / (a + b), b / (a + b)
    w, mode = z / pt.sqrt(a * q), pt.log(a) - pt.log(b)
    near = a * q * _series(w, q - p, 1 - 6 * p * q)
    far = a * (pt.log(p) + pt.softplus(-mode - w)) + b * (pt.log(q) + pt.softplus(mode + w))
    constant = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b) - _LOG_ROOT
    return mode + w, constant - pt.switch(abs(w) < _NEAR, near, far)


def _series(
    w: TensorVariable, third: TensorVariable | int, fourth: TensorVariable | int
) -> TensorVariable:
    """Return the Taylor series with a second derivative of 1, and these next two."""
    return w**2 * (1 / 2 + w * (third / 6 + w * (fourth / 24)))


def _stirling_error(x: TensorVariable) -> TensorVariable:
    """Return log Γ(x) less Stirling's formula for it."""
    direct = pt.gammaln(x) - (x - 0.5) * pt.log(x) + x - _LOG_ROOT
    return pt.switch(x > 100, (1 - 1 / (30 * x**2)) / (12 * x), direct)
