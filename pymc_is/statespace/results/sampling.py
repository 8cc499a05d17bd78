"""Draws of the states given the data, and their summaries as labelled arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_count, as_probability, check_size
from pymc_is.core.idata import with_labels
from pymc_is.statespace.estimators.marginals import variance_changes
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.gaussian.forward_chain import StateMoments
from pymc_is.statespace.results.nonlinear_paths import smoothed_paths
from pymc_is.statespace.results.paths import MeanVariance, Sample, blocks, new_piece, owners_of
from pymc_is.statespace.results.quantiles import DIMS, PROBABILITIES
from pymc_is.statespace.results.rows import rows_at
from pymc_is.statespace.results.series import SeriesTerm
from pymc_is.statespace.sites.fixed_point import UNSETTLED


def check_options(draws: Any, prob: Any) -> int:
    """Check the options of every summary, and return the number of draws."""
    as_probability(prob, "prob")
    return as_count(draws, "draws", least=2)


def check_room(term: SeriesTerm, length: int, draws: int, kept: int) -> None:
    """Refuse to draw more paths over this many times, or to keep more, than memory holds."""
    states, series = len(term.assembly.states), term.assembly.series
    width = states + (1 + len(term.assembly.parts)) * series
    numbers = draws * (states + series) + (kept + 160) * width
    check_size(10.0 * length * numbers, "the draws", "lower draws")


def shares(points: Sequence[Any], draws: int) -> Iterator[tuple[Any, int]]:
    """Yield each point with its part of the draws, unless that is none."""
    counts = np.diff(np.arange(len(points) + 1) * draws // len(points))
    return ((point, int(count)) for point, count in zip(points, counts, strict=True) if count)


def sample_paths(
    term: SeriesTerm,
    points: Sequence[Sequence[NDArray]],
    times: slice,
    draws: int,
    rng: np.random.Generator,
) -> Sample:
    """Draw the states at some times, sharing the draws among the points."""
    if term.assembly.step is not None:
        return Sample([smoothed_paths(term, *share, rng) for share in shares(points, draws)])
    owners = owners_of(term.assembly)
    pieces, done, settled = [], 0, True
    moments: dict[str, MeanVariance] = {}
    modes = (term.best_density(*point).modes(count, rng) for point, count in shares(points, draws))
    for approximation, count in chain.from_iterable(modes):
        particles = ParticleFilter(approximation)
        gaussian = particles.moments(owners)
        states = particles.deviations(count, times, rng)
        states += gaussian.mean[times]
        system, layout = approximation.system, approximation.layout
        pieces.append(new_piece(term.assembly, system, layout, states, times))
        # The correction is lost in the noise of a posterior's draws, and would double their cost.
        variances = _variances(particles, gaussian, owners, correct=len(points) == 1)
        done, settled = done + count, settled and approximation.status != UNSETTLED
        centre = pieces[-1]._replace(states=gaussian.mean[None, times])
        for name in DIMS:
            own = (
                centre.paths(name)[0],
                variances[name][times if name == "state" else centre.rows.chosen],
            )
            moments[name] = _mix(moments.get(name), own, count / done)
    return Sample(pieces, moments if settled else {})


def _variances(
    particles: ParticleFilter, gaussian: StateMoments, owners: NDArray, *, correct: bool
) -> dict[str, NDArray]:
    """Correct the signals' variances, and the others by their regression on the same time's."""
    approximation = particles.approximation
    layout, states = approximation.layout, gaussian.mean.shape[1]
    _, time, offset, design = rows_at(approximation.system, layout)
    variance = approximation.variance.reshape(*offset.shape, 1)
    change = np.zeros_like(variance)
    if correct and particles.weighing.variance.any():
        change = variance_changes(approximation, particles.masses).reshape(variance.shape)
    # A state without shocks may be constant, and then its variance must be too.
    covariance = gaussian.with_signal * np.isin(range(states), layout.noise_rows)
    covariance = covariance.reshape(*offset.shape, states)
    by_part = (covariance[..., layout.loaded] * design) @ np.eye(owners[-1] + 1)[owners]
    explained, by_part = (x**2 / np.maximum(variance, 1e-300) for x in (covariance, by_part))
    total, weighted = (
        np.add.reduceat(x.sum(axis=1), np.flatnonzero(np.diff(time, prepend=-1)))
        for x in (explained, explained**2 * change)
    )
    return {
        "signal": (variance * (1 + change))[..., 0],
        "state": gaussian.variance + weighted / np.maximum(total, 1e-300),
        "component": gaussian.component_variance.reshape(by_part.shape) + by_part * change,
    }


def _mix(first: MeanVariance | None, second: MeanVariance, share: float) -> MeanVariance:
    """Return the moments of a mixture in which the second law has this share."""
    if first is None:
        return second
    gap = second[0] - first[0]
    variance = (1 - share) * (first[1] + share * gap**2) + share * second[1]
    return first[0] + share * gap, variance


def describe(
    paths_at: Callable[[slice], NDArray],
    length: int,
    dims: list[str],
    prob: float,
    moments: MeanVariance | None = None,
) -> dict[str, Any]:
    """Return a quantity's mean, sd, central interval and quantiles, from its paths by blocks."""
    draws, _, *shape = (first := paths_at(slice(1))).shape
    rank = round((1 - prob) / 2 * (draws - 1))
    ranks = [rank, draws - 1 - rank, *np.round(PROBABILITIES * (draws - 1)).astype(int)]
    mean, sd, points = (np.empty((*rows, length, *shape)) for rows in ((), (), (len(ranks),)))
    for times in blocks(length, first.size):
        paths = paths_at(times)
        mean[times], sd[times] = paths.mean(axis=0), paths.std(axis=0)
        ordered = np.moveaxis(paths, 0, -1).copy()
        ordered.sort()
        points[:, times] = np.moveaxis(ordered[..., ranks], -1, 0)
    if moments is not None:
        # The paths then give only the interval's shape.
        known = np.sqrt(np.maximum(moments[1], 0.0))
        scale = np.divide(known, sd, out=np.zeros_like(sd), where=sd > 0)
        points, mean, sd = moments[0] + scale * (points - mean), moments[0].copy(), known
    summary = {"mean": mean, "sd": sd, "lower": points[0], "upper": points[1]}
    described = {name: (["time", *dims], values) for name, values in summary.items()}
    return described | {"quantiles": (["probability", "time", *dims], points[2:])}


