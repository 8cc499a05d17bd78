"""The draws that are solved at the centre. Any first part of them is a fair sample too."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import new_seed
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.proposals import as_proposal
from pymc_is.reweighting.bank.rounds import Round, draw_round, pooled_density
from pymc_is.reweighting.bank.scales import shifted


def subsample(bank: Bank, size: int, rng: np.random.Generator) -> Round:
    """Return about ``size`` of a bank's own draws."""
    kept = np.argsort(rng.permutation(bank._pairs[-1] + 1)[bank._pairs], kind="stable")[:size]
    return Round(bank.draws[..., kept, :], bank.log_proposal[..., kept], None, None, True)


def draw_sample(
    bank: Bank, proposals: Sequence[tuple[Any, float]], size: int, rng: np.random.Generator
) -> Round:
    """Draw as a bank would from some proposals, each with its share."""
    design, d = bank._contents.design, bank.draws.shape[-1]
    rounds: list[Round] = []
    density = np.empty(0)
    for given, share in proposals:
        proposal = as_proposal(given, own=not bank.shared, units=design.units, d=d)
        count, seed = max(round(size * share / 2), 1) * 2, int(new_seed(rng))
        drawn = draw_round(proposal, count, design, seed=seed, number=0, pooled=True)
        density = pooled_density(rounds, density, drawn)
        rounds.append(drawn)
    if len(rounds) == 1 and (proposal.rows == 1 or not bank.shared):
        return drawn
    # The rounds take turns, each in its own order unless that runs through a mixture's components.
    places = []
    for drawn in rounds:
        mixed = bank.shared and drawn.proposal is not None and drawn.proposal.rows > 1
        pairs = (rng.permutation if mixed else np.arange)(drawn.size // 2)
        places.append(np.repeat((pairs + 0.5) / pairs.size, 2))
    order = np.argsort(np.concatenate(places), kind="stable")
    draws = np.concatenate([drawn.draws for drawn in rounds], axis=-2)
    return Round(draws[..., order, :], density[..., order], None, None, True, mixed=True)


def moved(drawn: Round, shift: NDArray, bounds: NDArray) -> Round:
    """Return the same draws, moved on the normal scale."""
    draws, jacobian = shifted(drawn.draws, shift, *bounds)
    return replace(
        drawn, draws=draws, log_density=drawn.log_density - jacobian, proposal=None, mixed=True
    )
