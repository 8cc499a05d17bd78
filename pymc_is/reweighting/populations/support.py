"""A population's support: its bounds, and the check that it does not move with the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph

_SIZES = np.geomspace(1.1e-4, 1e9, 30)
_PROBES = np.concatenate([-_SIZES[::-1], _SIZES])


def declared_bounds(
    block: TensorVariable, present: Callable[[TensorVariable], NDArray]
) -> tuple[NDArray, NDArray]:
    """Return the bounds that PyMC would use to transform a block: a guess if it is a custom one."""
    transform = _default_transform(block.owner.op, block)
    bounds: Sequence[Any] = [None, None]
    if isinstance(transform, IntervalTransform):
        bounds = transform.args_fn(*block.owner.inputs)
    elif isinstance(transform, LogTransform | LogOddsTransform):
        bounds = [0.0, 1.0 if isinstance(transform, LogOddsTransform) else None]
    lower, upper = (
        np.asarray(default if bound is None else present(pt.as_tensor(bound)), float)
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def refuse_moving_support(
    logps: Sequence[TensorVariable],
    values: Sequence[TensorVariable],
    shapes: Sequence[tuple[int, ...]],
    parameters: dict[TensorVariable, NDArray],
) -> None:
    """Raise if a test that gives zero density changes its answer when a parameter moves.

    ``logps`` are in terms of the placeholders ``values`` and of the model's ``parameters``.
    """
    ends = [*values, *parameters]
    tests = []
    for node in toposort(logps, blockers=ends):
        is_switch = isinstance(getattr(node.op, "scalar_op", None), ps.Switch)
        if is_switch and any(map(_is_minus_infinity, node.inputs[1:])):
            reads = set(ancestors(node.inputs[:1], blockers=ends))
            if reads.intersection(values) and reads.intersection(parameters):
                tests.append(node.inputs[0])
    if not tests:
        return
    free = [x.type() for x in parameters]
    swaps = dict(zip(parameters, free, strict=True))
    graph = Graph([*values, *free], clone_replace(tests, swaps))

    def answers(probes: NDArray, setting: Sequence[NDArray]) -> NDArray:
        rows = (graph(*(np.full(shape, u) for shape in shapes), *setting) for u in probes)
        return np.array([np.concatenate([np.ravel(answer) for answer in row]) for row in rows])

    # Close in on an edge of the support from both sides, where the least move shows.
    start, probes = list(parameters.values()), _PROBES
    for _ in range(4):
        before = answers(probes, start)
        edges = np.flatnonzero((before[1:] != before[:-1]).any(axis=1))[:4]
        probes = np.unique([*probes, *np.linspace(probes[edges], probes[edges + 1], 12).ravel()])
    before = answers(probes, start)
    reads = set(ancestors(tests, blockers=ends))
    for k, (parameter, x) in enumerate(parameters.items()):
        if parameter not in reads:
            continue
        # Towards zero, so that a positive parameter or a probability stays in range.
        moved = np.where(x == 0, 0.3, 0.6 * x).astype(x.dtype)
        if not np.array_equal(before, answers(probes, [*start[:k], moved, *start[k + 1 :]])):
            raise ValueError(
                f"the support of population moves with the parameter {parameter.name!r}. Draws "
                "would drop in and out as it moves, so the likelihood would jump, its gradient "
                "would be wrong, and the bank could not speak for new ground. Use a population "
                "with fixed bounds, such as a log-normal, a logit-normal or a Beta"
            )


def _is_minus_infinity(x: TensorVariable) -> bool:
    constant = pt.get_underlying_scalar_constant_value(x, raise_not_constant=False)
    return not isinstance(constant, TensorVariable) and bool(constant == -np.inf)
