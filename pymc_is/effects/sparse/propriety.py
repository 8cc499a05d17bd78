"""Refusals: improper priors that the data do not fix, and predictors that leave their range."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.joint import Joint
from pymc_is.effects.sparse.densities import MEAN, VARIANCE
from pymc_is.effects.sparse.gaussian import Gaussian, Improper
from pymc_is.effects.sparse.propagation import Approximation, Problem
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


def has_undefined_mean(found: Approximation) -> bool:
    """Tell whether a row that `means` added, whose log density is zero, is NaN near its predictor.

    Its site would cut the posterior off there, and so spoil every other mean.
    """
    signals = found.sites[MEAN] + np.outer([0, -5, 5], np.sqrt(found.sites[VARIANCE]))
    batches = (x for x in found.problem.batches if x.density.moving and not x.parameters[0].any())
    tables = (batch.evaluate(batch.density.value, signals)[:, 0] for batch in batches)
    return any(np.any((here == 0) & np.isnan(beside)) for here, *beside in tables)


def refuse_edges(found: Approximation, names: tuple[str, ...]) -> None:
    """Raise if sites have not settled because a density ends near its predictor.

    A search on their lower bound would take thousands of slow steps, to no purpose.
    """
    mean, sd = found.sites[MEAN], np.sqrt(found.sites[VARIANCE])
    # Far from the mean, a density may only have overflowed.
    signals = mean + np.outer([0, -1, 1], np.minimum(4 * sd, 1))
    for batch in found.problem.batches:
        here, *beside = batch.evaluate(batch.density.value, signals)[:, 0]
        if np.any((here > -100) & ~np.isfinite(beside)):
            raise CannotIntegrate(
                names,
                "they can take an observation's mean or probability out of its range",
                " Give it a link, such as logit_p= or pm.math.exp, or initvals far inside it.",
            )


def _is_singular(problem: Problem) -> NDArray:
    """Mark the effects that can move with no change in any predictor. Only a ridge holds those."""
    design, entries, every = problem.design, problem.entries, np.arange(problem.design.size)
    curvatures = 1 / np.maximum(design.row_dots(entries, entries), 1e-300)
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
