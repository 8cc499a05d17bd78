"""Paths of a nonlinear state: given the data, or simulated ahead with their observations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.native.scalar import expressions as ex
from pymc_is.statespace.estimators.grid.start import unlink
from pymc_is.statespace.estimators.nonlinear.moving_grid import IMPOSSIBLE, MovingGrid
from pymc_is.statespace.estimators.nonlinear.paths import simulate
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.steps import U, link
from pymc_is.statespace.results.paths import Piece, new_piece
from pymc_is.statespace.results.series import SeriesTerm


class Ahead(NamedTuple):
    """Simulated paths, and their observations (draws, time, series)."""

    piece: Piece
    observations: NDArray


def smoothed_paths(
    term: SeriesTerm, point: Sequence[NDArray], draws: int, rng: np.random.Generator
) -> Piece:
    """Draw whole paths given the data."""
    system, layout = term.assembly.numeric(*point)
    u = _given_data(term, point, (layout.starts.size - 1, draws), rng)
    return _piece(term, system, layout, u)


def forecast_paths(
    term: SeriesTerm, points: Sequence[Sequence[NDArray]], draws: int, rng: np.random.Generator
) -> Ahead:
    """Draw the last state given the data, and go on. ``points`` has the past, all and the rest."""
    past, whole, coming = points
    u = np.empty((1 + len(coming[0]), draws))
    u[0] = _given_data(term, past, (1, draws), rng)[0]
    return _simulate(term, _estimator(term), whole, coming, u, rng)


def warn_if_undefined(observations: NDArray, times: pd.Index) -> None:
    """Say how many of a forecast's paths were lost, and from when."""
    shares = np.isnan(observations).all(axis=2).mean(axis=0)
    if (lost := np.flatnonzero(shares)).size:
        warn(
            f"undefined paths: from {times[lost[0]]} on, some paths explode or reach a state at "
            f"which mean, sigma or the family is undefined, and {shares[-1]:.1%} have by the end. "
            "They are NaN, and the summaries there are NaN or describe the others; model the "
            "state's log, or give an SDE its bounds"
        )


def prior_observations(
    term: SeriesTerm, point: Sequence[NDArray], rng: np.random.Generator
) -> NDArray:
    """Simulate (time, series) afresh. Only a diffuse start looks at the point's data."""
    system, layout = term.assembly.numeric(*point)
    steps, u = _estimator(term).steps(system, layout), np.full((layout.starts.size - 1, 1), np.nan)
    if term.assembly.is_diffuse:
        u = u if (drawn := _estimator(term).sample(system, layout, u.shape, rng)) is None else drawn
    elif steps.start_sd > 0:
        bounds = np.array([steps.dynamics.lower, steps.dynamics.upper])
        level = rng.uniform(*ndtr((bounds - steps.start_mean) / steps.start_sd))
        u[0] = unlink.py_func(steps.start_mean + steps.start_sd * ndtri(level), steps.dynamics)[0]
    blind = [np.full(point[0].shape, np.nan), *point[1:]]
    # One path is cheap, and there may be no data to say how many substeps it needs.
    return _simulate(term, _estimator(term).finest(), blind, blind, u, rng).observations[0]


def _simulate(
    term: SeriesTerm,
    estimator: MovingGrid,
    whole: Sequence[NDArray],
    coming: Sequence[NDArray],
    u: NDArray,
    rng: np.random.Generator,
) -> Ahead:
    """Fill u (the last few times, draws) from its first row, and observe the ``coming`` times."""
    (system, layout), rows = term.assembly.numeric(*whole), len(coming[0])
    shocks, has_leverage = rng.normal(size=u.shape), estimator.step.leverage is not None
    if has_leverage:
        # At a signal of zero a return is its mean plus its standardised shock.
        zeros = np.zeros((u.shape[1], rows, 1))
        mean = term.predictive.mean(coming, zeros[:1])
        own = term.predictive.draw(coming, zeros, rng) - mean
        rho = system.transition[-rows:, :1]
        with np.errstate(invalid="ignore"):
            shocks[-rows:] = (
                rho * np.nan_to_num(own[..., 0].T) + np.sqrt(1 - rho**2) * shocks[-rows:]
            )
    simulate(estimator.steps(system, layout), shocks, int(new_seed(rng)), u)
    piece = _piece(term, system, layout, u[-rows:])
    if has_leverage:
        return Ahead(piece, mean + own * np.exp(piece.paths("signal") / 2))
    return Ahead(piece, term.predictive.draw(coming, piece.paths("signal"), rng))


def _estimator(term: SeriesTerm) -> MovingGrid:
    assert isinstance(term.estimator, MovingGrid)
    return term.estimator


def _given_data(
    term: SeriesTerm, point: Sequence[NDArray], shape: tuple[int, int], rng: np.random.Generator
) -> NDArray:
    if (u := _estimator(term).sample(*term.assembly.numeric(*point), shape, rng)) is None:
        raise ValueError(f"the parameters cannot be used: {IMPOSSIBLE.advice}")
    return u


def _piece(term: SeriesTerm, system: System, layout: Layout, u: NDArray) -> Piece:
    """Return the state's paths, from u at the last few times."""
    (states,) = ex.compute([link(U, _estimator(term).step.bounds)], {U: u.T[..., None]})
    return new_piece(term.assembly, system, layout, states, slice(-len(u), None))
