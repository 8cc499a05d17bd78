"""One state with any transition, filtered and smoothed on a fine fixed grid."""

import numpy as np
from oracles.grid_filter import Grid
from scipy import stats


def fixed_grid(log_density, points, first, transition):
    """Filter and smooth, given log p(y[t] | x) as (time, point). A row of NaN is a gap.

    ``first`` is the first state's density at the points, and ``transition(t)`` the density of the
    next state (columns) given the state at t (rows).
    """
    widths = np.gradient(points)
    log_density = np.where(np.isnan(log_density), 0.0, log_density)
    top = log_density.max(axis=1)
    density, law = np.exp(log_density - top[:, None]), first * widths
    predicted, scale = np.empty_like(density), np.empty(len(density))
    for t, row in enumerate(density):
        predicted[t], scale[t] = law, law @ row
        if t + 1 < len(density):
            law = (law * row / scale[t]) @ transition(t) * widths
    others, later = np.empty_like(density), np.ones(len(points))
    for t in range(len(density) - 1, -1, -1):
        others[t] = predicted[t] * later / (predicted[t] @ later)
        if t:
            later = transition(t - 1) @ (widths * later * density[t] / scale[t])
    total, one_step = (others * density).sum(axis=1), np.log(scale) + top
    smoothed, filtered = others * density / total[:, None], predicted * density / scale[:, None]
    return Grid(
        points, one_step.sum(), predicted, smoothed, one_step, np.log(total) + top, filtered
    )


def normal_steps(points, mean, sd):
    """Return the ``transition`` of x' ~ N(mean(x, t), sd(x, t)²)."""

    def transition(t):
        scale = np.broadcast_to(sd(points, t), points.shape)[:, None]
        z = (points - mean(points, t)[:, None]) / scale
        return np.exp(-0.5 * np.minimum(z * z, 1_200)) / (scale * np.sqrt(2 * np.pi))

    return transition


def leverage_grid(y, mu, phi, sigma, rho, nu=None, size=300):
    """Return the grid of the log variance less ``mu``."""
    sd = sigma / np.sqrt(1 - phi**2)
    points, seen = np.linspace(-8 * sd, 8 * sd, size), ~np.isnan(y)
    scale = np.exp((mu + points) / 2)
    law = stats.norm(0, scale) if nu is None else stats.t(nu, 0, scale * np.sqrt(1 - 2 / nu))
    transition = normal_steps(
        points,
        lambda x, t: phi * x + (sigma * rho * y[t] / scale if seen[t] else 0),
        lambda x, t: sigma * np.sqrt(1 - rho**2 * seen[t]),
    )
    return fixed_grid(law.logpdf(y[:, None]), points, stats.norm.pdf(points, 0, sd), transition)


def leverage_returns(rng, length, mu, phi, sigma, rho, nu=None):
    shocks = rng.normal(size=length) if nu is None else rng.standard_t(nu, length)
    shocks *= 1 if nu is None else np.sqrt(1 - 2 / nu)
    x = [rng.normal(0, sigma / np.sqrt(1 - phi**2))]
    for e in shocks[:-1]:
        x.append(phi * x[-1] + sigma * (rho * e + np.sqrt(1 - rho**2) * rng.normal()))
    return np.exp((mu + np.array(x)) / 2) * shocks


def path(rng, length, mean, sd, initial):
    x = [rng.normal(*initial)]
    for t in range(length - 1):
        x.append(rng.normal(mean(x[-1], t), sd(x[-1], t)))
    return np.array(x)


def cir_law(x, dt, kappa, mu, sigma):
    """Return the exact law of a square-root process after a time ``dt``."""
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * mu / sigma**2, x * np.exp(-kappa * dt) / scale, scale=scale)
