"""A population as blocks: distributions whose coordinates, side by side, make up u."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import is_tensor
from pymc_is.native.graphs.internals import DimShuffle, Join, MakeVector, RandomVariable


class Placement(NamedTuple):
    """Where a block lies in u, and what its axes mean."""

    start: int
    width: int
    #: Whether it has a first axis of units.
    by_unit: bool
    #: Whether it has a last axis of coordinates.
    vector: bool

    def as_matrix(self, x: Any) -> Any:
        """Give an array or tensor, shaped like the block, both axes: (units or 1, width)."""
        x = x if self.vector else x[..., None]
        return x if self.by_unit else x[None]


def split_blocks(population: Any) -> list[TensorVariable]:
    """Return the distributions in a list, or in a stack or concatenation of them."""
    if isinstance(population, list | tuple):
        return [block for part in population for block in split_blocks(part)]
    if not is_tensor(population):
        raise TypeError(
            "population must be a PyMC distribution made with .dist(), such as "
            f"pm.Normal.dist(mu, sigma), or a list of them, not {type(population).__name__}"
        )
    node = population.owner
    if node is not None and isinstance(node.op, MakeVector):
        return split_blocks(node.inputs)
    if node is not None and isinstance(node.op, Join):
        # PyTensor 2 has the axis as the first input.
        axis, *parts = [node.op.axis, *node.inputs] if hasattr(node.op, "axis") else node.inputs
        if getattr(axis, "data", axis) in (-1, population.ndim - 1):
            return split_blocks([_without_new_axis(part) for part in parts])
    return [population]


def _without_new_axis(x: TensorVariable) -> TensorVariable:
    added = (
        x.owner
        and isinstance(x.owner.op, DimShuffle)
        and x.owner.op.new_order in (("x",), (0, "x"))
    )
    return x.owner.inputs[0] if added else x


def is_random(x: TensorVariable) -> bool:
    """Tell the output of a distribution."""
    return x.owner is not None and isinstance(x.owner.op, RandomVariable | SymbolicRandomVariable)


def outer_tensors(
    blocks: Sequence[TensorVariable], registered: Collection[TensorVariable]
) -> list[TensorVariable]:
    """Return the largest parts of the blocks' graph that hold none of their own randomness.

    Constants are left out. Each of the others follows the model's parameters or its data.
    """
    own: set[TensorVariable] = set()
    outer: dict[TensorVariable, None] = {}
    for node in toposort(blocks, blockers=registered):
        if node.outputs[-1] in registered:
            continue
        if is_random(node.outputs[-1]) or own.intersection(node.inputs):
            own.update(node.outputs)
            outer.update(dict.fromkeys(x for x in node.inputs if x not in own))
    for k, block in enumerate(blocks):
        if block in registered:
            raise TypeError(
                f"population is the model's variable {block.name!r}: make it with .dist(), as in "
                "pm.Normal.dist(mu, sigma), so that it is integrated out and not sampled"
            )
        if block not in own:
            raise ValueError(
                f"part {k} of population has no distribution, so its support is a point that moves "
                "with the parameters and no draw can be reweighted to it: give it a distribution, "
                "or pass it in common="
            )
    return [x for x in outer if isinstance(x.type, pt.TensorType) and not _is_constant(x)]


def _is_constant(x: TensorVariable) -> bool:
    return all(leaf.owner or isinstance(leaf, pt.TensorConstant) for leaf in ancestors([x]))


def lay_out(shapes: Sequence[tuple[int, ...]], units: int, d: int) -> list[Placement]:
    """Read each shape as (), (width,), (units,) or (units, width), to fill d coordinates."""
    for column in (False, True):
        layouts, start = [], 0
        for shape in shapes:
            if len(shape) > 2 or (len(shape) == 2 and shape[0] != units):
                break
            vector = len(shape) == 2 or (len(shape) == 1 and not (column and shape == (units,)))
            layouts.append(
                Placement(start, shape[-1] if vector else 1, len(shape) > vector, vector)
            )
            start += layouts[-1].width
        if len(layouts) == len(shapes) and start == d:
            return layouts
    shown = " + ".join(str(tuple(np.array(shape, int).tolist())) for shape in shapes)
    raise ValueError(
        f"population has shape {shown}, but the bank has {units} units and draws of {d} "
        f"coordinates: give it shape ({d},) or ({units}, {d})"
    )
