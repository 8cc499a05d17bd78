"""The loop of the search: fit, choose points, evaluate them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_is.inference.simulation import error_share
from pymc_is.kriging.box import Box
from pymc_is.kriging.emulator import END_ERROR, Emulator
from pymc_is.kriging.floor import higher_point, is_flat, surround, without_floor
from pymc_is.kriging.peak import Peak
from pymc_is.kriging.process import Array
from pymc_is.kriging.proposals import (
    centre_points,
    fill_gaps,
    improve,
    latin_hypercube,
    measure,
    scout,
)
from pymc_is.kriging.stopping import Stopping
from pymc_is.kriging.surface import Evaluations, Surface, fit_as_published, fit_locally
from pymc_is.running.blas import one_thread

# The share of the budget after which the top is measured, however badly it is located.
_SEARCH_SHARE = 0.6
# The share of the evaluations after the opening design that go to the top itself.
_CENTRE_SHARE = 0.1
# The search aims inside an end's tolerance, since each new fit moves the errors a little.
_AIM = 0.8 * END_ERROR
# Finding the ends costs more than a fit. Once known, they are checked again only when the
# evaluations have grown by this factor.
_GROWTH = 1.4
# Each fit starts from the noise of the one before. At the end that has this many turns to settle.
_REFITS = 4


@dataclass
class Strategy:
    """The settings of one search, and the latest surface, from which the next fit starts."""

    box: Box
    robust: bool
    initial: int
    max_evals: int
    batch_size: int
    stopping: Stopping
    rng: np.random.Generator
    surface: Surface | None = None
    has_stopped: bool = False
    #: The number of evaluations at which no end was last found to be unsure.
    ends_known_at: int = 0

    def run(self, data: Evaluations, evaluate: Callable[[Array], Evaluations]) -> None:
        """Add to ``data`` until the rule is met. ``evaluate`` returns all evaluations so far."""
        design = latin_hypercube(self.box, self.initial, self.rng)
        # An interrupted search with the same seed has done some of these, in any order.
        done = np.array([self.box.are_close(data.points, point).any() for point in design])
        design = design[~done][max(self.box.contains(data.points).sum() - done.sum(), 0) :]
        data = evaluate(design[: max(self.max_evals - len(data.values), 0)])
        added = 0
        while (left := self.max_evals - len(data.values)) > 0 and not self.has_stopped:
            count, seen = min(self.batch_size, left), self._without_floor(data)
            if not self.can_fit(data):
                points = scout(self.box, data, count, self.rng)
            elif self.robust and is_flat(self.box, data) and not self._has_top(data):
                points = fill_gaps(self.box, data, min(max(count, self.box.size), left), self.rng)
            elif np.sum(seen.good) < min(2 * self.box.size + 2, np.sum(data.good)):
                # A peak has been seen above a floor, at too few points to give it a shape.
                best = np.where(seen.good & self.box.contains(seen.points), seen.values, -np.inf)
                points = surround(self.box, seen, int(best.argmax()), count, self.rng)
            else:
                # Matrices this small are slower on several threads.
                with one_thread():
                    points = self._next_points(seen, added, left)
            if not (added := len(points)):
                return
            data = evaluate(self.box.inside(points))

    def can_fit(self, data: Evaluations) -> bool:
        return bool(np.sum(data.good & self.box.contains(data.points)) >= self.box.size + 2)

    def conclude(self, data: Evaluations) -> Peak:
        """Make the last fit. It starts afresh, so that the same evaluations give the same one."""
        seen = self._without_floor(data)
        seen = seen if self.can_fit(seen) else data
        self.surface = None
        noise = np.inf
        for _ in range(_REFITS * self.robust):
            last, noise = noise, self.fit(seen, thorough=False).surface.noise
            if abs(last / noise - 1) < 0.05:
                break
        peak = self.fit(seen, thorough=True)
        return peak.levelled(seen) if self.robust else peak

    def fit(self, data: Evaluations, *, thorough: bool) -> Peak:
        """Fit the surface. Only the published method's estimate must be an evaluated point."""
        fit = fit_locally if self.robust else fit_as_published
        if self.surface is None and self.robust:
            # Which points to fit depends on the noise, which a first fit measures.
            self.surface = fit(self.box, data, None, thorough)
        self.surface = surface = fit(self.box, data, self.surface, thorough)
        return Peak.highest(surface) if self.robust else Peak(surface, surface.incumbent)

    def _without_floor(self, data: Evaluations) -> Evaluations:
        return without_floor(self.box, data, self.initial) if self.robust else data

    def _has_top(self, data: Evaluations) -> bool:
        """Tell a gentle peak, whose curvature the values fix, from a floor."""
        peak = self.fit(data, thorough=False)
        if not (found := bool(peak.concave and not np.any(peak.se_error > 0.1))):
            self.surface = None
        return found

    def _next_points(self, data: Evaluations, added: int, left: int) -> Array:
        peak, size, done = self.fit(data, thorough=False), self.box.size, len(data.values)
        higher = higher_point(peak, data) if self.robust else None
        if higher is not None and done >= _SEARCH_SHARE * self.max_evals:
            return surround(self.box, data, higher, min(self.batch_size, left), self.rng)
        located = higher is None and self.robust and peak.concave and peak.regret < 4 * size
        local = located or (self.robust and done >= _SEARCH_SHARE * self.max_evals)
        improvement = np.inf
        if not local or self.stopping.rule == "improvement":
            count = min(self.batch_size, left)
            # The local design never evaluates the top itself, so the incumbent would lag it.
            best = (peak if local else Peak(peak.surface, peak.surface.incumbent)).value
            points, improvement = improve(peak, data, best, count, self._shrink(data), self.rng)
        # A fit that looks for the ends costs more, so it is followed by more points.
        ends = self._unsure_ends(peak, done) if located else np.empty((0, size))
        is_imprecise = self.stopping.rule == "precision" and len(ends) > 0
        if self.stopping.met(peak, added, improvement) and higher is None and not is_imprecise:
            self.has_stopped = True
            batches = -(-self._centres_needed(peak, data, done) // self.batch_size)
            return centre_points(peak, min(batches * self.batch_size, left), self.rng)
        if not local:
            return points
        count = -(-max(size, 2, done // 20, len(ends)) // self.batch_size) * self.batch_size
        centres = min(self._centres_needed(peak, data, self.max_evals), left - 1)
        count, centres = (count, 0) if count + centres < left else (left - centres, centres)
        ends = ends[: 3 * count // 4]
        points = measure(peak, data, count - len(ends), self.rng)
        return np.vstack([ends, points, centre_points(peak, centres, self.rng)])

    def _unsure_ends(self, peak: Peak, done: int) -> Array:
        """Give the ends of the 95% intervals that need evaluating, once the top does not.

        The top's slope and curvature fix the ends only if the surface is nearly quadratic. So an
        end is evaluated for as long as it is unsure, and moves along a ridge as its values come in.
        Half of the points are the furthest that it may be, so a ridge that was missed is found too.
        """
        shares = error_share(peak.simulation_se, np.sqrt(np.diag(peak.covariance)))
        is_top_unsure = np.any(shares > END_ERROR) or np.any(peak.se_error > END_ERROR)
        if is_top_unsure or done < _GROWTH * self.ends_known_at:
            return np.empty((0, self.box.size))
        points, is_cut, errors, furthest = Emulator(peak, done)._ends(0.95)
        if not (unsure := np.flatnonzero((errors > _AIM) & ~is_cut)).size:
            self.ends_known_at = done
            return points[:0]
        # An end's k-th point is worth its error over √k, and they go in turn to the two places.
        count, self.ends_known_at = max(done // 10, 2), 0
        worth = errors[unsure, None] / np.sqrt(1 + np.arange(count))
        which, turn = np.unravel_index(np.argsort(-worth, axis=None)[:count], worth.shape)
        return np.stack([furthest, points])[turn % 2, unsure[which]]

    def _centres_needed(self, peak: Peak, data: Evaluations, total: int) -> int:
        """Count the points that the top lacks, in a search of ``total`` evaluations."""
        if not self.robust or peak.on_constraint:
            return 0
        held = peak.is_near(peak.surface.frame.inward(data.points)).sum()
        return max(int(np.ceil(_CENTRE_SHARE * (total - self.initial))) - int(held), 0)

    def _shrink(self, data: Evaluations) -> float:
        """Narrow the trust region for as long as no new point beats the best."""
        if not self.robust:
            return 1.0
        record = int(np.argmax(np.where(data.good, data.values, -np.inf)))
        misses = max(len(data.values) - max(record + 1, self.initial), 0) // self.batch_size
        # Expected improvement favours corners, which recede from the data as dimensions are added.
        widest = min(1.0, 2.5 / self.box.size)
        # After a long run of misses the region opens again, in case it closed on the wrong place.
        return widest * 0.6 ** (2 * misses / self.box.size % 5)
