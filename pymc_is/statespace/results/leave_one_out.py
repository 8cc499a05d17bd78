"""Each observation's density, and a draw of it, given all the other observations."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_rng, check_size
from pymc_is.core.idata import groups_of, labelled, make_idata, with_labels
from pymc_is.inference.points import model_of
from pymc_is.statespace.estimators.grid.arrays import Grid
from pymc_is.statespace.estimators.grid.distributions import ALL, SCORES, log_densities, state_laws
from pymc_is.statespace.estimators.marginals import draw_left_out
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.results.one_step import is_on_grid
from pymc_is.statespace.results.smoothing import find_points
from pymc_is.statespace.term import Points, StateSpaceTerm

# In log density, and so about the share of a prediction that a grid may miss.
_AGREEMENT = 0.02


def leave_one_out(
    idata: Any,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> Any:
    """Return a posterior in which ArviZ predicts each observation from all the others.

    Pass it to ``az.loo``, ``az.loo_pit`` or ``az.compare``. Its values do not add up to the
    log-likelihood, so tools such as ``az.psense`` need ``pm.compute_log_likelihood`` instead.

    Parameters
    ----------
    idata : ArviZ data
        It is left as it is.
    name : str, optional
        The `StateSpace` term, if the model has several.
    model : Model, optional
        By default the one in context.
    random_seed : int or Generator, optional
        For the predictive draws.

    Returns
    -------
    ArviZ data
        At each draw's parameters, ``log_likelihood`` holds log p(y | all other y) and
        ``posterior_predictive`` a draw from that distribution. They and ``observed_data`` hold
        the term alone. Missing cells are left out, and so is one that the others cannot predict
        because a diffuse state depends on it alone. The rest then lie along one dimension.
    """
    if "posterior" not in (groups := groups_of(idata)):
        raise TypeError(f"idata must be ArviZ data with a posterior, not {type(idata).__name__}")
    sample = {dim: groups["posterior"][dim].values for dim in ("chain", "draw")}
    sizes, rng = tuple(map(len, sample.values())), as_rng(random_seed)
    model = model_of(idata, model)
    term, points = find_points(idata, name, model, int(np.prod(sizes)))
    if term.assembly.step is not None and term.assembly.step.step.leverage is not None:
        raise ValueError(
            "with leverage each return moves the next state, so it cannot be left out alone: "
            "score its one-step predictions, from pm.compute_log_likelihood or pmi.residuals"
        )
    y, name = points[0][0], term.labels.name
    check_size(48.0 * len(points) * y.size, "the left-out values", "thin the posterior")
    term = term.refined(*points[0])
    drawn = term.summarise(partial(_draw, rng=rng), points)
    densities = np.array([term.estimator.leave_one_out(*term.assembly.numeric(*x)) for x in points])
    signals, redone = (drawn[key].values.reshape(densities.shape) for key in ("signal", "redone"))
    densities = np.where(np.isnan(redone), densities, redone)
    is_kept = ~np.isnan(densities + signals).any(axis=0)
    if not is_kept.any():
        raise ValueError("no observation can be predicted from the others: there are too few")

    def group(values: NDArray, leading: dict[str, NDArray]) -> xr.Dataset:
        table = values.reshape(*map(len, leading.values()), *y.shape)
        dataset = labelled({name: table}, tuple(leading), model).assign_coords(leading)
        return dataset if is_kept.all() else _cells(dataset, name, y.ndim, is_kept)

    found = {
        "log_likelihood": group(densities, sample),
        "posterior_predictive": group(drawn["y"].values, sample),
        "observed_data": group(y, {}),
    }
    return make_idata(groups | found, getattr(idata, "attrs", {}))


def _draw(term: StateSpaceTerm, points: Points, rng: np.random.Generator) -> xr.Dataset:
    found = np.array([_draw_signal(term, point, rng) for point in points])
    signals, redone = found.swapaxes(0, 1).reshape(2, len(points), len(points[0][0]), -1)
    if term.assembly.is_diffuse and term.assembly.step is None:
        # A grid has ends, so it cannot tell a flat prediction from a wide one.
        left = term.best_density(*points[0]).cavity()[0]
        signals[:, np.isnan(left).reshape(signals.shape[1:])] = np.nan
    # A user's distribution may refuse a NaN, and those cells are dropped anyway.
    known = signals[~np.isnan(signals)]
    filled = np.nan_to_num(signals, nan=np.median(known) if known.size else 0.0)
    draws = [term.predictive.draw(x, z[None], rng)[0] for x, z in zip(points, filled, strict=True)]
    dims = "draw", "time", "series"
    tables = {"signal": signals, "redone": redone, "y": np.array(draws)}
    return xr.Dataset({key: (dims, x) for key, x in tables.items()})


def _draw_signal(
    term: StateSpaceTerm, point: Sequence[NDArray], rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Draw each site's signal given the other observations, and give any densities found anew."""
    system, layout = term.assembly.numeric(*point)
    redone = np.full(system.offset.size, np.nan)
    grid = term.estimator.exact_grid(system, layout, ALL) if is_on_grid(term) else None
    if grid is None:
        return draw_left_out(term.best_density(*point), rng), redone
    signal = _draw_on_grid(system, layout, grid, rng)
    if term.assembly.step is None:
        return signal, redone
    # A nonlinear state's grid follows the smoothed path, and may miss where that would go without
    # a surprising observation. So those are really left out, until that makes no difference.
    densities, sites = log_densities(system, layout, grid, ALL), np.flatnonzero(layout.observed)
    for site in sites[np.argsort(np.nan_to_num(densities[sites], nan=-np.inf))]:
        without = layout._replace(observed=layout.observed & (np.arange(redone.size) != site))
        if (own := term.estimator.exact_grid(system, without, ALL)) is None:
            continue
        redone[site] = grid.value - own.value
        signal[site] = _draw_on_grid(system, without, own, rng)[site]
        if abs(redone[site] - densities[site]) < _AGREEMENT:
            break
    return signal, redone


def _draw_on_grid(system: System, layout: Layout, grid: Grid, rng: np.random.Generator) -> NDArray:
    series, states = system.design.shape[1], []
    for k in range(series):
        # The grid's other times stay as they are, so each time loses only its own observation.
        others = layout.observed & (np.arange(layout.observed.size) % series != k)
        quantiles = state_laws(system, layout._replace(observed=others), grid, ALL).nodes
        states.append([np.interp(rng.normal(), SCORES, row) for row in quantiles])
    return system.offset + (system.design[..., 0] * np.transpose(states)).ravel()


def _cells(dataset: xr.Dataset, name: str, ndim: int, is_kept: NDArray) -> xr.Dataset:
    """Put some cells of a variable's last dimensions along one, with their labels."""
    dims, dim = dataset[name].dims[-ndim:], f"{name}_cell"
    cells = dataset.stack({dim: dims}).isel({dim: is_kept})
    labels = cells.indexes[dim] if ndim > 1 else cells.indexes[dim].get_level_values(0)
    return with_labels(cells.drop_vars([dim, *dims]), {dim: labels})
