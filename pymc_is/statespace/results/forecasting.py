"""Forecasts, which are the smoothed values of observations that are missing."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_is.observations.conditional.composite import is_tabulated
from pymc_is.statespace.estimators.grid.distributions import UP_TO_NOW
from pymc_is.statespace.results.future import by_name, lengthen
from pymc_is.statespace.results.lagged_forecast import lagged_forecast
from pymc_is.statespace.results.nonlinear_paths import forecast_paths, warn_if_undefined
from pymc_is.statespace.results.observation_laws import ObservationLaws
from pymc_is.statespace.results.one_step import predict_signals
from pymc_is.statespace.results.paths import Sample
from pymc_is.statespace.results.quantiles import describe_laws, one_state_laws
from pymc_is.statespace.results.sampling import (
    check_options,
    check_room,
    describe_observations,
    keep_paths,
    sample_paths,
    shares,
    summarise,
    to_dataset,
)
from pymc_is.statespace.results.series import SeriesTerm


def forecast_points(
    term: SeriesTerm,
    points: Sequence[Sequence[NDArray]],
    steps: int,
    rng: np.random.Generator,
    *,
    future: Mapping[str, Any] | None = None,
    units: Any = None,
    draws: int = 2_000,
    prob: float = 0.9,
) -> xr.Dataset:
    """Forecast the states, the signal and the observations.

    ``future`` holds, by name, the coming rows of each input that changes with time.
    """
    draws = check_options(draws, prob)
    names = [entry.name for entry in term.assembly.inputs]
    if lags := [k for k in term.lags(points[0]) if names[k - 1] not in by_name(future, names)]:
        longer, times = lengthen(term.assembly, term.labels, points, future, steps, lags)
        results = lagged_forecast(term, lags, (points, longer), times, draws, prob, rng)
        return term.join(results, points[0][0], units)
    summary = partial(_forecast, draws=draws, prob=prob, rng=rng)
    return term.summarise_ahead(summary, points, future, steps, units)


def _forecast(
    term: SeriesTerm,
    longer: Sequence[Sequence[NDArray]],
    times: pd.Index,
    draws: int,
    prob: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Forecast, given points that go on past the data to the coming ``times``."""
    length = len(longer[0][0]) - len(times)
    ahead = slice(-len(times), None)
    # The observations' paths and their copies take no more room than those that are kept.
    check_room(term, len(times), draws, 2 * draws)
    timed = [True, *(entry.timed for entry in term.assembly.inputs)]
    past, coming = (
        [[x[rows] if cut else x for x, cut in zip(point, timed, strict=True)] for point in longer]
        for rows in (slice(length), ahead)
    )
    if term.assembly.step is not None:
        triples = list(zip(past, longer, coming, strict=True))
        each = [forecast_paths(term, *share, rng) for share in shares(triples, draws)]
        sample, observations = Sample([x.piece for x in each]), [x.observations for x in each]
        warn_if_undefined(np.concatenate(observations), times)
    else:
        sample = sample_paths(term, longer, ahead, draws, rng)
        signals, observations = sample.paths("signal"), []
        for point, count in shares(coming, draws):
            observations.append(term.predictive.draw(point, signals[:count], rng))
            signals = signals[count:]
    variables = describe_observations(paths := np.concatenate(observations), prob)
    variables["paths"] = (["draw", "time", "series"], paths)
    variables["simulation_se"] = (["time", "series"], variables["sd"][1] / np.sqrt(draws))
    if len(longer) == 1 and (
        len(term.assembly.states) == 1 or term.assembly.observation.is_gaussian
    ):
        _use_quadrature(term, longer[0], length, variables, prob)
    variables |= summarise(sample, prob) | keep_paths(sample, draws)
    if len(longer) == 1 and (exact := one_state_laws(term, longer[0], UP_TO_NOW, ahead)):
        variables |= describe_laws(exact, prob)
    return to_dataset(term, variables, times, prob)


def _use_quadrature(
    term: SeriesTerm, point: Sequence[NDArray], length: int, variables: dict[str, Any], prob: float
) -> None:
    """Replace the observations' simulated summaries, for each family that has a closed form."""
    signals, first = predict_signals(term, point).signals, length * term.assembly.series
    for block in term.predictive.blocks(point):
        chosen = np.flatnonzero((block.sites >= first) & np.isfinite(signals.mean[block.sites]))
        if is_tabulated(block.law) or not chosen.size:
            continue
        laws = ObservationLaws([(block, signals)], chosen)
        lower, upper = (laws.quantile((1 - prob) / 2, upper=side) for side in (False, True))
        exact = {
            "mean": laws.mean,
            "sd": laws.sd,
            "lower": lower,
            "upper": upper,
            "simulation_se": 0,
        }
        # The family may be undefined far out in the signal's tail, where no path goes.
        drawn = variables["mean"][1].flat[block.sites[chosen] - first]
        kept = ~np.isnan(lower + upper) | np.isnan(drawn)
        for key, values in exact.items():
            own = np.broadcast_to(values, kept.shape)[kept]
            variables[key][1].flat[block.sites[chosen][kept] - first] = own
