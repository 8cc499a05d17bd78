"""The filter of several states, held to the likelihood itself.

The log density of a run of observations, given the earlier ones, is the rise of the log-likelihood
over that run. That is far more accurate than the assumed-density filter, but takes an evaluation
for each run. So the filter proposes, and a run is halved until the two agree on both its halves.

Where they disagree on one observation, the filter has lost the states, as it does when it takes a
shift for outliers. Their distribution is then found afresh from all the data up to that time.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.several_states.likelihood import log_likelihood
from pymc_is.statespace.gaussian.arrays import Layout, System, time_of
from pymc_is.statespace.results.assumed_density_filter import Filtered
from pymc_is.statespace.sites.fixed_point import MATCHED

#: A log density that may be further off than this is taken from the likelihood. What is left below
#: it is shared equally by a run's observations.
TOLERANCE = 0.05


def density_error(error: NDArray, surprise: NDArray) -> NDArray:
    """Return how far missed cumulants may move a log density, by Edgeworth's series.

    ``error`` is that of the signal's distribution function, and ``surprise`` the distance in sds
    by which the observation moves the signal.
    """
    return error * (3 + abs(surprise) ** 3)


def held_to_likelihood(approximation: Approximation, found: Filtered) -> tuple[NDArray, NDArray]:
    """Correct a filter's log densities (sites,), and return the sites where it had lost the states.

    They are NaN where missing or diffuse.
    """
    system, layout, proposed = approximation.system, approximation.layout, found.log_density
    sites = np.flatnonzero(layout.observed)
    densities, sums = proposed.copy(), np.r_[0.0, np.nancumsum(proposed[sites])]

    @cache
    def missed(count: int) -> float:
        if not count:
            return 0.0
        return (
            log_likelihood(*up_to(system, layout, sites[count - 1]), False, False)[0] - sums[count]
        )

    # There is no likelihood until the data have bounded every diffuse state.
    start = 1 + int(np.flatnonzero(np.isnan(proposed[sites])).max(initial=-1))
    while 0 < start < sites.size:
        if not Approximation(*up_to(system, layout, sites[start - 1]), MATCHED).problems:
            break
        start += 1
    # A run's errors may cancel, so the observations that the filter doubts most are runs of their
    # own.
    away = (approximation.gaussian.moments.mean[sites] - found.mean[sites]) / found.sd[sites]
    error = np.nan_to_num(density_error(found.error[sites], away))
    is_peak = error > np.maximum(np.r_[error[1:], 0.0], 2 * TOLERANCE)
    peaks = np.flatnonzero(is_peak & (error >= np.r_[0.0, error[:-1]]))
    runs = list(pairwise(np.unique(np.r_[start, peaks, peaks + 1, sites.size].clip(start))))
    while runs:
        first, last = runs.pop()
        middle = (first + last) // 2
        halves = [(a, b) for a, b in [(first, middle), (middle, last)] if a < b]
        gaps = [missed(b) - missed(a) for a, b in halves]
        if len(halves) == 2 and not all(abs(gap) <= TOLERANCE for gap in gaps):
            runs += halves
            continue
        for (a, b), gap in zip(halves, gaps, strict=True):
            densities[sites[a:b]] += gap / (b - a) if np.isfinite(gap) else 0.0
    return densities, np.flatnonzero(abs(densities - proposed) > 2 * TOLERANCE)


def modes_at(
    system: System, layout: Layout, site: int, *, is_seen: bool
) -> list[tuple[float, Approximation]]:
    """Return each mode of a site's signal given the earlier sites, with its probability.

    The site's own observation counts if it ``is_seen``. There are none if the sites do not settle.
    """
    system, layout = up_to(system, layout, site)
    layout.observed[site] &= is_seen
    if (highest := Approximation(system, layout, MATCHED)).problems:
        return []
    return modes_of(highest)


def modes_of(highest: Approximation) -> list[tuple[float, Approximation]]:
    """Return each mode of the last signal, with its probability."""
    # The latest rival may end a little before the site, whose own prediction is wide.
    owners, log_odds = highest.rivals.owners, highest.rivals.log_odds
    if not log_odds.size:
        return [(1.0, highest)]
    latest = owners[owners >= 0][-1]
    chance, rival = expit(log_odds[latest]), highest.at_rivals(np.arange(log_odds.size) == latest)
    return [(1 - chance, highest), (chance, rival)]


def up_to(system: System, layout: Layout, site: int) -> tuple[System, Layout]:
    """Return the model of the observations up to and including a site."""
    length = time_of.py_func(layout, site) + 1
    count = layout.starts[length]
    earlier = system._replace(
        offset=system.offset[:count],
        design=system.design[:count],
        transition=system.transition[:length],
        noise=system.noise[:length],
        intercept=system.intercept[:length],
        parameters=system.parameters[:, :count].copy(),
    )
    observed, starts = layout.observed[:count] & (np.arange(count) <= site), layout.starts
    return earlier, layout._replace(
        observed=observed, series=layout.series[:count], starts=starts[: length + 1]
    )
