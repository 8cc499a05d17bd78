"""How the independent groups stand to a model's labels and to its observations."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.effects.integrator import Integrator
from pymc_is.effects.joint import Joint, Reading


def members(reading: Reading, joint: Joint, integrator: Integrator) -> dict[str, NDArray]:
    """Return by name the group of each element of a logp, unless it has been summed."""
    found, pairs = {}, list(zip(joint.factors, integrator.row_groups, strict=True))
    for x in (x for x in reading.parts.likelihood if x.name not in reading.terms):
        if x in reading.model.potentials:
            shape = reading.reader.numbers.shape(reading.densities.replace([x])[0])
        else:
            shape = reading.reader.numbers.shape(reading.model.rvs_to_values[x])
            shape = shape[: len(shape) - getattr(x.owner.op, "ndim_supp", 0)]
        own = [(factor.elements, groups) for factor, groups in pairs if factor.name == x.name]
        elements, groups = np.hstack([np.empty((2, 0), int), *own])
        if np.array_equal(np.sort(elements), np.arange(np.prod(shape))):
            found[x.name] = groups[np.argsort(elements)].reshape(shape)
    return found


def group_labels(reading: Reading, joint: Joint, integrator: Integrator) -> pd.Index:
    """Return an effect's coordinates if they are the groups, or else each group's first member."""
    model, priors = reading.model, reading.priors
    shapes = [reading.reader.numbers.shape(prior.z) for prior in priors.values()]
    edges = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
    by_effect = dict(zip(priors, np.split(integrator.effect_groups, edges), strict=True))
    for (name, groups), shape in zip(by_effect.items(), shapes, strict=True):
        for axis in (k for k, length in enumerate(shape) if length == integrator.groups):
            along = np.moveaxis(groups.reshape(shape), axis, 0).reshape(integrator.groups, -1)
            if (along == along[:, :1]).all() and np.unique(along[:, 0]).size == len(along):
                dim = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)][axis]
                coords = model.coords.get(dim) if dim else None
                index = pd.Index(
                    range(len(along)) if coords is None else coords, tupleize_cols=False
                )
                return index[np.argsort(along[:, 0])]
    labels: list[Any] = [None] * integrator.groups
    owners = [(name, np.arange(groups.size), groups) for name, groups in by_effect.items()]
    owners += [
        (x.name, x.elements, y) for x, y in zip(joint.factors, integrator.row_groups, strict=True)
    ]
    for name, elements, groups in reversed(owners):
        for group, first in zip(*np.unique(groups, return_index=True), strict=True):
            labels[group] = f"{name}[{elements[first]}]"
    return pd.Index(labels)
