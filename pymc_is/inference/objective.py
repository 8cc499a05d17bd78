"""What a fit maximises, compiled once. It follows the terms' shared variables and the data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.variable import find_terms, observed_variables
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.parameters import Parameters, flatten
from pymc_is.native.graphs import Graph, stabilise, without_c

#: "ml" is the likelihood, "map" adds the priors, and "posterior" the transforms' Jacobians too.
Target = Literal["ml", "map", "posterior"]
# The usual priors on the whole line, whose range need not be built into a graph and checked.
_UNBOUNDED = (pm.Flat, pm.Normal)


class Objective:
    """A model's log-likelihood or log posterior, as a function of the unconstrained vector.

    Potentials count as likelihood, as they do in PyMC's ``datalogp``.
    """

    @without_c()
    def __init__(
        self, model: pm.Model, target: Target = "ml", initvals: Mapping[Any, Any] | None = None
    ) -> None:
        self.model, self.target = model, target
        self.parameters = Parameters(model, initvals)
        self.terms = find_terms(model)
        data = observed_variables(model) + model.potentials
        if target == "ml" and not data:
            raise ValueError("the model has no observed variable, so it has no likelihood")
        everything = data if target == "ml" else model.free_RVs + data
        value = stabilise(model.logp(everything, jacobian=target == "posterior"))
        inputs = self.parameters.value_vars
        gradients = pt.grad(value, inputs, disconnected_inputs="ignore") if inputs else []
        if target == "ml":
            value = pt.switch(self._out_of_range(), -np.inf, value)
        self._graph = Graph(inputs, [value, *gradients])

    def __call__(self, x: NDArray) -> tuple[float, NDArray[np.float64]]:
        """Return the value and gradient, or -inf and zeros if either is not finite."""
        try:
            value, *pieces = self._graph(*self.parameters.split(x))
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(x.size)
        gradient = flatten(pieces)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -np.inf, np.zeros(x.size)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The same model on the natural scale."""
        return Likelihood(self.model)

    def _out_of_range(self) -> TensorVariable:
        """Where no transform keeps a parameter in range, its prior's support must."""
        bare = [rv for rv in self.model.free_RVs if self.model.rvs_to_transforms[rv] is None]
        bare = [rv for rv in bare if not isinstance(rv.owner.op, _UNBOUNDED)]
        return pt.isneginf(self.model.logp(bare)) if bare else pt.constant(False)
