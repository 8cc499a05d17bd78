"""Fitting the sites: Newton's method to near the mode, and then expectation propagation.

Every call starts afresh, so a value depends on nothing evaluated before.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_is.effects.sparse.densities import MEAN, SHORT_RULE, VARIANCE, Batch, Tile, fit_tile
from pymc_is.effects.sparse.design import Design
from pymc_is.effects.sparse.gaussian import Gaussian, Improper
from pymc_is.native.kernels.linking import Matrix, Vector
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.observations.anderson import accelerate, new_history
from pymc_is.observations.expectation_propagation import MATCHING, RULES, first_node
from pymc_is.observations.site_steps import has_leapt, propose
from pymc_is.observations.sites import CENTRE, CURVATURE, LEVEL, SLOPE, Marginals

ITERATIONS = 100
#: A site's curvature stays above -1 / (this × its marginal's variance), to keep all proper.
WIDTH = 10.0
# Sites whose step is this short leave an error of about its square in the log-likelihood.
_NEAR = 0.1
# Sites that have come no nearer in this many steps will not settle.
_PATIENCE = 12


class Problem(NamedTuple):
    """The integral of Π exp(log density(offset + Z z)) over z, as numbers."""

    design: Design
    entries: Vector
    offset: Vector
    #: The rows that need sites come first, and the Gaussian ones, which are their own sites, next.
    batches: list[Batch]
    gaussian_batches: list[Batch]

    @property
    def site_count(self) -> int:
        """The number of rows that need sites."""
        return self.batches[-1].rows.stop if self.batches else 0


@dataclass
class Approximation:
    """Sites, and the Gaussian distribution of the effects that they give."""

    problem: Problem
    #: (5, rows) every row's site, and its predictor's mean and variance
    sites: Matrix
    gaussian: Gaussian
    mean: Vector
    #: Each predictor's covariances with its own effects, as entries of Z.
    covariances: Vector
    #: The sites that match the moments of the rows that need them, and the log mean weights.
    fitted: Matrix
    tiles: list[Tile]
    is_settled: bool = True

    def slopes(self) -> Vector:
        """Return the slope of each site at its predictor's mean."""
        sites = self.sites
        return sites[SLOPE] - sites[CURVATURE] * (sites[MEAN] - sites[CENTRE])

    def levels(self) -> Vector:
        """Return the log mean weight of each row that needs a site, if that is 1 at the mean."""
        slope, curvature, centre, mean, _ = self.sites[:, : self.problem.site_count]
        gap = mean - centre
        return self.fitted[LEVEL, : gap.size] + gap * (slope - curvature * gap / 2)

    def smooth(self, *, variances: bool = True) -> None:
        """Find the Gaussian and the marginals of the present sites."""
        (design, entries, *_), sites = self.problem, self.sites
        self.gaussian = Gaussian(design, entries, sites[CURVATURE].copy())
        # As a step from the last mean, so that a predictor far from zero loses no digits.
        step, move = self.gaussian.respond(self.slopes())
        self.mean, sites[MEAN] = self.mean + step, sites[MEAN] + move
        if variances:
            self.find_variances()

    def find_variances(self) -> None:
        """Fill in the predictors' variances and covariances."""
        design, entries, *_ = self.problem
        self.covariances = self.gaussian.covariances()
        self.sites[VARIANCE] = np.maximum(design.row_dots(entries, self.covariances), 0.0)


def approximate(problem: Problem, tolerance: float, is_fine: bool) -> Approximation | None:
    """Return the sites to within a step of this length, or None if the integrand is zero.

    Those that are ``is_fine`` start with six times the nodes.

    Raises
    ------
    Improper
        If the data and the priors do not fix the effects.
    """
    nodes = 2 * MATCHING.shape[1]
    rule = RULES[:, first_node(nodes) :][:, :nodes].copy() if is_fine else SHORT_RULE
    tiles = [
        Tile(int(batch.density.value.address), batch.rows.start, batch.parameters, rule)
        for batch in problem.batches
    ]
    sites, mean = np.zeros((5, problem.design.count)), np.zeros(problem.design.size)
    sites[MEAN], fitted = problem.offset, zero_rows(3, problem.site_count)
    found = Approximation(problem, sites, None, mean, np.empty(0), fitted, tiles)  # type: ignore[arg-type]
    if not _climb(found):
        return None
    if problem.site_count:
        found.find_variances()
        found.is_settled = _propagate(found, tolerance)
    if not found.is_settled:
        for tile in found.tiles:
            fit_tile(tile, sites, math.inf, True, fitted)
    return found


