"""Adapting the proposal of `sample_importance` on rounds of pilot draws."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct import weights
from pymc_is.inference.proposal import Proposal, adapt

#: Some draws, the target's log density at them, and whatever else was found at each.
Batch: TypeAlias = tuple[NDArray, NDArray, Any]

_MOST_ROUNDS = 15
# A round is the last if this share of its draws count, and no weight is this many times the mean.
_GOOD_ENOUGH, _OUTLYING = 0.5, 4.0
# Up to this many parameters, a round's weights alone fix the mean and the covariance.
_FEW = 4


def piloted(
    weigh: Callable[..., Batch], basis: NDArray, draws: int, most: float, rng: np.random.Generator
) -> Proposal:
    """Refit the proposal to all pilot draws so far, weighted by the mixture of their proposals.

    Parameters
    ----------
    weigh
        Takes a proposal, a count and ``sloped``, which asks for gradients as the batch's last part.
    basis
        As `adapt` takes it.
    draws, most
        The draws that the proposal is for, and a cap on the pilot draws.
    """
    size = len(basis)
    count, sloped = max(150 + 3 * size, min(draws // 10, 2_000)), size > _FEW
    # A better proposal pays in proportion to the draws that will be taken from it.
    enough = max(100 + 2 * size, min(0.15 * draws, 3_000))
    proposals, batches = [Proposal.standard(size)], []
    for _ in range(int(min(_MOST_ROUNDS, most / count))):
        batches.append(weigh(proposals[-1], count, sloped=sloped))
        points, targets = (np.concatenate([batch[k] for batch in batches]) for k in range(2))
        slopes = np.concatenate([batch[2] for batch in batches]) if sloped else None
        densities = np.array([proposal.log_density(points) for proposal in proposals])
        latest, pooled = (
            (targets - densities[-1])[-count:],
            targets - np.logaddexp.reduce(densities),
        )
        proposals.append(adapt(points, pooled, basis, rng, slopes))
        is_good = weights.effective_size(latest) > _GOOD_ENOUGH * count
        is_even = count * weights.normalise(latest).max() < _OUTLYING
        if (is_good and is_even) or weights.effective_size(pooled) > enough:
            break
    return proposals[-1]
