"""The likelihood at any parameters, from solves there. The bank keeps every result."""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.reweighting.bank.worker import SolveError
from pymc_is.reweighting.common.term import Common, Nodes, Rule

# Values that are solved for at once.
_BATCH = 2**23
_KEYS, _VALUES = "solved_keys", "solved_values"
_ALLOWANCE = "allowance"


class _Job(NamedTuple):
    """A point that the bank has no result for."""

    key: int
    y: NDArray
    nodes: Nodes


class _Demand(NamedTuple):
    """The error that a point may have, which grows once its value is surely under the probes'.

    A point adds its weight times its variance to a posterior's bias, and costs one over that
    variance. The least bias for a cost has errors that go as the weight to the power −1/4.
    """

    tolerance: float
    usual: float

    def is_met(self, value: float, error: float, unseen: float) -> bool:
        fall = np.fmax(self.usual - (value + unseen), 0.0)
        return bool(error <= self.tolerance * np.exp(fall / 4))


class RuleSolver:
    """A term's log-likelihood by one rule, within ``cap`` solves in its bank.

    A result is kept under a hash of all that it depends on. So a call that was stopped, or is made
    again, solves only what is new. ``mark`` is a value of the expansion, which stands in that hash
    for the population's family, the weights and the data.

    A point whose nodes do not meet the ``demand`` is kept as NaN, and solved at twice as many.
    """

    def __init__(
        self, term: Common, rule: Rule, cap: float, mark: float, demand: _Demand | None = None
    ) -> None:
        self._term, self._bank, self.rule, self._cap = term, term.bank, rule, cap
        self.cost = self._each = rule.size * (1 if term.bank.shared else len(term.bank.values))
        self._points = self._spent = 0
        self.unbiased, self._mark = rule.unbiased, mark
        self._demand = demand if 2 * rule.size <= rule.most else None

    def __call__(self, points: Sequence[Sequence[NDArray]], seeds: NDArray) -> NDArray:
        """Return the values at as many of the first points as the cap allows."""
        values = self._at_size(points, seeds)
        coarse = np.flatnonzero(np.isnan(values))
        if self._demand is None or not values.size:
            return values
        rule = self.rule._replace(size=2 * self.rule.size)
        solver = RuleSolver(self._term, rule, self._cap, self._mark, self._demand)
        finer = solver([points[k] for k in coarse.tolist()], np.asarray(seeds)[coarse])
        values[coarse[: finer.size]] = finer
        # Points that were known count too, so that a call that is made again plans as it did.
        self._points += values.size
        self._spent += values.size * self._each + coarse.size * solver.cost
        self.cost = round(self._spent / self._points)
        return values[: coarse[finer.size]] if finer.size < coarse.size else values

    def allowance(self) -> float:
        """Return what was left of this cap when first asked, so that a replay plans as before."""
        cap, left = self._bank._notes.get(_ALLOWANCE, (np.inf, np.inf))
        if self._cap < np.inf and self._cap != cap:
            left = self._cap - self._bank.solves + self._bank._trials.solves
            self._bank._annotate(**{_ALLOWANCE: [self._cap, left]})
        return float(left) if self._cap < np.inf else np.inf

    def _at_size(self, points: Sequence[Sequence[NDArray]], seeds: NDArray) -> NDArray:
        known, bank = self._known(), self._bank
        # Solves that a killed run left count when they are replayed, as they did then.
        left = self._cap - bank.solves + bank._trials.solves
        keys, jobs = [], {}
        for arguments, seed in zip(points, seeds, strict=True):
            key = self._key(arguments, seed)
            if key not in known and key not in jobs:
                nodes = self.rule.nodes(arguments, self.rule.size, np.random.default_rng(seed))
                if nodes is not None and (left := left - self._each) < 0:
                    break
                if nodes is not None:
                    jobs[key] = _Job(key, arguments[-1], nodes)
            keys.append(key)
        todo, count = list(jobs.values()), _BATCH // (bank.values[..., 0].size * self.rule.size) + 1
        for first in range(0, len(todo), count):
            self._solve(todo[first : first + count])
        known = self._known()
        return np.array([known.get(key, -np.inf) for key in keys])

    def _solve(self, jobs: list[_Job]) -> None:
        """Solve some points, and put their results in the place of their checkpoint."""
        bank, points = self._bank, np.array([job.nodes.points for job in jobs])
        results = {}
        with np.errstate(all="ignore"):
            settings = [self._term.solver_setting(job.y) for job in jobs]
            try:
                solved = bank._solve(points, settings, checkpoint=True)
                for (key, _, nodes), x in zip(jobs, solved, strict=True):
                    value = nodes.loglik(x)
                    is_met = self._demand is None or self._demand.is_met(value, *nodes.doubt(x))
                    results[key] = value if is_met else np.nan
            except SolveError:
                if len(jobs) > 1:
                    for job in jobs:
                        self._solve([job])
                elif self._term.steps(np, jobs[0].y)[2] > 0:
                    # Only this far past any posterior may the solver fail.
                    results = {jobs[0].key: -np.inf}
                else:
                    raise
        with bank._turn:
            known = self._known() | results
            bank._annotate(**{_KEYS: np.array([*known], np.int64), _VALUES: [*known.values()]})
            bank._count(bank._trials.drop(points, settings))

    def _known(self) -> dict[int, float]:
        keys, values = (self._bank._notes.get(x, np.empty(0)).tolist() for x in (_KEYS, _VALUES))
        return dict(zip(keys, values, strict=True))

    def _key(self, arguments: Sequence[NDArray], seed: int) -> int:
        digest = hashlib.sha256(repr((self.rule.size, self.rule.unbiased, int(seed))).encode())
        for part in (self._mark, *(self._demand or ()), *arguments[1:]):
            digest.update(np.ascontiguousarray(part, "<f8").data)
        return int.from_bytes(digest.digest()[:8], "little", signed=True)


