"""The corrected value beside an estimate by annealing, which measures its error."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core.term import Estimate, Problem
from pymc_is.direct import weights
from pymc_is.effects.sparse.annealing import STEPS, anneal, rising_powers, weight_variance
from pymc_is.effects.sparse.propagation import Approximation

_CHAINS = 8
# In the log-likelihood: the standard error that is aimed at, and an error to warn of.
_AIM, _TOLERATED = 0.02, 0.25
# Rows weighed in all: for that aim; and at most. A step costs as much as some more rows.
_CHEAP, _MOST_WORK, _OVERHEAD = 1.5e6, 2e8, 500


class Check(NamedTuple):
    """A value, and what annealing says of it."""

    value: float
    annealed: Estimate
    is_settled: bool = True

    @property
    def gap(self) -> float:
        return abs(self.value - self.annealed.value) if self.value > -math.inf else 0.0

    def estimate(self, *, is_fresh: bool) -> Estimate:
        """Return the value with its error."""
        # Nothing differentiates a fresh estimate, so it can be the better of the two.
        if is_fresh and self.gap > 4 * self.annealed.se + 0.05:
            return self.annealed
        return Estimate(self.value, self.gap + 2 * self.annealed.se)

    def problems(self) -> list[Problem]:
        """Return what is wrong with the value."""
        se, remedy = self.annealed.se, "use pmi.sample_importance, or pm.sample on the whole model"
        if not self.is_settled:
            cause = "expectation propagation did not settle, so the log-likelihood is a lower bound"
        elif self.gap > max(_TOLERATED, 3 * se):
            cause = f"the log-likelihood is off by about {self.gap:.2g}, because the effects' "
            cause += "posterior is far from Gaussian"
        elif not se < 2 * _TOLERATED:
            cause = f"the annealing that checks the log-likelihood has an error of {se:.2g} itself"
            return [Problem("unchecked approximation", f"{cause}; compare with pm.sample")]
        else:
            return []
        return [Problem("rough approximation", f"{cause}; {remedy}")]


def checked(
    found: Approximation, value: float, base: float, rng: np.random.Generator, *, is_fresh: bool
) -> Check:
    """Check a value, given the ``base`` that the log of the sites' mean weight adds to.

    A fresh check is a second opinion, so it may take longer to be sure than a fit's own.
    """
    variance, work = (
        weight_variance(found, rng, 16),
        _CHAINS * (found.problem.site_count + _OVERHEAD),
    )
    wanted = min(STEPS / 2 * variance / _AIM**2 / _CHAINS, _CHEAP / work)
    # Each chain must be good enough alone for their mean to have an honest error.
    steps, most = max(wanted, STEPS * variance, 1), max(_MOST_WORK / work, 10)
    # So few chains would often raise a false alarm, so a longer run has the last word.
    is_small = found.problem.site_count < _OVERHEAD
    for effort, chains in [(1, _CHAINS), (5, _CHAINS), (5, 8 * _CHAINS)][: 2 + is_small]:
        powers = rising_powers(min(effort * steps, most))
        log_weights = anneal(found, powers, variance, chains, rng)[0]
        mean, se = map(float, weights.log_mean(log_weights))
        # Uneven weights hide their own error, but the mean of their logs is a lower bound.
        se = max(se, (mean - log_weights.mean()) / 3) if mean > -math.inf else math.inf
        check = Check(value, Estimate(base + mean, se), found.is_settled)
        # A profile's end is doubted for less, and a modest model can afford to know better.
        can_afford = is_small or (is_fresh and steps * work < 4 * _CHEAP)
        is_noisy = can_afford and se > _AIM and check.gap + 2 * se > _TOLERATED / 2
        if not ((check.problems() or is_noisy) and found.is_settled and steps < most):
            break
    return check