def _expand(problem: Problem, sites: Matrix) -> float:
    """Set each site to its density's expansion about its mean. Return the total log density."""
    total, signals = 0.0, sites[MEAN][None]
    for batch in problem.gaussian_batches:
        (found,) = batch.evaluate(batch.density.expansion, signals)
        total, sites[:2, batch.rows] = total + found[0].sum(), found[1:]
    signals = signals[:, : problem.site_count]
    steps = 1e-5 + 1e-10 * abs(signals)
    signals = np.vstack([signals, signals + steps])
    for batch in problem.batches:
        here, beyond = batch.evaluate(batch.density.gradient, signals)
        # In a heavy tail the curvature is negative, and its size gives a step to the datum.
        curvatures = abs(beyond[1] - here[1]) / steps[0, batch.rows]
        sites[CURVATURE, batch.rows] = np.maximum(curvatures, 1e-4 * np.minimum(here[1] ** 2, 1))
        total, sites[SLOPE, batch.rows] = total + here[0].sum(), here[1]
    sites[CENTRE] = sites[MEAN]
    return total if np.isfinite(sites[:2]).all() else -math.inf


def _climb(found: Approximation) -> bool:
    """Take Newton's steps, each halved until the density rises, until they are short."""
    problem, sites, count = found.problem, found.sites, found.problem.site_count
    if not abs(height := _expand(problem, sites)) < math.inf:
        return False
    for _ in range(ITERATIONS):
        start, signals, last = found.mean, sites[MEAN].copy(), sites[:3].copy()
        found.smooth(variances=False)
        step, move = found.mean - start, sites[MEAN] - signals
        if np.all((abs(move) < 1 / np.sqrt(1e-300 + sites[CURVATURE]) / 2)[:count]):
            return True
        for share in 0.5 ** np.arange(60):
            found.mean, sites[MEAN] = start + share * step, signals + share * move
            if (reached := _expand(problem, sites)) > height:
                break
        else:
            found.mean, sites[MEAN], sites[:3] = start, signals, last
            break
        height = reached
    found.smooth(variances=False)
    return True


def _propagate(found: Approximation, tolerance: float) -> bool:
    """Match every site's moments at once, again and again. Return whether they have settled."""
    sites, count = found.sites, found.problem.site_count
    own, step, scale = (zero_rows(rows, count) for rows in (2, 2, 2))
    history, age, length, best, stale = new_history(count), 0, math.inf, math.inf, 0
    for iteration in range(ITERATIONS):
        # Too few nodes can keep the sites from settling. While steps shrink, more error is allowed,
        # but none in what is likely to be the last.
        is_early = stale < 6 and _NEAR * length > tolerance
        slack = _NEAR * length * is_early if iteration else math.inf
        is_refined = _fit(found, slack)
        marginals = Marginals(sites[MEAN, :count], sites[VARIANCE, :count])
        widths = WIDTH * marginals.variance
        length, cuts = propose(sites, marginals, widths, found.fitted, step, scale)
        if is_refined:
            history, age, best = new_history(count), 0, math.inf
        stale, best = 0 if length < 0.9 * best else stale + 1, min(best, length)
        # A short step that no longer shrinks is the rounding of a large log density.
        if length < tolerance or (stale >= 6 and length < 1e-4):
            if slack < _NEAR**4 or not _fit(found, 0.0):
                return True
            history, age, best = new_history(count), 0, math.inf
            continue
        if iteration == ITERATIONS - 1 or stale == _PATIENCE:
            break
        previous = own[:, :count] = sites[:2, :count].copy()
        age = accelerate(history, 0 if cuts else age, own, step, scale)
        sites[:2, :count] = own[:, :count]
        age = 0 if _smooth_or_retreat(found, previous) else age
    return length < _NEAR


def _fit(found: Approximation, slack: float) -> bool:
    """Fill `fitted`, with more nodes wherever they are too few. Return whether any were."""
    is_refined = False
    for k, tile in enumerate(found.tiles):
        rule = fit_tile(tile, found.sites, slack, False, found.fitted)
        if rule.shape[1] > tile.rule.shape[1]:
            found.tiles[k], is_refined = tile._replace(rule=rule), True
            fit_tile(found.tiles[k], found.sites, math.inf, False, found.fitted)
    return is_refined


def _smooth_or_retreat(found: Approximation, previous: Matrix) -> int:
    """Smooth, going back toward the previous sites while the step is too long. Count the retreats.

    Sites are fitted where the predictors were, and mean little two sds from there.
    """
    sites, count, mean = found.sites, found.problem.site_count, found.mean
    before = sites[MEAN:].copy()
    marginals = Marginals(*before), Marginals(*sites[MEAN:])
    for retreats in range(60):
        try:
            found.smooth()
        except Improper:
            if retreats >= 2:
                curvatures = sites[CURVATURE, :count]
                np.maximum(curvatures, curvatures / 2, out=curvatures)
        else:
            if retreats >= 10 or not has_leapt(np.ones(count, bool), *marginals):
                return retreats
        found.mean, sites[MEAN:] = mean, before
        sites[:2, :count] = (sites[:2, :count] + previous) / 2
    raise Improper
