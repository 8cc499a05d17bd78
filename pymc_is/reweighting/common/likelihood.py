"""The reweighted likelihood, expanded in its common parameters.

With m = (δ, δ²) and the tilt t_i = Σ_j m_j tilts_ij, let K_i(θ, t) be the estimator's
log-likelihood under the shear A δ. Then unit i's log-likelihood is

    K_i(θ, t_i) − K_i(θ₀, t_i) + K_i(θ₀, 0) + Σ_j m_j levels_ij,

for the population θ₀ at which the nodes were solved. So the tilt says only how δ and the population
interact, and at θ₀ what is left is a parabola through the solved likelihoods. The total has also
the terms δ_j δ_l, which are shared out evenly. These come from nodes off the axes, at so few draws
that their cost is linear in k too.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.errors import warn
from pymc_is.core.state import State
from pymc_is.core.term import Estimate
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.scales import from_normal, log_jacobian
from pymc_is.reweighting.common import lattice
from pymc_is.reweighting.common.coordinates import Coordinates
from pymc_is.reweighting.common.expansion import (
    NodeChanges,
    compare_nodes,
    compare_pairs,
    difference,
    log_total,
    posterior_shapes,
    tilts_at,
)
from pymc_is.reweighting.common.fitting import SearchingTerm
from pymc_is.reweighting.common.sample import draw_sample
from pymc_is.reweighting.common.solver import random_run, runs_of
from pymc_is.reweighting.common.term import Common, Nodes, Rule, Sensitivity, Solve
from pymc_is.reweighting.estimators.general import JointPath
from pymc_is.reweighting.estimators.paths import Move, Path
from pymc_is.reweighting.estimators.precision import GROUPS
from pymc_is.reweighting.estimators.quadratics import Quadratics, features
from pymc_is.reweighting.estimators.tables import Tables, held
from pymc_is.reweighting.term import ReweightedTerm

# Samples that a likelihood far from the centre may draw before it gives up on a sound one.
_SAMPLES = 5
# What a unit's log-likelihood may seem to lack past the last draws. It can lack fifty times that.
_UNREACHED = 1e-4
# The squared standard errors by which a population may have moved since the expansion.
_MOVED = 4.0
# The share of a posterior's precision that a tilt may take away.
_MOST_LOST = 0.3
# The usual step, in standard errors. Longer ones let third derivatives into the gradient, and
# shorter ones the solver's rounding into the Hessian.
_STEP = 0.2
_FROZEN = ("offset", "bandwidth", "log_f", "heights", "levels")


class CommonTerm(SearchingTerm, ReweightedTerm):
    """Its inputs are its path's, then the coordinates y."""

    aim, step, next_step = 0.05, _STEP, _STEP
    has_minor_graph = True
    population_at = ReweightedTerm.population_at

    def __init__(self, term: ReweightedTerm, coordinates: Coordinates, model: pm.Model) -> None:
        self.__dict__.update(term.__dict__)
        Common.__init__(self, term.bank, coordinates, model)
        self.extrapolates = self.path.tables.ratio
        # With one observation a unit, that of a log sd is 1.4 over the root of their number.
        self.skewness = 2 / np.sqrt(len(self.weights))
        #: The path for θ₀. The jackknife must not reach it, so it has shared variables of its own.
        self._anchored = copy(self.path)
        self._anchored.tables = own = copy(self.path.tables)
        for name in _FROZEN:
            old = getattr(own, name)
            setattr(
                own, name, pytensor.shared(held(old), old.name, borrow=True, shape=old.type.shape)
            )
        self._is_centred = pytensor.shared(np.array(False), "is_centred")
        self._clear()

    @property
    def bounds(self) -> NDArray:
        return self.path.bounds

    def total(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        expanded = super().total(value, *inputs)
        plain = self._checked(super()._logp(self.own(inputs)), value).sum()
        return pt.switch(self._is_centred, plain, expanded)

    def contributions(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return ReweightedTerm.logp(self, value, *inputs)

    def expansion(self, value: NDArray, *inputs: NDArray) -> float:
        return float(self.pointwise(inputs).sum())

    def rules(self, probes: Sequence[Sequence[NDArray]]) -> list[Rule]:
        is_suited = all(lattice.suits(self.path, self.own(x[1:])) for x in probes)
        *sizes, most = lattice.SIZES[self.d] if is_suited else [0]
        lattices = [Rule(self._on_lattice, size, True, most) for size in sizes]
        draws = held(self.path.tables.log_f).shape[1]
        return lattices + runs_of(self._on_sample, draws, 32 if self.bank.shared else 4)

    def centred_state(self) -> State:
        return {self._is_centred: np.array(True)}

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if rng is None or not (self.must_solve(inputs[-1]) or self._has_left_sample(inputs)):
            estimate = super().estimate(value, *inputs, rng=rng)
            left_out = self.skewness * self.squared_distance(inputs[-1]) ** 1.5
            return replace(estimate, discretisation_error=float(left_out / 6))
        own, setting = self.own(inputs), self.solver_setting(inputs[-1])
        notes, path, tables = (self.sample or self.bank)._notes, copy(self.path), self.path.tables
        term = ReweightedTerm(path, self.labels, None, self.solved_for, self.weights)
        for _ in range(_SAMPLES):
            # Draws that were aimed at other values can miss a tail, and their error with it.
            proposals = path.proposals(own, targeted=True, inflate=1.2, rng=rng)
            drawn = draw_sample(self.bank, proposals, tables.draws, rng)
            bank = self.bank._with(drawn, self.bank._solve(drawn.draws[None], [setting]), notes)
            path.tables = Tables(bank, tables.bounds, tables.ratio)
            estimate = term.estimate(value, *own)
            if estimate.value == -np.inf or not (found := term.problems(term.precision(own), own)):
                return estimate
        warn(f"the likelihood at these values needs more solves, for it has {found[0].name}")
        return estimate

    def warm_up(self) -> State:
        return {} if held(self.shared["tilts"]).any() else super().warm_up()

    def own(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[:-1]

    def path_at(self, inputs: Sequence[NDArray]) -> Path:
        self.require_solves()
        return self._moved(np, *self.steps(np, inputs[-1])[:2])

    def pointwise(self, inputs: Sequence[NDArray]) -> NDArray:
        self.require_solves()
        return self._loglik(np, inputs)

    def load(self, sample: Bank) -> None:
        self.path.check_capacity(sample.values.shape[-1])
        self.sample = sample
        self.path.tables.load(sample)
        self._clear()

    def resume(self) -> bool:
        has_resumed = super().resume()
        self._find_middles()
        return has_resumed

    def proposals(self, inputs: Sequence[NDArray], **options: Any) -> list[tuple[Any, float]]:
        proposals = self.path.proposals(self.own(inputs), **options)
        if isinstance(self.path, JointPath) and self.bank.shared:
            # With no control variate, only evenly spread draws keep the error small.
            proposals = [
                (x.simplified() if isinstance(x, GaussianMixture) else x, share)
                for x, share in proposals
            ]
        return proposals

    def effective_draws(self, inputs: Sequence[NDArray]) -> NDArray:
        return self.precision(inputs).effective_draws

    def outcomes(self, inputs: Sequence[NDArray]) -> NDArray:
        return self.pointwise(inputs) / np.sqrt(np.maximum(self.weights, 1e-12))

    def sensitivity_to(self, inputs: Sequence[NDArray], solved: NDArray) -> Sensitivity:
        found = compare_nodes(self.path, self.own(inputs), solved, self.weights)
        return Sensitivity(found.changes * np.sqrt(self.weights), found.shifts, found.jumps)

    def expand(
        self, inputs: Sequence[NDArray], solve: Solve, n: int, few: int, is_final: bool
    ) -> Sensitivity:
        own, k = self.own(inputs), self.k
        axes, parts, on_axes = np.vstack([np.eye(k), -np.eye(k)]), [], []
        self._anchor(own)
        self.put(shapes=posterior_shapes(self.path, own))
        self._find_middles()

        def gained(tilts: NDArray) -> NDArray:
            return np.nan_to_num([self._gains(np, x) for x in tilts], posinf=0.0)

        for _, solved in solve(axes, n):
            parts.append(compare_nodes(self.path, own, solved, self.weights))
            on_axes.append(solved[..., :few].copy())
        whole = NodeChanges(*map(np.concatenate, zip(*parts, strict=True)))
        gains, alone = gained(whole.tilts), np.concatenate(on_axes)
        whole = whole._replace(levels=whole.levels + gains)
        odd = NodeChanges(*((x[:k] - x[k:]) / 2 for x in whole))
        even = NodeChanges(*((x[:k] + x[k:]) / 2 for x in whole))

        # A final expansion takes each pair of steps both ways, so that third derivatives cancel.
        lower, sides = np.tril_indices(k, -1), 1 + is_final
        ends, totals = np.hstack([np.add(lower, k * side) for side in range(sides)]), np.empty(0)
        for steps, solved in solve(axes[ends].sum(axis=0), few):
            these = ends[:, totals.size : totals.size + len(steps)]
            tilts, levels = compare_pairs(self.path, own, solved, alone[these], whole.tilts[these])
            mixed = levels + gained(tilts) - gains[these].sum(axis=0)
            totals = np.append(totals, mixed @ self.weights)
        pairs = np.zeros((k, k))
        pairs[lower] = totals.reshape(sides, -1).mean(axis=0)

        groups = (np.arange(n) // 2 * GROUPS // -(-n // 2))[:, None] == np.arange(GROUPS)
        self.put(
            tilts=np.vstack([odd.tilts, even.tilts]).reshape(2 * k, -1),
            levels=np.vstack([odd.levels, even.levels]),
            slopes=np.zeros(k),
            pairs=pairs,
            jackknife=-(odd.influence @ groups).T * GROUPS / (GROUPS - 1),
        )
        # A step that moves a sharp posterior off its draws leaves the Hessian to chance.
        moved = max(even.furthest.max(), 1e-9) / (2 * _STEP)
        self.next_step = float(np.clip(self.step / moved, _STEP / 5, _STEP))
        return Sensitivity(odd.changes * np.sqrt(self.weights), odd.shifts, even.jumps)

    def node_error(self, cov: NDArray) -> float:
        errors = held(self.shared["jackknife"]) @ held(self.shared["inverse"]) @ cov
        return float(np.sqrt((errors**2).sum(axis=0) / np.diag(cov)).max(initial=0.0))

    def _has_left_sample(self, inputs: Sequence[NDArray]) -> bool:
        """Tell whether a population needs other solves than the expansion's, and can have them.

        The tilts were fitted where the units' posteriors then lay, and hold nowhere else.
        """
        if self.bank._solver is None or not self.pointwise(inputs).sum() > -np.inf:
            return False
        precision = self.precision(inputs)
        is_beyond = abs(precision.unreached) > _UNREACHED * self.weights.sum()
        count = self.aimed.size
        has_moved = not count or np.var(self.outcomes(inputs) - self.aimed) * count > _MOVED
        return bool(is_beyond or has_moved or self.problems(precision, inputs))

    def _on_lattice(
        self, arguments: Sequence[NDArray], size: int, rng: np.random.Generator
    ) -> Nodes | None:
        with np.errstate(all="ignore"):
            found = lattice.lattice(self.path, self.own(arguments[1:]), size, rng)
        if found is None:
            return None
        u, log_w = found
        doubt = lattice.aliasing if self.d == 1 else lattice.by_halves
        return Nodes(
            u,
            lambda solved: self._weigh(np, log_total(solved + log_w)[0]).sum(),
            lambda solved: doubt(solved + log_w, self.weights),
        )

    def _on_sample(
        self, arguments: Sequence[NDArray], size: int, rng: np.random.Generator
    ) -> Nodes | None:
        """Solve a run of the draws again, with their tilted solves at the centre as a control.

        The whole sample integrates the control, so the run has only what the tilt leaves to find.
        """
        own, tables = self.own(arguments[1:]), self.path.tables
        with np.errstate(all="ignore"):
            path = self.path_at(arguments[1:])
            assert path.move is not None
            (shift, tilts), integrals = path.move, path.evaluate(own)
        if not self._weigh(np, integrals).sum() > -np.inf:
            return None
        run = random_run(tables.draws, size, rng)
        z, log_w = path.normal_points(slice(None))[..., run], held(tables.offset)[:, run]
        moved = z + (held(tables.origin) + shift)[:, None]
        if isinstance(path, JointPath):
            log_w = log_w + log_jacobian(from_normal(z.mT, *self.bounds), *self.bounds)

        def sums(solved: NDArray) -> list[tuple[NDArray, NDArray]]:
            weights = log_w + lattice.log_population(path, own, moved)
            control = held(tables.log_f)[:, run] + tilts_at(path, tilts[None], slice(None), z)[0]
            return [log_total(x + weights) for x in (solved, control)]

        def loglik(solved: NDArray) -> float:
            (after, _), (before, _) = sums(solved)
            return self._weigh(np, integrals + difference(after, before)).sum()

        def doubt(solved: NDArray) -> tuple[float, float]:
            """Use the delta method on antithetic pairs. A run of all the draws adds no error."""
            (_, after), (_, before) = sums(solved)
            pairs = np.add.reduceat(after - before, np.arange(0, size, 2), axis=1)
            parts = self.weights @ pairs if self.bank.shared else self.weights[:, None] * pairs
            error = float(np.linalg.norm(parts) * np.sqrt(1 - size / tables.draws))
            return error, error

        u = from_normal(moved.mT, *self.bounds)
        return Nodes(u[0] if self.bank.shared else u, loglik, doubt)

    def _clear(self) -> None:
        tables, k = self.path.tables, self.k
        size = tables.units * self.d * (self.d + 3) // 2
        self.put(
            tilts=np.zeros((2 * k, size)),
            levels=np.zeros((2 * k, tables.units)),
            slopes=np.zeros(k),
        )
        self.put(shapes=np.zeros((2, tables.units, size // tables.units)))
        self.put(pairs=np.zeros((k, k)), jackknife=np.zeros((GROUPS, k)))
        if isinstance(self.path, JointPath):
            self.path.features.set_value(features(self.path.normal_points(slice(None))))
        self._find_middles()
        self._anchor(None)

    def _find_middles(self) -> None:
        if isinstance(self.path, JointPath):
            slopes, curvatures = Quadratics.of_coefficients(held(self.shared["shapes"])[0], self.d)
            means = np.linalg.pinv(curvatures) @ slopes[..., None]
            self.path.middles.set_value(features(means)[..., 0])

    def _anchor(self, inputs: Sequence[NDArray] | None) -> None:
        """Take a population as θ₀. Until there is a tilt, any will do."""
        for name in _FROZEN:
            getattr(self._anchored.tables, name).set_value(
                held(getattr(self.path.tables, name)), borrow=True
            )
        self._anchored.tables.bank = self.path.tables.bank
        arrays = self.path.population_arrays(inputs)
        self.put(
            **{f"anchor_{j}": x for j, x in enumerate(arrays)}, base=np.zeros(len(self.weights))
        )
        none = np.zeros((len(self.weights), self.d * (self.d + 3) // 2))
        self.put(base=np.nan_to_num(self._gains(np, none), posinf=0.0))

    def _gains(self, xp: Any, tilts: Any) -> Any:
        """Return K(θ₀, t) − K(θ₀, 0), or +inf where there is no such integral."""
        get = self.getter(xp)
        arrays = [get(name) for name in self.shared if name.startswith("anchor_")]
        path = self._anchored.moved(Move(np.zeros(self.d), tilts))
        values = path.loglik_of(arrays, symbolic=xp is pt)
        return xp.where(values > -np.inf, values - get("base"), np.inf)

    def _logp(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        return self._loglik(pt, inputs)

    def _moved(self, xp: Any, steps: Any, near: Any) -> Path:
        get = self.getter(xp)
        # Tilts have no products of two steps, and far out they would overshoot without them.
        squared = (near * (get("metric") @ near)).sum() / (np.sqrt(self.k) + 1.5) ** 2
        near = near / (1 + squared**4) ** 0.125
        tilts = xp.concatenate([near, near**2]) @ get("tilts")
        tilts = tilts.reshape((len(self.weights), self.d * (self.d + 3) // 2))
        # Where f levels off, a convex tilt soon outgrows the population and makes a false peak.
        # So the share of a posterior's precision that it may take away is limited, smoothly.
        lost = xp.maximum((tilts * get("shapes")[1]).sum(axis=1), 0.0)
        excess = lost * (1 - (1 + (lost / _MOST_LOST) ** 4) ** -0.25)
        return self.path.moved(
            Move(get("shear") @ steps, tilts + excess[:, None] * get("shapes")[0])
        )

    def _loglik(self, xp: Any, inputs: Sequence[Any]) -> Any:
        get, (steps, near, gap) = self.getter(xp), self.steps(xp, inputs[-1])
        path, symbolic = self._moved(xp, steps, near), xp is pt
        values = (path.loglik if symbolic else path.evaluate)(self.own(inputs))
        assert path.move is not None
        values = values - self._gains(xp, path.move.tilts)
        if path.tables.ratio:
            ceiling = path.tables.ceiling if symbolic else held(path.tables.ceiling)
            values = xp.minimum(values, ceiling + (near * (get("metric") @ near)).sum())
        values = self._weigh(xp, values + xp.concatenate([near, near**2]) @ get("levels"))
        total = (near * (get("slopes") + get("pairs") @ near)).sum() - gap / 2
        return values + total * self.weights / len(self.weights)

    def _biases(self, inputs: Sequence[NDArray]) -> Iterator[tuple[State, float]]:
        """Add what third derivatives do to the slopes: off the centre, and over the steps."""
        yield from super()._biases(inputs)
        slopes, steps = self.shared["slopes"], np.sqrt(np.diag(held(self.shared["metric"])))
        squares = self.squared_distance(inputs[-1]) / max(self.k, 1) + steps**2 / 3
        yield {slopes: held(slopes) + self.skewness * steps * squares / 2}, 1.0

    def _without(self, group: int) -> State:
        slopes = self.shared["slopes"]
        return {slopes: held(slopes) + held(self.shared["jackknife"])[group]}
