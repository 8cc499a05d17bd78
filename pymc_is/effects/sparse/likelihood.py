"""The corrected log-likelihood of fitted sites, and its exact gradient.

Names that end in ``bar`` are derivatives of the log-likelihood. The sites move with the parameters,
since they solve x = F(x). So by the implicit function theorem the gradient gains F's pullback of
the multiplier λ that solves λ = (the derivative by x) + F' λ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.sparse.correction import Correction
from pymc_is.effects.sparse.densities import MEAN, VARIANCE, differentiate_tile
from pymc_is.effects.sparse.gaussian import Gaussian
from pymc_is.effects.sparse.propagation import ITERATIONS, WIDTH, Approximation
from pymc_is.native.kernels.linking import Vector
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.observations.anderson import accelerate, new_history
from pymc_is.observations.expectation_propagation import BY_MEAN, BY_SLOPE, BY_VARIANCE
from pymc_is.observations.sites import CENTRE, CURVATURE, LEVEL, SLOPE

# The relative change of the precision over which the covariance's derivative is a secant.
_NUDGE = 1e-6


class Gradient(NamedTuple):
    """The derivatives by the fields of a `Problem`."""

    entries: Vector
    offset: Vector
    #: (moving parameters, rows) for each batch, and then for each Gaussian one
    parameters: list[NDArray]


def gaussian_terms(found: Approximation) -> tuple[Vector, Vector]:
    """Return the rows' and effects' parts in the log integral of sites that are 1 at the mean."""
    by_row = np.zeros(found.problem.design.count)
    for batch in found.problem.gaussian_batches:
        by_row[batch.rows] = batch.evaluate(batch.density.expansion, found.sites[MEAN][None])[0, 0]
    return by_row, (math.log(2 * math.pi) - found.gaussian.log_determinants) / 2


def cavities_of(found: Approximation) -> NDArray:
    """Return each row's log density given the other rows, and its predictor's mean and variance."""
    (design, entries, *_), sites, slopes = found.problem, found.sites, found.slopes()
    variances = design.row_dots(entries, found.gaussian.covariances())
    kept = 1 - sites[CURVATURE] * variances
    kept[kept < 1e-10] = np.nan
    levels = gaussian_terms(found)[0]
    levels[: found.problem.site_count] = found.levels()
    variances /= kept
    densities = levels + (np.log(kept) - slopes**2 * variances) / 2
    return np.array([densities, sites[MEAN] - slopes * variances, variances])


def gradient_of(found: Approximation, correction: Correction | None, tolerance: float) -> Gradient:
    """Return the derivatives of `gaussian_terms`, the sites' levels and the correction together.

    The ``tolerance`` is on a step of λ, and leaves an error of about that many standard errors.
    """
    problem, sites, count = found.problem, found.sites, found.problem.site_count
    design, entries, slopes = problem.design, problem.entries, found.slopes()
    sites[SLOPE], sites[CENTRE] = slopes, sites[MEAN]
    curvatures, covariances = sites[CURVATURE], found.gaussian.covariances()
    responses, by_parameters = np.zeros((4, 3, count)), []
    flat = responses.reshape(12, count)
    for batch, tile in zip(problem.batches, found.tiles, strict=True):
        moving, address = batch.density.moving, batch.density.gradient.address
        own = differentiate_tile(tile, address, moving, sites, not found.is_settled, flat)
        by_parameters.append(own.reshape(moving, 3, own.shape[1])[:, :, : tile.parameters.shape[1]])

    # The derivatives by each row's mean, variance, slope and curvature, with the sites held still.
    held = np.zeros((4, design.count))
    held[BY_MEAN], held[:, :count] = slopes, responses[:, LEVEL]
    held[BY_SLOPE + CURVATURE] -= design.row_dots(entries, covariances) / 2
    if correction:
        held[:, :count] += correction.by_rows
    elif np.linalg.norm(held[BY_VARIANCE] * sites[VARIANCE]) < tolerance:
        # Sites that match the moments leave the value stationary, which spares a factorisation.
        held[BY_VARIANCE] = 0.0
    through, fitted_bar = _through_sites(found, covariances, correction, held, responses, tolerance)

    offset_bar = through.bars[BY_MEAN] - curvatures * through.move
    entries_bar = offset_bar[design.rows] * found.mean[design.columns]
    entries_bar += slopes[design.rows] * through.step[design.columns]
    entries_bar += (2 * through.bars[BY_VARIANCE] - curvatures)[design.rows] * covariances
    if through.turn is not None:
        entries_bar += 2 * curvatures[design.rows] * through.turn
    if correction:
        by_entries, by_covariances, _ = correction.by_gaussian
        entries_bar += by_entries + found.gaussian.times(by_covariances)
    parameters_bar = []
    for batch, own in zip(problem.batches, by_parameters, strict=True):
        bar = own[:, LEVEL] + np.sum(own[:, :LEVEL] * fitted_bar[:, batch.rows], axis=1)
        parameters_bar.append(
            bar + (correction.by_parameters[: len(bar), batch.rows] if correction else 0)
        )
    for batch in problem.gaussian_batches:
        bar = np.zeros((0, batch.parameters.shape[1]))
        if batch.density.moving:
            function = batch.density.expansion_pullback
            (bar,) = batch.evaluate(function, sites[MEAN][None], *through.bars[BY_SLOPE:])
        parameters_bar.append(bar)
    return Gradient(entries_bar, offset_bar, parameters_bar)


class _Smoothed(NamedTuple):
    """Derivatives by the marginals, carried back through the Gaussian distribution."""

    bars: NDArray  # (4, rows) those given, with what the slopes and curvatures gain
    step: Vector  # S Z' (the derivative by the means), where S is the effects' covariance
    move: Vector  # Z times that
    turn: Vector | None  # the entries of Z times the derivative by the precision, if there is one


def _smooth_pullback(
    found: Approximation, covariances: Vector, correction: Correction | None, bars: NDArray
) -> _Smoothed:
    """Add to the derivatives by the sites what they gain through the means and the covariance.

    If B is the derivative by the covariance S, that by the precision is -S B S. It is also how S
    changes as the precision moves along B, so one more factorisation gives it on the pattern.
    """
    (design, entries, *_), gaussian = found.problem, found.gaussian
    step, move = gaussian.respond(bars[BY_MEAN])
    bars[BY_SLOPE + SLOPE] += move
    if not (correction or bars[BY_VARIANCE].any()):
        return _Smoothed(bars, step, move, None)
    covariances_bar = bars[BY_VARIANCE][design.rows] * entries
    if correction:
        covariances_bar += correction.by_gaussian.covariances
    every, direction = np.arange(design.size), design.cross(entries, covariances_bar)
    sizes = np.bincount(design.columns, abs(covariances_bar * entries), design.size)
    if correction:
        direction += correction.by_gaussian.effects
        sizes += abs(correction.by_gaussian.effects[design.diagonal])
    nudge = _NUDGE / (np.max(sizes * gaussian.between(every, every, design.diagonal)) + 1e-100)
    nudged = Gaussian(design, entries, gaussian.curvatures, nudge * direction)
    turn = (nudged.covariances() - covariances) / nudge
    bars[BY_SLOPE + CURVATURE] += design.row_dots(entries, turn)
    return _Smoothed(bars, step, move, turn)


def _through_sites(
    found: Approximation,
    covariances: Vector,
    correction: Correction | None,
    held: NDArray,
    responses: NDArray,
    tolerance: float,
) -> tuple[_Smoothed, NDArray]:
    """Solve for λ. Return the pullback with it, and the derivatives by the fitted sites."""
    count, sites = found.problem.site_count, found.sites
    first = through = _smooth_pullback(found, covariances, correction, held.copy())
    fitted_bar = np.zeros((2, count))
    if not (count and found.is_settled):
        return first, fitted_bar
    multiplier, step, scale = (zero_rows(2, count) for _ in range(3))
    variances = sites[VARIANCE, :count] + 1e-24 * (1 + sites[MEAN, :count] ** 2)
    scale[:, :count] = 1 / np.sqrt(variances), 1 / variances
    # `propose` keeps a negative curvature c above -1 / width, as c / √(1 + (c width)²).
    bent, widths = np.minimum(found.fitted[CURVATURE, :count], 0.0), WIDTH * variances
    softening, by_variance = 1 + (bent * widths) ** 2, WIDTH * widths * bent * bent**2
    softening = 1 / (softening * np.sqrt(softening))
    history, age, size = new_history(count), 0, 1.0
    for iteration in range(ITERATIONS):
        step[:, :count] = through.bars[BY_SLOPE:, :count] - multiplier[:, :count]
        length = float(np.linalg.norm(step * scale))
        size = size if iteration else max(length, 1.0)
        if not length > tolerance * size:
            break
        age = accelerate(history, age, multiplier, step, scale)
        fitted_bar, bars = multiplier[:, :count].copy(), held.copy()
        fitted_bar[CURVATURE] *= softening
        bars[:, :count] += np.einsum("ijk,jk->ik", responses[:, :LEVEL], fitted_bar)
        bars[BY_MEAN, :count] += fitted_bar[SLOPE] * sites[CURVATURE, :count]
        bars[BY_VARIANCE, :count] -= fitted_bar[CURVATURE] * by_variance
        through = _smooth_pullback(found, covariances, correction, bars)
    # Where λ cannot be found, the gradient with the sites held still is nearer than its guess.
    return (through, fitted_bar) if length < 0.1 * size else (first, np.zeros((2, count)))
