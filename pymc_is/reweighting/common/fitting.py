"""Starting a search: for a fit, or before a sampler."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pymc as pm

from pymc_is.core.variable import find_terms
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.search import Plan, Search
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.refine.rounds import Rounds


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


def fit_with_solves(
    model: pm.Model, *, target: Any, initvals: Mapping[Any, Any] | None, **options: Any
) -> Fit:
    """Do the work of `fit_ml` or `fit_map`."""
    with searching(model):
        fit = Search(Rounds(Objective(model, target, initvals), **options), Plan(), initvals).run()
    announce(fit)
    return fit


def centre_on_posterior(model: pm.Model) -> None:
    """Expand round the posterior's mode, unless the last expansion is near enough to it."""
    with searching(model):
        search = Search(Rounds(Objective(model, "posterior"), cov="hessian"), Plan(), None)
        announce(search.run(slack=2.0))
    for solves in search.solvers:
        solves.term.settled = True
