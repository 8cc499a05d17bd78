"""The terms of a marginal model."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.densities import is_random
from pymc_is.core.pointwise import Pointwise
from pymc_is.core.state import State
from pymc_is.core.term import Estimate, HasUnits, Health, LeavesOut, LeftOut, Replicas, Term
from pymc_is.core.variable import find_terms, observed_variables, unchanged
from pymc_is.effects.choice import read_by
from pymc_is.effects.draws import Recovery, Simulation
from pymc_is.effects.integrator import Setting
from pymc_is.effects.joint import Reading
from pymc_is.effects.labels import group_labels, members
from pymc_is.effects.left_out.prediction import Prediction
from pymc_is.effects.means import ConditionalMoments
from pymc_is.effects.methods import integral
from pymc_is.effects.op import IntegralOp
from pymc_is.native.graphs.evaluation import Graph, evaluate
from pymc_is.native.graphs.internals import TensorSharedVariable, substituted

_REPLICAS = 10


class EffectsTerm(Term, HasUnits, LeavesOut):
    """All of a likelihood that depends on some effects, with those integrated out.

    Its inputs are the parameters that it reads, and then data. Its numeric methods answer for the
    data that it was built on.
    """

    has_minor_graph = True

    def __init__(self, reading: Reading) -> None:
        model, parts = reading.model, reading.parts
        joint, self._values, integrator = integral(reading, reading.prior + reading.likelihood)
        self.integrator = integrator
        #: The whole model, and the names of its effects.
        self.model, self.effects = model, reading.names
        self.unbiased, self.independent = integrator.unbiased, integrator.groups > 1
        self.members = members(reading, joint, integrator)
        self._labels = group_labels(reading, joint, integrator)

        observed = [x for x in observed_variables(model) if x in parts.likelihood]
        variables = [*model.named_vars.values(), *map(model.rvs_to_values.get, observed)]
        shared = [x for x in ancestors(variables) if isinstance(x, TensorSharedVariable)]
        #: The whole model's data, as they were.
        self.data: State = {x: np.array(x.get_value(borrow=True)) for x in shared}
        parameters, given = _inputs(reading, observed, self.data)
        self.inputs = [*parameters, *given]
        #: The first observed variable's data, which is the term's value.
        self.observed = (
            model.rvs_to_values[observed[0]] if observed else pt.zeros(integrator.groups)
        )
        self._op = IntegralOp(integrator, [*evaluate([self.observed]), *given.values()])
        self._placeholders = [reading.inputs[x] for x in parameters]
        self._graph = Graph(self._placeholders, [self._values], is_minor=True)
        self._size = sum(self.members[x.name].size for x in observed if x.name in self.members)
        self._level, self._seed = (pytensor.shared(np.array(x, np.int64)) for x in (0, 0))
        self._settings = [self._level, self._seed, *integrator.shared]
        self.recovery = Recovery(reading, self.data)
        self.simulation = Simulation(self.inputs, observed)
        self.integrated = tuple(self.recovery.names)
        self._observed_names = [x.name for x in observed]
        self._parameters = [x.name for x in parts.parameters]
        self._fixed: dict[str, NDArray] = {}
        # Copies that are `given` a state share this.
        self._kept: dict[str, Any] = {"reading": reading}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def __copy__(self) -> "EffectsTerm":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @property
    def method(self) -> str:
        return self.integrator.method

    @property
    def is_refinable(self) -> bool:
        return self.integrator.has_levels

    def labelled_by(self, model: Any) -> "EffectsTerm":
        """Return the term with any values that ``pm.do`` or ``pm.observe`` gave parameters."""
        names = [x for x in self._parameters if x in model and model[x] not in model.free_RVs]
        if not names:
            return self
        tensors, other = [model.rvs_to_values.get(model[x], model[x]) for x in names], copy(self)
        if is_random(tensors):
            raise ValueError(f"{names} must be set before the effects are integrated out")
        other._fixed = dict(zip(names, evaluate(tensors), strict=True))
        return other

    def set_by_fits(self) -> dict[str, Any]:
        return {"level": self._level, "seed": self._seed}

    def keep(self, state: State) -> None:
        """Adopt the resolution that a posterior needs. Only a term that is new may."""
        self._level.set_value(state.get(self._level, self._level.get_value()))

    def total(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        count = len(self._placeholders)
        given = dict(zip(self._placeholders, inputs[:count], strict=True))
        (values,) = substituted([self._values], given)
        return self._op(values, *self._settings, value, *inputs[count:])

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        total, groups = self.total(value, *inputs), self.integrator.groups
        shares = pt.alloc(total / groups, groups)
        return Pointwise(self._op.by_group)(shares, total.owner.inputs[0], *self._settings)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        rng.random()
        if not self._observed_names:
            return np.full(shape, np.nan)
        return self.simulation(inputs, _next_seed(rng))[0]

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if (values := self.values(inputs))[0] != 1:
            return Estimate(-np.inf, 0.0)
        return self.integrator.estimate(values, self.present, rng)

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        return self._draw(inputs, rng)[0]

    def draw_effects(
        self, params: Mapping[str, Any], rng: np.random.Generator
    ) -> tuple[float, list[NDArray]]:
        params = {**params, **self._fixed}
        value, z = self._draw(self._own(params), rng)
        return value, self.recovery(params, z, rng)

    def _draw(self, inputs: Sequence[NDArray], rng: np.random.Generator) -> tuple[float, NDArray]:
        if (values := self.values(inputs))[0] != 1:
            return -np.inf, np.zeros(self.integrator.effect_groups.size)
        return self.integrator.draw(values, self.present, rng)

    def _own(self, params: Mapping[str, Any]) -> list[NDArray]:
        """Return those of a model's parameters that are the term's first inputs."""
        return [params[x.name] for x in self.inputs[: len(self._placeholders)]]

    def conditional_moments(self, params: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
        """Return the mean and sd of each effect given the data, which must be the present ones."""
        if "moments" not in self._kept:
            reading = self._kept.pop("reading", None) or Reading(self.model, self.effects)
            self._kept["moments"] = ConditionalMoments(reading, self.integrator.effect_groups)
        return self._kept["moments"]({**params, **self._fixed}, self.present.level, self.state)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        health = self.integrator.health(self.values(inputs), self.present)
        return replace(health, labels=self._labels)

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        if not self.integrator.is_random:
            return None
        seeds = rng.integers(2**62, size=_REPLICAS)
        return Replicas([{self._seed: np.array(x)} for x in seeds], 1 / (_REPLICAS - 1))

    def why_impossible(self, value: NDArray, *inputs: NDArray) -> str | None:
        if (values := self.values(inputs))[0] != 1:
            return None
        is_lost = ~np.isfinite(self.integrator.evaluate(values, self.present)[0])
        if is_lost.all() or not is_lost.any():
            return "look for NaN in the covariates, and for observations outside their range"
        return (
            f"the groups {self._labels[is_lost][:5].tolist()} are impossible at any effects, so "
            "look in their rows for NaN in a covariate, or an observation outside its range"
        )

    def warm_up(self) -> State:
        level = self.integrator.cheap_level
        return {} if level is None else {self._level: np.array(level)}

    def refine(self, value: NDArray, *inputs: NDArray) -> State:
        values = self.values(inputs)
        is_coarse = values[0] == 1 and self.integrator.is_coarse(values, self.present)
        return {self._level: np.array(self.present.level + 1)} if is_coarse else {}

    def check_new_data(self, model: Any) -> None:
        for bound in find_terms(model, EffectsTerm):
            data = [bound.arguments[0], *bound.arguments[1 + len(self._placeholders) :]]
            self._op.check(evaluate([model.rvs_to_values.get(x, x) for x in data]))

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return self._size

    def entry_labels(self, value: NDArray, *inputs: NDArray) -> Sequence[Any]:
        return self._labels

    def by_unit(self, value: NDArray, *inputs: NDArray) -> pd.Series:
        setting = map(self.setting, self._settings)
        return pd.Series(self._op.by_group(self.values(inputs), *setting), self._labels)

    def left_out(
        self, points: Iterable[Sequence[NDArray]], rng: np.random.Generator, place: int = 0
    ) -> LeftOut:
        """Predict the observations of the observed variable at this ``place``."""
        if not self._observed_names:
            raise ValueError(
                "the effects enter only potentials, which have no observations to leave out: write "
                "the likelihood as a CustomDist with observed=, or use pmi.loglik_by_unit"
            )
        if (key := f"left out {place}") not in self._kept:
            reading = Reading(self.model, self.effects)
            self._kept[key] = Prediction(reading, self._observed_names[place], self.data)
        first, names = next(points := iter(points)), [x.name for x in self.inputs]
        names = names[: len(self._placeholders)]
        params = (dict(zip(names, x[1:], strict=False)) for x in chain([first], points))
        return self._kept[key](params, self.refined(*first).present, rng)

    @property
    def present(self) -> Setting:
        """The integrator's setting, in the state that the term was given."""
        return Setting.of(*map(self.setting, self._settings))

    def values(self, inputs: Sequence[NDArray]) -> NDArray:
        return self._graph(*inputs[: len(self._placeholders)])[0]


