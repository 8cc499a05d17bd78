"""`refine` for moments: fit, draw more from the fitted population, and fit again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_is.core.checks import Seed, as_rng
from pymc_is.core.term import Problem
from pymc_is.inference.parameters import flatten
from pymc_is.inference.report import announce
from pymc_is.inference.simulation import error_share
from pymc_is.reweighting.moments.fitting import Estimator, MomentsFit

# A round adds between these multiples of the draws in use. It is aimed by a fit on those draws,
# so it should not dwarf them.
_LEAST, _MOST = 0.5, 3.0


def refine_moments(
    model: pm.Model,
    *,
    solves: int,
    rounds: int,
    tolerance: float,
    initvals: Mapping[Any, Any] | None,
    random_seed: Seed,
    progressbar: bool,
) -> MomentsFit:
    """Add pooled rounds until simulation errors are within ``tolerance`` of the standard errors.

    ``solves`` caps the bank's solves, and ``rounds`` the rounds added. The caller checks them.
    """
    estimator, rng = Estimator(model, initvals), as_rng(random_seed)
    term, bank, x = estimator.term, estimator.term.bank, estimator.objective.parameters.start
    history = []
    for remaining in range(rounds, -1, -1):
        fit, found = estimator.fit(x)
        arguments = estimator.arguments(found)
        health = term.diagnose(*arguments)
        errors, se = (flatten(x.values())[: len(fit.cov)] for x in (fit.simulation_se, fit.se))
        share = error_share(errors, se).max(initial=0.0)
        history.append(
            {
                "solves": bank.solves,
                "effective_draws": np.median(health.effective_draws),
                "error_share": share,
                "evaluations": fit.evaluations,
            }
        )
        # A search that failed may have ended far outside the bank, which is no place to start.
        x = found if fit.converged else x
        done = share <= tolerance and not health.problems
        room = (solves - bank.solves) // (1 if bank.shared else len(bank.values))
        if done or not remaining or room < 2:
            break
        growth = np.clip((share / (0.85 * tolerance)) ** 2 - 1, _LEAST, _MOST)
        count = int(min(max(growth * health.draws, 2), room))
        proposal = term.weighting.proposal(arguments[2:])
        bank.extend(proposal, count - count % 2, random_seed=rng, progressbar=progressbar)
    problems = fit.problems
    if not done:
        advice = (
            f"after {bank.solves:,} solves the simulation error is up to {share:.2f} of a standard "
            f"error; raise {'rounds' if room >= 2 else 'solves'} and call refine again"
        )
        problems = (Problem("budget spent", advice), *problems)
    fit = replace(fit, problems=problems, rounds=pd.DataFrame(history).rename_axis("round"))
    announce(fit)
    return fit
