"""Taking out of a pooled bank the bias of having aimed its later rounds with its earlier draws.

A round's proposal is fitted to the earlier draws, so it is too high at just those that were lucky.
Pooling divides each draw by all the proposals, and so marks the lucky draws down: every likelihood
comes out too low. The mend is to divide each draw by the proposals as they would have been without
it. The regression that made them says by how much they would differ.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.reweighting.bank.bank import Bank

# No draw's proposal density is cut to less than this share of itself.
_LEAST = 0.25


def note_excess(bank: Bank, excess: NDArray | None) -> None:
    """Note by how much the next round's density is too high at each draw, over the pooled one.

    None says that the round is not aimed, and so cancels the note of one that was never made.
    """
    key = f"excess_{bank._version}"
    if excess is not None:
        bank._annotate(
            **{key: np.stack([excess.reshape(bank.log_proposal.shape), bank.log_proposal])}
        )
    elif key in bank._notes:
        bank._annotate(**{key: np.empty((2, 0))})


def fair_log_proposal(bank: Bank) -> NDArray:
    """Return the pooled log density of each draw, less what the draw itself added to it."""
    log_proposal, sizes = bank.log_proposal, bank.sizes
    share = np.zeros(log_proposal.shape)
    for k, size in enumerate(sizes):
        excess, then = bank._notes.get(f"excess_{bank._version - len(sizes) + k}", np.empty((2, 0)))
        if excess.shape[-1] == (earlier := sum(sizes[:k])) > 0:
            now = log_proposal[..., :earlier]
            share[..., :earlier] += size / sum(sizes) * excess * np.exp(then - now)
    return log_proposal + np.log(np.maximum(1 - share, _LEAST))
