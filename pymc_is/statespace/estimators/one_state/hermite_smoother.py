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
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import WIDTH, empty_rows, prefetch, zero_rows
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
from pymc_is.statespace.estimators.one_state.hermite_filter import AHEAD, ForwardPass
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain
from pymc_is.statespace.gaussian.scalar_steps import (
    ADDED,
    CARRY,
    DRIFT,
    LOADING,
    site_steps_pullback,
)


@inline
def _backward(count: int, forward: ForwardPass, half: int, means: Matrix) -> None:
    (basis, _, betas, slopes), size = forward[:4], 2 * half
    work = zero_rows(3, size)
    work[0, 0] = 1.0 / forward.mass[count - 1]
    for s in range(count - 1, -1, -1):
        prefetch(betas, s - AHEAD)
        prefetch(slopes, s - AHEAD)
        tilted = repeated(0.0)
        for k in range(0, half, WIDTH):
            up, down = values_at(basis, half, work, 0, k)
            store(work, 2, k, up)
            store(work, 2, half + k, down)
            odd = up * load(slopes, s, k) - down * load(slopes, s, half + k)
            tilted += odd * load(basis, NODES, k)
            up, down = up * load(betas, s, k), down * load(betas, s, half + k)
            store(work, 1, k, up + down)
            store(work, 1, half + k, up - down)
        to_coefficients(basis, half, work, 1, betas, s)
        damp(basis, half, forward.rho[s], betas, s, work, 0)
        means[0, s] = total(tilted)
        for output in range(1, len(means)):
            mean = repeated(0.0)
            for k in range(0, size, WIDTH):
                mean += load(work, 2, k) * load(slopes, s, (output - 1) * size + k)
            means[output, s] = total(mean)


@entry
def hermite_backward(count: int, forward: ForwardPass) -> Matrix:
    """Replace the forward pass's weights by β, and return posterior means (2 + moving, sites).

    With l the log density they are those of z l', of l', and of each parameter's derivative.
    """
    half = forward.basis.shape[1] // 2
    means = empty_rows(1 + forward.slopes.shape[1] // (2 * half), count)
    if half == WIDTH:
        _backward(count, forward, WIDTH, means)
    else:
        _backward(count, forward, half, means)
    return means


@inline
def _derivatives(basis: Matrix, half: int, series: Matrix, i: int, k: int, odd: int) -> tuple:
    """Return a vector of a series' even or odd coefficients, and of its first two derivatives'."""
    at = odd * half + k
    # The last factors are zero, so it does no harm to read one number past the half.
    once = load(basis, ONCE, at) * load(series, i, k + 1 if odd else half + k)
    return load(series, i, at), once, load(basis, TWICE, at) * load(series, i, at + 1)


@borrowing
def _step_scores(count: int, chain: Chain, forward: ForwardPass, half: int, bars: Matrix) -> None:
    """Set the derivatives by each step's q, and by its φ apart from the term ``mean * λ``."""
    basis, betas = forward.basis, forward.weights
    for s in range(count):
        prefetch(forward.coefficients, s + AHEAD)
        prefetch(betas, s + AHEAD)
        rho, g, earlier_sd = forward.rho[s], chain.pull[s], forward.sd[max(s - 1, 0)]
        # B' / B acts as g + e D on β, less f D on α.
        f = chain.rate[s] * chain.steps[CARRY, s] * earlier_sd
        left = 1.0 - f * chain.steps[CARRY, s] * earlier_sd
        e = chain.shrink[s] * left / forward.sd[s]
        powers, factor = even_powers(basis, rho)
        square = product = repeated(0.0)
        for k in range(0, half, WIDTH):
            for odd in range(2):
                a0, a1, a2 = _derivatives(basis, half, forward.coefficients, s, k, odd)
                b0, b1, b2 = _derivatives(basis, half, betas, s, k, odd)
                plain, by_alpha = e * a0 * b1 - f * a1 * b0, e * a1 * b1 - f * a2 * b0
                by_beta = e * a0 * b2 - f * a1 * b1
                damping = powers * (rho if odd else 1.0)
                square += damping * (2 * g * plain + e * by_beta - f * by_alpha)
                product += damping * (g * (a1 * b0 + rho * a0 * b1) + by_alpha + rho * by_beta)
            powers *= factor
        bars[ADDED, s] = 0.5 * (g * g - chain.rate[s] * left + total(square))
        bars[CARRY, s] = earlier_sd * (total(product) - f)


@part
def hermite_gradient(
    system: System, layout: Layout, chain: Chain, forward: ForwardPass, gradient: System
) -> None:
    """Add the log-likelihood's derivatives, given a forward pass that was kept."""
    count, steps, half = system.offset.size, chain.steps, forward.basis.shape[1] // 2
    means, bars = hermite_backward(count, forward), empty_rows(4, count)
    if half == WIDTH:
        _step_scores(count, chain, forward, WIDTH, bars)
    else:
        _step_scores(count, chain, forward, half, bars)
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
    lies elsewhere, and must still fall among the nodes.
    """
    size = forward.basis.shape[1]
    (z, degrees, matrix), sd = hermite_matrix(size), forward.sd[:count]
    linear, share = chain.slope[:count] * sd, chain.curvature[:count] * sd**2
    left, reach = np.maximum(1 - share, 1e-300), min(z.max(), FURTHEST)
    if not (abs(linear) / left + 3.5 / np.sqrt(left) < reach).all():
        return np.full(count, np.nan)
    hermite_backward(count, forward)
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
