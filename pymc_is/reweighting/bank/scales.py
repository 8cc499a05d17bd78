"""Maps between an interval and the real line: the identity, a logarithm or a logit.

Coordinates are the last axis. ``lower`` and ``upper`` have one entry for each, and may be infinite.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit


def to_normal(u: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Return z = log(u - lower), log(upper - u), their difference, or u. Not finite outside."""
    z = np.array(u, dtype=np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        for k, low, high in _bounded(lower, upper):
            if high == np.inf:
                z[..., k] = np.log(z[..., k] - low)
            elif low == -np.inf:
                z[..., k] = np.log(high - z[..., k])
            else:
                z[..., k] = np.log(z[..., k] - low) - np.log(high - z[..., k])
    return z


def from_normal(z: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Invert `to_normal`. Rounding never puts a point on a bound."""
    u = np.array(z, dtype=np.float64)
    with np.errstate(over="ignore"):
        for k, low, high in _bounded(lower, upper):
            if high == np.inf:
                moved = low + np.exp(u[..., k])
            elif low == -np.inf:
                moved = high - np.exp(u[..., k])
            else:
                moved = low + (high - low) * expit(u[..., k])
            u[..., k] = np.clip(moved, np.nextafter(low, high), np.nextafter(high, low))
    return u


def log_jacobian(u: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Return log |dz/du|, summed over the coordinates."""
    total = np.zeros(u.shape[:-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for k, low, high in _bounded(lower, upper):
            if low > -np.inf:
                total -= np.log(u[..., k] - low)
            if high < np.inf:
                total -= np.log(high - u[..., k])
            if high - low < np.inf:
                total += np.log(high - low)
    return total


def _bounded(lower: NDArray, upper: NDArray) -> Iterator[tuple[int, float, float]]:
    for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if low > -np.inf or high < np.inf:
            yield k, low, high
