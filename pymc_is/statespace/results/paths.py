"""Paths of the states. Those of the signal and the components are made from them when wanted."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.results.rows import Rows, rows_at

MeanVariance: TypeAlias = tuple[NDArray, NDArray]
EVERY = slice(None)


class Piece(NamedTuple):
    """The paths at one set of parameters, and what turns them into a signal."""

    states: NDArray  # (draws, time, state)
    rows: Rows
    loaded: NDArray
    owners: NDArray  # each loaded state's component

    def paths(self, kind: str, times: slice = EVERY, draws: slice | NDArray = EVERY) -> NDArray:
        """Return some draws of the states at some times, or of another kind at some rows."""
        if kind == "state":
            return self.states[draws, times]
        time, design = self.rows.time[times], self.rows.design[times]
        states = self.states[draws, time[0] : time[-1] + 1]
        owners = self.owners if kind == "component" else 0 * self.owners
        sums = np.zeros((len(states), *design.shape[:2], owners[-1] + 1))
        for entry, (state, owner) in enumerate(zip(self.loaded, owners, strict=True)):
            # A state that is still diffuse is NaN, which must not spread to where it has no weight.
            weight, total = design[..., entry], sums[..., owner]
            with np.errstate(invalid="ignore"):
                np.add(
                    total,
                    states[:, time - time[0], state, None] * weight,
                    out=total,
                    where=weight != 0,
                )
        return sums if kind == "component" else sums[..., 0] + self.rows.offset[times]


def owners_of(assembly: Assembly) -> NDArray:
    """Return each loaded state's component."""
    sizes = [part.loaded.stop - part.loaded.start for part in assembly.parts]
    return np.repeat(np.arange(len(sizes)), sizes)


def new_piece(
    assembly: Assembly, system: System, layout: Layout, states: NDArray, times: slice = EVERY
) -> Piece:
    """Hold paths of the states (draws, time, state) at some of a system's times."""
    return Piece(states, rows_at(system, layout, times), layout.loaded, owners_of(assembly))


class Sample(NamedTuple):
    """The paths at all sets of parameters, and each kind's means and variances where known."""

    pieces: Sequence[Piece]
    #: By quadrature, which is closer than any practical number of paths.
    moments: Mapping[str, MeanVariance] = {}

    @property
    def draws(self) -> int:
        return sum(len(piece.states) for piece in self.pieces)

    def paths(self, kind: str, times: slice = EVERY) -> NDArray:
        """Return all draws of one kind at some times, as (draws, time, ...)."""
        return np.concatenate([piece.paths(kind, times) for piece in self.pieces])

    def thinned(self, kind: str, count: int) -> NDArray:
        """Return this many whole paths, spread evenly over the pieces."""
        chosen = (2 * np.arange(count) + 1) * self.draws // max(2 * count, 1)
        kept = np.empty((count, *self.pieces[0].paths(kind, draws=slice(0)).shape[1:]))
        first, done = 0, 0
        for piece in self.pieces:
            own = chosen[(chosen >= first) & (chosen < first + len(piece.states))] - first
            for block in blocks(len(own), piece.states[0].size + kept[:1].size):
                kept[done:][: len(own)][block] = piece.paths(kind, draws=own[block])
            first, done = first + len(piece.states), done + len(own)
        return kept


def blocks(length: int, width: int) -> list[slice]:
    """Cut an axis into blocks of about 2 MB, given how many numbers stand at each place on it."""
    step = max(1, 2**18 // width)
    return [slice(start, start + step) for start in range(0, length, step)]
