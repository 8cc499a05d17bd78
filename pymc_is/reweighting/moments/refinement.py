"""`refine` for moments: fit, draw more from the fitted population, and fit again."""

import numpy as np

from pymc_is.reweighting.moments.fitting import MomentsFit, RunningMomentsFit
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan

# Less than for a likelihood: this error is an upper estimate, and is in the standard errors.
_AIM = 0.2
_MOST_ROUNDS = 30
# A round adds between these multiples of the draws in use. It is aimed by a fit on those draws,
# so it should not dwarf them.
_LEAST, _MOST = 0.5, 3.0


def grow_moments(state: RunningMomentsFit, plan: Plan) -> MomentsFit:
    """Add pooled rounds from the fitted population, with a full fit before each."""
    term, bank, aim = state.term, state.term.bank, _AIM if plan.aim is None else plan.aim
    for remaining in range(_MOST_ROUNDS if plan.rounds is None else plan.rounds, -1, -1):
        start, fit = state.x, state.finish()
        arguments = state.arguments()
        health, share = term.diagnose(*arguments), worst_share(fit)
        left = plan.draws_left(bank)
        if (share <= aim and not health.problems) or not remaining or left < 2:
            break
        if plan.rounds is None:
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
