"""The transitions of a data set, and how much work each gets. It depends on the data alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.forcing.pieces import pieces
from pymc_is.native.kernels.jit import inline, kernel

#: The columns of a schedule. UNIT is the transition's own number, counted path by path. BY_ROW
#: is 1 if covariates change inside it, so that its substeps must end on the rows between.
UNIT, PATH, START, END, STEPS, DRAWS, BY_ROW = range(7)
#: No transition gets more than this many times the substeps, or the draws, that were asked for.
MAX_FACTOR = 16


class Observations(NamedTuple):
    """The data as kernels read them, in read-only arrays."""

    #: Shape (time, path, component), with NaN for a gap.
    states: NDArray
    #: Shape (time,).
    times: NDArray
    #: Shape (time, 1 or path, covariate).
    covariates: NDArray
    #: Shape (2, component): the lower bounds, then the upper ones.
    bounds: NDArray


@inline
def _squared_move(x: NDArray, row: NDArray, j: int, times: NDArray, bounds: NDArray) -> float:
    """Per unit of time, and relative to the distance from the nearer bound if there is one."""
    before, after = x[row[START], row[PATH], j], x[row[END], row[PATH], j]
    distance = min(before + after - 2 * bounds[0, j], 2 * bounds[1, j] - before - after)
    move = (after - before) / distance if 0 < distance < np.inf else after - before
    return move * move / (times[row[END]] - times[row[START]])


@inline
def _changes(covariates: NDArray, first: int, last: int, path: int) -> bool:
    """Tell whether a path's covariates change from row ``first`` to the one before ``last``."""
    path, changes = min(path, covariates.shape[1] - 1), False
    for c in range(covariates.shape[2]):
        for row in range(first, last):
            if not abs(covariates[row, path, c]) < np.inf:
                raise ValueError("covariates have a missing or infinite value that observed needs")
            changes |= covariates[row, path, c] != covariates[first, path, c]
    return changes


@inline
def load_fixed(
    fixed: NDArray, at: int, parameters: NDArray, covariates: NDArray, row: int, path: int
) -> None:
    """Write the parameters, and then a path's covariates in a row, from position ``at`` on."""
    for p in range(len(parameters)):
        fixed[at + p] = parameters[p]
    for c in range(covariates.shape[2]):
        fixed[at + len(parameters) + c] = covariates[row, min(path, covariates.shape[1] - 1), c]


@kernel
def pieces_between(
    forcing: int, parameters: NDArray, observations: Observations, rows: tuple[int, int], path: int
) -> NDArray:
    """Return the `pieces` of the time between two rows, under the covariates of the first."""
    (_, times, covariates, _), (first, last) = observations, rows
    fixed = np.empty(2 + len(parameters) + covariates.shape[2])
    fixed[0], fixed[1] = times[first], times[last] - times[first]
    load_fixed(fixed, 2, parameters, covariates, first, path)
    return pieces(forcing, fixed)


@inline
def _check_sizes(observations: Observations) -> None:
    """Refuse arrays that ``pm.set_data`` has left at odds."""
    x, times, covariates, bounds = observations
    length, paths, size = x.shape
    if size != bounds.shape[1]:
        raise ValueError("observed no longer has the components that drift and diffusion expect")
    if len(times) != length:
        raise ValueError(
            "observed no longer matches dt or times: hold both in pm.Data and set them together"
        )
    if covariates.shape[2] and (len(covariates) != length or covariates.shape[1] not in (1, paths)):
        raise ValueError(
            "observed no longer matches covariates: hold both in pm.Data and set them together"
        )
    for i in range(1, length):
        if not 0 < times[i] - times[i - 1] < np.inf:
            raise ValueError("dt must be positive, and times must be finite and increase")


@inline
def _is_seen(state: NDArray, bounds: NDArray) -> bool:
    """Tell an observed state from a gap, and refuse one that is neither."""
    missing = 0
    for j in range(len(state)):
        missing += np.isnan(state[j])
        if state[j] < bounds[0, j] or state[j] > bounds[1, j]:
            raise ValueError("observed has a value outside lower and upper")
        if np.isinf(state[j]):
            raise ValueError("observed has an infinite value; mark a gap with NaN")
    if 0 < missing < len(state):
        raise ValueError("observed has a partly missing state; set all of it to NaN")
    return missing == 0


@inline
def _add_substeps(table: NDArray, times: NDArray) -> None:
    """Give more substeps to those of a path's transitions that are longer than its average."""
    usual = (times[table[-1, END]] - times[table[0, START]]) / len(table)
    for k in range(len(table)):
        span = times[table[k, END]] - times[table[k, START]]
        factor = max(1, int(min(span / usual + 0.49, MAX_FACTOR)))
        rows = table[k, END] - table[k, START] if table[k, BY_ROW] else 1
        table[k, STEPS] *= rows * ((factor + rows - 1) // rows)


@inline
def _add_draws(table: NDArray, observations: Observations, draws: int) -> None:
    """Give more draws to a path's unusually large moves, which hold most of the simulation error.

    That adds at most a third to the work for each component.
    """
    x, times, _, bounds = observations
    for j in range(x.shape[2]):
        mean = 1e-300
        for k in range(len(table)):
            mean += _squared_move(x, table[k], j, times, bounds) / len(table)
        for k in range(len(table)):
            excess = min(_squared_move(x, table[k], j, times, bounds) / (3 * mean), MAX_FACTOR)
            table[k, DRAWS] = max(table[k, DRAWS], draws * int(excess + 0.001))


@kernel
def schedule(observations: Observations, substeps: int, draws: int) -> NDArray[np.int64]:
    """Return a row for each pair of successive observations, with at least this much work."""
    _check_sizes(observations)
    x, times, covariates, bounds = observations
    length, paths, _ = x.shape
    table = np.empty((max(length - 1, 0) * paths, BY_ROW + 1), np.int64)
    count = 0
    for path in range(paths):
        first, previous = count, -1
        for i in range(length):
            if not _is_seen(x[i, path], bounds):
                continue
            if previous >= 0:
                row = table[count]
                row[UNIT], row[PATH], row[START], row[END] = count, path, previous, i
                row[STEPS], row[DRAWS] = substeps, draws
                row[BY_ROW] = _changes(covariates, previous, i, path)
                count += 1
            previous = i
        if count > first:
            _add_substeps(table[first:count], times)
            _add_draws(table[first:count], observations, draws)
    return table[:count]


@inline
def check_parameters(table: NDArray, parameters: NDArray) -> None:
    """Refuse parameters that lack a row for each transition, since no loop checks its bounds."""
    if len(table) != len(parameters):
        raise ValueError("drift and diffusion have a parameter whose length does not fit observed")