def cheapest_solver(
    term: Common, probes: Sequence[Sequence[NDArray]], tolerance: float, cap: float
) -> RuleSolver:
    """Take the first of a term's rules whose error, measured by solving twice, is small enough.

    The probes speak only for the bulk of the points, so each point then answers for itself too.
    """
    mark = sum(term.expansion(*arguments) for arguments in probes[:1])
    *solvers, whole = (RuleSolver(term, rule, cap, mark) for rule in term.rules(probes))
    twice = [arguments for arguments in probes for _ in range(2)]
    for solver in solvers:
        values = solver(twice, np.arange(len(twice)))
        if len(values) < len(twice):
            raise ValueError(
                f"solves={cap:,.0f} is a cap on all of the bank's solves, and too few are left to "
                f"start: give solves of at least {cap + 500 * solver.cost:,.0f}"
            )
        first, second = values[::2], values[1::2]
        gaps = np.subtract(first, second, out=np.zeros(len(probes)), where=first != second)
        if gaps @ gaps <= 2 * len(probes) * tolerance**2:
            possible = values[values > -np.inf]
            usual = float(np.median(possible)) if possible.size else -np.inf
            # The bias goes as the square of the error, and a few more nodes halve a lattice's.
            demand = _Demand(tolerance / (2 if solver.unbiased else 1), usual)
            return RuleSolver(term, solver.rule, cap, mark, demand)
    return whole


def runs_of(nodes: Callable[..., Nodes | None], draws: int, fewest: int) -> list[Rule]:
    """Return the rules that solve a run of a sample's draws, doubling up to all of them."""
    sizes = [fewest << k for k in range(draws.bit_length()) if fewest << k <= draws // 2]
    return [Rule(nodes, size, False, draws) for size in (*sizes, draws)]


def random_run(draws: int, size: int, rng: np.random.Generator) -> slice:
    """Return one of the runs of a size that a sample can be cut into. Each is a fair sample."""
    first = size * int(rng.integers(draws // size))
    return slice(first, first + size)
