"""Expectation propagation (Minka 2001): sites whose weights leave each signal's moments alone.

Let z be a signal in units of its Gaussian marginal, and w(z) its density over its site. The
*tilted* distribution is w(z) N(z) / E[w], which is held as masses on fixed nodes. If it has mean μ
and variance σ², the site that gives the Gaussian model those moments has

    slope at the mean + μ / (σ² sd),        curvature + (1 / σ² - 1) / sd².

A density can be sharp beside the marginal: a step, or a peak with heavy tails. The masses show when
the nodes miss that, and then there are rules with more.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Mask, Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import add, add_product, product, zero_rows
from pymc_is.native.kernels.vecmath import exp, log
from pymc_is.observations.sites import (
    CENTRE,
    CURVATURE,
    LEVEL,
    PLACES,
    SLOPE,
    Marginals,
    slope_at,
    spacing,
)

#: Rows of the derivatives by what a tilted distribution depends on.
BY_MEAN, BY_VARIANCE, BY_SLOPE, BY_CURVATURE = range(4)
# Rows of the sums of the masses times 1, z and z².
_TOTAL, _FIRST, _SECOND = range(3)


def hermite(z: np.ndarray, degree: int) -> np.ndarray:
    """Return the orthonormal Hermite polynomials at z, from degree 0, along a new first axis."""
    scale = np.sqrt([math.factorial(k) for k in range(degree + 1)])
    return np.moveaxis(np.polynomial.hermite_e.hermevander(z, degree) / scale, -1, 0)


def _rule(count: int, reach: float, bend: float = 4.0) -> Matrix:
    """Return the trapezoid rule in u, where z = bend sinh(u / bend), laid out as in `sites`.

    Its nodes are closer near the centre than Gauss and Hermite's and reach as far, which suits
    densities with a sharp peak and heavy tails. A slight change makes it exact up to degree 12.
    """
    u = np.linspace(-1, 1, count) * np.arcsinh(reach / bend)
    nodes = bend * np.sinh(u)
    weights = np.cosh(u) * np.exp(-(nodes**2) / 2)
    weights, basis = weights / weights.sum(), hermite(nodes, 12)
    weights *= np.linalg.solve(basis * weights @ basis.T, np.eye(13)[0]) @ basis
    return np.array([weights * nodes, weights * (1 - nodes**2), weights, nodes])


_FEWEST = 24
#: The rules side by side. Each has twice the nodes of the last, and reaches further.
RULES = np.hstack([_rule(_FEWEST << k, reach) for k, reach in enumerate((9, 12, 16, 20, 25))])
MATCHING = RULES[:, :_FEWEST].copy()
# The error in the log-likelihood, from all sites together, above which the nodes are doubled.
_TOLERATED = 1e-3
# At exactly half a turn a node the sine vanishes, which would hide a step that lies on a node.
_TURN, _SLOW_TURN = 0.85 * math.pi, 0.55 * math.pi
_FAR_BELOW = 700.0


@inline
def first_node(nodes: int) -> int:
    """Return where the rule with this many nodes starts in `RULES`."""
    return nodes - _FEWEST


@part
def _powers(masses: Matrix, turn: float) -> Vector:
    """Return the square of each site's Fourier coefficient at an angle a node."""
    wave = zero_rows(2, masses.shape[1])
    for node in range(len(masses)):
        add(wave, 0, math.cos(turn * node), masses, node)
        add(wave, 1, math.sin(turn * node), masses, node)
    for s in range(masses.shape[1]):
        wave[0, s] = wave[0, s] ** 2 + wave[1, s] ** 2
    return wave[0]


@part
def rule_error(observed: Mask, masses: Matrix) -> float:
    """Return roughly the error that the nodes leave in the log-likelihood, given the tilted masses.

    The trapezoid rule's error is the masses' Fourier coefficient at one turn a node. That is at
    most about the square of the one near half a turn, which can be measured. The mass on the end
    nodes stands for what lies beyond.
    """
    powers, error = _powers(masses, _TURN), 0.0
    for s in range(observed.size):
        error += powers[s] + masses[0, s] + masses[-1, s] if observed[s] else 0.0
    return error


@entry
def kink_error(observed: Mask, masses: Matrix) -> float:
    """Return what a kink adds to `rule_error`, since its coefficients fall only as a power.

    Their fall from a slower turn is carried on in that way, which leaves nothing of a smooth law.
    """
    fast, slow, error = _powers(masses, _TURN), _powers(masses, _SLOW_TURN), 0.0
    for s in range(observed.size):
        fall = min(fast[s] / (slow[s] + 1e-300), 0.25)
        error += math.sqrt(fast[s]) * fall if observed[s] else 0.0
    return error


