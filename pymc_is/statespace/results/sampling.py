"""Draws of the states given the data, and their summaries as labelled arrays."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_count, as_probability, check_size
from pymc_is.core.idata import with_labels
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.marginals import variance_changes
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.gaussian.forward_chain import StateMoments
from pymc_is.statespace.results.nonlinear_paths import smoothed_paths
from pymc_is.statespace.results.series import SeriesTerm
from pymc_is.statespace.sites.fixed_point import UNSETTLED

MeanVariance: TypeAlias = tuple[NDArray, NDArray]
#: The dimensions of each kind of result, after time.
DIMS = {"signal": ["series"], "state": ["state"], "component": ["series", "component"]}


class Sample(NamedTuple):
    """Paths by kind, each (draws, time, ...), and their means and variances where known."""

    paths: dict[str, NDArray]
    #: By quadrature, which is closer than any practical number of paths.
    moments: Mapping[str, MeanVariance] = {}


def check_options(draws: Any, prob: Any) -> int:
    """Check the options of every summary, and return the number of draws."""
    as_probability(prob, "prob")
    return as_count(draws, "draws", least=2)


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
    """Draw the signal, states and components at some times, sharing the draws among the points."""
    assembly = term.assembly
    width = 2 * len(assembly.states) + (1 + len(assembly.parts)) * assembly.series
    length = len(range(len(points[0][0]))[times])
    check_size(24.0 * (draws + 256) * length * width, "the draws", "lower draws")
    if assembly.step is not None:
        return joined([smoothed_paths(term, *share, rng) for share in shares(points, draws)])
    owners = np.concatenate(
        [np.full(part.loaded.stop - part.loaded.start, k) for k, part in enumerate(assembly.parts)]
    )
    pieces, done, settled = [], 0, True
    moments: dict[str, MeanVariance] = {}
    modes = (term.best_density(*point).modes(count, rng) for point, count in shares(points, draws))
    for approximation, count in chain.from_iterable(modes):
        particles = ParticleFilter(approximation)
        gaussian = particles.moments(owners)
        states = particles.deviations(count, times, rng)
        states += gaussian.mean[times]
        pieces.append(_decompose(approximation, owners, states, times))
        # The correction is lost in the noise of a posterior's draws, and would double their cost.
        variances = _variances(particles, gaussian, owners, correct=len(points) == 1)
        done, settled = done + count, settled and approximation.status != UNSETTLED
        means = _decompose(approximation, owners, gaussian.mean[None, times], times)
        for name, (mean,) in means.items():
            moments[name] = _mix(moments.get(name), (mean, variances[name][times]), count / done)
    return joined(pieces)._replace(moments=moments if settled else {})


def joined(pieces: Sequence[Mapping[str, NDArray]]) -> Sample:
    """Put together the paths that were drawn at each set of parameters."""
    return Sample({name: np.concatenate([piece[name] for piece in pieces]) for name in DIMS})


def _variances(
    particles: ParticleFilter, gaussian: StateMoments, owners: NDArray, *, correct: bool
) -> dict[str, NDArray]:
    """Correct the signals' variances, and the others by their regression on the same time's."""
    approximation = particles.approximation
    system, layout, shape = approximation.system, approximation.layout, gaussian.with_signal.shape
    variance = approximation.variance.reshape(*shape[:2], 1)
    change = np.zeros_like(variance)
    if correct and particles.weighing.variance.any():
        change = variance_changes(approximation, particles.masses).reshape(variance.shape)
    # A state without shocks may be constant, and then its variance must be too.
    covariance = gaussian.with_signal * np.isin(range(shape[2]), layout.noise_rows)
    by_part = (covariance[..., layout.loaded] * system.design) @ np.eye(owners[-1] + 1)[owners]
    explained, by_part = (x**2 / np.maximum(variance, 1e-300) for x in (covariance, by_part))
    share = explained / np.maximum(explained.sum(axis=1, keepdims=True), 1e-300)
    return {
        "signal": (variance * (1 + change))[..., 0],
        "state": gaussian.variance + (share * explained * change).sum(axis=1),
        "component": gaussian.component_variance + by_part * change,
    }


def _mix(first: MeanVariance | None, second: MeanVariance, share: float) -> MeanVariance:
    """Return the moments of a mixture in which the second law has this share."""
    if first is None:
        return second
    gap = second[0] - first[0]
    variance = (1 - share) * (first[1] + share * gap**2) + share * second[1]
    return first[0] + share * gap, variance


def _decompose(
    approximation: Approximation, owners: NDArray, states: NDArray, times: slice
) -> dict[str, NDArray]:
    """Return states (draws, time, state) with their signal and components."""
    system, loaded = approximation.system, approximation.layout.loaded
    design = system.design[times] if len(system.design) > 1 else system.design
    series = design.shape[1]
    components = np.zeros((*states.shape[:2], series, owners[-1] + 1))
    signal = np.tile(system.offset.reshape(-1, series)[times], (len(states), 1, 1))
    for entry, (state, owner) in enumerate(zip(loaded, owners, strict=True)):
        effect = states[:, :, state, None] * design[:, :, entry]
        components[..., owner] += effect
        signal += effect
    return {"signal": signal, "state": states, "component": components}


def describe(
    prefix: str, paths: NDArray, dims: list[str], prob: float, moments: MeanVariance | None = None
) -> dict[str, Any]:
    """Return the mean, sd, central interval and paths of one quantity."""
    mean = paths.mean(axis=0)
    sd = paths.std(axis=0)
    ordered = np.sort(np.moveaxis(paths, 0, -1).copy(), axis=-1)
    rank = round((1 - prob) / 2 * (len(paths) - 1))
    lower, upper = ordered[..., rank], ordered[..., -1 - rank]
    if moments is not None:
        # The paths then give only the interval's shape.
        known = np.sqrt(np.maximum(moments[1], 0.0))
        scale = np.divide(known, sd, out=np.zeros_like(sd), where=sd > 0)
        lower, upper = (moments[0] + scale * (x - mean) for x in (lower, upper))
        mean, sd = moments[0], known
    summary = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    described = {prefix + name: (dims, values.copy()) for name, values in summary.items()}
    return described | {prefix + "paths": (["draw", *dims], paths)}


def summarise(sample: Sample, prob: float) -> dict[str, Any]:
    """Describe the signal, the states and the components."""
    variables: dict[str, Any] = {}
    for name, paths in sample.paths.items():
        dims, moments = ["time", *DIMS[name]], sample.moments.get(name)
        variables |= describe(f"{name}_", paths, dims, prob, moments)
    return variables


def to_dataset(
    term: SeriesTerm, variables: Mapping[str, Any], times: pd.Index, prob: float
) -> xr.Dataset:
    """Label the results. A single series has no axis of its own."""
    assembly = term.assembly
    dataset = xr.Dataset(variables, attrs={"name": term.labels.name, "prob": prob})
    coords = {
        "time": times,
        "series": term.labels.series(assembly.series),
        "state": assembly.states,
        "component": [part.name for part in assembly.parts],
    }
    dataset = with_labels(dataset, coords)
    return dataset.isel(series=0, drop=True) if assembly.series == 1 else dataset
