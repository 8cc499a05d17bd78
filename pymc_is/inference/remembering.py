"""An objective for the length of one search, during which its model cannot change."""

from collections.abc import Sequence
from time import perf_counter
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.state import State
from pymc_is.inference.objective import Objective
from pymc_is.running.chunks import in_chunks

_MOST_KEPT = 256
# Seconds. A quicker evaluation is mostly Python's work, for which threads would take turns.
_SLOW = 1e-3


class Remembering(Objective):
    """It keeps its latest results, and can find several side by side before they are asked for."""

    def __init__(self, objective: Objective) -> None:
        vars(self).update(vars(objective))
        self._known: dict[bytes, tuple[float, NDArray[np.float64]]] = {}
        self._cores, self._seconds = min((x.term.cores for x in self.terms), default=1), 0.0

    def __call__(self, x: NDArray) -> tuple[float, NDArray[np.float64]]:
        if (found := self._known.get(x.tobytes())) is None:
            began, found = perf_counter(), super().__call__(x)
            self._known[x.tobytes()], self._seconds = found, perf_counter() - began
            while len(self._known) > _MOST_KEPT:
                del self._known[next(iter(self._known))]
        return found

    def given(self, state: State) -> Self:
        return type(self)(super().given(state))

    def foresee(self, points: Sequence[NDArray]) -> None:
        """Evaluate points that will be wanted, on as many threads as the terms allow."""
        if self._cores == 1 or self._seconds < _SLOW:
            return

        def run(chunk: slice) -> None:
            for x in points[chunk]:
                self._known[x.tobytes()] = Objective.__call__(self, x)

        in_chunks(run, min(len(points), _MOST_KEPT), 1, self._cores, each=1)
