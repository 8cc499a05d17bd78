"""Moving the stencil of the common parameters until it sits round their estimate."""

import numpy as np

from pymc_is.core.term import Problem
from pymc_is.inference.fit import Fit
from pymc_is.reweighting.common import CommonTerm
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.refine.rounds import Rounds
from pymc_is.reweighting.term import ReweightedTerm

# The stencils that the budget provides for: a wide one, one round the estimate, and one to spare.
_MOVES = 3


def reserve_common(term: ReweightedTerm, solves: int) -> int:
    """Return the part of the budget that stencils need, once new draws have had the rest."""
    if not isinstance(term, CommonTerm):
        return 0
    left, cost = solves - term.path.tables.bank.solves, _cost(term)
    if left < cost and not held(term.ready):
        raise ValueError(
            f"solves={solves:,} leaves {left:,}, and the common parameters need {cost:,} each time "
            f"they move: give at least {solves - left + _MOVES * cost:,}"
        )
    return left - max(left - _MOVES * cost, 0) // (1 + _MOVES * len(term.nodes))


def fit_common(
    state: Rounds, term: CommonTerm, solves: int, progressbar: bool
) -> tuple[Fit, list[Problem]]:
    """Fit all parameters together, solving again only when the common ones leave the stencil."""
    bank, count = term.path.tables.bank, len(term.names)
    if not held(term.ready):
        centre, width = np.array(state.inputs()[:count]), term.upper - term.lower
        step = np.where(width < np.inf, width / 5, np.where(centre == 0, 0.25, abs(centre) / 4))
        # After the bank has grown, the last stencil's size is still right.
        step = np.where(held(term.step) < np.inf, held(term.step), step)
        term.move(*term.inside(centre, step), progressbar=progressbar)
    while True:
        state.advance()
        fit = state.finish()
        estimate, se = (np.array([x[name] for name in term.names]) for x in (fit.params, fit.se))
        centre, step = held(term.centre), held(term.step)
        # A parameter on its bound has no standard error, and is closed in on.
        wanted = term.inside(estimate, np.where(se > 0, np.minimum(1.2 * se, 3 * step), step / 1.5))
        if (abs(wanted[0] - centre) <= step).all() and (abs(np.log(wanted[1] / step)) < 0.5).all():
            return fit, []
        if bank.solves + _cost(term) > solves:
            advice = (
                f"the model was last solved at {centre.round(4)} ± {step.round(4)}, which is not "
                f"close round the estimate of {term.names}; call refine again with "
                f"solves={bank.solves + 2 * _cost(term):,}"
            )
            return fit, [Problem("budget spent", advice)]
        term.move(*wanted, progressbar=progressbar)


def _cost(term: CommonTerm) -> int:
    return len(term.nodes) * term.path.tables.bank.log_proposal.size
