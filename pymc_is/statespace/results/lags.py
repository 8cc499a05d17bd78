"""A model that reads its own earlier observations, evaluated along many simulated paths at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from pymc_is.core.errors import warn
from pymc_is.native.graphs.batching import batched
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.scalar.expressions import Expression
from pymc_is.observations.laws import VALUE, is_discrete
from pymc_is.statespace.model.assembly import Assembly

# The paths that are evaluated together have about this many observations.
_BATCH = 1_000_000
# Fewer rows could follow the observations' order by chance.
_FEWEST_ALIKE = 20


class Arrays(NamedTuple):
    """A model's tables, as (paths, units, rows, ...). An axis of length 1 holds for all."""

    offset: NDArray
    designs: list[NDArray]
    #: The transition, noise and intercept after each row.
    moves: list[NDArray]
    #: For each family, its arguments and the masks of those that are missing.
    arguments: list[dict[Expression, NDArray]]
    unknown: list[list[NDArray]]


def lagged_inputs(assembly: Assembly, point: Sequence[NDArray]) -> list[int]:
    """Return the places in a point of the inputs that hold the observations.

    Such an input may have more rows at its start, as ``y`` has if ``y[1:]`` is observed.
    """
    y = point[0]
    return [
        k
        for k, (x, entry) in enumerate(zip(point[1:], assembly.inputs, strict=True), 1)
        if not entry.moving and x.ndim == y.ndim and (entry.timed or len(x) > len(y))
        if np.array_equal(x[-len(y) :], y, equal_nan=True)
    ]


def warn_of_copies(assembly: Assembly, point: Sequence[NDArray], steps: int) -> None:
    """Warn of a covariate that rises and falls with the observations of fewer steps before."""
    y = point[0].astype(float)
    pairs = zip(point[1:], assembly.inputs, strict=True)
    named = [(entry.name, x) for x, entry in pairs if entry.timed]
    # A function's own constants are not among the inputs.
    families = [] if lagged_inputs(assembly, point) else assembly.observation.families
    functions = [family for family in families if family.variable]
    read = [x for family in functions for key, x in family.arguments.items() if key != VALUE]
    tables = Graph(assembly.placeholders, assembly.spread(read), is_minor=True)(*point)
    named += [
        ("an array in family", assembly.like_value(x).reshape(y.shape))
        for x in tables
        if x.size == y.size
    ]
    for name, x in named:
        if y.ndim > 1 and x.shape != y.shape:
            continue
        columns = x.reshape(len(x), -1).T if y.ndim == 1 else [x]
        for lag in range(1, steps):
            if any(_is_monotone(own[lag:].astype(float), y[:-lag]) for own in columns):
                return warn(
                    f"the forecasts look ahead: {name} is made of the observations {lag} "
                    f"step(s) before, but is a covariate, and so is taken as known at horizons "
                    f"past {lag}. Shift the pm.Data that is observed instead"
                )


def _is_monotone(x: NDArray, y: NDArray) -> bool:
    """Tell whether x rises or falls with y, and not only because both follow the time."""
    x, y = (own[np.isfinite(x + y)] for own in (x, y))
    if y.size < _FEWEST_ALIKE or (np.diff(y) >= 0).all() or (np.diff(y) <= 0).all():
        return False
    ranks = scipy.stats.rankdata([y, x, -x], axis=1)
    return bool((ranks[1:] == ranks[0]).all(axis=1).any())


class Lagged:
    """An assembly's tables as functions of the observations, which the inputs ``places`` hold.

    A *history* is (paths, rows, ...), with all the rows of the longest of those inputs.
    """

    def __init__(self, assembly: Assembly, places: Sequence[int]) -> None:
        self.assembly, self._places = assembly, [0, *places]
        self._families, tables = assembly.observation.families, assembly.tables
        self._keys = [[key for key in x.arguments if key is not VALUE] for x in self._families]
        self.is_whole = any(assembly.placeholders[k].dtype[0] != "f" for k in places)
        if self.is_whole and not all(is_discrete(x.law) for x in self._families):
            raise ValueError(
                "the observations that the model reads are held as integers, but its family draws "
                "fractions: give that pm.Data as floats"
            )
        own = list(getattr(assembly, "unit", assembly).moves)
        for family, keys in zip(self._families, self._keys, strict=True):
            own += [*(family.arguments[key] for key in keys), *family.unknown]
        outputs = [tables.offset, *tables.designs, *assembly.spread(own)]
        outputs = outputs if assembly.is_panel else [x[None] for x in outputs]
        read = [assembly.placeholders[k] for k in self._places]
        given = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in read}
        outputs = [
            x[None]
            if given.keys().isdisjoint(ancestors([x]))
            else batched([x], given, given[read[0]].shape[0])[0]
            for x in outputs
        ]
        inputs = [given.get(x, x) for x in assembly.placeholders]
        self._graph = Graph(inputs, outputs, is_minor=True)

    def histories(self, point: Sequence[NDArray], count: int) -> Iterator[tuple[slice, NDArray]]:
        """Yield batches of this many copies of the data, each with its place among them."""
        data = max((point[k] for k in self._places), key=len).astype(float)
        size = max(1, _BATCH // data.size)
        for first in range(0, count, size):
            paths = slice(first, min(first + size, count))
            yield paths, np.repeat(data[None], paths.stop - first, axis=0)

    def arrays(self, point: Sequence[NDArray], history: NDArray) -> Arrays:
        """Return the tables along each path of a history."""
        results = iter(self._evaluate(point, history))
        offset, designs = next(results), [next(results) for _ in self.assembly.tables.designs]
        arrays = Arrays(offset, designs, [next(results) for _ in range(3)], [], [])
        for family, keys in zip(self._families, self._keys, strict=True):
            arrays.arguments.append({key: next(results) for key in keys})
            arrays.unknown.append([next(results) for _ in family.unknown])
        return arrays

    def reach(self, point: Sequence[NDArray], rows: range) -> int:
        """Return the longest lag at which any of some rows is read. Refuse one that is no lag."""
        length, probed, reach = len(point[0]), np.array(rows), 0
        usual = self._evaluate(point, next(self.histories(point, 1))[1])
        first_move = 1 + len(self.assembly.tables.designs)
        # A threshold might hide a move in one direction.
        for other in (min(np.nanmin(point[0]), 0), 2 * np.nanmax(abs(point[0])) + 1):
            for paths, history in self.histories(point, probed.size):
                history[np.arange(len(history)), probed[paths] - length] = other
                for k, (old, new) in enumerate(
                    zip(usual, self._evaluate(point, history), strict=True)
                ):
                    is_moved = ~np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)
                    path, row = np.nonzero(is_moved.any(axis=(1, *range(3, new.ndim))))
                    lags = row - probed[paths][path]
                    # The step that leaves a row may read that row.
                    if (lags < (not 0 <= k - first_move < 3)).any():
                        raise ValueError(
                            "the model reads an observation at its own time or an earlier one, so "
                            "it cannot forecast: read only lags, as in pt.concatenate([[0], "
                            "y[:-1]]). pt.roll brings the last row to the front"
                        )
                    reach = max(reach, lags.max(initial=0))
        return reach

    def _evaluate(self, point: Sequence[NDArray], history: NDArray) -> list[NDArray]:
        arguments = list(point)
        for k in self._places:
            own, dtype = history[:, -len(point[k]) :], self.assembly.placeholders[k].dtype
            if dtype[0] != "f":
                own = np.minimum(np.nan_to_num(own), np.iinfo(dtype).max // 2)
            arguments[k] = own
        return self._graph(*arguments)
