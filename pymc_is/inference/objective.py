"""What a fit maximises. It follows the data, and takes the terms' settings as a state."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_is.core.densities import plain_variables, remembered, unconstrained
from pymc_is.core.state import PRESENT, State, value_in
from pymc_is.core.variable import find_terms
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.missing import without_missing_responses
from pymc_is.inference.parameters import Parameters
from pymc_is.inference.units import coordinates_by_unit
from pymc_is.native.graphs.evaluation import Gradient
from pymc_is.native.graphs.internals import TensorSharedVariable

#: "ml" is the likelihood, "map" adds the priors, and "posterior" the transforms' Jacobians too.
Target = Literal["ml", "map", "posterior"]
# The usual priors on the whole line, whose range need not be built into a graph and checked.
_UNBOUNDED = (pm.Flat, pm.Normal)


class Objective:
    """A model's log-likelihood or log posterior, as a function of the unconstrained vector.

    Potentials count as likelihood, as they do in PyMC's ``datalogp``. Each term is differentiated
    apart from the others, so the work grows in proportion to their number. ``state`` stands in for
    any of the model's shared variables, its data included.
    """

    def __init__(
        self,
        model: pm.Model,
        target: Target = "ml",
        initvals: Mapping[Any, Any] | None = None,
        state: State = PRESENT,
    ) -> None:
        # A posterior keeps its imputed values, since their draws are wanted.
        model = model if target == "posterior" else without_missing_responses(model)
        self.model, self.target, self.state = model, target, state
        self.parameters = Parameters(model, initvals, state)
        self.terms = [bound.given(state) for bound in find_terms(model)]
        if target == "ml" and not model.observed_RVs + model.potentials:
            raise ValueError("the model has no observed variable, so it has no likelihood")
        shapes = self.parameters.shapes
        self._pieces = remembered(model, ("exact", target, shapes), self._exact_pieces)
        self._pieces = self._pieces + remembered(model, ("terms", shapes), self._term_pieces)

    def __call__(self, x: NDArray) -> tuple[float, NDArray[np.float64]]:
        """Return the value and gradient, or -inf and zeros if either is not finite."""
        return _sum(self._pieces, x, self.state)

    def term_total(self, index: int, x: NDArray) -> float:
        """Return one term's part of the value."""
        return _sum([self._pieces[index - len(self.terms)]], x, self.state)[0]

    def given(self, state: State) -> Self:
        """Return the objective with other values for some of its terms' shared variables."""
        other = copy(self)
        other.state = {**self.state, **state}
        other.terms = [bound.given(state) for bound in self.terms]
        vars(other).pop("likelihood", None)
        return other

    def finer(self, x: NDArray) -> State:
        """Return the finer resolutions that any terms need at a point."""
        point = self.likelihood.at(self.parameters.natural(x))
        pairs = zip(self.terms, point.arguments, strict=True)
        states = [b.term.refine(*arguments) for b, arguments in pairs if b.term.is_refinable]
        return {shared: value for state in states for shared, value in state.items()}

    def part_reading(self, state: State) -> Self:
        """Return the part of the objective that depends on a state's shared variables."""
        part = copy(self)
        part._pieces = [piece for piece in self._pieces if not piece.leaves.isdisjoint(state)]
        return part

    def snapshot(self) -> State:
        """Return the present values of the data and settings that the objective reads."""
        leaves = {x for piece in self._pieces for x in piece.leaves}
        return {x: value_in(self.state, x) for x in leaves if isinstance(x, TensorSharedVariable)}

    @cached_property
    def by_unit(self) -> NDArray[np.intp]:
        """The coordinates that may be those of a panel's units, (units, parameters of each)."""
        units = max((bound.term.unit_count(bound.arguments[0]) for bound in self.terms), default=0)
        return coordinates_by_unit(self.parameters.shapes, units)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The same model on the natural scale."""
        return Likelihood(self.model).given(self.state)

    def log_prior(self, x: NDArray) -> tuple[float, NDArray[np.float64]]:
        """Return the unconstrained vector's log prior and its gradient, whatever the target."""

        def build() -> list[Gradient]:
            return [self._piece(unconstrained(model).logps(model.free_RVs, jacobian=True))]

        model = self.model
        return _sum(remembered(model, ("prior", self.parameters.shapes), build), x, self.state)

    def _exact_pieces(self) -> list[Gradient]:
        model, densities = self.model, unconstrained(self.model)
        variables = plain_variables(model) + ([] if self.target == "ml" else model.free_RVs)
        parts = densities.logps(variables, jacobian=self.target == "posterior")
        parts += densities.replace(model.potentials)
        if self.target == "ml":
            # Where no transform keeps a parameter in range, its prior's support must.
            bare = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None]
            priors = densities.logps([rv for rv in bare if not isinstance(rv.owner.op, _UNBOUNDED)])
            parts += [pt.switch(pt.isneginf(x.sum()), -np.inf, np.float64(0)) for x in priors]
        return [self._piece(parts)] if parts else []

    def _term_pieces(self) -> list[Gradient]:
        replace = unconstrained(self.model).replace
        return [
            self._piece([b.term.total(*replace(b.arguments))], b.term.has_minor_graph)
            for b in self.terms
        ]

    def _piece(self, parts: list[Any], is_minor: bool = False) -> Gradient:
        parameters = self.parameters
        return Gradient(parameters.value_vars, parameters.shapes, parts, is_minor=is_minor)


def _sum(pieces: Sequence[Gradient], x: NDArray, state: State) -> tuple[float, NDArray]:
    x = np.asarray(x, np.float64)
    total, gradient = 0.0, np.zeros(x.size)
    with np.errstate(all="ignore"):
        for piece in pieces:
            try:
                value, slope = piece(x, state)
            except np.linalg.LinAlgError:
                value = -np.inf
            if not math.isfinite(value):
                return -np.inf, np.zeros(x.size)
            total += float(value)
            gradient += slope
        if math.isfinite(total + np.add.reduce(gradient)):
            return total, gradient
    return -np.inf, np.zeros(x.size)
