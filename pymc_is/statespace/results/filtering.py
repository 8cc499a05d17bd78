"""The signal, states and components given the data up to each time only."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.estimators.grid.distributions import SCORES, UP_TO_NOW, Laws
from pymc_is.statespace.results.assumed_density_filter import predict
from pymc_is.statespace.results.quantiles import offsets_and_loadings, one_state_laws
from pymc_is.statespace.term import StateSpaceTerm


class Filtering(NamedTuple):
    """The signal, states and components at one set of parameters. What is diffuse is NaN."""

    laws: dict[str, Laws]
    paths: dict[str, NDArray]  # (draws, time, ...), independent from time to time
    error: NDArray  # (time, series) the most by which a probability of the signal may be off


def filter_point(
    term: StateSpaceTerm, point: Sequence[NDArray], draws: int, rng: np.random.Generator
) -> Filtering:
    """Filter one state exactly, or several by the Gaussian filter of `prediction`."""
    assembly, (system, layout) = term.assembly, term.assembly.numeric(*point)
    offset, design = offsets_and_loadings(system)
    # What each component takes of each state: (time, series, component, state).
    loadings = np.zeros((*offset.shape, len(assembly.parts), len(assembly.states)))
    for k, part in enumerate(assembly.parts):
        loadings[:, :, k, layout.loaded[part.loaded]] = design[..., part.loaded]
    maps = {"signal": loadings.sum(axis=2), "component": loadings}
    normals = rng.normal(size=(draws, len(offset), len(assembly.states)))

    if laws := one_state_laws(term, point, UP_TO_NOW, slice(None)):
        error = 0 * laws["signal"].mean
        pairs = zip(normals[..., 0].T, laws["state"].nodes[:, 0], strict=True)
        states = np.array([np.interp(z, SCORES, nodes) for z, nodes in pairs]).T[..., None]
    else:
        approximation = term.best_density(*point)
        found = predict(approximation, assembly.observation.is_gaussian, filtered=True)
        mean, covariance = found.state_mean, np.nan_to_num(found.state_covariance)
        error = found.error.reshape(offset.shape)
        variances, vectors = np.linalg.eigh(covariance)
        states = mean + np.einsum("tik,dtk->dti", vectors, normals * np.sqrt(abs(variances)))
        laws = {"state": _gaussian(mean, np.einsum("tii->ti", covariance))}
        for name, weights in maps.items():
            variance = np.einsum("t...i,tij,t...j->t...", weights, covariance, weights)
            centre = _apply(weights, mean[None])[0] + (offset if name == "signal" else 0.0)
            laws[name] = _gaussian(centre, variance)
    paths = {name: _apply(weights, states) for name, weights in maps.items()}
    paths |= {"signal": paths["signal"] + offset, "state": states}
    return Filtering(laws, paths, error)


def _apply(weights: NDArray, states: NDArray) -> NDArray:
    """Return weighted sums of the states (draws, time, state), NaN where a diffuse one counts."""
    is_diffuse = np.einsum("t...i,ti->t...", abs(weights), np.isnan(states[0])) > 0
    return np.where(
        is_diffuse, np.nan, np.einsum("t...i,dti->dt...", weights, np.nan_to_num(states))
    )


def _gaussian(mean: NDArray, variance: NDArray) -> Laws:
    sd = np.where(np.isnan(mean), np.nan, np.sqrt(abs(variance)))
    return Laws(mean, sd, mean[..., None] + sd[..., None] * SCORES)