def describe_observations(paths: NDArray, prob: float) -> dict[str, Any]:
    """Return the mean, sd and central interval of paths on the observations' scale."""
    summary = describe(lambda times: paths[:, times], paths.shape[1], ["series"], prob)
    return {key: values for key, values in summary.items() if key != "quantiles"}


def summarise(sample: Sample, prob: float) -> dict[str, Any]:
    """Describe the signal, the states and the components."""
    time = sample.pieces[0].rows.time
    lengths = dict.fromkeys(DIMS, len(time)) | {"state": time[-1] + 1}
    return {
        f"{name}_{key}": values
        for name, dims in DIMS.items()
        for key, values in describe(
            partial(sample.paths, name), lengths[name], dims, prob, sample.moments.get(name)
        ).items()
    }


def keep_paths(sample: Sample, count: int) -> dict[str, Any]:
    """Return this many paths of the signal, the states and the components, or nothing."""
    return {
        f"{name}_paths": (["draw", "time", *dims], sample.thinned(name, count))
        for name, dims in DIMS.items()
        if count
    }


def to_dataset(
    term: SeriesTerm, variables: Mapping[str, Any], times: pd.Index, prob: float
) -> xr.Dataset:
    """Label the results. A single series has no axis of its own.

    For a unit of a long table, what is by series is by ``row``, and its term labels both that and
    the times.
    """
    assembly, is_wide = term.assembly, term.assembly.is_first is None
    variables = {
        key: (dims if is_wide or "series" not in dims else _by_row(dims), values)
        for key, (dims, values) in variables.items()
    }
    dataset = xr.Dataset(variables, attrs={"name": term.labels.name, "prob": prob})
    coords = ({"time": times} if is_wide else {}) | {
        "probability": PROBABILITIES,
        "series": term.labels.series(assembly.series),
        "state": assembly.states,
        "component": [part.name for part in assembly.parts],
    }
    dataset = with_labels(dataset, coords)
    return dataset.isel(series=0, drop=True) if assembly.series == 1 else dataset


def _by_row(dims: Sequence[str]) -> list[str]:
    return ["row" if dim == "time" else dim for dim in dims]


def blank_unknown(term: SeriesTerm, point: Sequence[NDArray], variables: Mapping[str, Any]) -> None:
    """Put NaN in the results of the cells whose offset or design is NaN."""
    unknown = term.assembly.unknown(*point).reshape(len(point[0]), -1)
    for dims, values in variables.values() if unknown.any() else ():
        if "series" in dims:
            values[(slice(None),) * dims.index("time") + (unknown,)] = np.nan
