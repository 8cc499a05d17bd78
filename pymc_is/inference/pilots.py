"""Adapting the proposal of `sample_importance` on rounds of pilot draws."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct import weights
from pymc_is.direct.importance import weight_problems
from pymc_is.inference.proposal import Proposal, adapt

#: Some draws, the target's log density at them, and whatever else was found at each.
Batch: TypeAlias = tuple[NDArray, NDArray, Any]

_MOST_ROUNDS, _MOST_REDRAWS = 15, 2
# A round is the last if this share of its draws count, and no weight is this many times the mean.
_GOOD_ENOUGH, _OUTLYING = 0.5, 4.0
# Up to this many parameters, a round's weights alone fix the mean and the covariance.
_FEW = 4


def piloted(
    weigh: Callable[..., Batch],
    basis: NDArray,
    draws: int,
    most: Callable[[], float],
    rng: np.random.Generator,
) -> Proposal:
    """Refit the proposal to all pilot draws so far, weighted by the mixture of their proposals.

    Parameters
    ----------
    weigh
        Takes a proposal, a count and ``sloped``, which asks for gradients as the batch's last part.
    basis
        As `adapt` takes it.
    draws, most
        The draws that the proposal is for, and what gives the present cap on the pilot draws.
    """
    size = len(basis)
    count, sloped = max(150 + 3 * size, min(draws // 10, 2_000)), size > _FEW
    # A proposal's misfit wastes a share of the draws that falls as one over the pilots, so the two
    # costs balance where the pilots grow as the root of the draws. A slope doubles a pilot's cost.
    enough = max(100 + 2 * size, 9 * (draws / (1 + sloped)) ** 0.5)
    proposals, batches = [Proposal.standard(size).with_spokes(basis)], []
    while len(proposals) <= min(_MOST_ROUNDS, most() / count):
        batches.append(weigh(proposals[-1], count, sloped=sloped))
        points, pooled = _pooled(proposals, batches)
        slopes = np.concatenate([batch[2] for batch in batches]) if sloped else None
        latest = log_weights_of(proposals[-1], batches[-1])
        proposals.append(adapt(points, pooled, basis, rng, slopes))
        is_good = weights.effective_size(latest) > _GOOD_ENOUGH * count
        is_even = count * weights.normalise(latest).max() < _OUTLYING
        if (is_good and is_even) or weights.effective_size(pooled) > enough:
            break
    return proposals[-1]


def redrawn(
    weigh: Callable[..., Batch],
    proposal: Proposal,
    batch: Batch,
    basis: NDArray,
    rng: np.random.Generator,
) -> tuple[Proposal, Batch]:
    """Replace a batch whose weights are unsound by a sound one, if refitting to it gives that.

    Its heavy draws show a tail that the pilots were too few to find, so it becomes a pilot too.
    """
    proposals, batches, before = [proposal], [batch], -np.inf
    while weight_problems(latest := log_weights_of(proposals[-1], batches[-1]), ""):
        effective = float(weights.effective_size(latest))
        if len(batches) > _MOST_REDRAWS or effective <= before:
            return proposal, batch
        before = effective
        proposals.append(adapt(*_pooled(proposals, batches), basis, rng))
        batches.append(weigh(proposals[-1], len(batch[0])))
    return proposals[-1], batches[-1]


def log_weights_of(proposal: Proposal, batch: Batch) -> NDArray[np.float64]:
    return batch[1] - proposal.log_density(batch[0])


def _pooled(proposals: list[Proposal], batches: list[Batch]) -> tuple[NDArray, NDArray]:
    """Return the draws of equal batches, and their log weights by the mixture of the proposals."""
    points, targets = (np.concatenate([batch[k] for batch in batches]) for k in range(2))
    return points, targets - np.logaddexp.reduce([x.log_density(points) for x in proposals])
