"""`refine` for moments: fit, draw more from the fitted population, and fit again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_is.core.term import Problem
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.fitting import searching
from pymc_is.reweighting.common.search import Search
from pymc_is.reweighting.moments.fitting import MomentsFit, RunningMomentsFit
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan

# Less than for a likelihood: this error is an upper estimate, and is in the standard errors.
_AIM = 0.2
_MOST_ROUNDS = 30
# A round adds between these multiples of the draws in use. It is aimed by a fit on those draws,
# so it should not dwarf them.
_LEAST, _MOST = 0.5, 3.0


def refine_moments(
    model: pm.Model, plan: Plan, rounds: int | None, initvals: Mapping[Any, Any] | None
) -> MomentsFit:
    """Add pooled rounds from the fitted population. `refine` has checked the arguments."""
    with searching(model) as common:
        state = RunningMomentsFit(model, initvals)
        fit = Search(state, plan, initvals).run() if common else _grow(state, plan, rounds)
    assert isinstance(fit, MomentsFit)
    problems, doubtful = fit.problems, state.term.diagnose(*state.arguments()).problems
    if plan.aim and (worst_share(fit) > plan.aim or doubtful):
        advice = (
            f"{state.term.bank.solves:,} solves were too few to show a simulation error within "
            f"{plan.aim:g} of a standard error; raise solves and call refine again"
        )
        problems = (Problem("budget spent", advice), *problems)
    fit = replace(fit, problems=problems, rounds=pd.DataFrame(state.rows).rename_axis("round"))
    announce(fit)
    return fit


def _grow(state: RunningMomentsFit, plan: Plan, rounds: int | None) -> MomentsFit:
    term, bank, aim = state.term, state.term.bank, _AIM if plan.aim is None else plan.aim
    for remaining in range(_MOST_ROUNDS if rounds is None else rounds, -1, -1):
        start, fit = state.x, state.finish()
        arguments = state.arguments()
        health, share = term.diagnose(*arguments), worst_share(fit)
        left = int(plan.solves - bank.solves) // (1 if bank.shared else len(bank.values))
        if (share <= aim and not health.problems) or not remaining or left < 2:
            break
        if rounds is None:
            growth = np.clip((share / (0.85 * aim)) ** 2 - 1, _LEAST, _MOST)
            left = min(int(growth * health.draws), left)
        else:
            left //= remaining
        proposal = term.weighting.proposal(arguments[2:])
        bank.extend(
            proposal, max(left - left % 2, 2), random_seed=plan.rng, progressbar=plan.progressbar
        )
        # A search that failed may have ended far outside the bank, which is no place to start.
        state.x = state.x if fit.converged else start
    return fit
