"""A model's log density given its parameters, as factors in the base variables of its effects."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.densities import Densities
from pymc_is.core.variable import BoundTerm, find_terms, observed_variables
from pymc_is.effects.affine import ONE, Affine
from pymc_is.effects.choice import CannotIntegrate, read_by
from pymc_is.effects.factors import Density, Factor, of_tensor, of_variable
from pymc_is.effects.priors import Prior, prior_of, typical
from pymc_is.effects.reader import PARAMETERS, Reader
from pymc_is.effects.sparse.priors import field_of, scaled_logps
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.internals import TensorSharedVariable
from pymc_is.native.scalar.tracing import NotElementwise


class Joint(NamedTuple):
    """What an integrator is given. The integrand is the factors times the normal priors."""

    factors: list[Factor]
    #: For each base variable, the `kind` of its `Prior`.
    kinds: NDArray[np.str_]
    #: The length of the values.
    length: int
    #: The effects' names, for errors.
    names: tuple[str, ...]
    #: For each base variable, the place of its effect among those.
    owners: NDArray[np.int64]

    def incidence(self) -> scipy.sparse.csr_array:
        """Return which base variables each row reads, with the factors one after another."""
        size = self.kinds.size
        parts = [scipy.sparse.csr_array((0, size), dtype=bool)]
        return scipy.sparse.vstack(parts + [x.incidence(size) for x in self.factors], "csr")


class Parts(NamedTuple):
    """A model's variables, by how they stand to some effects."""

    effects: list[Any]
    #: The observed variables and the potentials that depend on the effects.
    likelihood: list[Any]
    #: Free variables that nothing observed reads, such as missing responses. They integrate to 1.
    unread: list[Any]
    deterministics: list[Any]
    parameters: list[Any]


def parts_of(model: pm.Model, names: Sequence[str]) -> Parts:
    observed = observed_variables(model)
    # The two parts of a multivariate observation with gaps come from one node.
    read = read_by([y for x in observed for y in x.owner.outputs] + model.potentials)
    named = [rv for rv in model.free_RVs if rv.name in names]

    def reading(tensors: Sequence[Any], variables: list[Any]) -> list[Any]:
        return [x for x in tensors if not read_by(x.owner.outputs).isdisjoint(variables)]

    effects = [rv for rv in named if rv in read]
    unread = reading([rv for rv in model.free_RVs if rv not in read], named)
    return Parts(
        effects,
        reading(observed + model.potentials, effects),
        unread,
        reading(model.deterministics, effects + unread),
        [rv for rv in model.free_RVs if rv not in effects + unread],
    )