@part
def refined(observed: Mask, rule: Matrix, masses: Matrix, slack: float) -> Matrix:
    """Return the next rule if this one's error is too large by ``slack``, or else this one."""
    nodes = rule.shape[1]
    start = first_node(2 * nodes)
    error = rule_error(observed, masses) + kink_error(observed, masses)
    if start == RULES.shape[1] or error < _TOLERATED + slack:
        return rule
    finer = np.empty((len(rule), 2 * nodes))
    for row in range(len(rule)):
        for node in range(2 * nodes):
            finer[row, node] = RULES[row, start + node]
    return finer


@part
def match_moments(
    observed: Mask,
    sites: Matrix,
    marginals: Marginals,
    rule: Matrix,
    masses: Matrix,
    fitted: Matrix,
) -> None:
    """Turn the log densities at the nodes, ``masses`` (nodes, sites), into the tilted masses.

    ``fitted`` gets the new slope at the mean, the new curvature, and log E[w]. A density that is
    not a number is zero, as it is in the weights of draws.
    """
    count = observed.size
    work, sums = zero_rows(4, count), zero_rows(3, count)
    sd, linear, quadratic, top = work[0], work[1], work[2], work[3]
    total, first, second = sums[_TOTAL], sums[_FIRST], sums[_SECOND]
    for s in range(count):
        sd[s], top[s] = spacing(marginals.mean[s], marginals.variance[s]), -math.inf
        linear[s] = slope_at(sites, s, marginals.mean[s]) * sd[s]
        quadratic[s] = 0.5 * sites[CURVATURE, s] * sd[s] * sd[s]
    for node in range(rule.shape[1]):
        z, row = rule[PLACES, node], masses[node]
        for s in range(count):
            value = row[s] - z * (linear[s] - z * quadratic[s])
            value = value if value < math.inf else -math.inf
            row[s], top[s] = value, value if value > top[s] else top[s]
    for node in range(rule.shape[1]):
        z, weight, row = rule[PLACES, node], rule[LEVEL, node], masses[node]
        for s in range(count):
            row[s] = weight * exp(row[s] - top[s])
        add(sums, _TOTAL, 1.0, masses, node)
        add(sums, _FIRST, z, masses, node)
        add(sums, _SECOND, z * z, masses, node)
    for s in range(count):
        gap, mean = marginals.mean[s] - sites[CENTRE, s], first[s] / total[s]
        precision = 1.0 / (second[s] / total[s] - mean * mean)
        at_mean = gap * (sites[SLOPE, s] - 0.5 * sites[CURVATURE, s] * gap)
        slope = (linear[s] + mean * precision) / sd[s]
        curvature = sites[CURVATURE, s] + (precision - 1.0) / (sd[s] * sd[s])
        level = top[s] + log(total[s]) - at_mean
        fitted[SLOPE, s] = slope if observed[s] else 0.0
        fitted[CURVATURE, s] = curvature if observed[s] else 0.0
        fitted[LEVEL, s] = level if observed[s] else 0.0
        total[s] = 1.0 / total[s]
    for node in range(rule.shape[1]):
        product(masses, node, masses, node, sums, _TOTAL)


@part
def lower_bound(
    observed: Mask, sites: Matrix, marginals: Marginals, rule: Matrix, logs: Matrix, fitted: Matrix
) -> None:
    """Do as `match_moments`, but give E[log w] and its derivatives by the log weights.

    That gives Jensen's bound, which holds for any sites. A density of zero at a node counts as far
    below the lowest at any other, since the likelihood is not zero.
    """
    for s in range(observed.size):
        mean, lowest, lost = 0.0, math.inf, 0.0
        for node in range(len(logs)):
            own, weight = logs[node, s], rule[LEVEL, node]
            if abs(own) < math.inf:
                mean, lowest, logs[node, s] = mean + weight * own, min(lowest, own), weight
            else:
                lost, logs[node, s] = lost + weight, 0.0
        gap, c = marginals.mean[s] - sites[CENTRE, s], sites[CURVATURE, s]
        # A variance far above the site's own is the rounding of a vast predicted one.
        spread = min(c * spacing(marginals.mean[s], marginals.variance[s]) ** 2, 10.0)
        site = gap * (sites[SLOPE, s] - 0.5 * c * gap) - 0.5 * spread
        level = mean + lost * (lowest - _FAR_BELOW) - site if lowest < math.inf else -math.inf
        fitted[LEVEL, s] = level if observed[s] else 0.0


