"""The likelihood of one state, by a filter on the Hermite coefficients of the importance weight.

The likelihood is g(y) E[Π w[s]], where w is an observation's density over its site, and the mean is
under the Gaussian chain of the sites. There the standardised state z has lag-one correlations ρ,
and by Mehler's (1866) formula a step multiplies the j-th Hermite coefficient by ρʲ. So with w at
the nodes, and U from `hermite_basis`,

    α[s] = U (w[s] ∘ Uᵀ (ρ[s]ʲ ∘ α[s - 1])),        E[Π w] = α[last][0].

The backward pass is the same recursion transposed. Together they give each state's exact posterior,
and the gradient is the posterior mean of the complete-data score (Fisher's identity), so it needs
no derivative of the sites.
"""

import math
from typing import NamedTuple

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, Vector, entry
from pymc_is.native.kernels.rows import WIDTH, empty_rows, prefetch
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import log
from pymc_is.native.kernels.vectors import (
    choose,
    exponential,
    load,
    magnitude,
    repeated,
    root_of_size,
    store,
    total,
    where_positive,
)
from pymc_is.observations.sites import spacing
from pymc_is.statespace.estimators.one_state.hermite_basis import (
    CUT,
    FEWEST_NODES,
    FURTHEST,
    LAST,
    NEXT_TO_LAST,
    NODES,
    ROOTS,
    damp,
    hermite_basis,
    to_coefficients,
    values_at,
)
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, LOADING

#: The densities of this many nodes are evaluated in one call.
TILE = 256
#: Sites between asking memory for a row of the pass and using it.
AHEAD = 8
# Mass beyond this many sds is a sign of more beyond the furthest node.
_TAIL = 0.9 * FURTHEST


class ForwardPass(NamedTuple):
    """What the forward pass leaves. The matrices hold one stretch's sites, if any are kept."""

    basis: Matrix
    coefficients: Matrix  # (1 + sites, K) α, after a first row for the start
    weights: Matrix  # (sites, K) w at the nodes, scaled
    # (sites, (1 + moving) K) the filter's values at the nodes, times the log density's derivative
    # by the signal and then by each moving parameter. It has no rows unless the pass is kept.
    slopes: Matrix
    sd: Vector  # (sites,)
    rho: Vector
    log_scale: Vector  # what was taken out of each site's log weights
    mass: Vector  # α[s][0], by which the next site's weights are divided
    roughness: Vector  # each site's part in the sign of error that `hermite_forward` explains
    scores: Matrix  # (rows, sites) for what `hermite_backward` finds, if the pass is kept


@entry
def new_forward_pass(count: int, moving: int, chain: Chain, size: int, kept: int) -> ForwardPass:
    """Return an empty forward pass with ``size`` nodes, which keeps up to ``kept`` sites."""
    rows, length = empty_rows(5, count + 1), kept or TILE // size
    sd, rho = rows[0], rows[1]
    for s in range(count):
        sd[s] = spacing(chain.mean[s], chain.variance[s])
    rho[0] = rho[count] = 0.0
    for s in range(count - 1):
        rho[s + 1] = chain.shrink[s + 1] * chain.steps[CARRY, s + 1] * sd[s] / sd[s + 1]
    coefficients, weights = empty_rows(length + 1, size), empty_rows(length + 1, size)
    slopes, scores = (
        empty_rows(kept, (1 + moving) * size),
        empty_rows(6 + moving, count * (kept > 0)),
    )
    for k in range(0, size, WIDTH):
        store(coefficients, 0, k, 0.0)
    coefficients[0, 0] = 1.0
    basis = hermite_basis(size)
    return ForwardPass(
        basis, coefficients, weights, slopes, sd, rho, rows[2], rows[3], rows[4], scores
    )


@borrowing
def fill_densities(
    system: System,
    layout: Layout,
    chain: Chain,
    forward: ForwardPass,
    size: int,
    tile: tuple[int, int],
    arguments: Matrix,
    values: Matrix,
) -> None:
    """Fill the log densities at some sites' nodes, and their slopes if there are rows for those.

    The first row of ``arguments`` is left with the signals there.
    """
    first, last = tile
    for s in range(first, last):
        z, at = chain.steps[LOADING, s], (s - first) * size
        centre, width = system.offset[s] + z * chain.mean[s], z * forward.sd[s]
        for k in range(0, size, WIDTH):
            store(arguments, 0, at + k, centre + width * load(forward.basis, NODES, k))
    for p in range(len(system.parameters)):
        for s in range(first, last):
            for k in range(0, size, WIDTH):
                store(arguments, 1 + p, (s - first) * size + k, system.parameters[p, s])
    address = layout.gradient_across if len(values) > 1 else layout.value_across
    call_row(address, arguments, forward.sd, values, (last - first) * size)
    for s in range(first, last):
        for k in range(0, 0 if layout.observed[s] else size, WIDTH):
            for output in range(len(values)):
                store(values, output, (s - first) * size + k, 0.0)


@borrowing
def to_weights(
    chain: Chain, forward: ForwardPass, size: int, s: int, values: Matrix, at: int
) -> None:
    """Divide a site's densities by the site, and by their ratio at the innermost node."""
    basis, sd = forward.basis, forward.sd[s]
    linear, quadratic, inner = (
        chain.slope[s] * sd,
        0.5 * chain.curvature[s] * sd * sd,
        basis[NODES, 0],
    )
    scale = forward.log_scale[s] = values[0, at] - inner * (linear - quadratic * inner)
    for k in range(0, size, WIDTH):
        z = load(basis, NODES, k)
        site = z * (linear - quadratic * z) + scale - load(basis, CUT, k)
        weight = exponential(load(values, 0, at + k) - site)
        # A density that overflows to NaN far out in its tail is zero there.
        store(values, 0, at + k, where_positive(weight, weight))


