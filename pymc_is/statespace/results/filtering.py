"""The signal, states and components given the data up to each time only."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.estimators.grid_laws import SCORES, UP_TO_NOW, Laws
from pymc_is.statespace.results.prediction import filter_moments
from pymc_is.statespace.results.quantiles import offsets_and_loadings, one_state_laws
from pymc_is.statespace.results.sampling import usable
from pymc_is.statespace.term import StateSpaceTerm


def filter_point(
    term: StateSpaceTerm, point: Sequence[NDArray], draws: int, rng: np.random.Generator
) -> tuple[dict[str, Laws], dict[str, NDArray]]:
    """Return the filtered laws at one set of parameters, and draws that are independent over time.

    With one state the laws are exact. With several they are the Gaussian ones of `prediction`.
    Whatever is still diffuse is NaN.
    """
    assembly, approximation = term.assembly, usable(term.best_density(*point))
    offset, design = offsets_and_loadings(approximation.system)
    # What each component takes of each state: (time, series, component, state).
    loadings = np.zeros((*offset.shape, len(assembly.parts), len(assembly.states)))
    for k, part in enumerate(assembly.parts):
        loadings[:, :, k, approximation.layout.loaded[part.loaded]] = design[..., part.loaded]
    maps = {"signal": loadings.sum(axis=2), "component": loadings}
    normals = rng.normal(size=(draws, len(offset), len(assembly.states)))

    if laws := one_state_laws(assembly, point, UP_TO_NOW, slice(None)):
        pairs = zip(normals[..., 0].T, laws["state"].nodes[:, 0], strict=True)
        states = np.array([np.interp(z, SCORES, nodes) for z, nodes in pairs]).T[..., None]
    else:
        mean, covariance = filter_moments(approximation, assembly.observation.is_gaussian)
        covariance = np.nan_to_num(covariance)
        variances, vectors = np.linalg.eigh(covariance)
        states = mean + np.einsum("tik,dtk->dti", vectors, normals * np.sqrt(abs(variances)))
        laws = {"state": _gaussian(mean, np.einsum("tii->ti", covariance))}
        for name, weights in maps.items():
            variance = np.einsum("t...i,tij,t...j->t...", weights, covariance, weights)
            centre = _apply(weights, mean[None])[0] + (offset if name == "signal" else 0.0)
            laws[name] = _gaussian(centre, variance)
    paths = {name: _apply(weights, states) for name, weights in maps.items()}
    return laws, {
        "signal": paths["signal"] + offset,
        "state": states,
        "component": paths["component"],
    }


def _apply(weights: NDArray, states: NDArray) -> NDArray:
    """Return weighted sums of the states (draws, time, state), NaN where a diffuse one counts."""
    is_diffuse = np.einsum("t...i,ti->t...", abs(weights), np.isnan(states[0])) > 0
    return np.where(
        is_diffuse, np.nan, np.einsum("t...i,dti->dt...", weights, np.nan_to_num(states))
    )


def _gaussian(mean: NDArray, variance: NDArray) -> Laws:
    sd = np.where(np.isnan(mean), np.nan, np.sqrt(abs(variance)))
    return Laws(mean, sd, mean[..., None] + sd[..., None] * SCORES)
