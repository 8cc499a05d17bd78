"""The regression of each log density on its signal and the signal's square, on fixed nodes.

This is NAIS, the numerically accelerated importance sampling of Koopman, Lucas and Scharth (2014).
Let l be the log density at mean + sd z, for the smoothed mean and sd, with z standard normal. Then

    slope at the mean = E[z l] / sd,        curvature = E[(1 - z²) l] / sd²,        level = E[l].

These are the rows of ``fitted``, and a rule has the weights that give them. With nodes close to the
mean, the same sums give the Taylor expansion at the mode, which is SPDK (Shephard and Pitt 1997,
Durbin and Koopman 1997).
"""

import numpy as np

from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import add, add_product, assign, empty_rows, product, zero_rows
from pymc_is.observations.sites import (
    CURVATURE,
    LEVEL,
    PLACES,
    SLOPE,
    at_nodes,
    density_arguments,
    spacing,
)
from pymc_is.statespace.gaussian.arrays import Layout, Moments, System, smoothed

# The power of the standard deviation that each row of `fitted` is divided by.
_POWERS = (1, 2, 0)
#: Exact for a polynomial of degree 11. Any sites are valid, so this limits only their quality.
NODES = 6


def _rule(*, at_mode: bool) -> Matrix:
    nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
    if not at_mode:
        weights = weights / weights.sum()
        return np.array([weights * nodes, weights * (1 - nodes**2), weights, nodes])
    # Derivatives at the centre, of the polynomial through nodes that lie close to it.
    value, slope, bend = np.linalg.inv(np.vander(nodes, increasing=True))[:3]
    reach = 0.05
    return np.array([slope / reach, -2 * bend / reach**2, value + bend / reach**2, reach * nodes])


QUADRATURE, TAYLOR = _rule(at_mode=False), _rule(at_mode=True)


@part
def _inverse_spacing(count: int, moments: Moments) -> Matrix:
    inverse = zero_rows(1, count)
    for s in range(count):
        inverse[0, s] = 1.0 / spacing(moments.mean[s], moments.variance[s])
    return inverse


@part
def regress_on_nodes(
    count: int, moments: Moments, rule: Matrix, densities: Matrix, fitted: Matrix
) -> None:
    """Fill ``fitted`` (3, sites) from the log densities at a rule's nodes, (nodes, sites)."""
    inverse = _inverse_spacing(count, moments)
    for row in range(3):
        assign(fitted, row, rule[row, 0], densities, 0)
        for node in range(1, NODES):
            add(fitted, row, rule[row, node], densities, node)
        for _ in range(_POWERS[row]):
            product(fitted, row, fitted, row, inverse, 0)


@part
def node_responses(
    system: System, layout: Layout, moments: Moments, rule: Matrix, fitted: Matrix
) -> tuple[Matrix, Matrix]:
    """Return the gradient row's outputs at the nodes, (nodes × outputs, sites), and the responses.

    Those are the derivatives of the rows of ``fitted`` by the mean, and then by the variance.
    """
    count, arguments = system.offset.size, density_arguments(system.parameters)
    derivatives = empty_rows(NODES * (2 + layout.moving), count)
    at_nodes(
        layout.gradient_across, layout.observed, smoothed(moments), rule, arguments, derivatives
    )
    responses, outputs = zero_rows(6, count), len(derivatives) // NODES
    for row in range(3):
        for node in range(NODES):
            weight, slopes = rule[row, node], node * outputs + 1
            add(responses, row, weight, derivatives, slopes)
            add(responses, 3 + row, 0.5 * weight * rule[PLACES, node], derivatives, slopes)
    inverse = _inverse_spacing(count, moments)
    for row in range(3):
        for _ in range(_POWERS[row]):
            product(responses, row, responses, row, inverse, 0)
            product(responses, 3 + row, responses, 3 + row, inverse, 0)
        add_product(responses, 3 + row, -0.5 * _POWERS[row], fitted, row, inverse, 0)
        product(responses, 3 + row, responses, 3 + row, inverse, 0)
    return derivatives, responses


@part
def parameters_pullback(
    moments: Moments, rule: Matrix, derivatives: Matrix, fitted_bar: Matrix, parameters_bar: Matrix
) -> None:
    """Reverse `regress_on_nodes` and `at_nodes` as far as the density's parameters."""
    count, outputs = parameters_bar.shape[1], len(derivatives) // NODES
    inverse, density_bar = _inverse_spacing(count, moments)[0], np.empty(count)
    for node in range(NODES):
        b, c, level = rule[SLOPE, node], rule[CURVATURE, node], rule[LEVEL, node]
        for s in range(count):
            sloped = b * fitted_bar[SLOPE, s] + c * fitted_bar[CURVATURE, s] * inverse[s]
            density_bar[s] = sloped * inverse[s] + level * fitted_bar[LEVEL, s]
        for k in range(outputs - 2):
            for s in range(count):
                parameters_bar[k, s] += density_bar[s] * derivatives[node * outputs + 2 + k, s]
