"""A round of draws, and the density of several rounds taken together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_is.reweighting.bank.design import Design, Proposal
from pymc_is.running.blas import one_thread

_FEWEST_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class Round:
    """Draws (count, d) or (units, count, d), with their log density under their own proposal.

    ``proposal`` is None if only those densities are known, and ``seed`` if the draws were made
    elsewhere. A round that is not ``pooled`` puts all earlier ones out of use. ``mixed`` says that
    any run of the draws is a fair sample of them.
    """

    draws: NDArray
    log_density: NDArray
    proposal: Proposal | None
    seed: int | None
    pooled: bool
    mixed: bool = False

    @property
    def size(self) -> int:
        """The number of draws in each set."""
        return self.log_density.shape[-1]

    @property
    def solves(self) -> int:
        """The number of draws in all."""
        return self.log_density.size

    def is_from(self, proposal: Proposal) -> bool:
        """Tell by densities, which unlike random numbers are the same in every library version."""
        if proposal.dimension != self.draws.shape[-1]:
            return False
        if self.draws.ndim == 3 and proposal.rows not in (1, len(self.draws)):
            return False
        density = proposal.log_density(self.draws[..., :256, :])
        return np.allclose(density, self.log_density[..., :256], rtol=1e-9, atol=1e-7)


def draw_round(
    proposal: Proposal, count: int, design: Design, *, seed: int, number: int, pooled: bool
) -> Round:
    """Draw the round that comes ``number`` rounds after a bank's first."""
    # A matrix product's last digits depend on its number of threads.
    with one_thread():
        draws = proposal.sample(count, design, np.random.default_rng([seed, number]))
        density = proposal.log_density(draws)
    if not (np.isfinite(draws).all() and np.isfinite(density).all()):
        raise ValueError(
            "proposal gave a draw at which its own density is not finite: check its parameters, "
            "or choose one with less mass against its bounds"
        )
    return Round(np.ascontiguousarray(draws), density, proposal, seed, pooled)


def in_use(rounds: Sequence[Round]) -> list[Round]:
    """Return the rounds from the last one that was not pooled."""
    starts = [k for k, drawn in enumerate(rounds) if not drawn.pooled]
    return list(rounds[max(starts, default=0) :])


def pooled_density(earlier: Sequence[Round], density: NDArray, new: Round) -> NDArray:
    """Return log g at the draws of ``earlier`` and then of ``new``, given the earlier log g.

    Rounds with a known proposal share their mixture. Any other round keeps its own density. Each
    part is then an unbiased sample by itself, and so the whole is too.
    """
    rounds = [*earlier, new]
    known = [(drawn.size, drawn.proposal) for drawn in rounds if drawn.proposal is not None]
    with one_thread():
        if not earlier or len(known) < len(rounds) or not _is_mixture(density, earlier):
            return np.concatenate([_among(drawn, known) for drawn in rounds], axis=-1)
        (size, proposal), before = known[-1], density.shape[-1]
        added = proposal.log_density(np.concatenate([drawn.draws for drawn in earlier], axis=-2))
        old = np.logaddexp(density + np.log(before), added + np.log(size)) - np.log(before + size)
        return np.concatenate([old, _among(new, known)], axis=-1)


def _is_mixture(density: NDArray, rounds: Sequence[Round]) -> bool:
    """Tell whether log g was computed with every proposal known, by a few draws of each round."""
    known = [(drawn.size, drawn.proposal) for drawn in rounds if drawn.proposal is not None]
    start = 0
    for drawn in rounds:
        few = replace(drawn, draws=drawn.draws[..., :4, :], log_density=drawn.log_density[..., :4])
        if not np.allclose(_among(few, known), density[..., start : start + few.size], 1e-9, 1e-9):
            return False
        start += drawn.size
    return True


def _among(drawn: Round, known: Sequence[tuple[int, Proposal]]) -> NDArray:
    if drawn.proposal is None or len(known) == 1:
        return drawn.log_density
    total = sum(size for size, _ in known)
    density = np.full(drawn.log_density.shape, -np.inf)
    for size, proposal in known:
        own = proposal is drawn.proposal
        part = drawn.log_density if own else proposal.log_density(drawn.draws)
        density = np.logaddexp(density, part + np.log(size / total))
    return density


def pair_numbers(rounds: Sequence[Round], design: Design) -> NDArray[np.int64]:
    """Return a number for each draw, which only the two of an antithetic pair share."""
    leads = [np.arange(drawn.size) % design.run == 0 for drawn in rounds]
    return np.cumsum(np.concatenate(leads)) - 1


def contrasts(rounds: Sequence[Round], design: Design) -> tuple[NDArray, NDArray]:
    """Return the first draw of each cell and each draw's sign, to estimate a sum's variance.

    The estimate is Σ over cells of (Σ sign × term)², for terms centred within their round. A cell
    is two neighbouring blocks of Sobol points, with opposite signs. Each block is evenly spread by
    itself, so this errs on the safe side by much less than a formula for independent draws would.
    Where blocks would cut across a mixture's components, a cell is one antithetic pair.
    """
    starts, signs, before = [], [], 0
    for drawn in rounds:
        plain = drawn.proposal is None or not design.sobol
        rows = 1 if drawn.proposal is None or design.units else drawn.proposal.rows
        pairs = 0 if plain else drawn.size // (design.run * rows * _FEWEST_BLOCKS)
        block = design.run << (pairs.bit_length() - 1) if pairs > 1 else 0
        starts.append(np.arange(before, before + drawn.size, 2 * block or design.run))
        signs.append((-1.0) ** (np.arange(drawn.size) // (block or drawn.size)))
        before += drawn.size
    return np.concatenate(starts), np.concatenate(signs)


def jackknife_groups(rounds: Sequence[Round], design: Design, count: int) -> NDArray[np.int64]:
    """Deal each round's pairs into groups of equal size.

    A run of Sobol points is evenly spread by itself, so groups are runs and the jackknife sees
    most of that evenness. Where runs would follow a mixture's components, the deal is shuffled.
    """
    groups, dealt = [], 0
    for drawn in rounds:
        pairs = -(-drawn.size // design.run)
        numbers = (np.arange(pairs) + dealt) % count
        single = drawn.proposal is not None and (design.units or drawn.proposal.rows == 1)
        in_runs = single or drawn.mixed
        numbers = np.sort(numbers) if in_runs else np.random.default_rng(dealt).permutation(numbers)
        groups.append(np.repeat(numbers, design.run)[: drawn.size])
        dealt += pairs
    return np.concatenate(groups)
