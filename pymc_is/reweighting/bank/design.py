"""How a round's draws are spread: scrambled Sobol points, antithetic pairs and strata."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

_BITS = 32


@dataclass(frozen=True)
class Design:
    """The choices that a bank keeps for all its rounds. ``units`` is None for shared draws."""

    units: int | None = None
    sobol: bool = True
    antithetic: bool = True

    @property
    def sets(self) -> int:
        """The number of separate sets of draws."""
        return self.units or 1

    @property
    def run(self) -> int:
        """The number of neighbouring draws that are made together."""
        return 2 if self.antithetic else 1

    def uniforms(self, count: int, d: int, rng: np.random.Generator) -> NDArray:
        """Return points (sets, count, d), each uniform on the open unit cube."""
        leaders = -(-count // self.run)
        if self.sobol:
            from scipy.stats import qmc

            engine = qmc.Sobol(d, bits=_BITS, seed=rng)
            points = engine.random_base2((leaders - 1).bit_length())[:leaders]
            # A digital shift for each set keeps its balance, and uncorrelates the sets' errors.
            shifts = rng.integers(2**_BITS, size=(self.sets, 1, d))
            cells = (points * 2**_BITS).astype(np.int64) ^ shifts
        else:
            cells = rng.integers(2**_BITS, size=(self.sets, leaders, d))
        first = (cells + 0.5) / 2**_BITS
        if not self.antithetic:
            return first
        return np.stack([first, 1 - first], axis=2).reshape(self.sets, -1, d)[:, :count]

    def strata(self, count: int, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """Return each draw's component. Components get their share to within one pair."""
        leaders = -(-count // self.run)
        order = rng.permutation(weights.size)
        # The last pair may be cut short, so which component gets it must be left to chance too.
        places = ((np.arange(leaders) + leaders * rng.random()) / leaders) % 1
        chosen = np.searchsorted(np.cumsum(weights[order])[:-1], places, side="right")
        return np.repeat(order[chosen], self.run)[:count]


def balanced_size(count: int) -> int:
    """Round a number of draws down to its two leading binary digits.

    Sobol points are evenly spread in runs whose length is a power of two. The shortest run in a
    round is the least even, so it should be a large part of the round.
    """
    shift = max(count.bit_length() - 2, 0)
    return count >> shift << shift


class Proposal(Protocol):
    """A density to draw from. Its rows are mixed for shared draws, and are the units' otherwise."""

    @property
    def rows(self) -> int: ...

    @property
    def dimension(self) -> int: ...

    def sample(self, count: int, design: Design, rng: np.random.Generator) -> NDArray:
        """Return draws (count, d), or (units, count, d) if the design has units."""

    def log_density(self, u: NDArray) -> NDArray:
        """Return the mixture's log density at (n, d) points, or each unit's at (units, n, d)."""
