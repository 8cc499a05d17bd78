"""Effects that feed the units of a term, such as a mean for each series of a panel.

The term's contributions are then rows of the integrand, and it has an error and settings of its
own. It is asked about those at one draw of the effects given the data.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.refusals import MayRefuse
from pymc_is.core.state import PRESENT, State
from pymc_is.core.term import Estimate, Health, Replicas, Term
from pymc_is.effects.joint import Reading
from pymc_is.effects.term import EffectsTerm
from pymc_is.effects.untraced.quadrature import GraphQuadrature
from pymc_is.native.graphs.evaluation import Graph


class PanelEffects(EffectsTerm, MayRefuse):
    """A likelihood with effects integrated out, of which some part is a term of its own."""

    integrator: GraphQuadrature

    def __init__(self, reading: Reading) -> None:
        super().__init__(reading)
        self._terms = {name: bound.term for name, bound in reading.terms.items()}
        terms, value = self._terms.values(), reading.reader.numbers.value
        self.unbiased = all(x.unbiased for x in terms)
        self.discretised = any(x.discretised for x in terms)
        arguments = [reading.densities.replace(x.arguments) for x in reading.terms.values()]
        inputs = [*self._placeholders, *(prior.z for prior in reading.priors.values())]
        self._arguments = [Graph(inputs, own) for own in arguments]
        totals = [term.total(*own) for term, own in zip(terms, arguments, strict=True)]
        self._totals, self._for_samplers = Graph(inputs, totals), PRESENT
        for (name, term), own in zip(self._terms.items(), arguments, strict=True):
            term, own = term.labelled_by(self.model), list(map(value, own))
            self._size += term.size(*own)
            groups = self.integrator.groups_of(name)
            if np.array_equal(np.sort(groups), np.arange(self.integrator.groups)):
                labels = pd.Index(term.entry_labels(*own), tupleize_cols=False)
                self._labels = labels[np.argsort(groups)]

    @property
    def method(self) -> str:
        own = dict.fromkeys(str(term.given(self.state).method) for term in self._terms.values())
        return f"{' and '.join(own)}, and adaptive quadrature over the effects"

    def spread(self, params: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
        """Return the parameters with each of some values that stand for the effects' law."""
        values, rng = self.values(self._own(params)), np.random.default_rng(0)
        if values[0] != 1 or (table := self.integrator.spread(values, self.present, count)) is None:
            raise ValueError("the parameters cannot be used: the data are impossible at them")
        drawn = (zip(self.integrated, self.recovery(params, z, rng), strict=True) for z in table)
        return [{**params, **dict(pairs)} for pairs in drawn]

    def set_by_fits(self) -> dict[str, Any]:
        return super().set_by_fits() | {
            f"{key} of {name}": shared
            for name, term in self._terms.items()
            for key, shared in term.set_by_fits().items()
        }

    def keep(self, state: State) -> None:
        super().keep(state)
        # The other settings are shared with the user's model, which must stay as it is.
        self._for_samplers = {x: state[x] for x in self.integrator.shared if x in state}

    def sampling_state(self, model: Any) -> State:
        return self._for_samplers

    def warm_up(self) -> State:
        return _joined(term.warm_up() for term in self._terms.values())

    def refine(self, value: NDArray, *inputs: NDArray) -> State:
        finer = [term.refine(*own) for term, own in self._typical(inputs) if term.is_refinable]
        return _joined([super().refine(value, *inputs), *finer])

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        found = [x for term in self._terms.values() if (x := term.given(self.state).replicas(rng))]
        states = list(map(_joined, zip(*(x.states for x in found), strict=False)))
        return Replicas(states, 1 / (len(states) - 1)) if states else None

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if (found := super().estimate(value, *inputs)).value == -np.inf:
            return found
        parts = [term.estimate(*own) for term, own in self._typical(inputs)]
        se = math.hypot(found.se, *(x.se for x in parts))
        return Estimate(found.value, se, sum(abs(x.discretisation_error) for x in parts))

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        health = super().diagnose(value, *inputs)
        parts = [term.diagnose(*own) for term, own in self._typical(inputs)]
        problems = health.problems + [problem for x in parts for problem in x.problems]
        return replace(max([health, *parts], key=lambda x: x.draws), problems=problems)

    def check_new_data(self, model: Any) -> None:
        super().check_new_data(model)
        for term in self._terms.values():
            term.check_new_data(self.model)

    def why_impossible(self, value: NDArray, *inputs: NDArray) -> str | None:
        centre = self._at(inputs, np.zeros(self.integrator.effect_groups.size))
        causes = (x.why_impossible(*own) for x, own in centre if x.estimate(*own).value == -np.inf)
        return _first(causes) or super().why_impossible(value, *inputs)

    def why_unbounded(self, value: NDArray, *inputs: NDArray) -> str | None:
        return _first(term.why_unbounded(*own) for term, own in self._typical(inputs))

    def why_no_gradient(self, value: NDArray, *inputs: NDArray) -> str | None:
        pairs = self._typical(inputs)
        return _first(x.why_no_gradient(*own) for x, own in pairs if isinstance(x, MayRefuse))

    def why_inaccurate(self, value: NDArray, *inputs: NDArray) -> str | None:
        pairs = self._typical(inputs)
        return _first(x.why_inaccurate(*own) for x, own in pairs if isinstance(x, MayRefuse))

    def _draw(self, inputs: Sequence[NDArray], rng: np.random.Generator) -> tuple[float, NDArray]:
        """Weight the draw by the terms' fresh estimates over their fixed ones, to be unbiased."""
        value, z = super()._draw(inputs, rng)
        if value > -np.inf:
            fixed = self._totals(*self._given(inputs, z), state={**self.state, **self.data})
            value += sum(term.log_unbiased(*own, rng=rng) for term, own in self._at(inputs, z))
            value -= sum(map(float, fixed))
        return value, z

    def _typical(self, inputs: Sequence[NDArray]) -> Iterator[tuple[Term, list[NDArray]]]:
        """Return `_at` a draw of the effects, or nothing if the data are impossible."""
        value, z = super()._draw(inputs, np.random.default_rng(0))
        return self._at(inputs, z) if value > -np.inf else iter(())

    def _at(self, inputs: Sequence[NDArray], z: NDArray) -> Iterator[tuple[Term, list[NDArray]]]:
        """Yield each term, with its value and inputs at some effects."""
        for term, graph in zip(self._terms.values(), self._arguments, strict=True):
            yield term.given(self.state), graph(*self._given(inputs, z), state=self.data)

    def _given(self, inputs: Sequence[NDArray], z: NDArray) -> list[NDArray]:
        return [*inputs[: len(self._placeholders)], *self.recovery.split(z)]


def _joined(states: Iterable[State]) -> State:
    return {shared: value for state in states for shared, value in state.items()}


def _first(causes: Iterable[str | None]) -> str | None:
    return next(filter(None, causes), None)
