"""Rejection sampling: exact draws, given a bound on the weight p / g."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_array, as_count, as_rng, check_size
from pymc_is.direct.source import Density, Weigher

_PILOT = 10_000
_BATCH = 200_000
# On the log scale: what rounding may add to a weight, and the margin over a bound found by search.
_ROUNDING, _MARGIN = 1e-9, 1e-4


@dataclass(frozen=True, eq=False)
class RejectionSample:
    """Exact draws of a target.

    Attributes
    ----------
    draws : ndarray
        The accepted draws, along the first axis.
    acceptance_rate : float
        The share of the source's draws that were accepted.
    log_bound : float
        The bound on log p − log g that was used.
    """

    draws: NDArray
    acceptance_rate: float
    log_bound: float


def rejection_sample(
    log_density: Density,
    source: Any,
    draws: int = 1_000,
    *,
    log_bound: float | None = None,
    max_candidates: int = 100_000_000,
    vectorized: bool = True,
    random_seed: Seed = None,
) -> RejectionSample:
    """Draw exactly from a target, keeping each draw of a source with probability p / (bound · g).

    Parameters
    ----------
    log_density, source, vectorized, random_seed
        As for `importance_sample`.
    draws : int
        How many draws to return.
    log_bound : float, optional
        The largest value of ``log_density`` less the source's log density. By default it is
        searched for, from the weightiest of 10,000 draws.
    max_candidates : int
        The most draws of the source to spend.

    Raises
    ------
    ValueError
        If a draw breaks the bound, there is no bound, or too few draws are accepted.
    """
    draws, rng = as_count(draws, "draws"), as_rng(random_seed)
    most = as_count(max_candidates, "max_candidates")
    weigher = Weigher(log_density, source, vectorized)
    check_size(16.0 * draws * np.prod(weigher.shape), f"{draws:,} draws", "ask for fewer")
    if log_bound is None:
        bound = _find_bound(weigher, rng)
    else:
        bound = float(as_array(log_bound, "log_bound", ndim=0))
    kept, accepted, tried = [], 0, 0
    while accepted < draws:
        # An optimistic rate, so that a hopeless run stops early and a possible one does not.
        rate = min((accepted + 3 * np.sqrt(accepted) + 5) / max(tried, 1), 1.0)
        needed = (draws - accepted) / rate
        if tried + needed > most:
            raise ValueError(
                f"{accepted:,} of {tried:,} candidates were accepted, too few to reach {draws:,} "
                f"within max_candidates={most:,}: use a source closer to the target"
            )
        points = weigher.draw(int(min(1.2 * needed + 100, _BATCH, most - tried)), rng)
        excess = weigher.log_weights(points) - bound
        if excess.max() > _ROUNDING * (1 + abs(bound)):
            raise ValueError(
                f"the draw {points[excess.argmax()]} breaks the bound: its log weight is "
                f"{bound + excess.max():.6g}, above log_bound={bound:.6g}. Pass a higher "
                "log_bound, or use a source with heavier tails"
            )
        kept.append(points[-rng.exponential(size=len(points)) < excess])
        accepted, tried = accepted + len(kept[-1]), tried + len(points)
    return RejectionSample(np.concatenate(kept)[:draws], accepted / tried, bound)


def _find_bound(weigher: Weigher, rng: np.random.Generator) -> float:
    points = weigher.draw(_PILOT, rng)
    log_weights = weigher.log_weights(points)
    best = log_weights.max()
    if best == -np.inf:
        raise ValueError("log_density is -inf at every draw: use a source that covers its support")
    if weigher.is_discrete:
        return float(best)
    centre, scale = np.median(points, axis=0), np.ptp(points, axis=0)

    def loss(z: NDArray) -> float:
        point = centre + scale * z.reshape(weigher.shape)
        if abs(z).max() > 100:
            return np.inf
        try:
            return -weigher.log_weights(np.array([point, point]))[0]
        except ValueError:
            # The search, unlike a draw, can leave the set on which a density is defined.
            return np.inf

    found = best
    for start in points[np.argsort(log_weights)[-5:]]:
        with np.errstate(all="ignore"):
            z = np.ravel((start - centre) / scale)
            options = {"xatol": 1e-9, "fatol": 1e-9, "adaptive": z.size > 2}
            found = max(
                found, -scipy.optimize.minimize(loss, z, method="Nelder-Mead", options=options).fun
            )
    if found > best + np.log(_PILOT):
        raise ValueError(
            f"the weight has no useful bound: it grows to exp({found - best:.3g}) times that of "
            "any draw. Use a source with heavier tails, or one closer to the target"
        )
    return float(found + _MARGIN)
