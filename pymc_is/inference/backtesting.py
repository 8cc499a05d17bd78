"""Forecasts from many past origins, scored against what then happened."""

import numbers
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_is.core.checks import Seed, as_count, as_probability, as_rng, check_size
from pymc_is.core.idata import with_labels
from pymc_is.core.progress import progress
from pymc_is.core.scoring import Backtests, Plan
from pymc_is.core.term import Term
from pymc_is.core.variable import one_term
from pymc_is.inference.points import effects_left_open, model_of, state_of, term_points
from pymc_is.inference.refits import Refits

# A posterior is thinned to this many sets of parameters, each of which takes a pass of the filter.
_POINTS = 20


def backtest(
    result: Any,
    steps: int = 1,
    *,
    start: Any = None,
    refit: int | None = None,
    initvals: Mapping[Any, Any] | None = None,
    name: str | None = None,
    units: Any = None,
    draws: int = 2_000,
    prob: float = 0.9,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast a `StateSpace` or `Diffusion` term from each past time, and score the forecasts.

    Each forecast uses the observations up to and including its origin. Covariates are taken as
    known. Without ``refit`` the parameters are those of ``result``, which may have seen all the
    data.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters. With a posterior, the forecasts are averaged over 20 of its draws.
    steps : int
        The longest horizon.
    start : int or label, optional
        The first origin, by default the middle time. A whole number is a position, counted from 0,
        or from the end if it is negative. The last origin is the last time but one.
    refit : int, optional
        Estimate again at the first origin and after every so many, from the data up to there.
        ``result`` must then come from `fit_ml` or `fit_map`.
    initvals : dict, optional
        Where each of those fits starts.
    name : str, optional
        The term, if the model has several.
    units : label or list of labels, optional
        The units of a panel to score. By default all.
    draws : int
        How many paths make a forecast that has to be simulated.
    prob : float
        The mass of the central intervals.
    model : Model, optional
        By default a fit's own model, or the one in context.
    random_seed : int or Generator, optional
        For those paths, and to place the ``pit`` of an observation within its point mass.
    progressbar : bool
        Whether to show the refits' progress.

    Returns
    -------
    xarray.Dataset
        Over ``origin``, ``horizon`` and any units and series: the forecast's ``mean``, ``sd``,
        ``lower`` and ``upper``; the value ``observed``; its ``log_density``, its continuous ranked
        probability score ``crps`` and its probability integral transform ``pit``; ``covered``,
        which is 1 inside the interval and 0 outside; and the ``error`` of a predicted probability.
        Scores are NaN where nothing was observed. All is NaN past the end of the data, and while
        the signal is diffuse. A model that reads its own lags also gets ``log_density_se``.
    """
    model = model_of(result, model)
    bound = one_term(model, name, cast(type[Term], Backtests), what="StateSpace or Diffusion")
    steps, draws = as_count(steps, "steps"), as_count(draws, "draws", least=2)
    prob, rng = as_probability(prob, "prob"), as_rng(random_seed)
    points = term_points(result, model, bound, min(draws, _POINTS))
    term = bound.term.labelled_by(model)
    assert isinstance(term, Backtests)
    times, positions = term.timeline(*points[0])
    origins = range(_first_origin(start, times), len(times) - 1)
    if steps > len(origins):
        raise ValueError(
            f"steps={steps:,} is past the end of the data, which have {len(origins):,} time(s) "
            "after the first origin: lower steps or start"
        )
    check_size(200.0 * steps * positions.size, "the backtest", "lower steps")
    plan = Plan(origins, steps, draws, prob, rng)
    if refit != 1 and (effects := effects_left_open(result, model, bound)):
        raise ValueError(
            f"the effects {list(effects)} must be found again from the data up to each origin: "
            "pass refit=1, or write a unit's effect as the same model's state, "
            "components.Level(0, initial=(mean, sd)), which the filter follows"
        )
    if refit is None:
        if initvals is not None:
            raise ValueError("initvals is only for refits: pass refit= too")
        scores = term.given(state_of(result)).backtest(points, plan, units)
    else:
        refits = Refits(result, model, bound.name, points[0][0], initvals)
        every, parts = as_count(refit, "refit"), []
        with progress("Refitting", len(origins[::every]), show=progressbar) as advance:
            for k in range(0, len(origins), every):
                fit = refits.fit(positions <= origins[k], times[origins[k]])
                own = [[points[0][0], *x[1:]] for x in term_points(fit, fit.model, bound, _POINTS)]
                part = plan._replace(origins=origins[k : k + every])
                parts.append(term.given(state_of(fit)).backtest(own, part, units))
                advance(1)
        refits.announce()
        scores = xr.concat(parts, "origin")
    is_inside = (scores["lower"] <= scores["observed"]) & (scores["observed"] <= scores["upper"])
    is_known = (scores["lower"] + scores["upper"] + scores["observed"]).notnull()
    scores["covered"] = is_inside.where(is_known)
    labels = {"origin": times[origins.start : origins.stop], "horizon": range(1, steps + 1)}
    scores = with_labels(scores, labels).transpose("origin", "horizon", ...)
    return scores.assign_attrs(name=bound.name, prob=prob)


def _first_origin(start: Any, times: pd.Index) -> int:
    """Return the position of the first origin."""
    if start is None:
        position = (len(times) - 1) // 2
    elif isinstance(start, numbers.Integral):
        position = as_count(start, "start", least=-len(times))
        position += len(times) * (position < 0)
    elif pd.api.types.is_hashable(start) and start in times:
        # A label may stand for several times, as a year does for its dates.
        position = int(np.ravel(np.arange(len(times))[times.get_loc(start)])[0])
    else:
        raise ValueError(
            f"start={start!r} is not a position or one of the times, which run from {times[0]} to "
            f"{times[-1]}"
        )
    if position > len(times) - 2:
        raise ValueError(
            f"start={start!r} leaves nothing to forecast: the data have {len(times):,} times, so "
            f"give a position up to {len(times) - 2:,}"
            + f", or write {start}.0 for that time"
            * (times.dtype.kind in "iuf" and start in times)
        )
    return position
