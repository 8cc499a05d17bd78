"""Solving a user's function at a bank's draws, for `expect`."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.matching import check_same_order
from pymc_is.inference.solved import PROBES
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.filling import agree, solve_one, solve_points
from pymc_is.reweighting.bank.scales import shifted
from pymc_is.reweighting.bank.solver import Solver
from pymc_is.reweighting.bank.trials import Trials
from pymc_is.reweighting.bank.worker import ResultShape
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.results.averages import Averages
from pymc_is.reweighting.term import ReweightedTerm
from pymc_is.running.checkpoints import Table

# The names that the result of `expect` uses itself.
_TAKEN = ("mean", "se", "simulation_se", "draws", "draw")
# The most that solves may move the mean at a posterior's outlying draws, in its sds.
_TOLERATED = 0.1
# The draws u that are solved at each draw of a posterior, if they are shared and if they are not.
_SHARED, _OWN = 1_024, 32


class _Calls:
    """This process's calls of `expect` on one bank.

    No test can tell whether saved solves are those of a function. So on disk a call goes by its
    function's name and the number of earlier calls of that name, which a script would repeat.
    """

    def __init__(self) -> None:
        self._finished: Counter[str] = Counter()
        self._open: Trials | None = None

    def begin(self, bank: Bank, function: Callable[..., Any], resume: bool) -> Trials:
        """Return a call's checkpoints, which are empty unless it is to ``resume``."""
        if self._open is None or not resume:
            name = _name(function)
            tag = hashlib.sha256(f"{name} {self._finished[name]}".encode()).hexdigest()[:12]
            self._open = Trials(bank._contents.folder, 1, f"expect_{tag}")
        if not resume and self._open.solves:
            self._open.clear()
        return self._open

    def finish(self, function: Callable[..., Any]) -> None:
        """Drop the checkpoints of the call that was begun."""
        assert self._open is not None
        self._open.clear()
        self._open = None
        self._finished[_name(function)] += 1


_CALLS: WeakKeyDictionary[Bank, _Calls] = WeakKeyDictionary()


def _name(function: Callable[..., Any]) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


