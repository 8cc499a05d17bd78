"""The process fitted to the evaluations so far, and the region in which it is trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_is.kriging.box import Box
from pymc_is.kriging.constraints import Constraints
from pymc_is.kriging.frame import Frame, Scale
from pymc_is.kriging.hyperparameters import PaperPosterior, RobustPosterior
from pymc_is.kriging.process import Array, Process, quadratic_size

# Below this a value is taken for -inf, and its square would overflow.
_LOWEST = -1e100
_FEW, _MOST_KNOTS = 150, 600
# Even a skewed noise seldom puts a value this many of its standard deviations from the best.
_NOISE_MARGIN = 20.0

Target = Callable[[Array], tuple[float, Array]]


class Evaluations(NamedTuple):
    """Points, their values, and the standard errors reported with them (or NaN), oldest first."""

    points: Array
    values: Array
    errors: Array

    @property
    def good(self) -> np.ndarray:
        """Mark those that did not fail."""
        return self.values > _LOWEST

    def take(self, which: np.ndarray) -> "Evaluations":
        return Evaluations(self.points[which], self.values[which], self.errors[which])


@dataclass(frozen=True)
class Surface:
    """A process with its coordinates.

    Attributes
    ----------
    incumbent
        The evaluated point with the highest kriging mean, in working coordinates.
    trust
        The trust region: the lowest and highest working coordinates, as two rows.
    noise, growth
        The noise has variance ``noise^2 + (growth * depth)^2`` at a depth below the top.
    logs
        The log hyperparameters, from which the next fit starts.
    inflation
        The factor on the variance of a result, for the doubt about the noise itself.
    """

    box: Box
    frame: Frame
    process: Process
    constraints: Constraints
    incumbent: Array
    trust: Array
    noise: float
    growth: float
    logs: Array
    inflation: float = 1.0

    @property
    def reach(self) -> float:
        """Give how far below the top to evaluate: far enough for the fall to dwarf the noise."""
        return float(np.clip(50 * self.noise, 6.0 + self.box.size, max(60.0, 25 * self.noise)))

    def climb(self, target: Target, start: Array, trust: Array, *limits: Target) -> Array:
        """Maximise a function of working coordinates within the constraints and a trust region.

        Each of ``limits`` gives a value that must not be negative, and its gradient.
        """
        frame, constraints = self.frame, self.constraints
        units = np.linalg.norm(frame.axes, axis=0)
        low, high = (
            frame.scale.forward(x) - frame.centre for x in (self.box.lower, self.box.upper)
        )
        faces = np.vstack([frame.axes.T, -frame.axes.T]) / np.r_[units, units][:, None]
        ends = np.r_[-low / units, high / units]

        def by_z(z: Array) -> Array:
            return -constraints.normals / frame.scale.slope(frame.outward(z)) @ frame.axes.T

        def descend(z: Array) -> tuple[float, Array]:
            value, gradient = target(z)
            return (level - value) / steepness, -gradient / steepness

        rules = [(lambda z: faces @ z + ends, lambda z: faces)]
        if len(constraints.offsets):
            rules.append((lambda z: constraints.slack(frame.outward(z)), by_z))
        rules += [(lambda z, f=f: f(z)[0], lambda z, f=f: f(z)[1]) for f in limits]  # type: ignore[misc]
        level, slope = target(start)
        # SLSQP takes its first step as if the curvature were 1, and stalls if that is far too long.
        steepness = max(1.0, float(np.linalg.norm(slope)))
        result = minimize(
            descend,
            start,
            jac=True,
            method="SLSQP",
            bounds=trust.T,
            constraints=[{"type": "ineq", "fun": value, "jac": jac} for value, jac in rules],
            options={"maxiter": 50, "ftol": 1e-8 / steepness},
        )
        allowed = all(np.min(value(result.x)) > -1e-4 for value, _ in rules)
        if not (allowed and result.fun <= 0):
            return start
        return frame.inward(np.clip(frame.outward(result.x), self.box.lower, self.box.upper))


def fit_as_published(box: Box, data: Evaluations, last: Surface | None, thorough: bool) -> Surface:
    """Fit Schneider et al.'s process to every value, and trust it in the whole box."""
    good, frame = data.take(data.good), Frame.plain(box)
    posterior = PaperPosterior(frame.inward(good.points), good.values)
    starts = posterior.starts()
    if last is not None:
        starts = [last.logs, *(starts if thorough else [starts[len(good.values) % 2]])]
    logs = posterior.mode(starts)[1]
    process = posterior.process(logs)
    constraints = Constraints.between(good.points, data.points[~data.good], np.diag(1 / box.width))
    incumbent = process.knots[_ranking(box, good, process)[0]]
    trust = frame.inward(np.array([box.lower, box.upper]))
    return Surface(
        box, frame, process, constraints, incumbent, trust, np.exp(logs[2] / 2), 0.0, logs
    )


