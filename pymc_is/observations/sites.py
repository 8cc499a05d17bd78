"""Sites: the Gaussian curves in the signal that stand in for the observations' densities.

A site is exp(slope d - curvature d² / 2), with d = signal - centre. The centre only keeps the
numbers small. Sites and a Gaussian prior give each signal a Gaussian marginal, and a site is then
fitted again to its density at the nodes mean + sd z of that marginal.

A *rule* (4, nodes) has the weights that give E[z f], E[(1 - z²) f] and E[f] for a standard normal
z, and then the nodes z. The rows of a fit are the slope at the mean, the curvature and a level.
"""

import math
from typing import NamedTuple

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Mask, Matrix, Vector, part
from pymc_is.native.kernels.rows import empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row

#: Rows of the array of sites.
SLOPE, CURVATURE, CENTRE = range(3)
#: The third row of a fit or a rule, and the last of a rule.
LEVEL, PLACES = 2, 3


class Marginals(NamedTuple):
    """Each signal's Gaussian marginal. The vectors are (sites,), padded like the rows of sites."""

    mean: Vector
    variance: Vector


@inline
def slope_at(sites: Matrix, s: int, signal: float) -> float:
    """Return the slope of a site's log at a signal."""
    return sites[SLOPE, s] - sites[CURVATURE, s] * (signal - sites[CENTRE, s])


@borrowing
def gather(parameters: Matrix, s: int, fixed: Vector) -> None:
    """Copy a site's parameters to where a row function reads them."""
    for k in range(fixed.size):
        fixed[k] = parameters[k, s]


@inline
def spacing(mean: float, variance: float) -> float:
    """Return the signal's standard deviation, or the least at which nodes stay distinct."""
    return math.sqrt(max(variance, 0.0) + 1e-24 * (1.0 + mean * mean))


@part
def density_arguments(parameters: Matrix) -> Matrix:
    """Return (1 + parameters, sites) for a row function across sites. Row 0 is for the signal."""
    arguments = zero_rows(1 + len(parameters), parameters.shape[1])
    for k in range(len(parameters)):
        for s in range(parameters.shape[1]):
            arguments[1 + k, s] = parameters[k, s]
    return arguments


@part
def at_nodes(
    address: int, observed: Mask, marginals: Marginals, rule: Matrix, arguments: Matrix, out: Matrix
) -> None:
    """Evaluate a row function across sites at each node in turn, into consecutive rows."""
    mean, variance = marginals
    outputs, sd = len(out) // rule.shape[1], empty_rows(1, observed.size)
    for s in range(arguments.shape[1]):
        sd[0, s] = spacing(mean[s], variance[s])
    for node in range(rule.shape[1]):
        place = rule[PLACES, node]
        for s in range(arguments.shape[1]):
            arguments[0, s] = mean[s] + place * sd[0, s]
        call_row(address, arguments, rule[0], out[node * outputs :], observed.size)
    for s in range(observed.size):
        for row in range(0 if observed[s] else len(out)):
            out[row, s] = 0.0
