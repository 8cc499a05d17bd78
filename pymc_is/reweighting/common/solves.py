"""One term's solves during a search: its samples, its nodes, and the budget for them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.ascent import decompose, reach
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.design import balanced_size
from pymc_is.reweighting.bank.rounds import Round
from pymc_is.reweighting.bank.scales import shifted
from pymc_is.reweighting.bank.worker import SolveError
from pymc_is.reweighting.common.sample import draw_sample, moved, subsample
from pymc_is.reweighting.common.term import Common, Frame, Sensitivity

# Values that are solved for at once.
_BATCH = 2**23
# The longest step on a log or logit scale. Two of them must not reach a warped boundary.
_LONGEST = 0.35
# The rough expansions that a budget must last for.
_EXPANSIONS = 14


class Solves:
    """It solves for one term, within ``cap`` solves in its bank.

    Attributes
    ----------
    size, nodes
        The draws of the next sample, and how many of them the nodes on the axes are to have.
    """

    def __init__(self, term: Common, cap: float, progressbar: bool, **options: Any) -> None:
        self.term, self.bank, self.progressbar, self.options = term, term.bank, progressbar, options
        self.rng, self.sets = options["rng"], 1 if self.bank.shared else len(self.bank.values)
        # Solves that a killed run left count when they are replayed, as they did then.
        self.left = (cap - self.bank.solves + self.bank._trials.solves) / self.sets
        coefficients = term.d * (term.d + 3) // 2
        self.wanted, self.fewest = term.wanted, max(4 * coefficients, 32)
        size = max(24 * coefficients, 6.4 * self.wanted) if self.bank.shared else 2 * self.fewest
        self._first = _even(max(min(size, self.left / 20), self.fewest))
        self.size = self.nodes = self._first
        # Without a budget, a sample may be as large as the bank.
        usual = max(self.bank.values.shape[-1], 8_192 if self.bank.shared else 256)
        self.most, self._rough = usual if cap == np.inf else np.inf, self.left / _EXPANSIONS
        self.sensitivity: Sensitivity | None = None
        #: How far each coordinate must move, by itself, to change the likelihood noticeably.
        self._scales = np.zeros(term.k)
        #: Whether the solves jump in the common parameters. The nodes then need all the draws.
        self.jumps = False

    @property
    def sample(self) -> Bank:
        assert self.term.sample is not None
        return self.term.sample

    @property
    def drawn(self) -> Round:
        return self.sample._contents.rounds[0]

    def cost(self, size: float, nodes: float, is_final: bool) -> float:
        """Return the solves, for each set of draws, of a new sample and its expansion."""
        k = self.term.k
        pairs = k * (k - 1) // 2 * (1 + is_final)
        return size + 2 * k * nodes + pairs * self._few(nodes, is_final)

    @property
    def least(self) -> float:
        """The cost of the smallest final expansion."""
        return self.cost(self.size, self.fewest, True)

    @property
    def can_improve(self) -> bool:
        """Whether there can be a final sample that is enough larger to cut the error by a fifth."""
        size, nodes = self.drawn.size, min(self.nodes, self.drawn.size)
        is_affordable = self.cost(2.5 * size, nodes, True) <= 0.9 * self.left
        return self.bank._solver is not None and self.most >= 1.5 * size and is_affordable

    @property
    def can_repeat(self) -> bool:
        """Whether the sample can be moved and expanded again."""
        size, nodes = self.drawn.size, min(self.nodes, self.drawn.size)
        is_affordable = self.cost(3 * size, nodes, True) + self.least <= self.left
        return self.bank._solver is not None and is_affordable

    def begin(self, y: NDArray) -> None:
        """Solve some of the bank's own draws at a start."""
        k = self.term.k
        if self.left < (needed := 2 * self.least + (2 * k + 4) * self.fewest):
            raise ValueError(
                f"the common parameters need {self.least * self.sets:,.0f} solves each time they "
                f"move: give solves of at least {self.bank.solves + 3 * needed * self.sets:,.0f}"
            )
        frame = Frame(y, np.eye(k), np.zeros((self.term.d, k)), np.zeros(k), np.eye(k))
        size = _even(min(self.left / 10, 16 * self.size))
        self._install(subsample(self.bank, size, self.rng), frame, {})

    def redraw(self, inputs: Sequence[NDArray]) -> None:
        """Solve a fresh sample at the centre, aimed at the units' posteriors."""
        term = self.term
        drawn = draw_sample(self.bank, term.proposals(inputs, **self.options), self.size, self.rng)
        self._install(drawn, term.frame, self.sample._notes)

    def grow(self) -> bool:
        """Double the next rough sample if the budget allows. Tell whether it does."""
        before = self.size
        self.size = max(_even(min(2 * before, self.left / 15, self.most / 2)), before)
        return self.size > 1.3 * before

    def shrink(self, effective: float) -> None:
        """Go back to a rough sample if this one is far larger."""
        if effective > 3 * self.wanted and not self.jumps:
            self.size = max(_even(self.size * 2 * self.wanted / effective), self._first)

    def move(self, sample: Bank, frame: Frame, y: NDArray) -> None:
        """Solve an earlier sample at a new centre."""
        drawn, notes = sample._contents.rounds[0], sample._notes
        change = frame.warped(np, y - frame.centre, frame.warps)
        shift = frame.shear @ change
        # Nearer a boundary, a step on the unconstrained scale does less.
        frame = frame._replace(centre=y, shear=frame.shear * (1 + frame.warps * change))
        if "anchor_means" in notes:
            notes = notes | {"anchor_means": notes["anchor_means"] + shift}
        self._install(moved(drawn, shift, self.term.bounds), frame, notes)

    def probe(self, inputs: Sequence[NDArray]) -> None:
        """Find a first frame, from a short step in each coordinate."""
        term, transformed = self.term, self.term.coordinates.transformed
        far = reach(term.frame.centre, transformed)
        lengths, n = 1e-4 * far, min(self.nodes, self.drawn.size)
        todo, shear = np.arange(term.k), np.zeros((term.k, term.d))
        rows: dict[int, NDArray] = {}
        for remaining in reversed(range(6)):
            if not todo.size:
                break
            term.place(term.frame._replace(basis=np.diag(lengths)))
            try:
                solved = [
                    term.sensitivity_to(inputs, x) for _, x in self._solve(np.eye(term.k)[todo], n)
                ]
            except SolveError:
                if remaining < 3:
                    raise
                lengths[todo] /= 1e3
                continue
            changes, shifts, jumps = map(np.concatenate, zip(*solved, strict=True))
            # A step that is too long, as on a covariate in dollars, looks like a jump too.
            gentle = not remaining or (np.linalg.norm(changes, axis=1) <= 3).all()
            if jumps.any() and gentle and not self.jumps:
                self.jumps, self.size = (
                    True,
                    max(self.size, _even(min(1_024, self._rough / (3 * term.k + 1)))),
                )
                self.nodes = self.size
                self.redraw(inputs)
                return self.probe(inputs)
            changes = self._winsorised(changes)
            rows.update(zip(todo, changes / lengths[todo, None], strict=True))
            shear[todo] = shifts / lengths[todo, None]
            # A step must show a change, even in outcomes that jump, and must stay short.
            sizes = np.linalg.norm(changes, axis=1)
            short = (sizes < (0.3 if self.jumps else 1e-7)) & (lengths[todo] < 0.1 * far[todo])
            again, longer = (
                short | (sizes > 3),
                np.minimum(1 / (sizes + 1 / 30), 0.3 * far[todo] / lengths[todo]),
            )
            lengths[todo] *= np.where(short, longer, np.where(again, 1 / (sizes + 1), 1))
            todo = todo[again]
        scores = np.array([rows[j] for j in range(term.k)]).reshape(term.k, -1 if term.k else 0)
        metric = scores @ scores.T
        with np.errstate(divide="ignore"):
            self._scales = np.where(np.diag(metric) * far**2 > 1e-20, np.diag(metric) ** -0.5, 0.0)
        self._scales = np.minimum(self._scales, 300 * far)
        # With few units, the scores may leave some directions out.
        metric += np.diag(np.diag(metric)) * (1e-4 if scores.shape[1] > 3 * term.k else 0.1)
        term.place(term.frame._replace(basis=self._basis(metric), shear=shear.T, metric=metric))

    def expand(self, inputs: Sequence[NDArray], is_final: bool) -> None:
        """Solve the nodes. If the solver fails at one, bring them closer."""
        n = min(self.nodes, self.drawn.size)
        for remaining in reversed(range(4 if self.term.k else 0)):
            try:
                self.sensitivity = self.term.expand(
                    inputs, self._solve, n, self._few(n, is_final), is_final
                )
                # Far from the top, a smooth f can be steep enough to pass for an edge.
                self.jumps &= bool(self.sensitivity.jumps.any())
                if is_final and not self.jumps:
                    self.term.flatten_ridges(self.sensitivity.changes, self._scales == 0)
                return
            except SolveError:
                if not remaining or self.left < self.cost(0, n, is_final):
                    raise
                self.term.place(self.term.frame._replace(basis=self.term.frame.basis / 5))

    def next_frame(self, cov: NDArray, slope: NDArray) -> Frame:
        """Return the frame for the next expansion, from the covariance of y and its gradient."""
        frame, transformed = self.term.frame, self.term.coordinates.transformed
        if self.sensitivity is None:
            return frame
        inverse, metric = np.linalg.inv(frame.basis), _inverse(cov)
        self.term.step = self.term.next_step
        # The scores keep steps short where the likelihood is steep but not curved.
        scores, unit = self.scores() @ self.scores().T, inverse.T @ inverse
        # Jumps look like curvature, and the more so the shorter the steps.
        basis = self._basis(
            0.01 * unit + 0.5 * scores
            if self.jumps
            else 0.003 * self.term.step**2 * unit + metric + 0.1 * scores
        )
        warps = np.where(transformed & (np.diag(cov) > 1), np.where(slope > 0, -1.0, 1.0), 0.0)
        return Frame(
            frame.centre, basis, frame.shear + self.sensitivity.shifts.T @ inverse, warps, metric
        )

    def scores(self) -> NDArray:
        """Return the units' scores in y, (k, units)."""
        if self.sensitivity is None:
            return np.zeros((0, 1))
        return np.linalg.solve(self.term.frame.basis.T, self._winsorised(self.sensitivity.changes))

    def plan_rough(self, effective: float) -> None:
        """Give the nodes of a rough expansion no more draws than they need or the budget allows."""
        size = self.nodes = self.drawn.size
        if self.jumps:
            return
        # A few sound expansions go further than many on too few draws.
        spare = max(self._rough - size, self.left / 10)
        affordable = spare / max(self.cost(0, size, False), 1) * size
        self.nodes = _even(
            max(min(size * self.wanted / max(effective, 1), affordable, size), self.fewest)
        )

    def plan_final(self, error: float, node_error: float | None, effective: float) -> None:
        """Size the next sample for errors given as multiples of the aim."""
        now, used = self.drawn.size, min(self.nodes, self.drawn.size)
        # A Hessian needs draws even where the estimate does not.
        for_hessian = now * self.wanted / max(effective, 1)
        # So does the jackknife, which needs several in each group to see a unit that lies far out.
        enough = max(for_hessian, 4 * self.fewest * min(10 / max(self.term.k, 1), 1))
        # The error of a small sample is itself too uncertain to plan by.
        least = max(2 * now, 16 * self._first * self.bank.shared)
        own = max(error**2 - (0 if self.jumps else node_error or 0) ** 2, error**2 / 16)
        needed = np.clip(2 * own * now, least, max(8 * now, 2 * least))
        # With few units, their errors in the Hessian do not average out.
        times = np.clip(300 / len(self.term.weights), 5, 25)
        size = nodes = min(max(needed, 5 * enough, times * for_hessian), self.most)
        if node_error is not None and not self.jumps:
            needed = min(2 * node_error**2 * used, max(6 * used, least / 2))
            nodes = min(max(needed, 2 * enough, used), size)
        while self.cost(size, nodes, True) > 0.9 * self.left and max(size, nodes) > self.fewest:
            size = max(
                size
                * (0.9 if size > 0.3 * self.left or size <= nodes or nodes <= self.fewest else 1),
                self.fewest,
            )
            nodes = max(nodes * 0.9, self.fewest)
        self.size, self.nodes = _even(size), _even(min(nodes, size))

    def _winsorised(self, changes: NDArray) -> NDArray:
        """Clip the changes of the few units in which an edge has passed over a heavy draw."""
        limits = 4 * np.quantile(abs(changes), 0.75, axis=1, keepdims=True)
        return np.clip(changes, -limits, limits) if self.jumps and limits.all() else changes

    def _few(self, nodes: float, is_final: bool) -> int:
        """Return the draws for each node off the axes, whose number is quadratic in k."""
        return _even(min(max((3 if is_final else 1) * nodes / max(self.term.k - 1, 1), 4), nodes))

    def _basis(self, metric: NDArray) -> NDArray:
        """Return conjugate steps of the term's length, each as near its own axis as may be."""
        transformed = self.term.coordinates.transformed
        far = reach(self.term.frame.centre, transformed)
        step = 1.0 if self.jumps else self.term.step
        longest = np.where(transformed, min(_LONGEST / step, 1), np.maximum(30 * self._scales, far))
        cov = step**2 * _inverse(metric + np.diag(longest**-2.0))
        scale = np.sqrt(np.diag(cov))
        sizes, axes = np.linalg.eigh(cov / scale / scale[:, None])
        return scale[:, None] * (axes * np.sqrt(np.maximum(sizes, 1e-14))) @ axes.T

    def _install(self, drawn: Round, frame: Frame, notes: dict[str, NDArray]) -> None:
        values = self._call(drawn.draws[None], [frame.centre])
        self.term.load(self.bank._with(drawn, values, notes))
        self.term.place(frame)

    def _solve(self, nodes: NDArray, n: int) -> Iterator[tuple[NDArray, NDArray]]:
        frame, draws = self.term.frame, self.drawn.draws[..., :n, :]
        count = max(_BATCH // (self.bank.values[..., 0].size * max(n, self.term.d**2)), 1)
        for first in range(0, len(nodes), count):
            steps = nodes[first : first + count]
            shifts = steps @ (frame.shear @ frame.basis).T
            points = np.array([shifted(draws, shift, *self.term.bounds)[0] for shift in shifts])
            yield steps, self._call(points, frame.at(steps))

    def _call(self, points: NDArray, places: Any) -> NDArray:
        self.left -= points[..., 0].size / self.sets
        settings = [self.term.coordinates.setting(y) for y in places]
        return self.bank._solve(points, settings, checkpoint=True, progressbar=self.progressbar)


def _even(x: float) -> int:
    return balanced_size(max(int(x / 2), 1) * 2)


def _inverse(matrix: NDArray) -> NDArray:
    sizes, directions = decompose(matrix)
    return directions / np.maximum(abs(sizes), 1e-14) @ directions.T
