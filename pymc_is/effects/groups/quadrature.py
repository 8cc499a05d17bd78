"""The integrator of effects in small or nested groups."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.effects.groups import arrays as at
from pymc_is.effects.groups import rules
from pymc_is.effects.groups.arrays import Rules, Solution
from pymc_is.effects.groups.layout import Layout
from pymc_is.effects.groups.motion import add_motion
from pymc_is.effects.groups.nodes import integrate_groups
from pymc_is.effects.groups.plan import Plan
from pymc_is.effects.integrator import Integrator, Setting, inaccurate, total_error
from pymc_is.native.kernels.rows import WIDTH
from pymc_is.running.chunks import in_chunks
from pymc_is.running.threads import as_cores

# Evaluations of a row that are a thread's turn, about a millisecond; and those of a cheap value.
_CHUNK, _CHEAP = 250_000, 3e6
# In the log-likelihood: the error aimed at by lattices and by points.
_LATTICE_ERROR, _SAMPLING_ERROR = 1e-3, 0.02
# That aimed at where more points are costly. It moves estimates by about 0.03 standard errors.
_COSTLY_ERROR = 0.25


class Quadrature(Integrator):
    """Lattices for up to four effects on a path, and importance sampling for the rest.

    If the whole integrand is Gaussian, two points for each effect are exact.
    """

    def __init__(self, plan: Plan) -> None:
        self._layout, self._work = Layout(plan), plan.work
        self.effect_groups, self.row_groups = plan.effect_groups, plan.row_groups
        self.groups, self._cores = plan.roots.size, as_cores(None)
        self.is_random, self.has_levels = plan.is_sampled, not plan.is_gaussian
        rule = "adaptive quadrature" if self.has_levels else "exact Gaussian integrals"
        self.method = "importance sampling" if self.is_random else rule
        blocks = plan.tree.blocks[:-1]
        self._sizes, self._has_points = blocks[:, at.SIZE], blocks[:, at.HAS_POINTS] > 0
        self._on_lattices = tuple(np.unique(self._sizes[~self._has_points]).tolist())
        self._on_points = np.unique(self._sizes[self._has_points]).tolist()
        widest = max(self._on_lattices, default=0)
        self.cheap_level = -1 if self.is_random or widest > 2 else None
        self._width = 64 if self.is_random or widest > 1 else 16
        self._fixed: dict[Setting, Rules] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fixed": {}}

    def evaluate(
        self, values: NDArray, setting: Setting, *, gradient: bool = False
    ) -> tuple[NDArray, NDArray]:
        solution = self._solve(values, self._fixed_rules(setting), gradient)
        slope = self._layout.gradient(solution) if gradient else np.zeros(0)
        return solution.results[0, self._layout.roots], slope

    def estimate(
        self, values: NDArray, setting: Setting, rng: np.random.Generator | None
    ) -> Estimate:
        if rng is not None and self.is_random:
            setting = setting._replace(seed=int(rng.integers(2**63)))
        elif rng is not None:
            # No fit has checked these values for other modes.
            setting = setting._replace(level=max(setting.level, 1))
        found, errors = self._with_errors(values, setting)
        return Estimate(float(found.sum()), float(np.linalg.norm(errors)))

    def health(self, values: NDArray, setting: Setting) -> Health:
        errors, problems = self._with_errors(values, setting)[1], []
        if (error := np.linalg.norm(errors)) == np.inf:
            advice = (
                "the effects' density has no top in some group, so its integral may be infinite"
            )
            problems.append(Problem("effects not identified", f"{advice}; give them proper priors"))
        elif not self.is_random:
            problems += inaccurate(float(error))
        draws = round(rules.POINTS * 4.0**setting.level) if self.is_random else 0
        with np.errstate(divide="ignore"):
            effective = np.minimum(1 / errors**2, draws) if draws else np.full(1, np.nan)
        shares, remedy = np.minimum(errors, 1e100) ** 2, "use pm.sample on the whole model"
        return Health(draws, effective, lambda: np.nan, shares, None, problems, remedy)

    def draw(
        self, values: NDArray, setting: Setting, rng: np.random.Generator
    ) -> tuple[float, NDArray]:
        layout, seeds = self._layout, rng.integers(2**63, size=self._sizes.size)
        if layout.is_gaussian:
            turns = rng.normal(size=(seeds.size, *[self._sizes.max()] * 2))
            fresh = self._rules(0, rules.first_axis, turns)._replace(seeds=seeds)
            value = self.evaluate(values, setting)[0].sum()
            return float(value), layout.drawn(self._solve(values, fresh))
        # A lattice that is shifted at random is unbiased, and so can be coarser.
        tolerance = min(0.01, 1 / self._sizes.size)
        solution = self._solve(values, self._random(setting, rng, tolerance)._replace(seeds=seeds))
        return float(solution.results[0, layout.roots].sum()), layout.drawn(solution)

    def is_coarse(self, values: NDArray, setting: Setting) -> bool:
        if setting.level == rules.MOST_LEVEL:
            return False
        if self.is_random:
            error = self.estimate(values, setting, None).se
            is_cheap = self._work * 4 ** (setting.level + 1) < _CHEAP
            return error > (_SAMPLING_ERROR if is_cheap else _COSTLY_ERROR)
        finer = setting._replace(level=setting.level + 1)
        own, other = (self.evaluate(values, x)[0] for x in (setting, finer))
        if not np.isfinite(own.sum() + other.sum()):
            return False
        return total_error(own - other) > max(_LATTICE_ERROR, 3e-7 * self._sizes.size)

    def reach(self, setting: Setting) -> float:
        # Points thin out, and the first lattice ends where the posterior's own mass does.
        usual, finer = (4.0, 4.5) if self.is_random else (5.0, 12.0)
        return finer if setting.level > 0 else usual

    def _with_errors(self, values: NDArray, setting: Setting) -> tuple[NDArray, NDArray]:
        """Return each group's value and error. That of points is their spread over other seeds."""
        found, errors = self._solve(values, self._fixed_rules(setting)).results[
            :, self._layout.roots
        ]
        if not np.isfinite(found.sum()):
            return found, np.zeros(found.size)
        if self.is_random:
            rng, count = np.random.default_rng(setting.seed + 1), math.ceil(10 / self.groups)
            others = [self._solve(values, self._random(setting, rng)) for _ in range(count)]
            table = [found, *(x.results[0, self._layout.roots] for x in others)]
            errors = np.std(np.maximum(table, -1e100), axis=0, ddof=1)
        return found, errors

    def _fixed_rules(self, setting: Setting) -> Rules:
        if (found := self._fixed.get(setting)) is None:
            size = int(self._sizes.max())
            if self.is_random:
                found = self._random(setting, np.random.default_rng(setting.seed))
            else:
                turns = np.eye(size)[None] * self._layout.is_gaussian
                found = self._rules(setting.level, rules.axes, turns)
            self._fixed = {**dict(list(self._fixed.items())[-1:]), setting: found}
        return found

    def _random(self, setting: Setting, rng: np.random.Generator, tolerance: float = 0.0) -> Rules:
        """Return rules in which each block has a shift or a rotation of its own."""
        size = self._sizes.max()
        turns = rng.random((self._sizes.size, size if self.is_random else 1, size)) - 0.5
        for own in filter(None, self._on_points):
            blocks = np.flatnonzero(self._has_points & (self._sizes == own))
            turns[blocks, :own, :own] = rules.rotations(blocks.size, own, rng)
        points = rules.sampled(round(rules.POINTS * 4.0**setting.level), rng)
        level = 0 if self.is_random else setting.level
        return self._rules(level, points, turns, tolerance)

    def _rules(
        self, level: int, points: Callable[[int], NDArray], turns: NDArray, tolerance: float = 0.0
    ) -> Rules:
        longest = self._layout.tree.paths.shape[1]
        lattice, parities, ends, counts = rules.lattices(self._on_lattices)
        places, sets = np.zeros((longest + 1, 4), np.int64), list(map(points, self._on_points))
        places[list(self._on_lattices), 1] = counts
        places[self._on_points, 3] = [x.shape[1] for x in sets]
        places[:, ::2] = np.cumsum(places[:, 1::2], axis=0) - places[:, 1::2]
        table = np.zeros((longest + 1, places[:, 3].sum() + WIDTH))
        for size, own in zip(self._on_points, sets, strict=True):
            table[: size + 1, places[size, 2] : places[size, 2:].sum()] = own
        limits, seeds = rules.limits(longest, level, tolerance), np.empty(0, np.int64)
        # Where a lattice stands hardly matters, but the value from points moves with the mode.
        close = 1e-12 if self.is_random else 0.02
        nodes = places, lattice, parities, ends, limits, table
        return Rules(*nodes, turns, seeds, close, self._width)

    def _solve(self, values: NDArray, nodes: Rules, gradient: bool = False) -> Solution:
        layout = self._layout
        problem = layout.problem(values, gradient=gradient)
        room = layout.depths, layout.lanes, layout.outputs if gradient else 1
        addresses = layout.motion_addresses() if gradient and self.is_random else None

        def run(chunk: slice) -> None:
            roots = layout.roots[chunk]
            integrate_groups(
                problem, nodes, roots[0], layout.tree.blocks[roots[-1], at.AFTER], room
            )
            if addresses is not None:
                add_motion(problem, roots, addresses, layout.lanes)

        # A point has many effects, and a second pass for how it moves with the mode.
        work = self._work * (1 if addresses is None else 4)
        chunks = min(math.ceil(work / _CHUNK), 16 * self._cores)
        in_chunks(run, self.groups, math.ceil(self.groups / chunks), self._cores)
        return problem.solution
