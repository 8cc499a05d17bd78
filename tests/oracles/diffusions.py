"""Exact transition densities and simulators of diffusions, in plain NumPy and SciPy.

Every ``*_logpdf`` returns one log density for each transition of the series ``x``.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg, special, stats


def ou_moments(x, dt, a, b, sigma):
    """Mean and standard deviation of dX = (a + bX) dt + sigma dW, ``dt`` after ``x``."""
    mean = x * np.exp(b * dt) + a / b * np.expm1(b * dt)
    return mean, sigma * np.sqrt(np.expm1(2 * b * dt) / (2 * b))


def ou_logpdf(x, dt, a, b, sigma):
    return stats.norm.logpdf(x[1:], *ou_moments(x[:-1], dt, a, b, sigma))


def simulate_ou(rng, n, dt, a, b, sigma):
    """Return ``n`` exact transitions from the stationary law; ``dt`` may vary."""
    x = [rng.normal(-a / b, sigma / np.sqrt(-2 * b))]
    for step in np.broadcast_to(dt, n):
        x.append(rng.normal(*ou_moments(x[-1], step, a, b, sigma)))
    return np.array(x)


def seasonal_ou_moments(x, start, end, amplitude, frequency, b, sigma):
    """Moments of dX = (amplitude sin(frequency t) + bX) dt + sigma dW."""

    def cycle(t):
        return -amplitude * np.imag(np.exp(1j * frequency * t) / (b - 1j * frequency))

    mean, sd = ou_moments(x - cycle(start), end - start, 0.0, b, sigma)
    return mean + cycle(end), sd


def seasonal_ou_logpdf(x, times, *parameters):
    moments = seasonal_ou_moments(x[:-1], times[:-1], times[1:], *parameters)
    return stats.norm.logpdf(x[1:], *moments)


def simulate_seasonal_ou(rng, times, *parameters):
    x = [0.0]
    for start, end in pairwise(times):
        x.append(rng.normal(*seasonal_ou_moments(x[-1], start, end, *parameters)))
    return np.array(x)


def vector_ou_moments(dt, matrix, root):
    """Transition matrix and covariance of dX = matrix X dt + root dW."""
    transition = linalg.expm(matrix * dt)
    stationary = linalg.solve_continuous_lyapunov(matrix, -root @ root.T)
    return transition, stationary - transition @ stationary @ transition.T


def vector_ou_logpdf(x, dt, matrix, root):
    transition, covariance = vector_ou_moments(dt, matrix, root)
    return stats.multivariate_normal.logpdf(x[1:] - x[:-1] @ transition.T, cov=covariance)


def simulate_vector_ou(rng, n, dt, matrix, root):
    transition, covariance = vector_ou_moments(dt, matrix, root)
    x = [np.zeros(len(matrix))]
    for shock in rng.multivariate_normal(x[0], covariance, size=n):
        x.append(transition @ x[-1] + shock)
    return np.array(x)


def _cir_law(x, dt, a, b, gamma):
    scale = gamma**2 * np.expm1(b * dt) / (4 * b)
    return {"df": 4 * a / gamma**2, "nc": x * np.exp(b * dt) / scale, "scale": scale}


def cir_logpdf(x, dt, a, b, gamma):
    """dX = (a + bX) dt + gamma sqrt(X) dW: a scaled non-central chi-square."""
    return stats.ncx2.logpdf(x[1:], **_cir_law(x[:-1], dt, a, b, gamma))


def simulate_cir(rng, n, dt, a, b, gamma):
    x = [-a / b]
    for _ in range(n):
        law = _cir_law(x[-1], dt, a, b, gamma)
        x.append(law["scale"] * rng.noncentral_chisquare(law["df"], law["nc"]))
    return np.array(x)


def gbm_logpdf(x, dt, growth, gamma):
    """dX = growth X dt + gamma X dW: a log-normal."""
    median = x[:-1] * np.exp((growth - gamma**2 / 2) * dt)
    return stats.lognorm.logpdf(x[1:], gamma * np.sqrt(dt), scale=median)


def cev_logpdf(x, dt, growth, gamma, psi):
    """dX = growth X dt + gamma X^psi dW with psi < 1, absorbed at zero: a Bessel density."""
    power = 2 - 2 * psi
    k = 2 * growth / (gamma**2 * power * np.expm1(growth * power * dt))
    u, w = k * x[:-1] ** power * np.exp(growth * power * dt), k * x[1:] ** power
    bessel = np.log(special.ive(1 / power, 2 * np.sqrt(u * w))) - (np.sqrt(u) - np.sqrt(w)) ** 2
    return np.log(power * w / x[1:]) + np.log(u / w) / (2 * power) + bessel


def jacobi_logpdf(x, dt, a, b, gamma, terms=80):
    """dX = (a (1 − X) − bX) dt + gamma sqrt(X (1 − X)) dW: a sum of Jacobi polynomials."""
    p, q, n = 2 * a / gamma**2, 2 * b / gamma**2, np.arange(1, terms)[:, None]
    log_norms = special.betaln(n + p, n + q) - special.betaln(p, q) - np.log(2 * n + p + q - 1)
    log_norms += special.gammaln(2 * n + p + q) - special.gammaln(n + p + q - 1)
    log_norms -= special.gammaln(n + 1)
    modes = special.eval_jacobi(n, q - 1, p - 1, 2 * x - 1)
    decay = np.exp(-(gamma**2) * n * (n + p + q - 1) / 2 * dt - log_norms)
    return stats.beta.logpdf(x[1:], p, q) + np.log1p((decay * modes[:, 1:] * modes[:, :-1]).sum(0))


def dosed_ou_logpdf(x, dt, inflow, b, sigma):
    """An OU process whose intercept is ``inflow[i]`` from row i to row i + 1. NaN is a gap."""
    logs, mean, variance = [], np.nan, 0.0
    for i, step in enumerate(np.broadcast_to(dt, len(x) - 1)):
        if not np.isnan(x[i]):
            mean, variance = x[i], 0.0
        mean, sd = ou_moments(mean, step, inflow[i], b, sigma)
        variance = variance * np.exp(2 * b * step) + sd**2
        if not np.isnan(x[i + 1] + mean):
            logs.append(stats.norm.logpdf(x[i + 1], mean, np.sqrt(variance)))
    return np.array(logs)


def simulate_dosed_ou(rng, dt, inflow, b, sigma):
    x = [0.0]
    for a, step in zip(inflow[:-1], np.broadcast_to(dt, len(inflow) - 1), strict=True):
        x.append(rng.normal(*ou_moments(x[-1], step, a, b, sigma)))
    return np.array(x)


def simulate_gcir(rng, n, dt, a, b, gamma, psi, substeps=100):
    """Return ``n`` transitions of dX = (a + bX) dt + gamma X^psi dW by reflected Euler steps."""
    h = dt / substeps
    x = [-a / b]
    for shocks in (np.sqrt(h) * rng.standard_normal((n, substeps))).tolist():
        state = x[-1]
        for shock in shocks:
            state = abs(state + (a + b * state) * h + gamma * state**psi * shock)
        x.append(state)
    return np.array(x)


def euler_grid_logpdf(x, dt, drift, diffusion, substeps, grid):
    """The density of ``substeps`` Euler steps, integrating each hidden state on ``grid``."""
    h, spacing = dt / substeps, grid[1] - grid[0]

    def step(start, end):
        start = start[:, None]
        return stats.norm.pdf(end, start + drift(start) * h, diffusion(start) * np.sqrt(h))

    inner = np.linalg.matrix_power(step(grid, grid) * spacing, substeps - 2)
    return np.log(np.sum(step(x[:-1], grid) @ inner * step(grid, x[1:]).T, axis=1) * spacing)
