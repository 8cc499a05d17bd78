"""Richard and Zhang's efficient importance sampling, which draws the whole state: a baseline.

It is for Student-t volatility whose log variance is a sum of autoregressions. A backward pass
carries each period's integrating constant, a quadratic in the previous state, and a forward pass
draws the states. As in the paper, one set of draws both fits the sampler and gives the estimate.
"""

import math

import numba
import numpy as np


@numba.njit(cache=True, fastmath=True)
def _draw(phi, sigma, slope, curvature, normals):
    """Return the log integral of the sites, and draws of the signal (time, draws)."""
    length, size, draws = normals.shape
    moves, roots = np.empty((length, size, size)), np.empty((length, size, size))
    shifts, identity = np.empty((length, size)), np.eye(size)
    quadratic, linear, total = np.zeros((size, size)), np.zeros(size), 0.0
    for t in range(length - 1, -1, -1):
        quadratic += curvature[t]
        linear += slope[t]
        sd = sigma if t else sigma / np.sqrt(1 - phi**2)
        if size == 1:
            roots[t, 0, 0] = sd[0] / math.sqrt(1 + quadratic[0, 0] * sd[0] ** 2)
            variance = roots[t, 0, 0] ** 2
            shifts[t, 0] = variance * linear[0]
            moves[t, 0, 0] = move = (1 - variance * quadratic[0, 0]) * phi[0]
            total += math.log(roots[t, 0, 0] / sd[0]) + 0.5 * linear[0] * shifts[t, 0]
            quadratic *= phi[0] * move
            linear *= move
            continue
        factor = np.linalg.cholesky(identity + np.outer(sd, sd) * quadratic)
        roots[t] = (np.linalg.inv(factor) * sd).T
        covariance = roots[t] @ roots[t].T
        shifts[t], moves[t] = covariance @ linear, (identity - covariance @ quadratic) * phi
        total += 0.5 * linear @ shifts[t] - np.log(np.diag(factor)).sum()
        quadratic, linear = phi.reshape(-1, 1) * (quadratic @ moves[t]), linear @ moves[t]
    state, signal = np.zeros((size, draws)), np.zeros((length, draws))
    for t in range(length):
        state = moves[t] @ state + roots[t] @ normals[t]
        for k in range(size):
            for i in range(draws):
                state[k, i] += shifts[t, k]
                signal[t, i] += state[k, i]
    return total, signal


def eis(y, params, normals, tolerance=1e-3):
    """Return the log-likelihood and the log weights, given normals (time, state, draw)."""
    phi, sigma, nu = np.array(params["phi"]), np.array(params["sigma"]), params["nu"]
    squares = y[:, None] ** 2 / (nu - 2)
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log((nu - 2) * math.pi) / 2
    mode = np.zeros((len(y), 1))
    for _ in range(20):
        share = squares / (squares + np.exp(mode))
        curvature = (nu + 1) / 2 * share * (1 - share)
        slope = (nu + 1) / 2 * share - 0.5 + curvature * mode
        step = _draw(phi, sigma, slope[:, 0], curvature[:, 0], 0 * normals[..., :1])[1] - mode
        # The density is nearly linear far from its peak, where a full Newton step overshoots.
        mode = mode + np.clip(step, -1, 1)
        if abs(step).max() < 0.5:
            break
    change = np.inf
    for _ in range(30):
        total, signal = _draw(phi, sigma, slope[:, 0], curvature[:, 0], normals)
        misfit = constant - signal / 2 - (nu + 1) / 2 * np.log1p(squares * np.exp(-signal))
        misfit -= signal * (slope - curvature * signal / 2)
        if change < tolerance:
            break
        gap, weighted = signal - mode, np.exp(misfit - misfit.max(axis=1, keepdims=True))
        sums, right = np.empty((5, len(y))), np.empty((len(y), 3, 1))
        for power in range(5):
            sums[power] = weighted.sum(axis=1)
            if power < 3:
                right[:, power, 0] = np.einsum("ti,ti->t", weighted, misfit)
            weighted *= gap
        normal = sums[np.add.outer(range(3), range(3))].transpose(2, 0, 1)
        _, tilt, bend = np.linalg.solve(normal, right).transpose(1, 0, 2)
        slope, curvature = slope + tilt - 2 * bend * mode, curvature - 2 * bend
        change = max(abs(tilt).max(), 2 * abs(bend).max())
    log_weights = misfit.sum(axis=0)
    u = np.exp(log_weights - log_weights.mean())
    correction = u.var(ddof=1) / (2 * u.size * u.mean() ** 2)
    return total + log_weights.mean() + np.log(u.mean()) + correction, log_weights
