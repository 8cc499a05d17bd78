"""The moments of a Gaussian distribution of one signal times its observation's density.

They are integrated by Gauss-Legendre panels that cover both the Gaussian and the place where the
observation puts the signal, however narrow that is.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Vector, part
from pymc_is.native.kernels.rows import empty_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(8)) + np.array([[1], [0]])) / 2
# The panels' edges, in standard deviations of either Gaussian.
_CUTS = np.array([-8.0, -4.5, -2.0, 0.0, 2.0, 4.5, 8.0])
_GUESSES = 8


@part
def tilted_cumulants(
    value_row: int, parameters: Vector, prior: tuple[float, float], guess: tuple[float, float]
) -> tuple[float, float, float, float, float]:
    """Return the log integral of N(prior) times a site's density, and the product's four cumulants.

    ``prior`` and ``guess`` are each a mean and an sd. The guess is of the product, and the
    cumulants are in its standard units, so they are 0, 1, 0 and 0 if it is right.
    """
    centre, width = (prior[0] - guess[0]) / guess[1], prior[1] / guess[1]
    size = (2 * _CUTS.size - 1) * _NODES.size
    work, wide, narrow, start = empty_rows(3, size), 0, 0, 0.0
    terms, nodes, weights = work[0], work[1], work[2]
    for panel in range(-1, 2 * _CUTS.size - 1):
        end = centre + width * _CUTS[wide] if wide < _CUTS.size else math.inf
        if narrow < _CUTS.size and _CUTS[narrow] < end:
            end, narrow = _CUTS[narrow], narrow + 1
        else:
            wide += 1
        for i in range(_NODES.size if panel >= 0 else 0):
            k = panel * _NODES.size + i
            nodes[k], weights[k] = start + (end - start) * _NODES[i], (end - start) * _WEIGHTS[i]
            terms[k] = guess[0] + guess[1] * nodes[k]
        start = end
    call_row(value_row, work, parameters, work, size)
    top = -1e300
    for k in range(size):
        terms[k] -= 0.5 * ((nodes[k] - centre) / width) ** 2
        top = terms[k] if terms[k] > top else top
    total = mean = 0.0
    for k in range(size):
        weights[k] *= exp(terms[k] - top) if terms[k] > -math.inf else 0.0
        total, mean = total + weights[k], mean + weights[k] * nodes[k]
    mean /= total
    second = third = fourth = 0.0
    for k in range(size):
        gap = nodes[k] - mean
        square = weights[k] / total * gap * gap
        second, third, fourth = second + square, third + square * gap, fourth + square * gap * gap
    log_integral = top + math.log(total / (width * math.sqrt(2 * math.pi)))
    return log_integral, mean, second, third, fourth - 3 * second**2


@part
def tilted_moments(
    value_row: int, parameters: Vector, prior: tuple[float, float], guess: tuple[float, float]
) -> tuple[float, float, float]:
    """Return the log integral, mean and sd of that product, improving a poor guess first."""
    for _ in range(_GUESSES):
        log_integral, shift, spread, _, _ = tilted_cumulants(value_row, parameters, prior, guess)
        mean, sd = guess[0] + shift * guess[1], math.sqrt(spread) * guess[1]
        if not spread > 0 or (abs(shift) < 0.5 and 0.5 < spread < 2):
            break
        guess = mean, max(sd, guess[1] * (2.0 if abs(shift) > 3 else 0.1))
    return log_integral, mean, sd
