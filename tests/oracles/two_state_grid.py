"""Filters and smoothers on a grid for two states, which share no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Exact(NamedTuple):
    loglik: float
    #: (time, 3): the two states and then the signal, if smoothing was asked for.
    mean: np.ndarray
    sd: np.ndarray
    #: (time,): the signal's skewness, and each observation's log density given the others.
    skew: np.ndarray
    left_out: np.ndarray


def _run(density, y, states, signal, first, forward, backward, smooth):
    """``density(y, signal)`` is a log density. The two functions apply the transition."""
    values, where = np.unique(signal.round(12), return_inverse=True)
    where = where.reshape(signal.shape)

    def likelihood(t):
        return 1.0 if np.isnan(y[t]) else np.exp(density(y[t], values))[where]

    law, loglik, predicted = first, 0.0, []
    for t in range(len(y)):
        predicted += [law] * smooth
        law = law * likelihood(t)
        loglik += np.log(law.sum())
        law = forward(law / law.sum())
    quantities = np.reshape(np.broadcast_arrays(*states, signal), (3, -1))
    (mean, sd), (skew, left_out) = np.zeros((2, len(y), 3)), np.zeros((2, len(y)))
    later = np.ones_like(first)
    for t in reversed(range(len(predicted))):
        others, own = predicted[t] * later, likelihood(t)
        law = (others * own).ravel()
        left_out[t], mean[t] = np.log(law.sum() / others.sum()), quantities @ law / law.sum()
        sd[t] = np.sqrt(quantities**2 @ law / law.sum() - mean[t] ** 2)
        z = (quantities[2] - mean[t, 2]) / sd[t, 2]
        skew[t] = z * z * z @ law / law.sum()
        later = backward(later * own)
        later /= later.max()
    return Exact(loglik, mean, sd, skew, left_out)


def two_factors(density, y, mean, phi, sigma, step, smooth=False):
    """The signal is ``mean`` plus two stationary autoregressions, on grids of one step."""
    sds = np.array(sigma) / np.sqrt(1 - np.square(phi))
    grids = [step * np.arange(-(k := round(6.5 * sd / step)), k + 1) for sd in sds]
    a, b = (
        stats.norm.pdf(x, p * x[:, None], s) * step
        for x, p, s in zip(grids, phi, sigma, strict=True)
    )
    first = np.outer(*(stats.norm.pdf(x, 0, sd) * step for x, sd in zip(grids, sds, strict=True)))
    states = grids[0][:, None], grids[1]
    moves = (lambda law: a.T @ law @ b), (lambda later: a @ later @ b.T)
    return _run(density, y, states, mean + sum(states), first, *moves, smooth)


def trend(density, y, levels, slopes, sigma, initial, smooth=False):
    """A local linear trend, whose level moves along its grid by Fourier's shift theorem."""
    steps = levels[1] - levels[0], slopes[1] - slopes[0]
    frequency = 2 * np.pi * np.fft.rfftfreq(levels.size, steps[0])[:, None]
    shift = np.exp(-1j * frequency * slopes - (frequency * sigma[0]) ** 2 / 2)
    b = stats.norm.pdf(slopes, slopes[:, None], sigma[1]) * steps[1]
    parts = zip((levels, slopes), *initial, steps, strict=True)
    first = np.outer(*(stats.norm.pdf(x, mean, sd) * step for x, mean, sd, step in parts))

    def move(table, factor):
        return np.fft.irfft(np.fft.rfft(table, axis=0) * factor, levels.size, axis=0)

    moves = (lambda law: move(law, shift) @ b), (lambda later: move(later @ b.T, shift.conj()))
    signal = levels[:, None] + 0 * slopes
    return _run(density, y, (levels[:, None], slopes), signal, first, *moves, smooth)
