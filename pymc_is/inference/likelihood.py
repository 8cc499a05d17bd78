"""The log-likelihood at natural-scale values, with its simulation error."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_array, as_rng
from pymc_is.core.densities import Densities, plain_variables, remembered
from pymc_is.core.errors import warn
from pymc_is.core.labels import in_model_order
from pymc_is.core.ordinary import ordinary
from pymc_is.core.state import State
from pymc_is.core.term import Estimate
from pymc_is.core.variable import find_terms, takes_turns
from pymc_is.effects.choice import CannotIntegrate, chosen_effects
from pymc_is.effects.marginal import marginal_model
from pymc_is.inference.missing import without_missing_responses
from pymc_is.inference.parameters import check_names
from pymc_is.native.graphs.evaluation import Graph, shapes_of

# No term refines a log-likelihood whose error is below this, and asking costs several estimates.
_ACCURATE = 0.1


class Point(NamedTuple):
    """A model at one set of parameters, short of running its terms."""

    #: Tells whether the priors allow the parameters. A fit has no need to build their graph.
    in_support: Callable[[], bool]
    #: The log-likelihood of the ordinary observed variables and potentials.
    exact: float
    #: How many observations those have.
    exact_size: int
    #: For each term, its value and inputs.
    arguments: list[list[NDArray]]

    @property
    def is_possible(self) -> bool:
        return self.exact > -np.inf and self.in_support()


class Likelihood:
    """A model's likelihood, for many calls, from any thread."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model = without_missing_responses(model)
        self.terms = find_terms(model)
        self._names = [rv.name for rv in model.free_RVs]
        self._graph = remembered(model, "likelihood", self._build)
        plain = len(plain_variables(model))
        self._edges = plain + len(model.potentials), 2 * plain + len(model.potentials)

    def _densities(self) -> tuple[list[Any], Densities]:
        free = self.model.free_RVs
        inputs = [rv.type(name=rv.name) for rv in free]
        return inputs, Densities(self.model, dict(zip(free, inputs, strict=True)))

    def _build(self) -> Graph:
        inputs, densities = self._densities()
        logps = densities.logps(plain_variables(self.model))
        sums = [x.sum() for x in logps + densities.replace(self.model.potentials)]
        arguments = densities.replace([x for bound in self.terms for x in bound.arguments])
        return Graph(inputs, sums + [x.size for x in logps] + arguments)

    @cached_property
    def _priors(self) -> Graph:
        return remembered(self.model, "priors", self._build_priors)

    def _build_priors(self) -> Graph:
        inputs, densities = self._densities()
        return Graph(inputs, [x.sum() for x in densities.logps(self.model.free_RVs)])

    def given(self, state: State) -> Self:
        """Return the likelihood with a state's settings for its terms, on the present data."""
        other = copy(self)
        other.terms = [bound.given(state) for bound in self.terms]
        return other

    def refined(self, params: Mapping[str, Any]) -> Self:
        """Return the likelihood with each term's resolution fine enough at some values."""
        other, point = copy(self), self.at(params)
        if point.is_possible:
            pairs = zip(self.terms, point.arguments, strict=True)
            other.terms = [bound._replace(term=bound.term.refined(*x)) for bound, x in pairs]
        return other

    def at(self, params: Mapping[str, Any]) -> Point:
        """Evaluate all but the terms, at values that are trusted to have the right shapes."""
        values = [params[name] for name in self._names]
        results, (data, sizes) = self._graph(*values), self._edges

        def in_support() -> bool:
            return sum(map(float, self._priors(*values))) > -np.inf

        exact, size = (sum(map(float, x)) for x in (results[:data], results[data:sizes]))
        flat = iter(results[sizes:])
        arguments = [[next(flat) for _ in bound.arguments] for bound in self.terms]
        return Point(in_support, float(exact), int(size), arguments)

    def __call__(
        self, params: Mapping[str, Any], rng: np.random.Generator | None = None
    ) -> Estimate:
        """Return the log-likelihood, on fresh random numbers if there is an ``rng``."""
        point = self.at(params)
        return self.total(point, rng) if point.is_possible else Estimate(-np.inf, 0.0)

    def total(self, point: Point, rng: np.random.Generator | None = None) -> Estimate:
        """Return the same at a point that the priors are known to allow."""
        parts = [
            bound.term.estimate(*arguments, rng=rng)
            for bound, arguments in zip(self.terms, point.arguments, strict=True)
        ]
        value = point.exact + sum(part.value for part in parts)
        if not value > -np.inf:
            return Estimate(-np.inf, 0.0)
        return Estimate(
            float(value),
            math.hypot(*(part.se for part in parts)),
            float(sum(abs(part.discretisation_error) for part in parts)),
        )

    def size(self, point: Point) -> int:
        """Return the number of observations."""
        pairs = zip(self.terms, point.arguments, strict=True)
        return point.exact_size + sum(bound.term.size(*arguments) for bound, arguments in pairs)

    def checked(self, params: Mapping[Any, Any], argument: str) -> dict[str, NDArray]:
        """Return a user's values in the shapes of the free variables."""
        if not isinstance(params, Mapping):
            raise TypeError(
                f"{argument} must be a dict by variable name, not {type(params).__name__}"
            )
        given = {getattr(key, "name", key): value for key, value in params.items()}
        # pm.find_MAP gives each transformed value beside its natural one.
        transformed = {x.name for x in self.model.value_vars} - set(self._names)
        check_names({k: x for k, x in given.items() if k not in transformed}, self.model, argument)
        missing = [name for name in self._names if name not in given]
        if missing:
            raise ValueError(f"{argument} has no value for {missing}")
        result = {}
        for name, shape in zip(self._names, shapes_of(self.model.free_RVs), strict=True):
            value = in_model_order(given[name], name, self.model)
            value = as_array(value, f"{argument}[{name!r}]", infinite=True)
            if value.size != 1 and value.squeeze().shape != tuple(n for n in shape if n != 1):
                raise ValueError(f"{argument}[{name!r}] has shape {value.shape}, not {shape}")
            result[name] = np.full(shape, value.item()) if value.size == 1 else value.reshape(shape)
        return result


