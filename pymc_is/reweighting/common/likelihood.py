"""The reweighted likelihood, expanded in its common parameters.

With m = (δ, δ²), unit i's log-likelihood is the estimator's under the shear A δ and the tilt
t_i = Σ_j m_j tilts_ij, less log E exp(t_i) under a normal like its posterior at the centre, plus
Σ_j m_j levels_ij. So the tilt says only how δ and the population interact, and the rest is a
polynomial that goes through the solved likelihoods. The total has also the terms δ_j δ_l and
δ_j² δ_l, which are shared out evenly. These come from nodes off the axes, at so few draws that
their cost is linear in k too.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.errors import warn
from pymc_is.core.term import Estimate, Problem, State
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.rounds import Round
from pymc_is.reweighting.common.coordinates import Coordinates
from pymc_is.reweighting.common.expansion import Response, respond, total_levels
from pymc_is.reweighting.common.sample import draw_sample
from pymc_is.reweighting.common.term import UNSOLVED, Common, Reading, Solve
from pymc_is.reweighting.estimators.gaussian import log_mean_tilt
from pymc_is.reweighting.estimators.general import JointPath
from pymc_is.reweighting.estimators.paths import Move, Path
from pymc_is.reweighting.estimators.precision import Precision
from pymc_is.reweighting.estimators.quadratics import features
from pymc_is.reweighting.estimators.tables import Tables, held
from pymc_is.reweighting.term import GROUPS, ReweightedTerm

# Samples that a likelihood far from the centre may draw before it gives up on a sound one.
_SAMPLES = 5


class CommonTerm(Common, ReweightedTerm):
    """Its inputs are its path's, then the coordinates y."""

    aim = 0.05

    def __init__(self, term: ReweightedTerm, coordinates: Coordinates, model: pm.Model) -> None:
        self.__dict__.update(term.__dict__)
        Common.__init__(self, term.bank, coordinates, model)
        self._clear()

    @property
    def bounds(self) -> NDArray:
        return self.path.bounds

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        self.settle()
        return super().logp(value, *inputs)

    def total(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        if self.sample is None:
            self.settle()
        return super().logp(value, *inputs).sum()

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        """With ``rng``, solve at the inputs unless they are among the nodes."""
        if rng is not None and self.sample is None:
            self.resume()
        if rng is None or self.is_near(inputs[-1]):
            return super().estimate(value, *inputs)
        own, setting = self.own(inputs), self.solver_setting(inputs[-1])
        bank, path, tables = self.sample or self.bank, copy(self.path), self.path.tables
        term = ReweightedTerm(path, self.labels, None, self.solved_for, self.weights)
        drawn = Round(bank.draws, bank.log_proposal, None, None, True)
        for _ in range(_SAMPLES):
            bank = self.bank._with(
                drawn, self.bank._solve(drawn.draws[None], [setting]), bank._notes
            )
            path.tables = Tables(bank, tables.bounds, tables.ratio)
            estimate = term.estimate(value, *own)
            if estimate.value == -np.inf or not (found := term.problems(term.precision(own), own)):
                return estimate
            proposals = path.proposals(own, targeted=True, inflate=1.2, rng=rng)
            drawn = draw_sample(self.bank, proposals, drawn.size, rng)
        warn(f"the likelihood at these values needs more solves, for it has {found[0].name}")
        return estimate

    def warm_up(self) -> State:
        return {} if held(self.shared["tilts"]).any() else super().warm_up()

    def own(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[:-1]

    def path_at(self, inputs: Sequence[NDArray]) -> Path:
        if self.sample is None:
            raise ValueError(UNSOLVED)
        return self._moved(np, *self.steps(np, inputs[-1])[:2])

    def pointwise(self, inputs: Sequence[NDArray]) -> NDArray:
        if self.sample is None:
            raise ValueError(UNSOLVED)
        return self._loglik(np, inputs)

    def problems(self, precision: Precision, inputs: Sequence[NDArray]) -> list[Problem]:
        return self.reach_problems(inputs[-1]) + super().problems(precision, inputs)

    def load(self, sample: Bank) -> None:
        self.path.check_capacity(sample.values.shape[-1])
        self.sample = sample
        self.path.tables.load(sample)
        self._clear()

    def proposals(self, inputs: Sequence[NDArray], **options: Any) -> list[tuple[Any, float]]:
        return self.path.proposals(self.own(inputs), **options)

    def effective_draws(self, inputs: Sequence[NDArray]) -> NDArray:
        return self.precision(inputs).effective_draws

    def outcomes(self, inputs: Sequence[NDArray]) -> NDArray:
        return self.pointwise(inputs) / np.sqrt(np.maximum(self.weights, 1e-12))

    def read(self, inputs: Sequence[NDArray], solved: NDArray) -> Reading:
        response = respond(self.path, self.own(inputs), solved, self.weights)
        return Reading(response.changes * np.sqrt(self.weights), response.shifts, response.jumps)

    def expand(
        self, inputs: Sequence[NDArray], solve: Solve, n: int, few: int, full: bool
    ) -> Reading:
        own, k, axes = self.own(inputs), self.k, np.eye(self.k)
        parts, on_axes, (means, covs) = [], [], self.path.posteriors(own)

        def normal(tilts: NDArray) -> NDArray:
            return np.nan_to_num([log_mean_tilt(means, covs, x) for x in tilts], neginf=0.0)

        for _, solved in solve(np.vstack([axes, -axes]), n):
            parts.append(respond(self.path, own, solved, self.weights))
            on_axes.append(
                total_levels(self.path, own, solved[..., :few], parts[-1].tilts, self.weights)
            )
        whole = Response(*map(np.concatenate, zip(*parts, strict=True)))
        gains = normal(whole.tilts)
        whole = whole._replace(levels=whole.levels + gains)
        odd = Response(*((x[:k] - x[k:]) / 2 for x in whole))
        even = Response(*((x[:k] + x[k:]) / 2 for x in whole))
        tilts, levels = np.vstack([odd.tilts, even.tilts]), np.vstack([odd.levels, even.levels])

        j, m = np.tril_indices(k, -1)
        both = axes[j] + axes[m]
        nodes = np.vstack([both, -both, axes[j] - axes[m], 2 * axes]) if full else both
        totals = [np.empty(0)]
        for steps, solved in solve(nodes, few):
            tilted = np.tensordot(np.hstack([steps, steps**2]), tilts, 1)
            totals.append(
                total_levels(self.path, own, solved, tilted, self.weights)
                + normal(tilted) @ self.weights
            )
        up, down = (np.concatenate(on_axes) + gains @ self.weights).reshape(2, k)
        # What is left at each node once the axes' own quadratics are taken away.
        left = np.concatenate(totals) - nodes @ (up - down) / 2 - nodes**2 @ (up + down) / 2
        pairs, cubes = np.zeros((2, k, k))
        pairs[j, m] = left[: len(j)]
        if full:
            (plus, minus, mixed), doubled = left[: 3 * len(j)].reshape(3, -1), left[3 * len(j) :]
            pairs[j, m] = (plus + minus) / 2
            cubes[m, j] = ((plus - minus) / 2 + mixed + pairs[j, m]) / 2
            cubes[j, m] = (plus - minus) / 2 - cubes[m, j]
            cubes += np.diag(doubled / 6)

        groups = (np.arange(n) // 2 * GROUPS // -(-n // 2))[:, None] == np.arange(GROUPS)
        jackknife = -(odd.influence @ groups).T * GROUPS / (GROUPS - 1)
        slopes = -np.diag(cubes)
        self.put(
            tilts=tilts.reshape(2 * k, -1),
            levels=levels,
            slopes=slopes,
            pairs=pairs,
            cubes=cubes,
            jackknife=jackknife,
        )
        self.put(means=means, covs=covs)
        return Reading(odd.changes * np.sqrt(self.weights), odd.shifts, even.jumps)

    def node_error(self, cov: NDArray) -> float:
        errors = held(self.shared["jackknife"]) @ held(self.shared["inverse"]) @ cov
        return float(np.sqrt((errors**2).sum(axis=0) / np.diag(cov)).max(initial=0.0))

    def _clear(self) -> None:
        tables, k = self.path.tables, self.k
        size = tables.units * self.d * (self.d + 3) // 2
        self.put(
            tilts=np.zeros((2 * k, size)),
            levels=np.zeros((2 * k, tables.units)),
            slopes=np.zeros(k),
        )
        self.put(pairs=np.zeros((k, k)), cubes=np.zeros((k, k)), jackknife=np.zeros((GROUPS, k)))
        self.put(
            means=np.zeros((tables.units, self.d)),
            covs=np.tile(np.eye(self.d), (tables.units, 1, 1)),
        )
        if isinstance(self.path, JointPath):
            self.path.features.set_value(features(self.path.normal_points(slice(None))))

    def _logp(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        return self._loglik(pt, inputs)

    def _moved(self, xp: Any, steps: Any, near: Any) -> Path:
        get = self.getter(xp)
        tilts = xp.concatenate([near, near**2]) @ get("tilts")
        shape = len(self.weights), self.d * (self.d + 3) // 2
        return self.path.moved(Move(get("shear") @ steps, tilts.reshape(shape)))

    def _loglik(self, xp: Any, inputs: Sequence[Any]) -> Any:
        get, (steps, near, gap) = self.getter(xp), self.steps(xp, inputs[-1])
        path, symbolic = self._moved(xp, steps, near), xp is pt
        values = (path.loglik if symbolic else path.evaluate)(self.own(inputs))
        assert path.move is not None
        means = (
            pt.specify_shape(get("means"), (len(self.weights), self.d))
            if symbolic
            else get("means")
        )
        gains = log_mean_tilt(means, get("covs"), path.move.tilts, symbolic=symbolic)
        values = values - xp.where(gains > -np.inf, gains, np.inf)
        if path.tables.ratio:
            ceiling = path.tables.ceiling if symbolic else held(path.tables.ceiling)
            values = xp.minimum(values, ceiling + (near**2).sum())
        values = self._weigh(xp, values + xp.concatenate([near, near**2]) @ get("levels"))
        # The cubic terms are kept below half of the quadratic ones, so that they make no mode.
        limit = 1 + (near * (get("metric") @ near)).sum() / 4
        cubic = limit * xp.tanh((near**2 * (get("cubes") @ near)).sum() / limit)
        total = (near * (get("slopes") + get("pairs") @ near)).sum() + cubic - gap / 2
        return values + total * self.weights / len(self.weights)

    def _without(self, group: int) -> State:
        slopes = self.shared["slopes"]
        return {slopes: held(slopes) + held(self.shared["jackknife"])[group]}
