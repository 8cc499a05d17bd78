"""Drawing and weighing the antithetic pairs, a block at a time, and the derivative of that."""

from typing import NamedTuple

from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import padded, zero_rows
from pymc_is.statespace.estimators.whole_series.weights import weigh, weigh_pullback
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System
from pymc_is.statespace.gaussian.simulation_smoother import (
    Draws,
    draw_deviations,
    draw_deviations_pullback,
    new_draws,
)

#: The most pairs that are drawn at once, which bounds memory whatever the number of draws.
BLOCK = 64


class SamplerSettings(NamedTuple):
    """What an importance sampler is told, beside the model."""

    rule: Matrix  # as in `observations.sites`
    fitting_pairs: int  # for MEIS, which fits the sites on draws. It is 0 for the others.
    pairs: int
    seed: int


class WeighedDraws(NamedTuple):
    """What `draw_and_weigh` leaves."""

    log_weights: Matrix  # (2, pairs)
    last: Draws


@entry
def split_pairs(pairs: int) -> tuple[int, int]:
    """Return the number of blocks and the width of each. Columns beyond ``pairs`` go unused."""
    blocks = (pairs + BLOCK - 1) // BLOCK
    return blocks, padded((pairs + blocks - 1) // max(blocks, 1))


@part
def draw_and_weigh(
    system: System, layout: Layout, gaussian: GaussianModel, settings: SamplerSettings, keep: bool
) -> WeighedDraws:
    """Find every pair's log weights. If ``keep``, the last block keeps what the pullback needs."""
    moments, (blocks, width) = gaussian.moments, split_pairs(settings.pairs)
    draws, weights = new_draws(system, layout, width, keep), zero_rows(2, blocks * width)
    for block in range(blocks):
        fill_normal(draws.shocks.reshape(draws.shocks.size), settings.seed, block)
        record = draws.record if block == blocks - 1 else draws.record[:0]
        draw_deviations(system, layout, moments, Draws(draws.shocks, draws.deviations, record))
        piece = weigh(system, layout, gaussian.sites, moments.mean, draws.deviations)
        for i in range(width):
            weights[0, block * width + i], weights[1, block * width + i] = piece[0, i], piece[1, i]
    return WeighedDraws(weights, draws)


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
    (bar, draws), (bars, _, gradient) = sample, adjoints
    blocks, width = split_pairs(settings.pairs)
    piece = zero_rows(2, width)
    for block in range(blocks - 1, -1, -1):
        if block < blocks - 1:
            fill_normal(draws.shocks.reshape(draws.shocks.size), settings.seed, block)
            draw_deviations(system, layout, gaussian.moments, draws)
        for i in range(width):
            piece[0, i], piece[1, i] = bar[0, block * width + i], bar[1, block * width + i]
        weigh_pullback(system, layout, gaussian, draws.deviations, piece, adjoints)
        draw_deviations_pullback(system, layout, gaussian.moments, draws, bars, gradient)
