"""Starting a search: for a fit, or before a sampler."""

import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.state import State
from pymc_is.core.variable import find_terms
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.parameters import flatten
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.checking import checked_surfaces
from pymc_is.reweighting.common.search import Search
from pymc_is.reweighting.common.solver import RuleSolver, cheapest_solver
from pymc_is.reweighting.common.surface import Surface
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit


@contextmanager
def searching(model: pm.Model) -> Iterator[bool]:
    """Let graphs be built without that starting a search. Yield whether any term needs one."""
    terms = [bound.term for bound in find_terms(model) if isinstance(bound.term, Common)]
    for term in terms:
        term.searching = True
    try:
        yield bool(terms)
    finally:
        for term in terms:
            term.searching = False


class _Checked(NamedTuple):
    """A surface, with a point and a value by which to know the posterior that it was made for."""

    surface: Surface
    x: NDArray
    value: float


class SearchingTerm(Common):
    """A term with common parameters, which starts a search when a fit or a sampler needs one."""

    _checked_for: _Checked | None = None
    #: The model whose density PyMC is about to ask for.
    _asking: pm.Model | None = None

    def fit(self, model: Any, **options: Any) -> Fit:
        target, initvals = options.pop("target"), options.pop("initvals")
        with searching(model):
            state = RunningFit(Objective(model, target, initvals), **options)
            fit = Search(state, Plan(), initvals).run()
        announce(fit)
        return fit

    def mode(self, model: Any, initvals: Mapping[Any, Any] | None, solves: float) -> Any:
        return self._fit_posterior(model, initvals, solves)[1]

    def _fit_posterior(
        self, model: pm.Model, initvals: Mapping[Any, Any] | None, solves: float
    ) -> tuple[Fit, Optimum]:
        with searching(model):
            objective, before = Objective(model, "posterior", initvals), self.bank.solves
            state = RunningFit(objective, cov="hessian")
            fit = Search(state, Plan(solves), initvals).run(slack=2.0)
            if fit.converged and self.bank.solves != before:
                # A script that is run again resumes, and must find the same mode to the last digit.
                state = RunningFit(objective, cov="hessian")
                Search(state, Plan(solves), None).run(slack=2.0)
        return fit, state.optimum

    def solver(
        self, probes: Sequence[Sequence[NDArray]], tolerance: float, solves: float
    ) -> RuleSolver:
        self.require_solves()
        return cheapest_solver(self, probes, tolerance, solves)

    def total(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        if self.sample is None and not self.searching and (model := self._model()):
            self.mode(model, None, np.inf)
        self.require_solves()
        return self.contributions(value, *inputs).sum()

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        surface, parts = self._surface(), self.contributions(value, *inputs)
        if surface is None:
            return parts
        row, total = pt.concatenate([x.ravel() for x in inputs]), parts.sum()
        change = pt.switch(total > -np.inf, surface.symbolic()(pt, row, total) - total, 0.0)
        return parts + change * (self.weights / self.weights.sum() if parts.ndim else 1)

    def sampled(self, model: Any, points: Iterable[Sequence[NDArray]]) -> NDArray:
        self.sampling_state(model)
        surface = self._surface()
        assert surface is not None
        return np.array([surface(np, flatten(x[1:]), self.expansion(*x)) for x in points])

    def sampling_state(self, model: Any) -> State:
        """Note the model. A copy from pm.do shares this term, but has a posterior of its own.

        A copy with no transforms is how PyMC gets the log-likelihoods of a model's finished draws.
        """
        # A model that is refused must not be noted.
        state = super().sampling_state(model)
        names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
        if all(self._value_names.get(key, name) == name for key, name in names.items()):
            self._asking = model
        elif (last := self._last_model()) and {rv.name for rv in last.free_RVs} == set(names):
            self._asking = last
        return state

    def _surface(self) -> Surface | None:
        """Return the surface for the posterior, after expanding round its mode if need be."""
        model, self._asking = self._asking or self._model(), None
        if self.searching:
            return None
        if model is not None and not self._is_checked_for(model):
            fit, mode = self._fit_posterior(model, None, np.inf)
            announce(fit)
            objective = Objective(model, "posterior")
            for index, surface in checked_surfaces(objective, mode).items():
                term = objective.terms[index].term
                assert isinstance(term, SearchingTerm)
                term._checked_for = _Checked(surface, mode.x, objective(mode.x)[0])
                term._last_model = weakref.ref(model)
        if self._checked_for is None:
            raise ValueError("the model that this variable was made in is gone: build it again")
        return self._checked_for.surface

    def _is_checked_for(self, model: pm.Model) -> bool:
        """Tell whether the expansion, the priors and the data are those of the last check."""
        if (last := self._checked_for) is None:
            return False
        objective = Objective(model, "posterior")
        return objective.parameters.start.size == last.x.size and objective(last.x)[0] == last.value
