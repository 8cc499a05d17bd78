"""The estimators that use no random numbers, and measure their error by a more accurate method."""

from abc import abstractmethod
from hashlib import sha256
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.gaussian.arrays import Layout, System


class Check(NamedTuple):
    """A value, with what the more accurate method says of it."""

    estimate: Estimate
    #: The part in the error of each time, on any scale.
    shares: NDArray
    problems: list[Problem]
    #: How many particles that method used, if it is a particle filter.
    draws: int = 0


class CheckedEstimator(Estimator):
    """It keeps its last check, since a fit asks for the estimate and the diagnosis at one point."""

    _latest: tuple[bytes, Check] | None = None

    @abstractmethod
    def check(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Check:
        """Compute the value both ways. Without an ``rng`` it must be that of `logp`."""

    def resolution(self) -> int:
        """Return the setting that `refine` raises, on which a check also depends."""
        return 0

    def estimate(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Estimate:
        if rng is None:
            return self._kept_check(system, layout).estimate
        # No caller asks for the diagnosis of a fresh estimate, so its problems are told here.
        check = self.check(system, layout, rng)
        for problem in check.problems if check.estimate.value > -np.inf else []:
            warn(str(problem))
        return check.estimate

    def diagnose(self, system: System, layout: Layout, times: pd.Index) -> Health:
        _, shares, problems, draws = self._kept_check(system, layout)
        return Health(draws, np.full(1, np.nan), lambda: np.nan, shares, list(times), [*problems])

    def _kept_check(self, system: System, layout: Layout) -> Check:
        point = sha256(b"%d" % self.resolution())
        for array in (*system, layout.observed, layout.starts):
            point.update(array.tobytes())
        if (latest := self._latest) is None or latest[0] != point.digest():
            latest = self._latest = point.digest(), self.check(system, layout, None)
        return latest[1]
