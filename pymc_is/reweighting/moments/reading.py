"""Splitting a population into a normal part and a table of log densities, for the kernel."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.building import builds_graphs
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.moments.data import Data
from pymc_is.reweighting.moments.weighting import Weighting
from pymc_is.reweighting.populations.blocks import split_blocks
from pymc_is.reweighting.populations.normal_form import normal_form
from pymc_is.reweighting.populations.population import Population

# Draws of the population that the bank's proposal must be able to reach.
_TRIALS = 100


def read_population(
    population: Any, bank: Bank, data: Data, model: pm.Model
) -> tuple[Weighting, list[TensorVariable]]:
    """Return a weighting and its inputs, whose number of units follows the data's."""
    whole = Population(population, data.units, bank.draws.shape[-1], model)
    trials = whole.draw(np.random.default_rng(0), whole.start, -(-_TRIALS // data.units))
    if not bank._covers(trials.reshape(-1, whole.d)[:_TRIALS]).all():
        raise ValueError(
            "population reaches values of u that the bank's proposal can never draw: presolve with "
            "a proposal whose support includes the population's"
        )
    blocks, units = split_blocks(population), data.instruments.shape[0]
    is_normal = whole.normal is not None and whole.normal.components == 1
    slots = [
        pt.tensor(dtype="float64", shape=(1,) * layout.by_unit + (layout.width,) * layout.vector)
        for layout in whole.layouts
    ]
    alike = _alike_for_all(whole, slots) if bank.shared and not is_normal else {}
    own = [k for k in range(len(blocks)) if k not in alike]
    layouts = [whole.layouts[k] for k in own]
    form = None
    if own:
        # Any mixture needs the table, so its true number of components does not matter.
        form = normal_form([blocks[k] for k in own], layouts, units, model.basic_RVs, lambda _: 2)
    if form is None or form.components > 1:
        weighting, following = Weighting(bank, whole, data, None, []), copy.copy(whole)
        following.units = units
        rest = following.log_density(weighting.draws, whole.inputs)
        return weighting, [pt.zeros((units, 0)), pt.zeros((units, 0, 0)), rest, *whole.inputs]
    columns = [k for x in layouts for k in range(x.start, x.start + x.width)]
    weighting = Weighting(bank, whole, data, form, columns)
    if not alike:
        return weighting, [form.means[0], form.covs[0], pt.zeros((1, 0))]
    rest = _at_draws(
        pt.add(0.0, *(x.sum() for x in alike.values())), slots, whole, weighting.draws[0]
    )
    rest = whole.given([rest], whole.inputs)[0][None]
    return weighting, [form.means[0], form.covs[0], rest, *whole.inputs]


def _alike_for_all(whole: Population, slots: Sequence[TensorVariable]) -> dict[int, TensorVariable]:
    """Return, by block, the log densities that are one function for all units, at one unit's u.

    Such a block may still have a unit axis, through the earlier blocks that it is conditional on.
    """
    found, swaps = {}, dict(zip(whole.values, slots, strict=True))
    for k, (logp, layout) in enumerate(zip(whole.logps(whole.slots), whole.layouts, strict=True)):
        try:
            single = clone_replace(logp, swaps, rebuild_strict=False)
        except (TypeError, ValueError):
            # The graph insists on its number of units.
            continue
        if not layout.by_unit or single.type.shape[0] == 1:
            found[k] = single
    return found


@builds_graphs
def _at_draws(
    logp: TensorVariable, slots: Sequence[TensorVariable], whole: Population, draws: TensorVariable
) -> TensorVariable:
    swaps, used = {}, set(ancestors([logp]))
    for slot, layout in zip(slots, whole.layouts, strict=True):
        part = draws[:, layout.start : layout.start + layout.width]
        part = pt.specify_shape(part, (None, layout.width)) if layout.vector else part[:, 0]
        if slot in used:
            swaps[slot] = part[:, None] if layout.by_unit else part
    return vectorize_graph(logp, swaps)
