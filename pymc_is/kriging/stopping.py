"""When to stop adding points."""

import numpy as np

from pymc_is.kriging.peak import Peak

RULES = ("precision", "estimate", "value", "improvement", "budget")
_PATIENCE = 5


class Stopping:
    """A rule that is met once it has held for five added points in a row."""

    def __init__(self, rule: str, tol: float) -> None:
        self.rule, self._tol = rule, tol
        self._last: Peak | None = None
        self._streak = 0

    def met(self, peak: Peak, added: int, improvement: float) -> bool:
        """Take the fit that follows ``added`` new points, and the best expected improvement."""
        holds = self._last is not None and self._holds(peak, self._last, improvement)
        self._streak = self._streak + added if holds else 0
        self._last = peak
        return self._streak >= _PATIENCE

    def _holds(self, peak: Peak, last: Peak, improvement: float) -> bool:
        match self.rule:
            case "precision":
                # The move since the last fit checks the process's opinion of itself.
                error = np.maximum(peak.simulation_se, np.abs(peak.point - last.point))
                located = np.all(error <= self._tol * np.sqrt(np.diag(peak.covariance)))
                return bool(located and np.all(peak.se_error <= self._tol))
            case "estimate":
                return bool(np.all(np.abs(peak.point - last.point) < self._tol))
            case "value":
                return abs(peak.value - last.value) < self._tol
            case "improvement":
                return improvement < self._tol
        return False
