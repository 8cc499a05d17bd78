"""`refine`: fit, draw where the units need it, and fit again (Ackerberg 2009, section 5.3)."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_is.core.checks import Seed, as_choice, as_count, as_rng
from pymc_is.core.term import Estimate, Problem
from pymc_is.core.variable import one_term, takes_turns
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.fitting import searching
from pymc_is.reweighting.common.search import Search
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.estimators.gaussian import GaussianPath
from pymc_is.reweighting.moments.refinement import refine_moments
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.refine.growth import Growth, grow
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit
from pymc_is.reweighting.refine.standard import reserve_standard, standard_pass
from pymc_is.reweighting.term import ReweightedTerm

_MOST_ROUNDS = 1_000


@partial(takes_turns, alone=True)
def refine(
    *,
    solves: int,
    name: str | None = None,
    model: pm.Model | None = None,
    initvals: Mapping[Any, Any] | None = None,
    method: str = "ml",
    tolerance: float | None = None,
    rounds: int | None = None,
    scheme: str = "targeted",
    pool: bool = True,
    inflate: float | None = None,
    standard_draws: int = 0,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Fit a model, solve more draws where its units need them, and repeat.

    It stops when the simulation error is small beside the standard errors, or the budget is spent.
    The bank keeps the new draws, and every model built on it uses them. The fit counts as converged
    only if a round aimed at it has left it nearly where it was.

    Parameters
    ----------
    solves : int
        A cap on ``bank.solves``, which counts the solves made before this call too.
    name : str, optional
        The `Reweighted` or `Moments` variable whose bank is to grow, if there are several.
    model : Model, optional
    initvals : dict, optional
        Natural-scale starting values.
    method : {"ml", "map"}
        Whether each fit leaves out the priors, as `fit_ml` does, or includes them.
    tolerance : float, optional
        Stop when no simulation error is above this share of its standard error, and warn if that
        is not reached. By default it aims for 0.1 (0.05 with ``common``), and warns above 0.25 as
        every fit does.
    rounds : int, optional
        Spend the budget in this many equal rounds, stopping early only for a given ``tolerance``.
        By default rounds start small and grow. With ``common`` it only spends the budget.
    scheme : {"targeted", "population"}
        Draw from a guess at each unit's posterior, or from the fitted population (Ackerberg 2009).
    pool : bool
        Whether earlier rounds stay in use. Ackerberg's scheme drops them.
    inflate : float, optional
        A factor on the variances of the normal proposals: by default 1.2 if targeted, else 1.
    standard_draws : int
        If not 0, end by maximising the standard simulator with this many draws for each unit. Each
        of its steps costs ``units × standard_draws × (d + 1)`` solves.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Fit
        With the tables ``rounds`` and ``units`` (effective draws and IS_stat).

    Warns
    -----
    SimulationWarning
        As `fit_ml` does, and if the budget ends before the tolerance is reached.
    """
    model, solves = pm.modelcontext(model), as_count(solves, "solves")
    kinds: Any = ReweightedTerm | MomentsTerm
    bound, rng = one_term(model, name, kinds, what="Reweighted or Moments"), as_rng(random_seed)
    rounds = None if rounds is None else as_count(rounds, "rounds", least=0, most=_MOST_ROUNDS)
    tolerance = None if tolerance is None else _positive(tolerance, "tolerance")
    targeted = as_choice(scheme, "scheme", ("targeted", "population")) == "targeted"
    target: Any = as_choice(method, "method", ("ml", "map"))
    standard_draws = as_count(standard_draws, "standard_draws", least=0)
    term = bound.term
    assert isinstance(term, ReweightedTerm | MomentsTerm)
    bank = term.bank
    if solves < bank.solves - bank._trials.solves:
        raise ValueError(
            f"solves={solves:,} is a cap on all of the bank's solves, and it has {bank.solves:,} "
            "already: give a larger number"
        )
    if isinstance(term, Common) and random_seed is None:
        # A fit that was killed replays its solves only if it draws the same numbers again.
        rng = np.random.default_rng(0)
    plan = Plan(
        solves, tolerance or (None if rounds is None else 0.0), progressbar=progressbar, rng=rng
    )
    if isinstance(term, MomentsTerm):
        if method != "ml" or not (targeted and pool) or inflate or standard_draws:
            raise ValueError(
                "method, scheme, pool, inflate and standard_draws do not apply to Moments"
            )
        return refine_moments(model, plan, rounds, initvals)
    if not (targeted or inflate is None or isinstance(term.path, GaussianPath)):
        raise ValueError('inflate needs a Gaussian population, or scheme="targeted"')
    inflate = (1.2 if targeted else 1.0) if inflate is None else _positive(inflate, "inflate")
    plan, problems = replace(plan, targeted=targeted, inflate=inflate), []
    with searching(model) as common:
        if common and (standard_draws or not isinstance(term, Common)):
            raise ValueError(
                "in a model with common parameters, name must be a variable that has them, and "
                "standard_draws must be 0"
            )
        cap = solves - reserve_standard(term, standard_draws, solves)
        state = RunningFit(Objective(model, target, initvals), bound.name)
        if common:
            fit = Search(state, plan, initvals).run()
        else:
            fit = grow(state, Growth(term, replace(plan, solves=cap), rounds, bool(pool)))
    if standard_draws:
        fit = standard_pass(state, standard_draws, solves, rng)
        state.x = state.objective.parameters.vector(fit.params)
        state.record(worst_share(fit), Estimate(fit.loglik, fit.loglik_se))
    if tolerance is not None and (share := worst_share(fit)) > tolerance:
        advice = (
            f"after {bank.solves:,} solves the simulation error is {share:.2g} of a standard "
            f"error, above tolerance={tolerance:g}; call refine again with more solves"
        )
        problems.append(Problem("budget spent", advice))
    result = state.result(fit, problems)
    announce(result)
    return result


def _positive(x: Any, name: str) -> float:
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise TypeError(f"{name} must be a number, not {x!r}")
    if not 0 < float(x) < np.inf:
        raise ValueError(f"{name} must be above zero, not {x}")
    return float(x)