@takes_turns
def loglik(
    params: Mapping[Any, Any],
    *,
    model: pm.Model | None = None,
    marginalize: Any = "auto",
    random_seed: Seed = None,
) -> Estimate:
    """Estimate a model's log-likelihood, on fresh random numbers where its terms can draw them.

    A grid or a number of substeps that was left open is refined at these values, if need be.

    Parameters
    ----------
    params : dict
        A natural-scale value for each free variable. Deterministics are ignored, and so are the
        effects that are integrated out.
    model : Model, optional
        By default the model in context.
    marginalize : "auto" or list
        As for `fit_ml`. If "auto" finds effects that cannot be integrated out, and ``params`` has
        their values, the likelihood is that given them.
    random_seed : int or Generator, optional

    Returns
    -------
    Estimate
        With ``value`` (-inf outside the parameters' ranges), its simulation error ``se``, and
        ``discretisation_error``.
    """
    model = ordinary(model)
    try:
        likelihood = Likelihood(marginal_model(model, marginalize))
    except CannotIntegrate:
        given = {getattr(key, "name", key) for key in params}
        if marginalize != "auto" or not given >= set(chosen_effects(model, "auto")):
            raise
        likelihood = Likelihood(model)
    values, rng = likelihood.checked(params, "params"), as_rng(random_seed)
    estimate = likelihood(values, rng)
    try:
        # An approximation can settle on a finite value where the integral is infinite.
        for bound in likelihood.terms if estimate.value > -np.inf else ():
            bound.term.check_new_data(likelihood.model)
    except ValueError as error:
        warn(str(error))
    if estimate.se + estimate.discretisation_error < _ACCURATE:
        return estimate
    finer = likelihood.refined(values)
    return finer(values, rng) if any(bound.term.state for bound in finer.terms) else estimate
