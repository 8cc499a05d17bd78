"""The two errors of a diffusion's log-likelihood, and what to do about each.

Simulation error comes from the spread of the weights. Discretisation error comes from other grids
that follow the same Brownian paths: one coarser grid where that is enough, or else finer ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import TOO_FEW_DRAWS, Problem
from pymc_is.diffusion.batch import BRIDGES
from pymc_is.diffusion.bridges import Settings
from pymc_is.diffusion.extrapolation import GridEstimates

#: Errors worth a warning: in the log-likelihood, and in the estimates as a share of their s.e.
LOGLIK_LIMIT, SHIFT_LIMIT = 1.0, 0.25


class Discretisation(NamedTuple):
    """How far the log-likelihood is from its limit in the number of substeps."""

    error: float
    #: The simulation error of ``error`` itself.
    noise: float
    #: How far the error moves the estimates, in standard errors; 0 without gradients.
    shift: float


def newton_length(scores: NDArray, changes: NDArray) -> float:
    """Return how many standard errors the estimates move when the total score changes.

    Both arrays have a column for each parameter. Each row of ``changes`` is an independent change.
    """
    if not (scores.size and np.isfinite(scores).all() and np.isfinite(changes).all()):
        return 0.0
    # The shortest v with scores'v = change has the length of a Newton step in standard errors.
    scale = np.linalg.norm(scores, axis=0) + 1e-300
    _, singular, axes = np.linalg.svd(scores / scale, full_matrices=False)
    kept = singular > 1e-4 * singular[0]
    return float(np.linalg.norm(changes / scale @ axes[kept].T / singular[kept]))


def discretisation(run: GridEstimates, extrapolate: bool, *, is_finer: bool) -> Discretisation:
    """Measure the error from a run with finer grids than the term's, or with one coarser."""
    if not np.isfinite(run.values).all():
        return Discretisation(np.inf, 0.0, 0.0)
    fine, loadings = run.combine(extrapolate or is_finer)
    coarse, others = run.combine(extrapolate, int(extrapolate) if is_finer else -2)
    # Halving the substeps doubles an error of first order, and quadruples one of second order.
    factor = 1 / 3 if extrapolate and not is_finer else 1.0
    error = factor * abs(np.sum(fine - coarse))
    if extrapolate or is_finer:
        # Where two grids are too far apart to extrapolate, the whole gap is in doubt.
        error += np.abs(2 * run.values[:, -1] - run.values[:, -2] - fine).sum()
    noise = factor * np.sqrt(run.variance(loadings - others).sum())
    shift = 0.0
    if run.gradients.size:
        change = factor * run.scores(loadings - others).sum(axis=0)
        shift = newton_length(run.scores(loadings), change)
    return Discretisation(float(error), float(noise), shift)


def find_problems(
    se: float, grid: Discretisation, escaped: float, settings: Settings
) -> list[Problem]:
    """Name what is wrong, given the expected number of transitions that pass a bound."""
    bridge, substeps, draws = BRIDGES[settings.bridge], settings.substeps, settings.draws
    problems = []
    if escaped > 0.5:
        advice = (
            f"paths pass lower or upper in about {escaped:.0f} transition(s), where Euler's scheme "
            "converges slowly and both reported errors may be too small: leave out the options of "
            "the bridges, so that a smooth scalar process that ignores t is solved exactly, or "
            f"check that the estimates hold with substeps={4 * substeps} and draws={4 * draws}"
        )
        problems.append(Problem("paths reach a bound", advice))
    excess = max((grid.error - 2 * grid.noise) / LOGLIK_LIMIT, grid.shift / SHIFT_LIMIT)
    if excess > 1:
        needed = substeps * int(np.clip(np.ceil(2 * excess ** (1 / settings.levels)), 2, 10))
        mend = f"raise substeps to about {needed}"
        if bridge == "euler":
            mend = 'use bridge="modified", which takes substeps'
        elif settings.levels == 1:
            mend = f"set extrapolate=True, or {mend}"
        advice = (
            f"the time grid puts the log-likelihood about {grid.error:.2g} off, and the estimates "
            f"{grid.shift:.2g} standard errors: {mend}"
        )
        problems.append(Problem("too few substeps", advice))
    if se > LOGLIK_LIMIT:
        needed = int(float(f"{draws * min(4 * se**2, 100):.1g}"))
        other = "" if bridge in ("modified", "guided") else 'use bridge="modified", or '
        advice = (
            f"the log-likelihood has a simulation error of {se:.2g}: "
            f"{other}raise draws to about {needed}"
        )
        problems.append(Problem(TOO_FEW_DRAWS, advice))
    return problems
