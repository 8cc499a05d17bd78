"""Drawing and weighing the antithetic pairs, a block at a time, and the derivative of that."""

from typing import NamedTuple

from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import empty_rows, padded, zero_rows
from pymc_is.statespace.estimators.whole_series.weights import DrawBatch, weigh, weigh_pullback
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System, tape_rows
from pymc_is.statespace.gaussian.scalar_simulation_smoother import (
    recoverable_chain,
    recovered_pullback,
)
from pymc_is.statespace.gaussian.simulation_smoother import (
    Draws,
    draw_deviations,
    draw_deviations_pullback,
    shock_rows,
)

#: The most pairs that are drawn at once, which bounds memory whatever the number of draws.
BLOCK = 64


class SamplerSettings(NamedTuple):
    """What an importance sampler is told, beside the model."""

    rule: Matrix  # of `nais_regression`
    fitting_pairs: int  # for MEIS, which fits the sites on draws. It is 0 for the others.
    pairs: int
    seed: int
    shared: bool  # whether the density's moving parameters are the same at every site


class WeighedDraws(NamedTuple):
    """What `draw_and_weigh` leaves."""

    log_weights: Matrix  # (2, pairs)
    any_zero: bool  # whether some draw has no weight
    last: DrawBatch


@entry
def split_pairs(pairs: int) -> tuple[int, int]:
    """Return the number of blocks and the lanes of each. Lanes beyond ``pairs`` go unused."""
    blocks = (pairs + BLOCK - 1) // BLOCK
    return blocks, padded((pairs + blocks - 1) // max(blocks, 1))


@part
def draw_and_weigh(
    system: System, layout: Layout, gaussian: GaussianModel, settings: SamplerSettings, keep: bool
) -> WeighedDraws:
    """Find every pair's log weights. If ``keep``, the last block keeps what the pullback needs."""
    count, moments, (blocks, lanes) = (
        system.offset.size,
        gaussian.moments,
        split_pairs(settings.pairs),
    )
    chain = recoverable_chain(system, moments) if blocks else empty_rows(0, 1)
    first = shock_rows(system, layout)
    second = first + (0 if len(chain) else count)
    third = second + (tape_rows(system) if keep and not len(chain) else 0)
    # One large allocation is kept by the allocator for the next call; many go back to the system.
    memory = empty_rows(third + keep * settings.shared * 2 * (count + layout.moving), lanes)
    shocks, deviations = memory[:first], memory[:count] if len(chain) else memory[first:second]
    earlier = DrawBatch(Draws(shocks, deviations, memory[:0]), memory[:0], chain)
    last = DrawBatch(Draws(shocks, deviations, memory[second:third]), memory[third:], chain)
    weights, any_zero = zero_rows(2, blocks * lanes), False
    for block in range(blocks):
        batch = last if block == blocks - 1 else earlier
        fill_normal(shocks.reshape(shocks.size), settings.seed, block)
        draw_deviations(system, layout, moments, batch.draws)
        piece = weigh(system, layout, gaussian.sites, moments.mean, batch)
        for i in range(lanes):
            weights[0, block * lanes + i], weights[1, block * lanes + i] = piece[0, i], piece[1, i]
            any_zero |= min(piece[0, i], piece[1, i]) < -1e100
    return WeighedDraws(weights, any_zero, last)


@part
def draw_and_weigh_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    settings: SamplerSettings,
    sample: WeighedDraws,
    adjoints: Adjoints,
) -> None:
    """Reverse `draw_and_weigh`, given the derivatives by the log weights in their place."""
    (bar, any_zero, batch), (bars, _, gradient) = sample, adjoints
    (draws, _, chain), moments = batch, gaussian.moments
    blocks, lanes = split_pairs(settings.pairs)
    piece = zero_rows(2, lanes)
    for block in range(blocks - 1, -1, -1):
        if block < blocks - 1:
            fill_normal(draws.shocks.reshape(draws.shocks.size), settings.seed, block)
            draw_deviations(system, layout, moments, draws)
            batch = DrawBatch(draws, piece[:0], chain)
        for i in range(lanes):
            piece[0, i], piece[1, i] = bar[0, block * lanes + i], bar[1, block * lanes + i]
        inner = weigh_pullback(system, layout, gaussian, batch, piece, any_zero, adjoints)
        if len(chain):
            recovered_pullback(system, moments, chain, inner, bars, gradient)
        else:
            draw_deviations_pullback(system, layout, moments, draws, bars, gradient)
