"""Maps between an interval and the real line: the identity, a logarithm or a logit.

Coordinates are the last axis. ``lower`` and ``upper`` have one entry for each, and may be infinite.
"""

from collections.abc import Iterator
from typing import Any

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


def shifted(u: Any, shift: Any, lower: NDArray, upper: NDArray, *, xp: Any = np) -> tuple[Any, Any]:
    """Return points moved by ``shift`` on the normal scale, and the log Jacobian of the move.

    ``xp`` is NumPy or PyTensor's tensor module.
    """
    columns, jacobian = [], 0.0 * u[..., 0]
    for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
        x, step = u[..., k], shift[k]
        if high - low < np.inf:
            share = (x - low) / (high - low)
            total = abs(1 + share * xp.expm1(step))
            columns.append(low + (x - low) * xp.exp(step) / total)
            jacobian = jacobian + step - 2 * xp.log(total)
        elif low > -np.inf or high < np.inf:
            bound = low if low > -np.inf else high
            columns.append(bound + (x - bound) * xp.exp(step))
            jacobian = jacobian + step
        else:
            columns.append(x + step)
    return xp.stack(columns, axis=-1), jacobian


def _bounded(lower: NDArray, upper: NDArray) -> Iterator[tuple[int, float, float]]:
    for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if low > -np.inf or high < np.inf:
            yield k, low, high
