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
    if not (np.abs(x) < 1e100).all():
        return -np.inf, np.zeros(len(x))
    lower, upper, sign, origin, centre, lengths = columns
    inside, n = np.minimum(np.maximum(x, lower), upper), len(knots)
    distance = np.where(sign == 0, 1.0, np.abs(inside - origin))
    z = (np.where(sign == 0, inside, sign * np.log(distance)) - centre) @ whitening

    # The monomials are the products of two entries of (1, z).
    away, padded = (knots - z) / lengths, np.append(1.0, z)
    first, second = np.triu_indices(len(padded))
    covariances = amplitude * np.exp(-0.5 * (away * away) @ np.ones(len(z)))
    basis = np.append(covariances, padded[first] * padded[second])
    parts = factors @ basis
    signed = np.append(-parts[:n], parts[n:])
    sd = np.sqrt(max(amplitude + signed @ parts, allowed**2))
    past = np.maximum(constraints @ np.append(x, -1.0), 0.0)
    value = coefficients @ basis - (sd - allowed) ** 2 - 0.5 * past @ past

    by_basis = coefficients - 2 * (1 - allowed / sd) * signed @ factors
    by_padded = np.append(0.0, (by_basis[:n] * covariances) @ away / lengths)
    for m in range(len(first)):
        by_padded[first[m]] += by_basis[n + m] * padded[second[m]]
        by_padded[second[m]] += by_basis[n + m] * padded[first[m]]
    return value, whitening @ by_padded[1:] * (inside == x) / distance - (past @ constraints)[:-1]
