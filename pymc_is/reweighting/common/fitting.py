"""Starting a search: for a fit, or before a sampler."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm

from pymc_is.core.variable import find_terms
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.search import Search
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
            term.searching = term.settled = False


class SearchingTerm(Common):
    """A term with common parameters, which starts a search when a fit or a sampler needs one."""

    def fit(self, model: Any, **options: Any) -> Fit:
        target, initvals = options.pop("target"), options.pop("initvals")
        with searching(model):
            state = RunningFit(Objective(model, target, initvals), **options)
            fit = Search(state, Plan(), initvals).run()
        announce(fit)
        return fit

    def settle(self) -> None:
        """Before PyMC gets the term's graph, expand round the posterior's mode if that is far."""
        if self.searching:
            return
        # A copy from pm.do or pm.observe shares this term, but has a posterior of its own.
        present = pm.Model.get_context(error_if_none=False)
        is_other = present is not None and present is not self._model()
        if is_other and self.bank._solver and any(x.term is self for x in find_terms(present)):
            self._model, self.settled = weakref.ref(present), False
        if not self.settled and (model := self._model()) is not None:
            with searching(model):
                state = RunningFit(Objective(model, "posterior"), cov="hessian")
                search = Search(state, Plan(), None)
                announce(search.run(slack=2.0))
            for solves in search.solvers:
                solves.term.settled = True
        self.require_solves()
