"""How far a term's random numbers move the estimates.

Other random numbers would change the score by δ, and so the estimate by cov · δ. Each term gives
replicas of its random numbers, and the score is evaluated again under each.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.core.term import TOO_FEW_DRAWS, Health, Problem, Replicas
from pymc_is.inference.objective import Objective

#: Simulation error is a problem above this share of a standard error.
TOLERATED = 0.25
# The most scales that are examined for a bias, since each takes two measurements of the error.
_SCALES = 8


def shifts(objective: Objective, x: NDArray, cov: NDArray) -> list[NDArray[np.float64]]:
    """Return, for each term, a matrix R such that R R' is the estimate's mean square error."""
    # A fixed stream, so that a fit is a function of its model alone.
    rng = np.random.default_rng(0)
    roots = []
    for index, bound in enumerate(objective.terms):
        replicas = bound.term.replicas(rng) if x.size else None
        errors = np.zeros((0, x.size))
        if replicas is not None:
            errors = _score_errors(objective, index, replicas, x, cov)
        roots.append(cov @ errors.T)
    return roots


def _score_errors(
    objective: Objective, index: int, replicas: Replicas, x: NDArray, cov: NDArray
) -> NDArray[np.float64]:
    """Return rows whose outer products add up to the score's variance, and last its bias."""
    states = iter(replicas.states)
    part = objective.part_reading(first := next(states))
    results = [part.given(state)(x) for state in chain([first], states)]
    # A replica that makes the data impossible has an error beyond measure.
    scores = np.array([score if value > -np.inf else score * np.nan for value, score in results])
    mean, own = scores.mean(axis=0), part(x)[1]
    spread = np.sqrt(replicas.variance_factor) * (scores - mean)
    moves = spread @ cov / np.sqrt(np.maximum(np.diag(cov), 1e-300))
    spread *= np.sqrt(quasi_random_share(moves, replicas.fastest_decay))
    bias = replicas.bias_factor * (mean - own)
    if replicas.biases is not None:
        point = objective.likelihood.at(objective.parameters.natural(x))
        for state, factor in replicas.biases(point.arguments[index][1:]):
            bias += factor * (part.given(state)(x)[1] - own)
    return np.vstack([spread, bias])


def refuse_biased(
    objective: Objective, index: int, health: Health, x: NDArray, cov: NDArray
) -> None:
    """Raise an error if a term's value is so far off that it moves a scale's estimate.

    In standard errors, that move is the change in the value's error over one standard error.
    Approximations fail as the scales grow, so those are the estimates that move most. One lucky
    particle can double a measured error, so the change is the median of those between five points.
    """
    if not (causes := [problem for problem in health.problems if problem.is_bias]):
        return
    bound, parameters = objective.terms[index], objective.parameters

    def error(x: NDArray) -> float:
        point = objective.likelihood.at(parameters.natural(x))
        return bound.term.estimate(*point.arguments[index]).se

    here, offsets = error(x), [0, -1, -0.5, 0.5, 1]
    for k in np.flatnonzero(parameters.positive & (np.diag(cov) > 0))[:_SCALES]:
        step = cov[k] / np.sqrt(cov[k, k])
        errors = [error(x + offset * step) if offset else here for offset in offsets]
        if (share := abs(scipy.stats.theilslopes(errors, offsets).slope)) > TOLERATED:
            raise ValueError(
                f"the fit would be off by about {share:.2g} standard errors: in {bound.name!r}, "
                f"{causes[0].advice}"
            )


def quasi_random_share(groups: NDArray, fastest_decay: float) -> float:
    """Return the variance of a sum over 16 runs of Sobol points, over that for independent runs.

    ``groups`` (16, statistics) has each run's part. Neighbouring runs fill each other's gaps, so
    the variance per point falls as runs are joined. It is measured between runs of 1 and 2 groups,
    and of 4 and 8, and its fall is carried on to all 16. With each doubling it is taken to fall by
    a factor of at most 2 ** ``fastest_decay``.
    """
    if not fastest_decay or len(groups) != 16:
        return 1.0
    squares = []
    for _ in range(4):
        squares.append(np.square(groups[::2] - groups[1::2]).sum() / 2)
        groups = (groups[::2] + groups[1::2]) / np.sqrt(2)
    short, long = (squares[0] + squares[1]) / 12, (squares[2] + squares[3]) / 3
    if not short > long:
        return 1.0
    # The long runs are 2 doublings from the short ones on average, and the whole is 11 / 3.
    decay = min(np.log2(short / max(long, 1e-300)) / 2, fastest_decay)
    return float(short * 2 ** (-decay * 11 / 3) / (sum(squares) / 15))


def error_share(errors: NDArray, se: NDArray) -> NDArray[np.float64]:
    """Return simulation errors over standard errors: 0 where there is no standard error."""
    with np.errstate(all="ignore"):
        return np.where(se > 0, np.nan_to_num(errors / se, nan=np.inf), 0.0)


def error_problems(
    health: Health, share: NDArray, labels: Sequence[str] | NDArray
) -> list[Problem]:
    """Name a simulation error that is large beside a standard error, with the draws it needs."""
    worst = share.max(initial=0.0)
    if worst <= TOLERATED:
        return []
    # Aim well inside the limit, since the error is itself an estimate.
    needed = max(health.draws, 1) * min((worst / (0.7 * TOLERATED)) ** 2, 100.0)
    unit = 10 ** int(np.log10(needed))
    remedy = health.remedy.format(draws=f"{int(np.ceil(needed / unit)) * unit:,}")
    advice = (
        f"the simulation error of {labels[int(share.argmax())]} is {worst:.2f} of its standard "
        f"error; {remedy}"
    )
    return [Problem(TOO_FEW_DRAWS, advice)]


def in_term(name: str, problems: list[Problem]) -> list[Problem]:
    """Say which term has the problems, naming each problem once."""
    first = {problem.name: problem for problem in reversed(problems)}
    names = dict.fromkeys(problem.name for problem in problems)
    return [Problem(key, f"in {name!r}, {first[key].advice}") for key in names]
