"""The Gaussian at the mode of each group's effects, by Newton's method in all groups at once."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.untraced.density import Rows

_MOST_STEPS, _MOST_CUTS, _MOST_STARTS = 100, 30, 12
# The squared distance from the mode, in sds, at which a search ends.
_CLOSE = 0.02
# In sds, the step of a difference. It is long, since a term's gradient may be that of an iteration.
_MOVE = 1e-3


class Groups(NamedTuple):
    """The log density of each group, as a function of a table (groups, places) of their effects."""

    rows: Rows
    row_groups: NDArray[np.int64]
    #: Where each base variable stands in the table.
    at: tuple[NDArray, NDArray]
    #: 1 where the prior is standard normal, and so not among the rows.
    is_normal: NDArray

    def __call__(self, z: NDArray) -> NDArray:
        rows = np.bincount(self.row_groups, self.rows(z[self.at]), len(z))
        return rows - np.vecdot(self.is_normal, z * z + math.log(2 * math.pi)) / 2

    def slope(self, z: NDArray) -> NDArray:
        slope = -self.is_normal * z
        slope[self.at] += self.rows.slopes(z[self.at], np.ones(self.row_groups.size))[1]
        return np.nan_to_num(slope, posinf=0, neginf=0).clip(-1e100, 1e100)


def gaussians(density: Groups) -> tuple[NDArray, NDArray]:
    """Return each group's mode, and a symmetric root of its covariance there."""
    z, value = _possible_start(density)
    moves = np.full(z.shape, _MOVE)
    for _ in range(_MOST_STEPS):
        slope = density.slope(z)
        changes = [slope - density.slope(z + moves * axis) for axis in np.eye(z.shape[1])]
        curvatures, axes = np.linalg.eigh(np.stack(changes, axis=-1) / moves[:, None])
        spread = axes / np.sqrt(np.maximum(abs(curvatures), 0.05))[:, None] @ axes.mT
        step = (spread @ spread @ slope[..., None])[..., 0]
        is_far = (np.vecdot(slope, step) > _CLOSE) & (value > -np.inf)
        z[~is_far], before = (z + step)[~is_far], value
        moves = _MOVE * np.clip(np.einsum("gii->gi", spread), 1e-6, 1)
        for _ in range(_MOST_CUTS):
            if not is_far.any():
                break
            found = density(z + step * is_far[:, None])
            is_taken = is_far & (found > value)
            z[is_taken] += step[is_taken]
            value, is_far, step = np.where(is_taken, found, value), is_far ^ is_taken, 0.3 * step
        if not (value > before + 1e-6).any():
            break
    return z, spread


def _possible_start(density: Groups) -> tuple[NDArray, NDArray]:
    """Return effects at which each group has a density, if any are found, and its logarithm."""
    value = density(z := np.zeros(density.is_normal.shape))
    for start in range(1, _MOST_STARTS):
        if not (is_lost := value == -np.inf).any():
            break
        z[is_lost] = 0.1 * start**2 * np.cos(start * (3 + 0.3 * np.arange(len(z.T))))
        value = density(z)
    return z, value