class Companion(Term, LeavesOut):
    """A further observed variable of the effects. Its likelihood is counted in the first one's."""

    unbiased = True

    def __init__(self, term: EffectsTerm, place: int, observed: NDArray) -> None:
        self._term, self._place, self._first = term, place, pytensor.shared(observed)

    @property
    def method(self) -> str:
        return self._term.method

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        message = "the data have changed since the effects were integrated out"
        return unchanged(pt.zeros(0), value, self._first, message)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        return self._term.simulation(inputs, _next_seed(rng))[self._place]

    def left_out(self, points: Iterable[Sequence[NDArray]], rng: np.random.Generator) -> LeftOut:
        return self._term.left_out(points, rng, self._place)

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        return Estimate(0.0, 0.0)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        return Health(0, np.full(1, np.nan), lambda: np.nan, np.zeros(1))

    def replicas(self, rng: np.random.Generator) -> None:
        return None

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return 0


def _inputs(reading: Reading, observed: list[Any], data: State) -> tuple[list[Any], dict[Any, Any]]:
    """Return the parameters that a likelihood reads, and its data with their present values."""
    model, parts = reading.model, reading.parts
    others = [x for x in observed_variables(model) if x not in observed]
    read = read_by(parts.likelihood + parts.effects, others)
    needed = set(ancestors(parts.likelihood + [model.rvs_to_values[x] for x in observed], others))
    given = {x: array for x, array in data.items() if x in needed}
    given |= {x: reading.reader.numbers.value(model.rvs_to_values[x]) for x in others if x in read}
    return [x for x in parts.parameters if x in read], given


def _next_seed(rng: np.random.Generator) -> int:
    """Leave the generator as it is, so that each companion's draw is of the same new effects."""
    return int(deepcopy(rng).integers(2**63))
