"""The signal, states and components given the data up to each time only."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.grid.distributions import SCORES, UP_TO_NOW, Laws
from pymc_is.statespace.gaussian.arrays import times_of
from pymc_is.statespace.results.assumed_density_filter import Filtered, predict
from pymc_is.statespace.results.increments import held_to_likelihood, modes_at
from pymc_is.statespace.results.paths import Piece, new_piece
from pymc_is.statespace.results.quantiles import one_state_laws
from pymc_is.statespace.results.rows import rows_at
from pymc_is.statespace.term import StateSpaceTerm

# In sds of a state.
_MOVED = 0.1


class Filtering(NamedTuple):
    """The signal, states and components at one set of parameters. What is diffuse is NaN."""

    laws: dict[str, Laws]
    piece: Piece  # its paths are independent from time to time
    error: NDArray  # (time, series) the most by which a probability of the signal may be off


def filter_point(
    term: StateSpaceTerm, point: Sequence[NDArray], draws: int, rng: np.random.Generator
) -> Filtering:
    """Filter one state exactly, or several by the `assumed_density_filter`."""
    assembly, (system, layout) = term.assembly, term.assembly.numeric(*point)
    _, time, offset, design = rows_at(system, layout)
    # What each component takes of each state: (rows, series, component, state).
    loadings = np.zeros((*offset.shape, len(assembly.parts), len(assembly.states)))
    for k, part in enumerate(assembly.parts):
        loadings[:, :, k, layout.loaded[part.loaded]] = design[..., part.loaded]
    maps = {"signal": loadings.sum(axis=2), "component": loadings}
    normals = rng.normal(size=(draws, time[-1] + 1, len(assembly.states)))

    if laws := one_state_laws(term, point, UP_TO_NOW, slice(None)):
        error = 0 * laws["signal"].mean
        pairs = zip(normals[..., 0].T, laws["state"].nodes[:, 0], strict=True)
        states = np.array([np.interp(z, SCORES, nodes) for z, nodes in pairs]).T[..., None]
    else:
        approximation = term.best_density(*point)
        found = predict(approximation, assembly.observation.is_gaussian, filtered=True)
        if not assembly.observation.is_gaussian:
            _mend(approximation, found)
        mean, covariance = found.state_mean, np.nan_to_num(found.state_covariance)
        error = found.error.reshape(offset.shape)
        variances, vectors = np.linalg.eigh(covariance)
        states = mean + np.einsum("tik,dtk->dti", vectors, normals * np.sqrt(abs(variances)))
        laws = {"state": _gaussian(mean, np.einsum("tii->ti", covariance))}
        for name, weights in maps.items():
            variance = np.einsum("t...i,tij,t...j->t...", weights, covariance[time], weights)
            centre = _apply(weights, mean[None, time])[0] + (offset if name == "signal" else 0.0)
            laws[name] = _gaussian(centre, variance)
    return Filtering(laws, new_piece(assembly, system, layout, states), error)


def _mend(approximation: Approximation, found: Filtered) -> None:
    """Find the states' moments afresh at the times when the filter had lost them."""
    system, layout = approximation.system, approximation.layout
    lost = times_of(layout)[held_to_likelihood(approximation, predict(approximation, False))[1]]
    for t in np.setdiff1d(np.union1d(lost - 1, lost), -1):
        modes = modes_at(system, layout, layout.starts[t + 1] - 1, is_seen=True)
        # With its own sites as the observations, a mode's filter is Gaussian.
        each = [(chance, predict(mode, True, filtered=True)) for chance, mode in modes]
        mean = sum(chance * x.state_mean[t] for chance, x in each)
        # Where the two nearly agree, the filter's own moments are the better ones.
        is_moved = (mean - found.state_mean[t]) ** 2 > _MOVED**2 * np.diag(
            found.state_covariance[t]
        )
        if modes and is_moved.any() and (np.isnan(mean) == np.isnan(found.state_mean[t])).all():
            found.state_mean[t], found.state_covariance[t] = mean, 0.0
            for chance, x in each:
                gap = x.state_mean[t] - mean
                found.state_covariance[t] += chance * (x.state_covariance[t] + np.outer(gap, gap))


def _apply(weights: NDArray, states: NDArray) -> NDArray:
    """Return weighted sums of the states (draws, time, state), NaN where a diffuse one counts."""
    is_diffuse = np.einsum("t...i,ti->t...", abs(weights), np.isnan(states[0])) > 0
    return np.where(
        is_diffuse, np.nan, np.einsum("t...i,dti->dt...", weights, np.nan_to_num(states))
    )


def _gaussian(mean: NDArray, variance: NDArray) -> Laws:
    sd = np.where(np.isnan(mean), np.nan, np.sqrt(abs(variance)))
    return Laws(mean, sd, mean[..., None] + sd[..., None] * SCORES)
