"""The emulated log-likelihood and its gradient, on plain arrays."""

import numpy as np

from pymc_is.kriging.process import Array
from pymc_is.native.kernels.jit import kernel


@kernel
def emulated_loglik(
    x: Array,
    coefficients: Array,
    columns: Array,
    whitening: Array,
    knots: Array,
    factors: Array,
    constraints: Array,
    amplitude: float,
    allowed: float,
    want_gradient: bool,
) -> tuple[float, Array]:
    """Give the kriging mean, less penalties for being unsure and for breaking a constraint.

    With z the working coordinates of x, let b hold the prior covariances of z with the n knots, and
    then the m monomials of z. By eqs. 8 and 9 of Schneider, Craigmile and Herbei,

        mean = coefficients · b,      sd² = amplitude − |factors[:n] b|² + |factors[n:] b|².

    The result is mean − max(sd − allowed, 0)² − ½ Σ max(normal · x − offset, 0)², summed over the
    constraints. `Process.moments` is the same arithmetic in NumPy.

    Parameters
    ----------
    x : (p,)
    coefficients : (n + m,)
    columns : (6, p)
        The box's lower and upper ends, the scale's sign and origin, the centre, the length scales.
    whitening : (p, p)
    knots : (n, p)
    factors : (n + m, n + m)
    constraints : (c, p + 1)
        Each row is a normal, then an offset.
    """
    size, count = len(x), len(knots)
    z, stretch, gradient = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        if not abs(x[i]) < 1e100:
            return -np.inf, gradient
        scaled = min(max(x[i], columns[0, i]), columns[1, i])
        stretch[i] = 1.0 if scaled == x[i] else 0.0
        if columns[2, i] != 0:
            distance = abs(scaled - columns[3, i])
            scaled = columns[2, i] * np.log(distance)
            stretch[i] /= distance
        for j in range(size):
            z[j] += (scaled - columns[4, i]) * whitening[i, j]

    basis = np.ones(len(coefficients))
    for k in range(count):
        square = 0.0
        for i in range(size):
            square += ((knots[k, i] - z[i]) / columns[5, i]) ** 2
        basis[k] = amplitude * np.exp(-0.5 * square)
    at = count + 1 + size
    for i in range(size):
        basis[count + 1 + i] = z[i]
        for j in range(i, size):
            basis[at] = z[i] * z[j]
            at += 1

    value, variance = 0.0, amplitude
    signed, by_basis = np.zeros(len(factors)), np.zeros(len(basis))
    for k in range(len(basis)):
        value += coefficients[k] * basis[k]
        by_basis[k] = coefficients[k]
    for row in range(len(factors)):
        total = 0.0
        for k in range(len(basis)):
            total += factors[row, k] * basis[k]
        signed[row] = -total if row < count else total
        variance += signed[row] * total
    if variance > allowed * allowed:
        sd = np.sqrt(variance)
        value -= (sd - allowed) ** 2
        for row in range(len(factors)):
            for k in range(len(basis)):
                by_basis[k] -= 2 * (1 - allowed / sd) * signed[row] * factors[row, k]

    by_z = np.zeros(size)
    at = count + 1 + size
    for i in range(size):
        by_z[i] += by_basis[count + 1 + i]
        for k in range(count):
            by_z[i] += by_basis[k] * basis[k] * (knots[k, i] - z[i]) / columns[5, i] ** 2
        for j in range(i, size):
            by_z[i] += by_basis[at] * z[j]
            by_z[j] += by_basis[at] * z[i]
            at += 1
    for i in range(size):
        for j in range(size):
            gradient[i] += stretch[i] * whitening[i, j] * by_z[j]

    for constraint in range(len(constraints)):
        past = -constraints[constraint, size]
        for i in range(size):
            past += constraints[constraint, i] * x[i]
        if past > 0:
            value -= 0.5 * past * past
            for i in range(size):
                gradient[i] -= past * constraints[constraint, i]
    return value, gradient