@part
def fitted_pullback(
    count: int, marginals: Marginals, rule: Matrix, masses: Matrix, fitted_bar: Matrix, out: Matrix
) -> None:
    """Turn derivatives by ``fitted`` into those by the log weights, added to ``out``."""
    sums, sums_bar = zero_rows(3, count), zero_rows(3, count)
    for node in range(rule.shape[1]):
        add(sums, _FIRST, rule[PLACES, node], masses, node)
        add(sums, _SECOND, rule[PLACES, node] ** 2, masses, node)
    for s in range(count):
        mean, square = sums[_FIRST, s], sums[_SECOND, s]
        scale = 1.0 / ((square - mean * mean) * spacing(marginals.mean[s], marginals.variance[s]))
        variance_bar = -fitted_bar[SLOPE, s] * mean * scale / (square - mean * mean)
        variance_bar -= fitted_bar[CURVATURE, s] * scale * scale
        mean_bar = fitted_bar[SLOPE, s] * scale - 2 * mean * variance_bar
        sums_bar[_TOTAL, s] = fitted_bar[LEVEL, s] - mean * mean_bar - square * variance_bar
        sums_bar[_FIRST, s], sums_bar[_SECOND, s] = mean_bar, variance_bar
    # A node's log weight moves each sum by its mass times that power of z.
    for node in range(rule.shape[1]):
        for power in range(3):
            add_product(out, node, rule[PLACES, node] ** power, masses, node, sums_bar, power)


@part
def weights_pullback(
    count: int, sites: Matrix, marginals: Marginals, rule: Matrix, derivatives: Matrix, bar: Matrix
) -> Matrix:
    """Return the rows `BY_MEAN` to `BY_CURVATURE`, given the derivatives by the log weights.

    ``derivatives`` holds the gradient row's outputs at the nodes.
    """
    outputs, out = len(derivatives) // rule.shape[1], zero_rows(4, count)
    for node in range(rule.shape[1]):
        z, slopes = rule[PLACES, node], node * outputs + 1
        # With l the log density, the rows first hold Σ bar l', Σ bar l' z, Σ bar z and Σ bar z².
        add_product(out, BY_MEAN, 1.0, bar, node, derivatives, slopes)
        add_product(out, BY_VARIANCE, z, bar, node, derivatives, slopes)
        add(out, BY_SLOPE, z, bar, node)
        add(out, BY_CURVATURE, z * z, bar, node)
    for s in range(count):
        sd, c = spacing(marginals.mean[s], marginals.variance[s]), sites[CURVATURE, s]
        odd, even = sd * out[BY_SLOPE, s], sd * sd * out[BY_CURVATURE, s]
        gap = marginals.mean[s] - sites[CENTRE, s]
        sd_bar = sd * out[BY_VARIANCE, s] - slope_at(sites, s, marginals.mean[s]) * odd + c * even
        out[BY_MEAN, s], out[BY_VARIANCE, s] = out[BY_MEAN, s] + c * odd, sd_bar / (2 * sd * sd)
        out[BY_SLOPE, s], out[BY_CURVATURE, s] = -odd, gap * odd + 0.5 * even
    return out


@part
def matching_responses(
    count: int,
    sites: Matrix,
    fitted: Matrix,
    marginals: Marginals,
    rule: Matrix,
    masses: Matrix,
    derivatives: Matrix,
) -> Matrix:
    """Return the derivatives of the three rows of ``fitted`` by each of `BY_MEAN` and the rest."""
    responses = zero_rows(12, count)
    for row in (SLOPE, CURVATURE):
        unit, bar = zero_rows(3, count), zero_rows(rule.shape[1], count)
        unit[row, :count] = 1.0
        fitted_pullback(count, marginals, rule, masses, unit, bar)
        through = weights_pullback(count, sites, marginals, rule, derivatives, bar)
        for by in range(4):
            add(responses, 3 * by + row, 1.0, through, by)
    for s in range(count):
        variance, c = spacing(marginals.mean[s], marginals.variance[s]) ** 2, sites[CURVATURE, s]
        slope = slope_at(sites, s, marginals.mean[s])
        responses[3 * BY_MEAN + SLOPE, s] -= c
        responses[3 * BY_VARIANCE + SLOPE, s] -= 0.5 * (fitted[SLOPE, s] - slope) / variance
        responses[3 * BY_VARIANCE + CURVATURE, s] -= (fitted[CURVATURE, s] - c) / variance
        responses[3 * BY_SLOPE + SLOPE, s] += 1.0
        responses[3 * BY_CURVATURE + SLOPE, s] -= marginals.mean[s] - sites[CENTRE, s]
        responses[3 * BY_CURVATURE + CURVATURE, s] += 1.0
    return responses