class Counterfactual:
    """A function's solves, and its mean as a function of the term's inputs.

    With common parameters it is solved a step along each axis too, for some of the draws, and
    interpolated by a quadratic along each. That gives slopes, but is not safe across a posterior.
    So it is solved at some outlying ``points`` too, and at all of them if those show an error.

    Attributes
    ----------
    means
        The mean at each of the ``points``, which ``inputs_at`` turns into the term's inputs.
    """

    def __init__(
        self,
        term: ReweightedTerm | MomentsTerm,
        function: Callable[..., Any],
        inputs: list[NDArray],
        points: Sequence[Any],
        inputs_at: Callable[[Any], list[NDArray]],
        average: bool,
        resume: bool,
        progressbar: bool,
    ) -> None:
        self.term, self.progressbar, bank = term, progressbar, term.bank
        own = bank._solver or Solver(function, bank._contents.vectorized)
        self.solver, self.units = replace(own, function=function), len(term.weights)
        if isinstance(term, Common):
            term.require_solves()
            bank, self.middle = term.sample or bank, term.steps(np, inputs[-1])[0]
        with term.bank._turn:
            calls = _CALLS.setdefault(term.bank, _Calls())
            self.trials = calls.begin(term.bank, function, resume)
            try:
                self._prepare(bank, inputs, average)
                self.means = np.array([self(inputs_at(x)) for x in points])
                if self.changes is not None and len(points) > 1:
                    self.means += self._corrections(bank, points, inputs_at)
            except BaseException as error:
                if self.trials.solves:
                    error.add_note(
                        f"{self.trials.solves:,} finished solves are kept in "
                        f"{term.bank.path or 'memory'}: expect(..., resume=True) carries on, with "
                        "this function or a mended one."
                    )
                raise
            calls.finish(function)

    def __call__(self, inputs: list[NDArray]) -> NDArray:
        value = self.averages(inputs)
        if self.changes is None:
            return value
        steps = self._steps(inputs)
        return value + self.changes(inputs).reshape(*value.shape, -1) @ np.r_[steps, steps**2]

    def _steps(self, inputs: list[NDArray]) -> NDArray:
        assert isinstance(self.term, Common)
        return self.term.steps(np, inputs[-1])[0] - self.middle

    def _corrections(
        self, bank: Bank, points: Sequence[Any], inputs_at: Callable[[Any], list[NDArray]]
    ) -> NDArray:
        """Return what solves at each point add to the quadratics' `means`."""
        steps, found = np.array([self._steps(inputs_at(x)) for x in points]), 0 * self.means
        order, n = np.argsort(-np.vecdot(steps, steps)), self._quadratics.shape[-1]
        for first in range(0, len(points), PROBES):
            some = order[first : first + PROBES]
            for k, solved in zip(some, self._solve(bank, steps[some], n)[0], strict=True):
                guess = np.tensordot(np.r_[1, steps[k], steps[k] ** 2], self._quadratics, 1)
                left, inputs = solved.reshape(guess.shape) - guess, inputs_at(points[k])
                found[k] = Averages(left, self.term, bank, inputs, self.averages.apart)(inputs)
            allowed = _TOLERATED * self.means.std(axis=0) + 1e-12 * abs(self.means).max(axis=0)
            if not first and (abs(found[some]) <= allowed).all():
                break
        return found

    def _prepare(self, bank: Bank, inputs: list[NDArray], average: bool) -> None:
        term, k = self.term, getattr(self.term, "k", 0)
        centre, layout = self._solve(bank, np.zeros((1, k)), sum(bank.sizes))
        by_unit = layout.shape[:1] == (self.units,) and layout.shape != (1,)
        self.dims = self._dims(layout, by_unit, average)
        options = term, bank, inputs, by_unit and not average
        rows = self.units if by_unit or not bank.shared else 1
        centre = centre.reshape(rows, -1, centre.shape[-1])
        self.averages, self.changes = Averages(centre, *options), None
        if k:
            n = min(max(2 * centre.shape[-1] // k, 512), centre.shape[-1])
            solved = self._solve(bank, np.vstack([np.eye(k), -np.eye(k)]), n)[0]
            up, down = solved.reshape(2, k, rows, -1, n) - centre[..., :n]
            changes = np.vstack([up - down, up + down]) / 2
            self.changes = Averages(np.moveaxis(changes, 0, 2).reshape(rows, -1, n), *options)
            n = min(n, _SHARED if bank.shared else _OWN)
            self._quadratics = np.vstack([centre[None, ..., :n], changes[..., :n]])

    def _dims(self, layout: ResultShape, by_unit: bool, average: bool) -> dict[str, Any]:
        """Name and label the axes of the mean, as the function's result does where it can."""
        dims: dict[str, Any] = {}
        if by_unit:
            check_same_order(layout.labels, self.term.labels, "function's result", "the units")
            if not average:
                dims["unit"] = range(self.units) if self.term.labels is None else self.term.labels
        if layout.shape == (1,):
            return dims
        axes = [*layout.axes, *[None] * len(layout.shape)]
        for k, size in enumerate(layout.shape[by_unit:]):
            labels = axes[k + by_unit]
            names = [] if labels is None else [labels.name, "outcome"]
            free = [x for x in names if isinstance(x, str) and x not in (*_TAKEN, *dims)]
            dims[free[0] if free else f"dim_{k}"] = range(size) if labels is None else labels
        return dims

    def _solve(self, bank: Bank, nodes: NDArray, n: int) -> tuple[NDArray, ResultShape]:
        """Return results (nodes, ..., n), and the shape that one solve has with any unit axis."""
        term, solver, points = self.term, self.solver, bank.draws[None, ..., :n, :]
        settings: list[dict[str, Any]] = [{}]
        if isinstance(term, Common):
            frame, taken, nodes = term.frame, solver.defaults, self.middle + nodes
            shifts = nodes @ (frame.shear @ frame.basis).T
            points = np.array([shifted(points[0], shift, *term.bounds)[0] for shift in shifts])
            every = map(term.coordinates.setting, frame.at(nodes))
            settings = [
                {k: x for k, x in one.items() if k in taken or "**" in taken} for one in every
            ]
        told = not bank.shared and solver.takes_unit
        draws = points[0] if told else points.reshape(-1, points.shape[-1])
        first, layout = solve_one(solver, draws, 0, None, settings[0])
        whole = layout
        if told:
            whole = ResultShape((self.units, *layout.shape), None, (None, *layout.axes))
        elif not bank.shared and layout.shape[0] == self.units:
            layout = ResultShape(layout.shape[1:], None)
        elif not bank.shared:
            points = points.reshape(len(points), -1, points.shape[-1])
        values = self._fill(points, settings, layout, first[: layout.width])
        if points.ndim == 3 and not bank.shared:
            values = values.reshape(len(points), -1, self.units, n).swapaxes(1, 2)
        return values, whole

    def _fill(
        self, points: NDArray, settings: list[dict[str, Any]], layout: ResultShape, first: NDArray
    ) -> NDArray:
        """Solve what the checkpoint lacks. ``first`` is what the function gives at its start."""
        with self.trials.checkpoint(points, settings, layout.width) as store:
            if store.solved[0] and not agree(first, store.read(np.zeros(1, int))[0]).all():
                raise ValueError(
                    "function no longer gives what it gave at the first draw, so its earlier "
                    "solves cannot be used: leave out resume=True"
                )
            options = {"progressbar": self.progressbar}
            values = solve_points(self.solver, points, settings, layout, store, **options)
        if np.isfinite(values).all():
            return values
        # A mended function gets another try wherever the checkpoint holds -inf.
        again = Table(points[..., 0, 0].size, layout.width, values.shape[-1])
        again.table[:] = values.reshape(again.table.shape)
        again.solved[:] = np.isfinite(again.table).all(axis=1).ravel()
        values = solve_points(self.solver, points, settings, layout, again, **options)
        if not np.isfinite(values).all():
            raise ValueError("function returned -inf, which has no mean: return finite numbers")
        return values
