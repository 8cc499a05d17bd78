"""Which observations pin down the diffuse states."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.gaussian.arrays import Layout, System, new_gaussian_model, times_of
from pymc_is.statespace.gaussian.kalman_smoother import smooth_signal


class Identification(NamedTuple):
    """The flat directions of the first state, and the sites that fix them."""

    #: (states, flat directions), scaled so that each moves the signal about as much.
    directions: NDArray
    #: The sites that each fix one more direction, so that nothing earlier predicts them.
    sites: list[int]
    #: Whether each site's prediction is still diffuse: those, and some that are missing.
    unknown: NDArray
    #: The states that take part in a direction that no site fixes.
    loose: NDArray
    #: (sites, flat directions), how each direction moves each signal.
    effects: NDArray
    #: (states, flat directions), `directions` before their scaling.
    loadings: NDArray


def _effects(system: System, layout: Layout, flat: NDArray) -> NDArray:
    """Return how each flat direction of the first state moves each signal."""
    count = system.offset.size
    if not flat.size:
        return np.zeros((count, 0))
    if system.start.size == 1:
        # A model of one state has no other use for the Kalman kernels, which are slow to compile.
        steps = np.broadcast_to(system.transition.sum(axis=1), layout.starts.size - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            carried = np.clip(np.cumprod(np.r_[1.0, steps[:-1]]), -1e150, 1e150)
        return np.outer(
            np.nan_to_num(carried)[times_of(layout)] * system.design[:, 0], system.spread[0, flat]
        )
    proper = layout._replace(precision=np.ones(layout.precision.size))
    smooth_signal(system, proper, prior := new_gaussian_model(system, proper, False), False)
    return prior.moments.paths[:, 1 + flat]


def identify(system: System, layout: Layout) -> Identification:
    """Go through the observed sites in order, removing the direction that each one fixes."""
    flat = np.flatnonzero(layout.precision == 0)
    effects, count = _effects(system, layout, flat), system.offset.size
    scale = abs(effects).max(axis=0)
    scale[scale == 0] = 1.0
    effects = effects / scale
    sizes, free, unknown = np.linalg.norm(effects, axis=1), np.eye(flat.size), np.zeros(count, bool)
    sites: list[int] = []
    for _ in flat:
        # Nearly always the next site will do, which saves looking at the rest.
        first = sites[-1] + 1 if sites else 0
        for ahead in (slice(first, first + 16), slice(first, None)):
            left = effects[ahead] @ free
            moved = np.linalg.norm(left, axis=1) > 1e-7 * sizes[ahead]
            if (fresh := moved & layout.observed[ahead]).any():
                break
        else:
            break
        step = int(fresh.argmax())
        unknown[first : first + step + 1] = moved[: step + 1]
        sites.append(first + step)
        free = free @ np.linalg.svd(left[None, step])[2][1:].T
    loose = abs(system.spread[:, flat] @ free).max(axis=1, initial=0.0) > 1e-6
    loadings = system.spread[:, flat]
    return Identification(
        loadings / scale, sites, unknown, np.flatnonzero(loose), effects, loadings
    )
