"""A model's deterministics at an estimate, with the derivatives that carry errors over to them."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import replace_rvs_by_values

from pymc_is.inference.parameters import flatten
from pymc_is.kriging.box import Box
from pymc_is.kriging.process import Array
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph


class Deterministics:
    """The map from a point of the box to the parameters, followed by a model's deterministics."""

    @builds_graphs
    def __init__(self, box: Box, model: pm.Model | None) -> None:
        self._box = box
        self._names = [variable.name for variable in model.deterministics] if model else []
        if model and self._names:
            inputs = [model[name].type() for name in box.shapes]
            free = {model[name]: x for name, x in zip(box.shapes, inputs, strict=True)}
            values = model.rvs_to_values | free
            outputs = replace_rvs_by_values(list(model.deterministics), rvs_to_values=values)
            self._graph = Graph(inputs, outputs)

    def __call__(self, point: Array) -> dict[str, Any]:
        params = self._box.split(point.copy())
        if not self._names:
            return params
        results = self._graph(*params.values())
        return params | {
            name: np.array(x)[()] for name, x in zip(self._names, results, strict=True)
        }

    def jacobian(self, point: Array, steps: Array) -> Array:
        """Give the derivatives (element, parameter), by differences that stay in the box."""
        columns = []
        for k, step in enumerate(np.diag(steps)):
            up, down = (np.clip(point + s, self._box.lower, self._box.upper) for s in (step, -step))
            change = flatten(self(up).values()) - flatten(self(down).values())
            columns.append(change / (up - down)[k])
        return np.column_stack(columns)


def carried_error(jacobian: Array, covariance: Array) -> Array:
    """Give each element's error by the delta method: NaN if it needs a parameter that has none."""
    variance = np.einsum("ij,jk,ik->i", jacobian, np.nan_to_num(covariance), jacobian)
    is_unknown = jacobian[:, np.isnan(np.diag(covariance))].any(axis=1)
    return np.where(is_unknown, np.nan, np.sqrt(np.maximum(variance, 0.0)))
