"""Moments with common parameters.

With m = (δ, δ²), unit i's expected outcomes are the reweighted ones under the shear, plus
Σ_j m_j levels_ij. The levels are secants a standard error long, so outcomes may jump in β too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.state import State
from pymc_is.core.term import Estimate
from pymc_is.direct.weights import effective_size
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.rounds import Round
from pymc_is.reweighting.bank.scales import shifted
from pymc_is.reweighting.common.coordinates import Coordinates
from pymc_is.reweighting.common.fitting import SearchingTerm
from pymc_is.reweighting.common.solver import random_run, runs_of
from pymc_is.reweighting.common.term import Common, Nodes, Rule, Sensitivity, Solve
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.moments.errors import first_root, weight_blocks
from pymc_is.reweighting.moments.term import MomentsTerm


class CommonMomentsTerm(SearchingTerm, MomentsTerm):
    """Its inputs are those of a `MomentsTerm`, then the coordinates y."""

    aim = 0.1
    # While the common parameters are wrong, the moments are often best met by no population at all.
    steps_jointly = True
    population_at = MomentsTerm.population_at

    def __init__(self, term: MomentsTerm, coordinates: Coordinates, model: pm.Model) -> None:
        self.__dict__.update(term.__dict__)
        Common.__init__(self, term.bank, coordinates, model)
        self.wanted, self._shape = 200, (len(self.weights), held(self.weighting.outcomes).shape[1])
        self.put(levels=np.zeros((2 * self.k, np.prod(self._shape))))

    @property
    def bounds(self) -> NDArray:
        return self.weighting.population.bounds

    def contributions(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return MomentsTerm.logp(self, value, *inputs) - self.steps(pt, inputs[-1])[2] / 2

    def expansion(self, value: NDArray, *inputs: NDArray) -> float:
        return self.log_unbiased(value, *inputs, rng=None)

    def rules(self, probes: Sequence[Sequence[NDArray]]) -> list[Rule]:
        draws = held(self.weighting.offset).shape[1]
        return runs_of(self._on_sample, draws, 128 if self.bank.shared else 4)

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if rng is None or not self.must_solve(inputs[-1]):
            return super().estimate(value, *inputs)
        bank, setting = self.sample or self.bank, self.solver_setting(inputs[-1])
        drawn = Round(bank.draws, bank.log_proposal, None, None, True)
        solved = self.bank._with(drawn, self.bank._solve(drawn.draws[None], [setting]), {})
        term = MomentsTerm(
            self.weighting.on(solved), self.normalised, self.labels, self.weights, self.clusters
        )
        return term.estimate(value, *inputs[:-1])

    def log_unbiased(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None
    ) -> float:
        return super().log_unbiased(value, *inputs, rng=rng) - self.steps(np, inputs[-1])[2] / 2

    def own(self, inputs: Sequence[Any], xp: Any = np) -> tuple[Any, Sequence[Any]]:
        self.require_solves()
        get, (steps, near, _) = self.getter(xp), self.steps(xp, inputs[-1])
        changes = (xp.concatenate([near, near**2]) @ get("levels")).reshape(self._shape)
        first = inputs[1] - get("shear") @ steps if self.weighting.all_normal else inputs[1]
        return changes, [first, *inputs[2:-1]]

    def approach_state(self, value: NDArray, *inputs: NDArray) -> State:
        root = first_root(value, inputs[0])
        return {self.weight: root.T @ root}

    def residuals(self, value: NDArray, *inputs: NDArray) -> NDArray:
        return first_root(value, inputs[0]) @ self.average(value, *inputs)

    def load(self, sample: Bank) -> None:
        self.sample = self.weighting.bank = sample
        self.weighting.bank_changed()
        self.put(levels=np.zeros_like(held(self.shared["levels"])))

    def proposals(self, inputs: Sequence[NDArray], **options: Any) -> list[tuple[Any, float]]:
        proposal = self.weighting.proposal(inputs[1:-1])
        if isinstance(proposal, GaussianMixture) and self.bank.shared:
            proposal = proposal.simplified()
        return [(proposal, 1.0)]

    def effective_draws(self, inputs: Sequence[NDArray]) -> NDArray:
        firsts, kinds = self.weighting.kinds(own := self.own(inputs)[1])
        blocks = weight_blocks(self.weighting, own, firsts, True)
        return np.concatenate([effective_size(log_w) for _, log_w, *_ in blocks])[kinds]

    def sensitivity_to(self, inputs: Sequence[NDArray], solved: NDArray) -> Sensitivity:
        before = held(self.weighting.outcomes)[..., : solved.shape[-1]]
        still = (solved.reshape(len(solved), -1) == before.ravel()).mean(axis=1)
        return self._sensitivity(inputs, self._changes(inputs[1:-1], solved))._replace(
            jumps=still > 0.9
        )

    def expand(
        self, inputs: Sequence[NDArray], solve: Solve, n: int, few: int, is_final: bool
    ) -> Sensitivity:
        nodes = np.vstack([np.eye(self.k), -np.eye(self.k)])
        changes = np.concatenate(
            [self._changes(inputs[1:-1], solved) for _, solved in solve(nodes, n)]
        )
        up, down = changes[: self.k], changes[self.k :]
        sensitivity = self._sensitivity(inputs, (up - down) / 2)
        self.put(levels=np.vstack([up - down, up + down]).reshape(2 * self.k, -1) / 2)
        # Steps this long cannot show that the outcomes are smooth.
        return sensitivity._replace(jumps=np.ones(self.k, bool))

    def _on_sample(
        self, arguments: Sequence[NDArray], size: int, rng: np.random.Generator
    ) -> Nodes | None:
        """Solve a run of the draws again, and add its change to the whole sample's outcomes."""
        value, *inputs = arguments
        with np.errstate(all="ignore"):
            if not self.expansion(*arguments) > -np.inf:
                return None
        draws, own = held(self.weighting.draws), self.own(inputs)[1]
        run = random_run(draws.shape[1], size, rng)
        shift = held(self.shared["shear"]) @ self.steps(np, inputs[-1])[0]
        u = shifted(draws[:, run], shift, *self.bounds)[0]

        def loglik(solved: NDArray) -> float:
            [changes] = self._changes(own, solved[None], run.start)
            rest = self._arguments(value, inputs, np)[1:]
            return float(self.weighting.op.evaluate(changes, *rest)[0])

        return Nodes(u[0] if self.bank.shared else u, loglik)

    def _changes(self, own: Sequence[NDArray], solved: NDArray, first: int = 0) -> NDArray:
        """Return the change (nodes, units, outcomes) in the expected outcomes at some nodes.

        ``solved`` is a run of the draws from the ``first``, and ``own`` the weighting's inputs.
        """
        run, parts = slice(first, first + solved.shape[-1]), []
        solved = solved.reshape(len(solved), -1, self._shape[1], solved.shape[-1])
        firsts, kinds = self.weighting.kinds(own)
        for rows, _, w, f in weight_blocks(self.weighting, own, firsts, True):
            after = solved if solved.shape[1] == 1 else solved[:, rows]
            w = w[:, run] / np.maximum(w[:, run].sum(axis=1, keepdims=True), 1e-300)
            parts.append(((after - f[..., run]) @ w[..., None])[..., 0])
        return np.concatenate(parts, axis=1)[:, kinds]

    def _sensitivity(self, inputs: Sequence[NDArray], changes: NDArray) -> Sensitivity:
        """Scale the changes, and regress them on those that moving the population would make."""
        expected, (firsts, kinds) = self.expected(inputs), self.weighting.kinds(inputs[1:-1])
        blocks = weight_blocks(self.weighting, inputs[1:-1], firsts, True)
        squares = np.concatenate([(f**2 @ w[..., None])[..., 0] for _, _, w, f in blocks])
        squares = squares[kinds].mean(axis=0)
        spread = np.sqrt(np.maximum(squares - expected.mean(axis=0) ** 2, 1e-8 * squares + 1e-300))
        scaled = (changes / spread).reshape(len(changes), -1)
        if not self.weighting.all_normal:
            return Sensitivity(scaled, np.zeros((len(changes), self.d)), np.zeros(len(changes)))
        sds = np.sqrt(np.diag(inputs[2].mean(axis=0)))
        moved = [
            self.expected([inputs[0], inputs[1] + x, *inputs[2:]]) for x in np.diag(1e-3 * sds)
        ]
        slopes = ((np.array(moved) - expected) / spread).reshape(self.d, -1) / 1e-3
        gram = slopes @ slopes.T + 1e-4 * self._shape[0] * np.eye(self.d)
        return Sensitivity(
            scaled, -np.linalg.solve(gram, slopes @ scaled.T).T * sds, np.zeros(len(changes))
        )
