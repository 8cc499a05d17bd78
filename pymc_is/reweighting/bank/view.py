"""Reading a bank: its arrays, and how its draws hang together."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.reweighting.bank.contents import Contents
from pymc_is.reweighting.bank.rounds import contrasts, in_use, jackknife_groups, pair_numbers


class BankView:
    """The part of a `Bank` that changes nothing, and so needs no lock."""

    _contents: Contents

    @property
    def values(self) -> NDArray[np.float64]:
        """What the solver returned, with the draws on the last axis: (units, draws)."""
        return self._finished().values

    @property
    def draws(self) -> NDArray[np.float64]:
        """The points u: (draws, d), or (units, draws, d) if they are not shared."""
        return self._finished().draws

    @property
    def log_proposal(self) -> NDArray[np.float64]:
        """The log density of each draw under the pooled proposals."""
        return self._finished().density

    @property
    def shared(self) -> bool:
        """Whether all units use the same draws."""
        return self._contents.design.units is None

    @property
    def labels(self) -> pd.Index | None:
        """The labels that the solver gave its units, if it gave any."""
        return self._contents.layout and self._contents.layout.labels

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of draws in each round in use, in the order of the arrays."""
        return tuple(drawn.size for drawn in in_use(self._contents.rounds))

    @property
    def _version(self) -> int:
        """The number of finished rounds, in use or not."""
        return len(self._contents.rounds)

    @property
    def path(self) -> Path | None:
        """The bank's folder, if it has one."""
        return self._contents.folder.path if self._contents.folder else None

    @property
    def pending(self) -> NDArray[np.float64] | None:
        """A copy of the draws of an unfinished round, if there is one."""
        return self._contents.pending.draws.copy() if self._contents.pending else None

    @property
    def _pairs(self) -> NDArray[np.int64]:
        """A number for each draw, which only the two of an antithetic pair share."""
        return pair_numbers(in_use(self._finished().rounds), self._contents.design)

    def _groups(self, count: int) -> NDArray[np.int64]:
        """Deal the draws into ``count`` groups that cut each round evenly and keep pairs whole."""
        return jackknife_groups(in_use(self._finished().rounds), self._contents.design, count)

    def _contrasts(self) -> tuple[NDArray, NDArray]:
        """Return cells and signs with which to estimate the variance of a sum over the draws."""
        return contrasts(in_use(self._finished().rounds), self._contents.design)

    def _covers(self, points: NDArray) -> NDArray[np.bool_]:
        """Tell which points (n, d) the proposals can reach: all, if a proposal is not known."""
        units, covered = self._contents.design.units, np.zeros(len(points), bool)
        at = points if units is None else np.broadcast_to(points, (units, *points.shape))
        for drawn in in_use(self._finished().rounds):
            if drawn.proposal is None or covered.all():
                return np.ones(len(points), bool)
            covered |= np.atleast_2d(drawn.proposal.log_density(at) > -np.inf).any(axis=0)
        return covered

    def _finished(self) -> Contents:
        if not self._contents.rounds:
            raise ValueError(
                f"the first round of {self!r} is unfinished: call its resume() or supply(values)"
            )
        return self._contents
