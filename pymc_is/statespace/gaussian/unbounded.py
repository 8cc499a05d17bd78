"""Whether the integral over the diffuse states is infinite, or the likelihood has no bound.

A zero count's density does not fall as its signal sinks, nor a success's as its signal rises. If a
flat direction moves only such signals, each its open way, then nothing bounds the integral. In a
logistic regression this is separation (Albert and Anderson 1984).
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.diffuse import Identification

# Two signals beyond any data's scale, and two for families that overflow there.
_PROBES = np.array([1e30, 1e40, 250.0, 500.0])
# The signals, as logarithms of a scale, among which a density's top is looked for.
_SIGNALS = np.arange(-60.0, 61.0)
# An effect below this share of the largest is rounding.
_ROUNDING = 1e-7


class Escape(NamedTuple):
    """A flat direction along which no observation's density falls to zero."""

    #: The states that take part in it.
    states: NDArray
    #: The observed sites that it moves.
    sites: NDArray


def find_escape(
    system: System, layout: Layout, identification: Identification, value_row: RowFunction
) -> Escape | None:
    """Return such a direction, or None if the integral is finite."""
    seen = np.flatnonzero(layout.observed)
    effects, parameters = identification.effects[seen], system.parameters.T[seen]
    up, down = (_is_open(value_row, parameters, sign) for sign in (1, -1))
    free = _null_space(effects[~up & ~down])
    if not free.size:
        return None
    signed = (effects * (1.0 * up - down)[:, None]) @ free
    sizes = np.linalg.norm(signed, axis=1)
    moved = sizes > _ROUNDING * np.linalg.norm(effects, axis=1)
    if (direction := _nonnegative_direction(signed[moved] / sizes[moved, None])) is None:
        return None
    direction = free @ direction
    states, sites = abs(identification.loadings @ direction), abs(effects @ direction)
    return Escape(np.flatnonzero(states > 1e-6 * states.max()), seen[sites > 1e-6 * sites.max()])


def find_spikes(system: System, layout: Layout, value_row: RowFunction) -> tuple[int, float]:
    """Count the sites whose density has no top, and return a log-likelihood that needs them.

    It is that of every other site at its own top, and of these at the highest of those tops.
    """
    seen = np.swapaxes(system.parameters, -1, -2)[layout.observed]

    def at(signals: NDArray) -> NDArray:
        return value_row(np.broadcast_to(signals, (len(seen), 1, signals.size)), seen)[:, 0]

    near, far = at(np.outer(_PROBES[2:], [-1, 1]).ravel()).reshape(-1, 2, 2).swapaxes(0, 1)
    is_spike = ((far > near) & (near > 100)).any(axis=1)
    if not is_spike.any():
        return 0, np.inf
    second, best = np.sort(np.nan_to_num(at(_SIGNALS), nan=-np.inf))[~is_spike, -2:].T
    # A density that is narrow beside the signals' spacing may be far higher between them.
    tops = np.where(best < second + 2, best + 0.5, np.inf)
    return int(is_spike.sum()), tops.sum() + is_spike.sum() * tops.max(initial=0)


def has_only_signs(system: System, layout: Layout, value_row: RowFunction) -> bool:
    """Tell whether a shock is so large that every observation gives only its signal's sign.

    Binary data stay possible however large the shocks are, so a search can follow them for ever.
    """
    shocks = abs(system.noise) @ (layout.noise_rows[:, None] == layout.loaded)
    # One shock then spans a million logits, beyond any maximum that could be told from the limit.
    width = 1e-5 * (shocks @ abs(system.design).reshape(-1, layout.loaded.size).max(axis=0)).max()
    seen = np.swapaxes(system.parameters, -1, -2)[layout.observed]
    if not (width > 1 and len(seen)):
        return False
    ends = value_row(np.broadcast_to([-width, width], (len(seen), 1, 2)), seen)[:, 0]
    return bool(((abs(ends.max(axis=1)) < 1e-3) & (ends.min(axis=1) < -9)).all())


def _is_open(value_row: RowFunction, parameters: NDArray, sign: int) -> NDArray:
    """Tell for each site whether its density stays above zero as its signal goes one way."""
    signals = np.broadcast_to(sign * _PROBES, (len(parameters), 1, _PROBES.size))
    far, farther, near, less_near = value_row(signals, parameters)[:, 0].T
    with np.errstate(invalid="ignore"):
        is_level = (abs(less_near - near) < 1e-9) & (near > -100)
        # The density of a return of exactly zero rises without limit.
        is_open = is_level | ((less_near > near) & (near > 100))
        return np.where(np.isfinite(farther), (farther > far - 1e-9) & (far > -100), is_open)


def _null_space(rows: NDArray) -> NDArray:
    size = rows.shape[1]
    _, values, vectors = np.linalg.svd(np.vstack([rows, np.zeros((size, size))]), False)
    return vectors[values <= _ROUNDING * values[0]].T


def _nonnegative_direction(rows: NDArray) -> NDArray | None:
    """Return a v other than 0 with ``rows @ v >= 0``, if there is one.

    There is none if the rows have full rank and a positive mixture of them is zero (Stiemke's
    lemma). Otherwise the shortest mixture with weights of at least 1 is such a v.
    """
    if (unseen := _null_space(rows)).size:
        return unseen[:, 0]
    extra, length = scipy.optimize.nnls(rows.T, -rows.sum(axis=0))
    direction = rows.T @ (1 + extra)
    return direction if length > 1e-6 and (rows @ direction).min() > -1e-9 * length else None
