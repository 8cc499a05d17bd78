"""The backward pass of the Hermite filter, and the gradient by Fisher's identity.

With β[s] the coefficients of the weights from site s on, given that site's state,

    β[s] = U (w[s] ∘ Uᵀ (ρ[s + 1]ʲ ∘ β[s + 1])).

Let B(x) be the density of the data from site s on, given x[s] = x. A Gaussian step's derivatives
can be moved onto B by parts, so the log-likelihood's derivatives by the step's drift, φ and q are

    λ = E[B' / B],        E[x[s - 1] B' / B],        E[B'' / B] / 2,

none of which divides by q. B is a Gaussian times the series β, so each is a sum of the terms
M[i, k] = Σ ρʲ (Dⁱ α[s - 1])[j] (Dᵏ β[s])[j], where D differentiates a series.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH, prefetch, zero_rows
from pymc_is.native.kernels.vectors import load, repeated, store, total
from pymc_is.statespace.estimators.one_state.hermite_basis import (
    FURTHEST,
    NODES,
    ONCE,
    TWICE,
    damp,
    even_powers,
    hermite_matrix,
    to_coefficients,
    values_at,
)
from pymc_is.statespace.estimators.one_state.hermite_filter import AHEAD, ForwardPass, roughness_of
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain
from pymc_is.statespace.gaussian.scalar_steps import (
    ADDED,
    CARRY,
    DRIFT,
    LOADING,
    site_steps_pullback,
)

#: `ForwardPass.scores` has the derivatives by the four rows of `site_steps`. Then come posterior
#: means: with l the log density, those of z l', of l', and of each moving parameter's derivative.
MEANS = 4


@borrowing
def absorb(forward: ForwardPass, half: int, s: int, row: int, work: Matrix, means: Matrix) -> None:
    """Replace a site's weights by β and fill its means, given the later data's ``work[2]``."""
    (basis, _, betas, slopes), size, tilted = forward[:4], 2 * half, repeated(0.0)
    for k in range(0, half, WIDTH):
        up, down = load(work, 2, k), load(work, 2, half + k)
        odd = up * load(slopes, row, k) - down * load(slopes, row, half + k)
        tilted += odd * load(basis, NODES, k)
        up, down = up * load(betas, row, k), down * load(betas, row, half + k)
        store(work, 1, k, up + down)
        store(work, 1, half + k, up - down)
    to_coefficients(basis, half, work, 1, betas, row)
    means[0, s] = total(tilted)
    for output in range(1, len(means)):
        mean = repeated(0.0)
        for k in range(0, size, WIDTH):
            mean += load(work, 2, k) * load(slopes, row, (output - 1) * size + k)
        means[output, s] = total(mean)


@borrowing
def _posterior_roughness(
    forward: ForwardPass, half: int, s: int, row: int, work: Matrix, own: Matrix
) -> float:
    """Return the roughness of a state's posterior, given the later data's ``work[2]``."""
    basis, coefficients, weights = forward[:3]
    damp(basis, half, forward.rho[s], coefficients, row, own, 0)
    for k in range(0, half, WIDTH):
        up, down = values_at(basis, half, own, 0, k)
        store(own, 2, k, up * load(weights, row, k))
        store(own, 2, half + k, down * load(weights, row, half + k))
    return roughness_of(basis, 2 * half, own, work, 2)


@inline
def _backward(first: int, last: int, forward: ForwardPass, half: int, means: Matrix) -> None:
    (basis, _, betas, slopes), work = forward[:4], zero_rows(3, 2 * half)
    own = zero_rows(3, 2 * half)
    work[0, 0] = 1.0 / forward.mass[last - 1]
    for s in range(last - 1, first - 1, -1):
        row = s - first
        prefetch(betas, row - AHEAD)
        prefetch(slopes, row - AHEAD)
        for k in range(0, half, WIDTH):
            up, down = values_at(basis, half, work, 0, k)
            store(work, 2, k, up)
            store(work, 2, half + k, down)
        if half > WIDTH:
            roughness = _posterior_roughness(forward, half, s, row, work, own)
            forward.roughness[s] = max(roughness, forward.roughness[s])
        absorb(forward, half, s, row, work, means)
        damp(basis, half, forward.rho[s], betas, row, work, 0)


@inline
def derivatives_of(basis: Matrix, half: int, series: Matrix, i: int, k: int, odd: int) -> tuple:
    """Return a vector of a series' even or odd coefficients, and of its first two derivatives'."""
    at = odd * half + k
    # The last factors are zero, so it does no harm to read one number past the half.
    once = load(basis, ONCE, at) * load(series, i, k + 1 if odd else half + k)
    return load(series, i, at), once, load(basis, TWICE, at) * load(series, i, at + 1)


@borrowing
def _step_scores(first: int, last: int, chain: Chain, forward: ForwardPass, half: int) -> None:
    """Set the derivatives by each step's q, and by its φ apart from the term ``mean * λ``."""
    basis, betas, bars = forward.basis, forward.weights, forward.scores
    # One number past the last row is read.
    betas[last - first, 0] = 0.0
    for s in range(first, last):
        row = s - first
        prefetch(forward.coefficients, row + AHEAD)
        prefetch(betas, row + AHEAD)
        rho, g, earlier_sd = forward.rho[s], chain.pull[s], forward.sd[max(s - 1, 0)]
        # B' / B acts as g + e D on β, less f D on α.
        f = chain.rate[s] * chain.steps[CARRY, s] * earlier_sd
        left = 1.0 - f * chain.steps[CARRY, s] * earlier_sd
        e = chain.shrink[s] * left / forward.sd[s]
        powers, factor = even_powers(basis, rho)
        square = product = repeated(0.0)
        for k in range(0, half, WIDTH):
            for odd in range(2):
                a0, a1, a2 = derivatives_of(basis, half, forward.coefficients, row, k, odd)
                b0, b1, b2 = derivatives_of(basis, half, betas, row, k, odd)
                plain, by_alpha = e * a0 * b1 - f * a1 * b0, e * a1 * b1 - f * a2 * b0
                by_beta = e * a0 * b2 - f * a1 * b1
                damping = powers * (rho if odd else 1.0)
                square += damping * (2 * g * plain + e * by_beta - f * by_alpha)
                product += damping * (g * (a1 * b0 + rho * a0 * b1) + by_alpha + rho * by_beta)
            powers *= factor
        bars[ADDED, s] = 0.5 * (g * g - chain.rate[s] * left + total(square))
        bars[CARRY, s] = earlier_sd * (total(product) - f)


