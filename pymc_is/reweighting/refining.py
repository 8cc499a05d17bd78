"""`refine`: fit, draw where the units need it, and fit again (Ackerberg 2009, section 5.3)."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pymc as pm

from pymc_is.core.checks import Seed, as_choice, as_count, as_rng
from pymc_is.core.ordinary import ordinary
from pymc_is.core.term import Problem
from pymc_is.core.variable import one_term, takes_turns
from pymc_is.effects.marginal import refuse_effects
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.fitting import searching
from pymc_is.reweighting.common.search import Search
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.estimators.general import GeneralPath
from pymc_is.reweighting.moments.fitting import RunningMomentsFit
from pymc_is.reweighting.moments.refinement import grow_moments
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.refine.growth import grow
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
    model, kinds = ordinary(model), cast(Any, ReweightedTerm | MomentsTerm)
    bound = one_term(model, name, kinds, what="Reweighted or Moments")
    term, target = cast(Any, bound.term), cast(Any, as_choice(method, "method", ("ml", "map")))
    if target == "ml":
        refuse_effects(model, "refine")
    # A fit that was killed replays its solves only if it draws the same numbers again.
    rng = as_rng(0 if isinstance(term, Common) and random_seed is None else random_seed)
    plan = _read_plan(term, solves, tolerance, rounds, scheme, inflate)
    plan = replace(plan, pool=bool(pool), progressbar=progressbar, rng=rng)
    standard_draws = as_count(standard_draws, "standard_draws", least=0)

    with searching(model) as common:
        if isinstance(term, MomentsTerm):
            if method != "ml" or not (plan.targeted and pool) or inflate or standard_draws:
                raise ValueError(
                    "method, scheme, pool, inflate and standard_draws do not apply to Moments"
                )
            state: Any = RunningMomentsFit(model, initvals)
            fit = Search(state, plan, initvals).run() if common else grow_moments(state, plan)
        else:
            if common and (standard_draws or not isinstance(term, Common)):
                raise ValueError(
                    "in a model with common parameters, name must be a variable that has them, and "
                    "standard_draws must be 0"
                )
            plan = replace(plan, solves=solves - reserve_standard(term, standard_draws, solves))
            state = RunningFit(Objective(model, target, initvals), bound.name)
            fit = Search(state, plan, initvals).run() if common else grow(state, plan)
    if standard_draws:
        fit = standard_pass(state, standard_draws, solves, rng)
    fit = state.result(replace(fit, problems=(*fit.problems, *_shortfall(state, fit, tolerance))))
    announce(fit)
    return fit


def _read_plan(
    term: Any, solves: Any, tolerance: Any, rounds: Any, scheme: Any, inflate: Any
) -> Plan:
    solves, bank = as_count(solves, "solves"), term.bank
    if solves < bank.solves - bank._trials.solves:
        raise ValueError(
            f"solves={solves:,} is a cap on all of the bank's solves, and it has {bank.solves:,} "
            "already: give a larger number"
        )
    targeted = as_choice(scheme, "scheme", ("targeted", "population")) == "targeted"
    plan = Plan(solves, targeted=targeted, inflate=1.2 if targeted else 1.0)
    if rounds is not None:
        plan = replace(plan, rounds=as_count(rounds, "rounds", least=0, most=_MOST_ROUNDS), aim=0.0)
    if tolerance is not None:
        plan = replace(plan, aim=_positive(tolerance, "tolerance"))
    if inflate is not None:
        if not targeted and isinstance(getattr(term, "path", None), GeneralPath):
            raise ValueError('inflate needs a Gaussian population, or scheme="targeted"')
        plan = replace(plan, inflate=_positive(inflate, "inflate"))
    return plan


def _shortfall(state: RunningFit, fit: Fit, tolerance: float | None) -> list[Problem]:
    """Name a tolerance that was not reached. A poor bank understates its own error."""
    if tolerance is None:
        return []
    if worst_share(fit) <= tolerance and not state.term.diagnose(*state.arguments()).problems:
        return []
    advice = (
        f"{state.term.bank.solves:,} solves were too few to show a simulation error within "
        f"tolerance={tolerance:g} of a standard error (it is put at {worst_share(fit):.2g}); call "
        "refine again with more solves"
    )
    return [Problem("budget spent", advice)]


def _positive(x: Any, name: str) -> float:
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise TypeError(f"{name} must be a number, not {x!r}")
    if not 0 < float(x) < np.inf:
        raise ValueError(f"{name} must be above zero, not {x}")
    return float(x)
