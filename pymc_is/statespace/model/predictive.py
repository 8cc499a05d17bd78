"""The observations' law given their signal: its draws, its tails and its mean."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import RandomGeneratorType
from pymc_is.native.scalar.expressions import Expression
from pymc_is.observations.conditional import composite
from pymc_is.observations.conditional.elements import Elements
from pymc_is.observations.laws import SIGNAL, VALUE, Law
from pymc_is.statespace.model.assembly import Assembly

# Elements that are worked on at once. A tabulated law holds a mesh for each.
_BATCH, _TABULATED_BATCH = 100_000, 500
# Signals at which a site's mean is computed, to be interpolated at many more.
_KNOTS = 24


class FamilyBlock(NamedTuple):
    """The sites that share a law, and its arguments there."""

    law: Law
    #: Indices into the flattened (time, series) table, less those with a missing argument.
    sites: NDArray
    arguments: Elements
    #: The family's place in the term's list.
    number: int

    def map(
        self, function: Callable[..., ArrayLike], chosen: NDArray, signals: NDArray, *more: NDArray
    ) -> NDArray:
        """Return ``function(law, elements, *more)``, whose last axis becomes that of the signals.

        ``chosen`` counts among this block's sites. It and ``more`` broadcast against ``signals``.
        """
        flat = [np.broadcast_to(x, signals.shape).ravel() for x in (chosen, signals, *more)]
        batch, results = _TABULATED_BATCH if composite.is_tabulated(self.law) else _BATCH, []
        with np.errstate(all="ignore"):
            for start in range(0, max(signals.size, 1), batch):
                indices, signal, *rest = (x[start : start + batch] for x in flat)
                elements = self.arguments.take(indices)
                elements.values[SIGNAL] = signal
                results.append(np.asarray(function(self.law, elements, *rest)))
        return np.concatenate(results, axis=-1).reshape(*results[0].shape[:-1], *signals.shape)

    def tail(
        self, chosen: NDArray, signals: NDArray, y: NDArray, *, upper: bool, closed: bool
    ) -> NDArray:
        """Return P(Y < y), or P(Y > y) if ``upper``. If ``closed``, the mass at y is included."""
        return self.map(
            lambda law, at, y: composite.tail(law, at, y, upper=upper, closed=closed),
            chosen,
            signals,
            y,
        )


class Predictive:
    """Signals are (draws, time, series), and ``arguments`` a term's value and inputs.

    A result is NaN where the signal is, or where an argument of the family is missing.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._families = assembly, assembly.observation.families
        self._lock = threading.Lock()

    def draw(
        self, arguments: Sequence[NDArray], signals: NDArray, rng: np.random.Generator
    ) -> NDArray:
        """Return an observation for each signal."""
        typed = self._assembly.typed(arguments)

        def one_block(block: FamilyBlock, own: NDArray) -> NDArray:
            if sampler := self._samplers[block.number]:
                (graph, count), tables = sampler, own.reshape(*signals.shape[:2], -1)
                # A CustomDist need not have a way to draw.
                with self._lock, suppress(NotImplementedError):
                    return np.array(
                        [graph(*typed, x, *rng.spawn(count))[0].ravel() for x in tables]
                    )
            everyone = np.arange(own.shape[1])
            return block.map(lambda law, at: composite.draw(law, at, rng), everyone, own)

        flat = signals.reshape(len(signals), -1)
        result = np.full(flat.shape, np.nan)
        for block in self.blocks(arguments):
            if block.sites.size:
                result[:, block.sites] = one_block(block, flat[:, block.sites])
        return np.where(np.isnan(flat), np.nan, result).reshape(signals.shape)

    def mean(self, arguments: Sequence[NDArray], signals: NDArray) -> NDArray:
        """Return E[y | signal], with no simulation, or NaN if that cannot be found."""
        self.replace_by_mean(arguments, means := np.array(signals, float, order="C"))
        return means

    def replace_by_mean(self, arguments: Sequence[NDArray], signals: NDArray) -> None:
        """Find the `mean` in the place of contiguous signals, for a few sites at a time."""
        flat, step = signals.reshape(len(signals), -1), max(1, _BATCH // len(signals))
        is_known = np.zeros(flat.shape[1], bool)
        for block in self.blocks(arguments):
            is_known[block.sites] = True
            for start in range(0, block.sites.size, step):
                chosen = np.arange(start, min(start + step, block.sites.size))
                few = block._replace(
                    sites=block.sites[chosen], arguments=block.arguments.take(chosen)
                )
                own = flat[:, few.sites]
                flat[:, few.sites] = np.where(np.isnan(own), np.nan, _mean(few, own))
        flat[:, ~is_known] = np.nan

    def blocks(self, arguments: Sequence[NDArray]) -> list[FamilyBlock]:
        """Return each family's law, with its arguments at its own sites."""
        with self._lock:
            results = iter(self._graph(*self._assembly.typed(arguments)))
        table = np.arange(np.size(arguments[0])).reshape(-1, self._assembly.series)
        blocks: list[FamilyBlock] = []
        for series, columns in zip(self._families, self._assembly.observation.columns, strict=True):
            sites = table[:, columns]
            values: dict[Expression, NDArray] = {x: next(results) for x in series.arguments}
            known = np.ones(sites.shape, bool)
            for _ in series.unknown:
                known &= ~next(results)
            del values[VALUE]
            for key, x in values.items():
                x = np.asarray(x, float)
                values[key] = (
                    x.reshape(()) if x.size == 1 else np.broadcast_to(x, sites.shape)[known]
                )
            elements = Elements(int(known.sum()), values)
            blocks.append(FamilyBlock(series.law, sites[known], elements, len(blocks)))
        return blocks

    @cached_property
    def _samplers(self) -> list[tuple[Graph, int] | None]:
        """PyMC's own draws for each law with no closed form, and how many generators they take."""
        samplers: list[tuple[Graph, int] | None] = [None] * len(self._families)
        for k, series in enumerate(self._families):
            if series.variable is None or not composite.is_tabulated(series.law):
                continue
            (signal, draws), table = series.variable, pt.dmatrix()
            shared = [x for x in graph_inputs([draws]) if isinstance(x.type, RandomGeneratorType)]
            given = {x: x.type() for x in shared}
            draws = graph_replace(
                draws, given | {signal: table if signal.ndim > 1 else table[:, 0]}
            )
            inputs = [*self._assembly.placeholders, table, *given.values()]
            samplers[k] = Graph(inputs, [draws]), len(given)
        return samplers

    @cached_property
    def _graph(self) -> Graph:
        outputs = [x for each in self._families for x in (*each.arguments.values(), *each.unknown)]
        return Graph(self._assembly.placeholders, outputs)


def _mean(block: FamilyBlock, signals: NDArray) -> NDArray:
    """Return the means at (draws, sites), by interpolation wherever that is good to nine digits."""

    def exact(chosen: NDArray, at: NDArray) -> NDArray:
        return block.map(lambda law, elements: composite.moments(law, elements)[0], chosen, at)

    if not composite.is_integrable(block.law):
        return np.full(signals.shape, np.nan)
    everyone = np.arange(signals.shape[1])
    if len(signals) <= 2 * _KNOTS:
        return exact(everyone, signals)
    low, high = signals.min(axis=0), signals.max(axis=0)
    centre, reach, knots = (low + high) / 2, (high - low) / 2, chebyshev.chebpts1(_KNOTS)
    values = exact(everyone, centre + reach * knots[:, None])
    series = np.linalg.inv(chebyshev.chebvander(knots, _KNOTS - 1)) @ values
    is_negligible = abs(series) <= 1e-9 * np.maximum(abs(values).min(axis=0), 1e-4 * abs(series[1]))
    is_smooth = is_negligible[-3:].all(axis=0)
    terms = 1 + np.flatnonzero(~is_negligible[:, is_smooth].all(axis=1)).max(initial=0)
    means, reach = np.empty(signals.shape), np.where(reach > 0, reach, 1)
    rows = max(1, _BATCH // 4 // len(everyone))
    for start in range(0, len(signals), rows):
        standard = (signals[start : start + rows] - centre) / reach
        means[start : start + rows] = chebyshev.chebval(standard, series[:terms], tensor=False)
    is_absent = np.isnan(values).all(axis=0) & np.isfinite(centre)
    if (rough := np.flatnonzero(~is_smooth & ~is_absent)).size:
        means[:, rough] = exact(rough, signals[:, rough])
    return means