@part
def hermite_backward(first: int, last: int, chain: Chain, forward: ForwardPass) -> None:
    """Replace a stretch's weights by β and fill its scores, as if the series ended with it.

    With more than the fewest nodes, a site's roughness is raised to its posterior's. The filter
    sees the later data only as Gaussian sites, and in a run of zero counts those hold the state far
    more tightly than the counts do. The fewest nodes fail in the filter before that matters.
    """
    half, means = forward.basis.shape[1] // 2, forward.scores[MEANS:]
    if half == WIDTH:
        _backward(first, last, forward, WIDTH, means)
        _step_scores(first, last, chain, forward, WIDTH)
    else:
        _backward(first, last, forward, half, means)
        _step_scores(first, last, chain, forward, half)


@part
def hermite_gradient(
    system: System, layout: Layout, chain: Chain, forward: ForwardPass, gradient: System
) -> None:
    """Add the log-likelihood's derivatives, given the scores of every site."""
    count, steps = system.offset.size, chain.steps
    bars, means = forward.scores[:MEANS], forward.scores[MEANS:]
    later = 0.0
    for s in range(count - 1, -1, -1):
        later = bars[DRIFT, s] = steps[LOADING, s] * means[1, s] + steps[CARRY, s + 1] * later
        bars[CARRY, s] += chain.mean[max(s - 1, 0)] * later
        bars[LOADING, s] = chain.mean[s] * means[1, s] + forward.sd[s] * means[0, s]
        gradient.offset[s] += means[1, s]
    for p in range(len(means) - 2):
        for s in range(count):
            gradient.parameters[p, s] += means[2 + p, s]
    site_steps_pullback(system, layout, bars, gradient)


def leave_out_densities(count: int, chain: Chain, forward: ForwardPass) -> NDArray:
    """Return log p(y[s] | all other y), or NaN where the nodes do not cover that question.

    It is 1 / E[1 / p(y[s] | θ)] under the posterior. Without its site, a marginal is wider and
    lies elsewhere, and must still fall among the nodes. The pass must have been one stretch.
    """
    size = forward.basis.shape[1]
    (z, degrees, matrix), sd = hermite_matrix(size), forward.sd[:count]
    linear, share = chain.slope[:count] * sd, chain.curvature[:count] * sd**2
    left, reach = np.maximum(1 - share, 1e-300), min(z.max(), FURTHEST)
    if not (abs(linear) / left + 3.5 / np.sqrt(left) < reach).all():
        return np.full(count, np.nan)
    powers = forward.rho[: count + 1, None] ** degrees
    later = np.vstack([forward.weights[1:count], np.eye(1, size)])
    later[-1] /= forward.mass[count - 1]
    others = (powers[:-1] * forward.coefficients[:count] @ matrix) * (powers[1:] * later @ matrix)
    inverse_site = np.exp(z * (0.5 * share[:, None] * z - linear[:, None])) * (abs(z) < FURTHEST)
    with np.errstate(invalid="ignore"):
        inverse = np.log(
            (others * inverse_site).sum(axis=1) / np.r_[1.0, forward.mass[: count - 1]]
        )
    return forward.log_scale[:count] - inverse