def fit_locally(box: Box, data: Evaluations, last: Surface | None, thorough: bool) -> Surface:
    """Fit the robust process round the best values, and trust it in a padded box about them."""
    scale = Scale.of(box) if last is None else last.frame.scale
    depth_limit = max(80.0 if last is None else 2 * last.reach, 8.0 * box.size)
    pooled, counts = _pooled(data.take(data.good))
    near, weights, chosen = _neighbourhood(box, scale, pooled, depth_limit, thorough)
    depths = _depths(near, last)

    def fit(scale: Scale, afresh: bool) -> tuple[float, Array, Frame, RobustPosterior]:
        frame = Frame.around(box, scale, near.points, weights)
        posterior = RobustPosterior(
            frame.inward(near.points), near.values, near.errors, depths, counts[chosen]
        )
        starts = [] if last is None else [last.logs]
        if afresh or last is None:
            starts.append(posterior.centre)
        return *posterior.mode(starts), frame, posterior

    turn = len(data.values)
    best = fit(scale, thorough or turn % 5 == 0)
    flips = _flips(box, data, near.points, weights)
    for flip in flips if thorough or not flips else [flips[turn * 7 // 5 % len(flips)]]:
        rival = fit(best[2].scale.toggled(*flip), thorough)
        if rival[0] < best[0] - 1:
            best = rival
    _, logs, frame, posterior = best
    process = posterior.process(logs)

    order = _ranking(box, near, process)
    leaders = process.knots[order[: 4 * box.size + 2]]
    padding = 0.5 * np.maximum(np.ptp(leaders, axis=0), 1.0)
    trust = np.array([leaders.min(0) - padding, leaders.max(0) + padding])
    metric = frame.jacobian(near.points[order[0]])
    constraints = Constraints.between(near.points, data.points[~data.good], metric)
    nugget, growth = np.exp(logs[-2:])
    noise = np.sqrt(nugget**2 + np.median(posterior.reported[order[: len(leaders)]]))
    inflation = posterior.inflation(logs, process)
    return Surface(
        box, frame, process, constraints, leaders[0], trust, noise, growth, logs, inflation
    )


def _pooled(good: Evaluations) -> tuple[Evaluations, Array]:
    """Give each point once, with its mean value, and how often it was evaluated.

    The ends of intervals are evaluated many times over, and would crowd out the other knots. A
    short search keeps its repeats apart, since they are its best measure of the noise.
    """
    if len(good.values) <= _FEW:
        return good, np.ones(len(good.values))
    _, first, group = np.unique(good.points, axis=0, return_index=True, return_inverse=True)
    counts, order = np.bincount(group := group.ravel()), np.argsort(first)
    values, squares = (np.bincount(group, x) / counts for x in (good.values, good.errors**2))
    pooled = Evaluations(good.points[first], values, np.sqrt(squares))
    return pooled.take(order), counts[order].astype(float)


def _neighbourhood(
    box: Box, scale: Scale, good: Evaluations, depth_limit: float, is_last: bool
) -> tuple[Evaluations, Array, np.ndarray]:
    """Give the evaluations to fit, weights for a scatter of the top's shape, and their rows."""
    top = good.values[box.contains(good.points)].max()
    # Values above the top come from an earlier search of another box.
    depth = np.abs(top - good.values)
    ranked = np.sort(depth)

    def depth_at(rank: int) -> float:
        return ranked[min(rank, len(ranked) - 1)]

    needed = max(8 * box.size, quadratic_size(box.size) + 3 * box.size)
    # With too few points the noise passes for signal, which would narrow the choice further. The
    # last fit reports that noise, and so takes more.
    needed += needed // 2 * is_last
    least = max(needed, int(0.4 * len(depth)))
    best = depth <= max(depth_limit, depth_at(least - 1))
    weights = best / (1 + depth / (2 * box.size + depth_at(box.size)))
    radius = np.linalg.norm(
        Frame.around(box, scale, good.points, weights).inward(good.points), axis=1
    )
    # Bad values among the best must stay, or the search would keep going back to them.
    near = np.flatnonzero(best | (radius <= 1.2 * np.quantile(radius[best], 0.75)))
    priority = np.where(depth[near] <= depth_at(needed - 1), np.inf, near)
    near = np.sort(near[np.argsort(-priority, kind="stable")[: max(_MOST_KNOTS, 2 * needed)]])
    # Past the knee only the order of magnitude of a fall is kept. That bends the surface, so the
    # last fit leaves alone the points that it needs to tell the noise from the shape.
    knee = max(depth_limit, depth_at(needed - 1 if is_last else 2 * box.size))
    softened = top - knee * (1 + np.log(np.maximum(depth, knee) / knee))
    values = np.where(top - good.values > knee, softened, good.values)
    errors = good.errors * knee / np.maximum(depth, knee)
    return Evaluations(good.points, values, errors).take(near), weights[near], near


def _depths(near: Evaluations, last: Surface | None) -> Array:
    """Give how far the surface lies below its top at each point, for the noise to grow with.

    The last surface says so, unless a value is too low for its noise. If the values themselves did,
    the low ones of a skewed noise would pass for far ones, and the top would seem to have none.
    """
    own = near.values.max() - near.values
    if last is None:
        return own
    heights = last.process.mean(last.frame.inward(near.points))
    margin = _NOISE_MARGIN * last.noise
    top = last.process.mean(last.incumbent[None])[0]
    return np.clip(top - heights, np.maximum(own - margin, 0), own + margin)


def _flips(
    box: Box, data: Evaluations, points: Array, weights: Array
) -> list[tuple[Scale, np.ndarray]]:
    """List the changes of scale worth trying, for `Scale.toggled`.

    They are each parameter that a log would bend, all of those, and each that is near a bound.
    """
    centre, single = np.average(points, axis=0, weights=weights**2), np.eye(box.size, dtype=bool)
    zero, faces = Scale.of(box, True), Scale.from_faces(box, centre)
    bends = (zero.sign != 0) & (np.ptp(points, axis=0) > 0.02 * np.abs(points).max(0))
    spread = np.sqrt(np.average((points - centre) ** 2, axis=0, weights=weights))
    # An earlier search of another box may have passed the bound, which is then no limit.
    is_limit = (faces.sign * (data.points - faces.origin) > 0).all(axis=0)
    is_near = is_limit & (faces.sign != zero.sign) & (abs(centre - faces.origin) < 3 * spread)
    logged = [*single[bends], *([bends] if bends.sum() > 1 else [])]
    return [(zero, which) for which in logged] + [(faces, which) for which in single[is_near]]


def _ranking(box: Box, data: Evaluations, process: Process) -> np.ndarray:
    """Order the evaluations inside the box by kriging mean, best first."""
    order = np.argsort(-process.mean(process.knots))
    return order[box.contains(data.points[order])]