class Reading:
    """A model on its present data, with placeholders for its parameters and its base variables."""

    @builds_graphs
    def __init__(self, model: pm.Model, names: Sequence[str]) -> None:
        self.model, self.parts = model, (parts := parts_of(model, names))
        self.names = tuple(x.name for x in parts.effects)
        #: The terms that the effects feed.
        self.terms = {x.name: x for x in find_terms(model) if model[x.name] in parts.likelihood}
        self._refuse()
        self.reader, self.densities = Reader(), Densities(model, {})
        self.inputs: dict[Any, TensorVariable] = {}
        self.priors: dict[str, Prior] = {}
        for rv in (x for x in model.free_RVs if x not in parts.unread):
            if rv in parts.effects:
                copy, transform = self.distribution(rv), model.rvs_to_transforms[rv]
                prior = field_of(self.reader, copy, rv.name) or prior_of(
                    self.reader, copy, transform
                )
                self.priors[rv.name], value = prior, prior.effect.astype(rv.dtype)
            else:
                start = self.reader.numbers.value(typical(self.distribution(rv)))
                value = self.inputs[rv] = self.reader.placeholder(rv.type, start, PARAMETERS)
            self.densities.assign(rv, rv.type.filter_variable(value, allow_convert=True))

    @cached_property
    def prior(self) -> list[Density]:
        """The density of the base variables, but for those that are normal."""
        observed = [x for x in self.parts.likelihood if x not in self.model.potentials]
        found = []
        for name, prior in self.priors.items():
            for logp in scaled_logps(self.reader, prior, map(self.distribution, observed)):
                try:
                    found.append(of_tensor(self.reader, logp, name))
                except NotElementwise as error:
                    found.append(Density([], [], name, partial(pt.as_tensor, logp), str(error)))
        return [*found, Density([], [x for prior in self.priors.values() for x in prior.checks])]

    @cached_property
    def likelihood(self) -> list[Density]:
        return list(map(self._density, self.parts.likelihood))

    def joint(self, densities: Sequence[Density]) -> tuple[Joint, TensorVariable]:
        """Return a product of densities, and its values. The first is NaN if a check fails."""
        factors = [factor for density in densities for factor in density.factors]
        read = [x.source for factor in factors for x in factor.predictors + factor.parameters]
        pieces, places = self.reader.sources.select(np.concatenate([[ONE], *read]))
        checks = dict.fromkeys(x for density in densities for x in density.checks)
        if checks := {pt.as_tensor(x): None for x in checks if not self._always_holds(x)}:
            holds = pt.all([x.all() for x in checks])
            pieces[0] = pt.switch(holds, pieces[0], np.nan)

        def renumbered(functions: tuple[Affine, ...]) -> tuple[Affine, ...]:
            return tuple(x._replace(source=places[x.source]) for x in functions)

        factors = [
            x._replace(predictors=renumbered(x.predictors), parameters=renumbered(x.parameters))
            for x in factors
        ]
        kinds = [np.broadcast_to(x.kind, self.reader.size(x.z)) for x in self.priors.values()]
        owners = np.repeat(np.arange(len(kinds)), [x.size for x in kinds])
        joint = Joint(factors, np.concatenate(kinds), int(places[-1]) + 1, self.names, owners)
        return joint, self.reader.frozen(pt.concatenate(pieces))

    def _always_holds(self, check: Any) -> bool:
        return not self.reader.role(check) and bool(np.all(self.reader.numbers.value(check)))

    def distribution(self, rv: Any) -> TensorVariable:
        """Return a variable's distribution, given the placeholders."""
        inputs = self.densities.replace(rv.owner.inputs)
        return rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]

    def _density(self, variable: Any) -> Density:
        if bound := self.terms.get(name := variable.name):
            parts = self._contributions(bound)
            return Density([], [], name, lambda: parts, f"{name!r} is an integral itself")
        try:
            if variable in self.model.potentials or isinstance(
                variable.owner.op, PartialObservedRV
            ):
                return of_tensor(self.reader, self._logp(variable), variable.name)
            y = self.model.rvs_to_values[variable]
            return of_variable(self.reader, self.distribution(variable), y, variable.name)
        except NotElementwise as error:
            return Density([], [], variable.name, partial(self._logp, variable), str(error))
        except (IndexError, ValueError):
            self._check_shape(variable)
            raise

    def _contributions(self, bound: BoundTerm) -> TensorVariable:
        """Return a term's independent parts, as a function of its settings too."""
        arguments = self.densities.replace(bound.arguments)
        parts, given = bound.term.contributions(*arguments), set(ancestors(arguments))
        for x in ancestors([parts]):
            if isinstance(x, TensorSharedVariable) and x not in given:
                self.reader.keep_open(x)
        return parts

    def _check_shape(self, variable: Any) -> None:
        """Refuse data set for a prediction, which leaves the observations as they were."""
        if variable in self.model.observed_RVs:
            tensors = typical(self.distribution(variable)), self.model.rvs_to_values[variable]
            own, observed = map(self.reader.numbers.shape, tensors)
            if own != observed:
                raise ValueError(
                    f"{variable.name!r} has shape {own} on the present data, but its observations "
                    f"have {observed}: put them in pm.Data, and set possible values in that shape"
                )

    def _logp(self, variable: Any) -> TensorVariable:
        if variable in self.model.potentials:
            return self.densities.replace([variable])[0]
        copy, op = self.distribution(variable), variable.owner.op
        if isinstance(op, PartialObservedRV):
            values = self.densities.replace(variable.owner.outputs)
            return _logprob(op, values, *copy.owner.inputs)[0]
        return pm.logp(copy, self.model.rvs_to_values[variable], warn_rvs=False)

    def _refuse(self) -> None:
        effects = self.parts.effects
        if discrete := [rv.name for rv in effects if not rv.dtype.startswith("float")]:
            remedy = " Sum over their values, as pm.Mixture does, or drop the incomplete rows."
            raise CannotIntegrate(discrete, "they are discrete", remedy)
        for rv in self.parts.parameters:
            if above := [x.name for x in effects if x in read_by([rv])]:
                cause = f"the prior of {rv.name!r} depends on them"
                raise CannotIntegrate(above, cause, f" Name {rv.name!r} in marginalize too.")
        for name, term, _ in self.terms.values():
            if not term.independent or term.turns:
                above = [x.name for x in effects if x in read_by([self.model[name]])]
                cause = f"{name!r} depends on them, and is an integral that is not a panel's"
                raise CannotIntegrate(above, cause)
