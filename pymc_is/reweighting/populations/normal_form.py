"""Recognising populations that are normal, or mixtures of normals, on some fixed scale."""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.internals import LogNormalRV, MvNormalRV, NormalRV
from pymc_is.reweighting.populations.blocks import Placement, is_random

# Each component costs a pass over the bank. Past this many the general path is as quick.
_MOST_COMPONENTS = 16
_REAL, _POSITIVE, _NEGATIVE, _UNIT = (-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (0, 1)
# Gives the present length of a tensor's last axis.
_Length = Callable[[TensorVariable], int]


class NormalForm(NamedTuple):
    """A mixture of normals on the scale that the population's bounds give."""

    #: (components, units)
    weights: TensorVariable
    #: (components, units, d)
    means: TensorVariable
    #: (components, units, d, d), not positive definite if a parameter is out of range.
    covs: TensorVariable
    components: int
    correlated: bool
    bounds: list[tuple[float, float]]


class _Part(NamedTuple):
    """One component for some coordinates. Its tensors broadcast against the unit axis."""

    weight: TensorVariable
    mean: TensorVariable
    cov: TensorVariable
    width: int


class _BlockForm(NamedTuple):
    """Independent runs of coordinates, each a list of components."""

    runs: list[list[_Part]]
    bounds: tuple[float, float]
    correlated: bool = False


@builds_graphs
def normal_form(
    blocks: Sequence[TensorVariable],
    layouts: Sequence[Placement],
    units: int,
    registered: Sequence[TensorVariable],
    length: _Length,
) -> NormalForm | None:
    """Return the population as a mixture of normals, or None if it is not known to be one."""
    forms = [_read(block, layout, length) for block, layout in zip(blocks, layouts, strict=True)]
    if any(form is None for form in forms):
        return None
    found = [form for form in forms if form is not None]
    runs = [run for form in found for run in form.runs]
    tensors = [tensor for run in runs for part in run for tensor in part[:3]]
    conditional = any(
        is_random(x) and x not in registered for x in ancestors(tensors, blockers=registered)
    )
    components = prod(map(len, runs))
    if conditional or components > _MOST_COMPONENTS:
        return None
    d = sum(layout.width for layout in layouts)
    weights, means, covs = zip(*(_join(parts, units, d) for parts in product(*runs)), strict=True)
    bounds = [r.bounds for r, x in zip(found, layouts, strict=True) for _ in range(x.width)]
    correlated = any(form.correlated for form in found)
    return NormalForm(
        pt.stack(weights), pt.stack(means), pt.stack(covs), components, correlated, bounds
    )


def _join(parts: Sequence[_Part], units: int, d: int) -> tuple[TensorVariable, ...]:
    """Put independent runs of coordinates side by side."""
    # Following the covariates' length lets the kernel say so if it changes.
    means = [part.mean for part in parts if part.mean.type.broadcastable[:-1] == (False,)]
    units = means[0].shape[0] if means else units
    weight, mean, cov, start = pt.ones(units), pt.zeros((units, d)), pt.zeros((units, d, d)), 0
    for part in parts:
        place = slice(start, start + part.width)
        start = place.stop
        weight = weight * part.weight
        if part.width == d:
            mean, cov = mean + part.mean, cov + part.cov
        else:
            mean, cov = mean[:, place].set(part.mean), cov[:, place, place].set(part.cov)
    return weight, mean, cov


def _read(block: TensorVariable, layout: Placement, length: _Length) -> _BlockForm | None:
    scalar_op = getattr(block.owner.op, "scalar_op", None)
    if scalar_op is None:
        if isinstance(block.owner.op, pm.Mixture.rv_type):
            return _read_mixture(block, layout, length)
        return _read_normal(block, layout)
    steps = {(ps.Exp, _REAL): _POSITIVE, (ps.Sigmoid, _REAL): _UNIT, (ps.Neg, _POSITIVE): _NEGATIVE}
    if not isinstance(scalar_op, ps.Exp | ps.Sigmoid | ps.Neg):
        return None
    inner = _read(block.owner.inputs[0], layout, length)
    if inner is None or (type(scalar_op), inner.bounds) not in steps:
        return None
    return inner._replace(bounds=steps[type(scalar_op), inner.bounds])


def _parameters(rv: TensorVariable) -> tuple[TensorVariable, TensorVariable, tuple] | None:
    """Return the mean, the variance or covariance, and the bounds of a normal on some scale."""
    op = rv.owner.op
    if isinstance(op, MvNormalRV):
        mean, cov = op.dist_params(rv.owner)
        return mean, cov, _REAL
    for kind, bounds in ((NormalRV, _REAL), (LogNormalRV, _POSITIVE), (pm.LogitNormal, _UNIT)):
        if isinstance(op, kind) or type(op).__name__ == kind.__name__:
            mean, sigma = (x.astype("float64") for x in op.dist_params(rv.owner))
            # A negative sigma gives a negative variance, which the kernel answers with -inf.
            return mean, sigma * abs(sigma), bounds
    return None


def _part(
    weight: TensorVariable,
    mean: TensorVariable,
    spread: TensorVariable,
    layout: Placement,
    joint: bool,
) -> _Part:
    if not layout.vector:
        mean, spread = mean[..., None], spread[..., None]
    cov = spread if joint else pt.atleast_1d(spread)[..., None] * np.eye(layout.width)
    return _Part(weight, mean, cov, layout.width)


def _read_normal(rv: TensorVariable, layout: Placement) -> _BlockForm | None:
    if (found := _parameters(rv)) is None:
        return None
    mean, spread, bounds = found
    joint = rv.owner.op.ndim_supp == 1
    return _BlockForm([[_part(pt.constant(1.0), mean, spread, layout, joint)]], bounds, joint)


def _read_mixture(rv: TensorVariable, layout: Placement, length: _Length) -> _BlockForm | None:
    _, weights, *components = rv.owner.inputs
    found = [x for x in map(_parameters, components) if x is not None]
    if len(found) < len(components) or len({bounds for *_, bounds in found}) > 1:
        return None
    joint = rv.owner.op.ndim_supp == 1
    pairs = [(mean, spread) for mean, spread, _ in found]
    if len(components) == 1:
        # One distribution holds all the components, along its last batch axis.
        count = length(weights)
        pairs = [
            (_take(pairs[0][0], k, joint), _take(pairs[0][1], k, 2 * joint)) for k in range(count)
        ]
    valid = pt.all(weights >= 0, axis=-1) & (abs(weights.sum(axis=-1) - 1) < 1e-5)
    shares = [pt.switch(valid, weights[..., k], 0.0) for k in range(len(pairs))]
    if joint or not layout.vector:
        run = [_part(w, *pair, layout, joint) for w, pair in zip(shares, pairs, strict=True)]
        return _BlockForm([run], found[0][2], joint)
    # Each coordinate of a vector of scalar mixtures picks its own component.
    single = layout._replace(width=1, vector=False)
    runs = [
        [
            _part(_take(w, j, 0), _take(mean, j, 0), _take(spread, j, 0), single, False)
            for w, (mean, spread) in zip(shares, pairs, strict=True)
        ]
        for j in range(layout.width)
    ]
    return _BlockForm(runs, found[0][2])


def _take(x: TensorVariable, k: int, trailing: int) -> TensorVariable:
    """Index the axis before the ``trailing`` ones, along which ``x`` may only broadcast."""
    if x.ndim <= trailing:
        return x
    index = 0 if x.type.broadcastable[x.ndim - trailing - 1] else k
    return x[(..., index, *[slice(None)] * trailing)]
