"""Fields and coefficients with improper priors, which only the data can fix."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.joint import Joint
from pymc_is.effects.sparse.gaussian import Gaussian, Improper
from pymc_is.effects.sparse.propagation import Problem
from pymc_is.effects.sparse.rows import Rows

# A density that is the same at this predictor and at twice it has levelled off.
_FAR = 15.0


def refuse_improper(joint: Joint, rows: Rows) -> None:
    """Raise `CannotIntegrate` if the integral is infinite at all values of the parameters."""
    if (joint.kinds == "normal").all():
        return
    problem = rows.problem(
        np.append(1.0, np.random.default_rng(0).uniform(0.5, 1, joint.length - 1))
    )
    is_flat = np.isin(joint.kinds, ("flat", "level"))[rows.design.order]
    loose = _is_singular(problem) | (is_flat & ~_is_held(problem, rows.is_data))
    if loose.any():
        names = dict.fromkeys(joint.names[k] for k in joint.owners[loose[rows.design.numbers]])
        raise CannotIntegrate(
            names,
            "their prior is improper, and the data do not fix them, as with an island that has no "
            "observations or only zeros, or with two flat terms for one level",
            " Join each such island to a neighbour, or give every level a proper prior.",
        )


def _is_singular(problem: Problem) -> NDArray:
    """Mark the effects that can move with no change in any predictor. Only a ridge holds those."""
    design, entries, every = problem.design, problem.entries, np.arange(problem.design.size)
    curvatures = 1 / np.maximum(design.row_sums(entries**2), 1e-300)
    ridge, variances = np.zeros(design.pattern.columns[-1]), []
    diagonal = np.bincount(design.columns, curvatures[design.rows] * entries**2, design.size)
    for share in (1e-11, 1e-12):
        ridge[design.diagonal] = share * np.where(diagonal > 0, diagonal, 1.0)
        try:
            gaussian = Gaussian(design, entries, curvatures, ridge)
        except Improper:
            return np.ones(design.size, bool)
        variances.append(gaussian.between(every, every, design.diagonal))
    return variances[1] > 5 * variances[0]


def _is_held(problem: Problem, is_data: NDArray) -> NDArray:
    """Mark the effects that lower some observation's density, whichever way they move."""
    design, falls = problem.design, np.tile(is_data, (2, 1))
    signals = np.outer([-_FAR, _FAR, -2 * _FAR, 2 * _FAR], np.ones(problem.site_count))
    for batch in problem.batches:
        near, far = batch.evaluate(batch.density.value, signals).reshape(2, 2, -1)
        falls[:, batch.rows] &= ~(abs(far - near) < 1e-2)
    sides = (problem.entries > 0).astype(int)
    up, down = (falls[side, design.rows] * abs(problem.entries) for side in (sides, 1 - sides))
    return np.all([np.bincount(design.columns, x, design.size) > 0 for x in (up, down)], axis=0)
