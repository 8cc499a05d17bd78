"""`refine` for moments: fit, draw more from the fitted population, and fit again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_is.core.checks import Seed, as_rng
from pymc_is.core.term import Problem
from pymc_is.inference.report import announce
from pymc_is.reweighting.moments.fitting import Estimator, MomentsFit
from pymc_is.reweighting.refine.result import worst_share

# Less than for a likelihood: this error is an upper estimate, and is in the standard errors.
_AIM = 0.2
_MOST_ROUNDS = 30
# A round adds between these multiples of the draws in use. It is aimed by a fit on those draws,
# so it should not dwarf them.
_LEAST, _MOST = 0.5, 3.0


def refine_moments(
    model: pm.Model,
    *,
    solves: int,
    rounds: int | None,
    tolerance: float | None,
    initvals: Mapping[Any, Any] | None,
    random_seed: Seed,
    progressbar: bool,
) -> MomentsFit:
    """Add pooled rounds from the fitted population. `refine` has checked the arguments."""
    estimator, rng = Estimator(model, initvals), as_rng(random_seed)
    term, bank, x = estimator.term, estimator.term.bank, estimator.objective.parameters.start
    if solves < bank.solves:
        raise ValueError(
            f"solves={solves:,} is a cap on all of the bank's solves, and it has {bank.solves:,} "
            "already: give a larger number"
        )
    aim, history = tolerance or (_AIM if rounds is None else 0.0), []
    for remaining in range(_MOST_ROUNDS if rounds is None else rounds, -1, -1):
        fit, found = estimator.fit(x)
        arguments = estimator.arguments(found)
        health, share = term.diagnose(*arguments), worst_share(fit)
        history.append(
            {
                "solves": bank.solves,
                "draws": health.draws,
                "loglik": fit.loglik,
                "loglik_se": fit.loglik_se,
                "error_share": share,
                "median_effective_draws": np.median(health.effective_draws),
                "min_effective_draws": health.effective_draws.min(),
                "evaluations": fit.evaluations,
            }
        )
        # A search that failed may have ended far outside the bank, which is no place to start.
        x = found if fit.converged else x
        room = (solves - bank.solves) // (1 if bank.shared else len(bank.values))
        if (share <= aim and not health.problems) or not remaining or room < 2:
            break
        if rounds is None:
            growth = np.clip((share / (0.85 * aim)) ** 2 - 1, _LEAST, _MOST)
            room = min(int(growth * health.draws), room)
        else:
            room //= remaining
        proposal = term.weighting.proposal(arguments[2:])
        bank.extend(proposal, max(room - room % 2, 2), random_seed=rng, progressbar=progressbar)
    problems = fit.problems
    if tolerance is not None and (share > tolerance or health.problems):
        advice = (
            f"{bank.solves:,} solves were too few to show a simulation error within {tolerance:g} "
            "of a standard error; raise solves and call refine again"
        )
        problems = (Problem("budget spent", advice), *problems)
    fit = replace(fit, problems=problems, rounds=pd.DataFrame(history).rename_axis("round"))
    announce(fit)
    return fit
