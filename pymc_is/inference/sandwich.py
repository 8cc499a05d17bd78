"""The middle of the sandwich covariance: the spread of the scores of independent contributions."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import labels_of
from pymc_is.core.densities import unconstrained
from pymc_is.core.matching import as_index, positions
from pymc_is.core.state import State
from pymc_is.core.term import Problem
from pymc_is.core.variable import BoundTerm, observed_variables
from pymc_is.inference.ascent import reach
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.parameters import flatten
from pymc_is.inference.units import own_coordinates
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph

WEIGHTED_POSTERIOR = Problem(
    "sampling weights",
    "a weighted sum is not a likelihood, so the spread of its posterior ignores the design, and is "
    "usually too small; use pmi.fit_ml().to_idata(), whose draws have the sandwich's spread",
)
# In standard errors.
_STEP = 1e-3


class Sandwich:
    """Built before a fit, so that bad ``clusters`` cost no search."""

    @builds_graphs
    def __init__(self, objective: Objective, clusters: Any) -> None:
        dependent = [bound.name for bound in objective.terms if not bound.term.independent]
        if dependent:
            raise ValueError(
                f"a sandwich needs independent contributions, and {dependent} has none: "
                'use cov="hessian"'
            )
        self._objective, x = objective, objective.parameters.start
        model, self._split = objective.model, objective.parameters.split
        # A potential that is a single number is a penalty, not data.
        variables = observed_variables(model) + [p for p in model.potentials if p.ndim]
        if not variables:
            raise ValueError('a sandwich needs an observed variable: use cov="hessian"')
        terms, densities = {bound.name: bound for bound in objective.terms}, unconstrained(model)
        parts = [
            terms[x.name].term.contributions(*densities.replace(terms[x.name].arguments))
            if x.name in terms
            else (densities.replace if x in model.potentials else densities.logps)([x])[0]
            for x in variables
        ]
        self._graph = Graph(objective.parameters.value_vars, parts)
        values = self._graph(*self._split(x))
        self._clustered = clusters is not None
        if clusters is None:
            self._codes = np.arange(sum(value.size for value in values))
        else:
            pairs = zip(variables, values, strict=True)
            rows = _row_labels(objective, x)
            labels = [
                _of_groups(clusters, terms[v.name], value.size, rows[v.name])
                if v.name in terms and terms[v.name].term.members
                else _labels(clusters, v.name, value.shape, rows[v.name])
                for v, value in pairs
                if value.size
            ]
            self._codes = pd.factorize(np.concatenate(labels))[0]
            if self._codes.min() < 0:
                raise ValueError("clusters has a missing label")
        if self._codes.max() < 1:
            raise ValueError("a sandwich needs at least two clusters or observations")

    def root(self, optimum: Optimum, state: State) -> NDArray[np.float64]:
        """Return R such that R R' is the covariance of the unconstrained vector, in a state."""
        basis, within = self._split_basis(optimum)
        count = self._codes.max() + 1
        scores = np.empty((count, basis.shape[1]))
        for k, step in enumerate(_STEP * basis.T):
            up, down = (self._pointwise(optimum.x + move, state) for move in (step, -step))
            scores[:, k] = np.bincount(self._codes, up - down) / (2 * _STEP)
        correction = np.sqrt(count / (count - 1)) if self._clustered else 1.0
        triangle = np.asarray(np.linalg.qr(scores - scores.mean(axis=0), mode="r"))
        return np.hstack([correction * basis @ triangle.T, within])

    def _split_basis(self, optimum: Optimum) -> tuple[NDArray, NDArray]:
        """Set apart the directions that move only parameters of single units of a panel.

        A unit's score for those is zero at the top, so they keep the Hessian's errors.
        """
        far = reach(optimum.x, self._objective.parameters.transformed)
        basis, own = optimum.basis, own_coordinates(self._objective, optimum.x, far, fewest=1)
        if own is None:
            return basis, basis[:, :0]
        shared = np.delete(basis, own.ravel(), axis=0)
        sizes = np.linalg.norm(shared, axis=1)
        shared = shared[sizes > 0] / sizes[sizes > 0, None]
        _, values, turn = np.linalg.svd(shared)
        rank = np.count_nonzero(values > 1e-10)
        return basis @ turn[:rank].T, basis @ turn[rank:].T

    def _pointwise(self, x: NDArray, state: State) -> NDArray[np.float64]:
        return flatten(self._graph(*self._split(x), state=state))


def _row_labels(objective: Objective, x: NDArray) -> Mapping[str, Any]:
    """Return by name the labels of each variable's contributions, or None."""
    model = objective.model
    found = defaultdict[str, Any](lambda: None)
    found |= {
        name: model.coords.get(dims[0]) for name, dims in model.named_vars_to_dims.items() if dims
    }
    point = objective.likelihood.at(objective.parameters.natural(x))
    for bound, arguments in zip(objective.terms, point.arguments, strict=True):
        if (own := bound.term.entry_labels(*arguments)) is not None:
            found[bound.name] = own
    return found


def _of_groups(clusters: Any, bound: BoundTerm, count: int, labels: Any) -> NDArray:
    """Return a cluster for each group of random effects, from its own label or from its rows'."""
    members, given = bound.term.members, clusters
    if isinstance(clusters, Mapping):
        given = clusters.get(bound.name)
    if np.shape(given) == (count,) and all(x.shape[:1] != (count,) for x in members.values()):
        return _labels(clusters, bound.name, (count,), labels)
    groups = np.concatenate([x.ravel() for x in members.values()])
    own = np.concatenate([_labels(clusters, name, x.shape, None) for name, x in members.items()])
    if pd.isna(own).any():
        raise ValueError("clusters has a missing label")
    # A group with no rows has no score, so any cluster will do.
    found = np.full(count, own[0], object)
    found[groups] = own
    if (found[groups] != own).any():
        raise ValueError(
            "clusters splits rows that share a random effect, and so are not independent: each "
            "cluster must be made of whole groups"
        )
    return found


def _labels(clusters: Any, name: str, shape: tuple[int, ...], rows: Any) -> NDArray:
    if isinstance(clusters, Mapping) and name not in clusters:
        raise ValueError(f"clusters has no labels for {name!r}")
    given = clusters[name] if isinstance(clusters, Mapping) else clusters
    labels = np.asarray(given, dtype=object)
    if (found := positions(labels_of(given), as_index(rows), "clusters", repr(name))) is not None:
        labels = labels[found]
    if labels.shape == shape:
        return labels.ravel()
    if labels.shape not in (shape[:1], (*shape[:1], 1)):
        raise ValueError(
            f"clusters has shape {labels.shape}, but the log-likelihood of {name!r} has {shape}: "
            "give a label for each row (each unit of a panel), or a dict of them by variable name"
        )
    return np.repeat(labels.ravel(), np.prod(shape[1:], dtype=int))
