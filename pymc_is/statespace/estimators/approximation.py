"""The approximating Gaussian model, fitted at one set of parameters, and why a fit may fail."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pymc_is.core.term import Problem
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE
from pymc_is.statespace.gaussian.arrays import Layout, System, new_gaussian_model
from pymc_is.statespace.gaussian.kalman_smoother import log_normaliser
from pymc_is.statespace.sites.fixed_point import IMPOSSIBLE, IMPROPER, UNSETTLED, Method
from pymc_is.statespace.sites.rivals import Rivals, enter_rivals, fit_modes

#: A status beside those of `fit_sites`: some noise is too small for float64 to hold.
ROUNDED = -1
_SHARPEST = 1e23
FAILURES = {
    IMPOSSIBLE: Problem(
        "impossible",
        "the likelihood is zero at the signal's prior mean; a parameter is out of range, a "
        "stationary component is not stationary, or the family cannot give the data there",
    ),
    IMPROPER: Problem(
        "improper",
        "the data do not pin down the states at these parameters; give the components a proper "
        "start with initial=(mean, sd)",
    ),
    ROUNDED: Problem(
        "noise lost in rounding",
        "the observations' noise is under 1e-11 of the signal, so the likelihood is unreliable; "
        "subtract the data's level, or keep the noise's scale away from zero",
    ),
    UNSETTLED: Problem(
        "importance density did not settle",
        "the signal's posterior is far from Gaussian or unbounded, as when heavy-tailed noise "
        "must explain a shift in the data, or a diffuse state sees only zero counts; model the "
        "shift with a regressor, give a proper start with initial=(mean, sd), or limit sigma",
    ),
}


class Approximation:
    """A `GaussianModel` with its system. The vectors are (sites,), and valid only if it `exists`.

    Attributes
    ----------
    rule
        The nodes on which the sites were fitted.
    mean, variance
        Of the smoothed signal.
    level, slope, curvature
        At the signal mean + d, a site's log is level + slope d - curvature d² / 2.
    rivals
        The posterior's other modes. All else describes the highest one.
    """

    def __init__(self, system: System, layout: Layout, method: Method) -> None:
        self.system, self.layout, self.count = system, layout, system.offset.size
        self.gaussian, self._method = new_gaussian_model(system, layout, False), method
        self._describe(*fit_modes(system, layout, method, self.gaussian))

    def _describe(self, status: int, rule: NDArray, rivals: Rivals) -> None:
        self.status, self.rule, self.rivals, self.exists = status, rule, rivals, status <= UNSETTLED
        sites, moments = self.gaussian.sites[:, : self.count], self.gaussian.moments
        self.mean, self.variance = moments.mean[: self.count], moments.variance[: self.count]
        with np.errstate(all="ignore"):
            gap, self.curvature = self.mean - sites[CENTRE], sites[CURVATURE]
            self.slope = sites[SLOPE] - self.curvature * gap
            self.level = 0.5 * gap * (sites[SLOPE] + self.slope)
            if self.exists and (self.curvature * sites[CENTRE] ** 2 > _SHARPEST).any():
                self.status = ROUNDED

    @property
    def problems(self) -> list[Problem]:
        """What went wrong in fitting the sites, if anything did."""
        return [FAILURES[self.status]] if self.status in FAILURES else []

    def at_rivals(self, chosen: NDArray) -> Self:
        """Return the approximation at the mode in which some rivals have their way."""
        if not chosen.any():
            return self
        other, method = copy(self), self._method._replace(rule=self.rule)
        other.gaussian = new_gaussian_model(self.system, self.layout, False)
        arguments = self.system, self.layout, method, self.rivals, chosen, other.gaussian
        status, rule = enter_rivals(*arguments)
        other._describe(status, rule, self.rivals._replace(log_odds=np.empty(0)))
        return other if other.exists else self

    def modes(self, draws: int, rng: np.random.Generator) -> Iterator[tuple[Self, int]]:
        """Share some draws among the modes, in proportion to their probabilities."""
        chances = expit(self.rivals.log_odds)
        if not chances.size:
            yield self, draws
            return
        strata = rng.permuted(np.tile(np.arange(draws), (chances.size, 1)), axis=1).T
        chosen = strata + rng.random(chances.size) < draws * chances
        for row, count in zip(*np.unique(chosen, axis=0, return_counts=True), strict=True):
            yield self.at_rivals(row.copy()), int(count)

    def log_normaliser(self) -> float:
        """Return log g(y)."""
        return log_normaliser(self.layout, self.gaussian)

    def cavity(self) -> tuple[NDArray, NDArray]:
        """Return the share of each signal's precision that is not its site's, and log E[1 / site].

        The site is scaled to 1 at the mean. Both are NaN if the observation is missing, or if
        nothing else predicts it.
        """
        variance = np.fmax(self.variance, 0.0)
        left = 1 - self.curvature * variance
        left = np.where(self.layout.observed & (left > 1e-10), left, np.nan)
        return left, 0.5 * (self.slope**2 * variance / left - np.log(left))
