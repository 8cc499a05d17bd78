"""The log-likelihood at natural-scale values, with its simulation error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_array, as_rng
from pymc_is.core.labels import in_model_order
from pymc_is.core.term import Estimate
from pymc_is.core.variable import find_terms
from pymc_is.inference.densities import Densities, plain_variables, remembered
from pymc_is.inference.latent import without_missing_responses
from pymc_is.inference.parameters import check_names
from pymc_is.native.graphs import Graph, shapes_of


class Point(NamedTuple):
    """A model at one set of parameters, short of running its terms."""

    log_prior: float
    #: The log-likelihood of the ordinary observed variables and potentials.
    exact: float
    #: How many observations those have.
    exact_size: int
    #: For each term, its value and inputs.
    arguments: list[list[NDArray]]

    @property
    def is_possible(self) -> bool:
        return self.log_prior > -np.inf and self.exact > -np.inf


class Likelihood:
    """A model's likelihood, for many calls, from any thread."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model = without_missing_responses(model)
        self.terms = find_terms(model)
        self._names = [rv.name for rv in model.free_RVs]
        self._graph = remembered(model, "likelihood", self._build)
        sizes = [len(self._names), len(plain_variables(model)), len(model.potentials)]
        self._edges = np.cumsum([*sizes, sizes[1]]).tolist()

    def _build(self) -> Graph:
        model, plain = self.model, plain_variables(self.model)
        inputs = [rv.type(name=rv.name) for rv in model.free_RVs]
        densities = Densities(model, dict(zip(model.free_RVs, inputs, strict=True)))
        logps = densities.logps(model.free_RVs + plain)
        sums = [x.sum() for x in logps + densities.replace(model.potentials)]
        sizes = [x.size for x in logps[len(inputs) :]]
        arguments = densities.replace([x for bound in self.terms for x in bound.arguments])
        return Graph(inputs, sums + sizes + arguments)

    def at(self, params: Mapping[str, Any]) -> Point:
        """Evaluate all but the terms, at values that are trusted to have the right shapes."""
        results = self._graph(*(params[name] for name in self._names))
        priors, _, data, sizes = self._edges
        log_prior, exact, size = (
            sum(map(float, results[a:b])) for a, b in [(0, priors), (priors, data), (data, sizes)]
        )
        rest = results[sizes:]
        flat = iter(rest)
        arguments = [[next(flat) for _ in bound.arguments] for bound in self.terms]
        return Point(float(log_prior), float(exact), int(size), arguments)

    def __call__(
        self, params: Mapping[str, Any], rng: np.random.Generator | None = None
    ) -> Estimate:
        """Return the log-likelihood, on fresh random numbers if there is an ``rng``."""
        point = self.at(params)
        if not point.is_possible:
            return Estimate(-np.inf, 0.0)
        parts = [
            bound.term.estimate(*arguments, rng=rng)
            for bound, arguments in zip(self.terms, point.arguments, strict=True)
        ]
        value = point.exact + sum(part.value for part in parts)
        if not value > -np.inf:
            return Estimate(-np.inf, 0.0)
        return Estimate(
            float(value),
            float(np.linalg.norm([part.se for part in parts])),
            float(sum(abs(part.discretisation_error) for part in parts)),
        )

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


def loglik(
    params: Mapping[Any, Any], *, model: pm.Model | None = None, random_seed: Seed = None
) -> Estimate:
    """Estimate a model's log-likelihood, on fresh random numbers where its terms can draw them.

    Parameters
    ----------
    params : dict
        A natural-scale value for each free variable. Deterministics are ignored.
    model : Model, optional
        By default the model in context.
    random_seed : int or Generator, optional

    Returns
    -------
    Estimate
        With ``value`` (-inf outside the parameters' ranges), its simulation error ``se``, and
        ``discretisation_error``.
    """
    likelihood = Likelihood(pm.modelcontext(model))
    return likelihood(likelihood.checked(params, "params"), as_rng(random_seed))
