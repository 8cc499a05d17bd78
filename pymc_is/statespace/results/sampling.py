"""Draws of the states given the data, and their summaries as labelled arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_count, as_probability, check_size, new_seed
from pymc_is.core.errors import warn
from pymc_is.direct.weights import effective_size, normalise, resample
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.health import FAILURES
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.sites.fixed_point import ROUGH

if TYPE_CHECKING:
    from pymc_is.statespace.term import StateSpaceTerm

# Pairs from which each posterior draw's few paths are picked.
_CANDIDATES = 56
_FEWEST_EFFECTIVE = 10


class Sample(NamedTuple):
    """Weighted paths, each (draws, time, ...), and the ones that a resample keeps."""

    paths: dict[str, NDArray]
    weights: NDArray
    kept: NDArray


def usable(approximation: Approximation) -> Approximation:
    """Return an approximation, or raise the reason why there is none."""
    if not approximation.exists:
        raise ValueError(f"the parameters cannot be used: {FAILURES[approximation.status].advice}")
    if approximation.status in FAILURES:
        warn(str(FAILURES[approximation.status]))
    return approximation


def check_options(draws: Any, prob: Any) -> int:
    """Check the options of every summary, and return the number of draws."""
    as_probability(prob, "prob")
    return as_count(draws, "draws", least=2)


def shares(points: Sequence[Any], draws: int) -> Iterator[tuple[Any, int]]:
    """Yield each point with its part of the draws, unless that is none."""
    counts = np.diff(np.arange(len(points) + 1) * draws // len(points))
    return ((point, int(count)) for point, count in zip(points, counts, strict=True) if count)


def sample_paths(
    term: "StateSpaceTerm",
    points: Sequence[Sequence[NDArray]],
    times: slice,
    draws: int,
    rng: np.random.Generator,
) -> Sample:
    """Draw the signal, states and components at some times.

    One point keeps its weights, which makes means more accurate. Many points are each resampled.
    """
    assembly = term.assembly
    width = 2 * len(assembly.states) + (1 + len(assembly.parts)) * assembly.series
    length = len(range(len(points[0][0]))[times])
    check_size(24.0 * (draws + 256) * length * width, "the draws", "lower draws")
    pieces, effective = [], []
    for point, count in shares(points, draws):
        approximation = usable(term.best_density(*point))
        pairs = max((count + 1) // 2, _CANDIDATES)
        states, log_weights = approximation.draw_states(int(new_seed(rng)), pairs, times)
        kept = rng.permutation(resample(log_weights, count, rng))
        effective.append(effective_size(log_weights))
        chosen = states if len(points) == 1 else states[kept]
        pieces.append(_decompose(assembly, approximation, chosen, times))
    if (typical := np.median(effective)) < _FEWEST_EFFECTIVE * (3 if len(points) == 1 else 1):
        warn(
            f"too few draws: {log_weights.size:,} paths count as {typical:.1f}, so the summaries "
            "are noisy and the intervals too narrow; raise draws"
        )
    if len(points) == 1:
        return Sample(pieces[0], normalise(log_weights), kept)
    paths = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return Sample(paths, np.full(draws, 1 / draws), np.arange(draws))


def _decompose(
    assembly: Assembly, approximation: Approximation, states: NDArray, times: slice
) -> dict[str, NDArray]:
    system, loaded = approximation.system, approximation.layout.loaded
    design = system.design[times] if len(system.design) > 1 else system.design
    components = np.zeros((*states.shape[:2], assembly.series, len(assembly.parts)))
    for k, part in enumerate(assembly.parts):
        for entry in range(len(loaded))[part.loaded]:
            components[..., k] += states[:, :, loaded[entry], None] * design[:, :, entry]
    signal = components.sum(axis=-1) + system.offset.reshape(-1, assembly.series)[times]
    return {"signal": signal, "state": states, "component": components}


def prior_signal(posterior: Approximation, rng: np.random.Generator) -> NDArray | None:
    """Draw a signal that sees the data only through its diffuse start. None if out of range."""
    if not posterior.exists:
        return None
    system, layout = posterior.system, posterior.layout
    if (flat := layout.precision == 0).any():
        states, log_weights = posterior.draw_states(int(new_seed(rng)), 8, slice(1))
        first = states[resample(log_weights, 1, rng)[0], 0]
        diffuse = np.count_nonzero(system.spread[:, flat], axis=1) > 0
        system = system._replace(
            start=np.where(diffuse, first, system.start),
            root=system.root * ~diffuse[:, None],
            spread=system.spread * ~flat,
        )
    blind = layout._replace(observed=np.zeros_like(layout.observed), precision=np.ones(flat.size))
    prior = Approximation(system, blind, ROUGH)
    deviations, _ = next(prior.blocks(int(new_seed(rng)), 1))
    return prior.moments.mean[: prior.count] + deviations[:, 0]


def describe(
    prefix: str, paths: NDArray, weights: NDArray, kept: NDArray, dims: list[str], prob: float
) -> dict[str, Any]:
    """Return the mean, sd, central interval and resampled paths of one quantity."""
    mean = np.tensordot(weights, paths, 1)
    sd = np.sqrt(np.tensordot(weights, np.square(paths - mean), 1))
    chosen = paths[kept]
    ordered = np.sort(np.moveaxis(chosen, 0, -1).copy(), axis=-1)
    rank = round((1 - prob) / 2 * (len(kept) - 1))
    summary = {
        "mean": mean,
        "sd": sd,
        "lower": ordered[..., rank],
        "upper": ordered[..., -1 - rank],
    }
    described = {prefix + name: (dims, values.copy()) for name, values in summary.items()}
    return described | {prefix + "paths": (["draw", *dims], chosen)}


def summarise(sample: Sample, prob: float) -> dict[str, Any]:
    """Describe the signal, the states and the components."""
    dims = {"signal": ["series"], "state": ["state"], "component": ["series", "component"]}
    return {
        key: value
        for name, paths in sample.paths.items()
        for key, value in describe(
            f"{name}_", paths, sample.weights, sample.kept, ["time", *dims[name]], prob
        ).items()
    }


def to_dataset(
    term: "StateSpaceTerm", variables: Mapping[str, Any], times: pd.Index, prob: float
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
    dataset = dataset.assign_coords(
        {dim: (dim, x) for dim, x in coords.items() if dim in dataset.dims}
    )
    return dataset.isel(series=0, drop=True) if assembly.series == 1 else dataset