@borrowing
def _step(forward: ForwardPass, half: int, rho: float, row: int, work: Matrix) -> None:
    """Carry α from ``row`` to the next, leaving the filter's values at the nodes in ``work[2]``."""
    basis, coefficients, weights = forward.basis, forward.coefficients, forward.weights
    damp(basis, half, rho, coefficients, row, work, 0)
    for k in range(0, half, WIDTH):
        up, down = values_at(basis, half, work, 0, k)
        up, down = up * load(weights, row, k), down * load(weights, row, half + k)
        store(work, 1, k, up + down)
        store(work, 1, half + k, up - down)
        store(work, 2, k, up)
        store(work, 2, half + k, down)
    to_coefficients(basis, half, work, 1, coefficients, row + 1)


@borrowing
def keep_slopes(size: int, work: Matrix, values: Matrix, at: int, slopes: Matrix, row: int) -> None:
    """Fill a row of `ForwardPass.slopes`, given the filter's values in ``work[2]``."""
    for output in range(1, len(values)):
        for k in range(0, size, WIDTH):
            slope = where_positive(load(values, 0, at + k), load(values, output, at + k))
            store(slopes, row, (output - 1) * size + k, load(work, 2, k) * slope)


@borrowing
def roughness_of(basis: Matrix, size: int, work: Matrix, later: Matrix, row: int) -> float:
    """Return a site's roughness times its mass, given the filter's values in ``work[2]``.

    ``later[row]`` has the values of the later weights, which are the basis' `ROOTS` if unknown.
    """
    last = next_to_last = tail = repeated(0.0)
    for k in range(0, size, WIDTH):
        root = root_of_size(load(work, 2, k) * load(later, row, k))
        last += root * load(basis, LAST, k)
        next_to_last += root * load(basis, NEXT_TO_LAST, k)
        if size > FEWEST_NODES:
            tail += choose(magnitude(load(basis, NODES, k)) - _TAIL, root * root, 0.0)
    return total(last) ** 2 + total(next_to_last) ** 2 + total(tail)


@inline
def _forward(
    system: System,
    layout: Layout,
    chain: Chain,
    forward: ForwardPass,
    size: int,
    stretch: tuple[int, int],
    tolerance: float,
) -> bool:
    (start, end), (basis, coefficients, weights, slopes) = stretch, forward[:4]
    keep, tile, work = len(slopes) > 0, TILE // size, empty_rows(3, size)
    outputs, error = 2 + layout.moving if keep else 1, 0.0
    scale = 1.0 / forward.mass[start - 1] if start else 1.0
    arguments, values = empty_rows(1 + len(system.parameters), TILE), empty_rows(outputs, TILE)
    parameters, count = system.parameters.reshape((system.parameters.size, 1)), system.offset.size
    for first in range(start, end, tile):
        last, base = min(first + tile, end), first - start if keep else 0
        for p in range(len(system.parameters)):
            for s in range(first, last, WIDTH):
                prefetch(parameters, p * count + s + WIDTH * AHEAD)
        fill_densities(system, layout, chain, forward, size, (first, last), arguments, values)
        for s in range(first, last):
            to_weights(chain, forward, size, s, values, (s - first) * size)
        for s in range(first, last):
            row, at = base + s - first, (s - first) * size
            if keep:
                prefetch(coefficients, row + AHEAD)
                prefetch(weights, row + AHEAD)
                prefetch(slopes, row + AHEAD)
            for k in range(0, size, WIDTH):
                store(weights, row, k, load(values, 0, at + k) * scale)
            _step(forward, size // 2, forward.rho[s], row, work)
            keep_slopes(size, work, values, at, slopes, row)
            forward.mass[s] = coefficients[row + 1, 0]
            scale = 1.0 / forward.mass[s]
            forward.roughness[s] = roughness_of(basis, size, work, basis, ROOTS) * scale
            error += forward.roughness[s] if scale > 0 else math.inf
        if not error <= tolerance:
            return False
        for k in range(0, 0 if keep else size, WIDTH):
            store(coefficients, 0, k, load(coefficients, last - first, k))
    return True


@entry
def hermite_forward(
    system: System,
    layout: Layout,
    chain: Chain,
    forward: ForwardPass,
    stretch: tuple[int, int],
    tolerance: float,
) -> bool:
    """Filter some sites, from the α in the first row. Return False once the nodes prove too few.

    The sign of that is the *roughness*: the sum, over the sites, of the squares of the last two
    coefficients of the root of the filter's density. The root is square integrable however heavy
    the tails are, and in trials the error was between 0.05 and 50 times this sum. The mass far out
    is added, since later data can magnify a tail that was cut off too smoothly to show.
    """
    size = forward.basis.shape[1]
    # With the size as a constant, the commonest case compiles to code without inner loops.
    if size == 16:
        return _forward(system, layout, chain, forward, 16, stretch, tolerance)
    return _forward(system, layout, chain, forward, size, stretch, tolerance)


@entry
def hermite_value(count: int, chain: Chain, forward: ForwardPass) -> float:
    """Return the log-likelihood, once every site has been filtered."""
    value, added = 0.0, chain.steps[ADDED]
    for s in range(count):
        # The sites are 1 at the mean, so g(y) is the prior over the posterior there.
        value += 0.5 * (log(chain.shrink[s] * forward.mass[s] ** 2) - added[s] * chain.pull[s] ** 2)
        value += forward.log_scale[s]
    return value
