"""The reweighted likelihood as a term of a model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array
from pymc_is.core.errors import warn
from pymc_is.core.state import State
from pymc_is.core.term import LIGHT_TAILS, Estimate, Health, Problem, Replicas
from pymc_is.core.variable import find_terms, unchanged
from pymc_is.direct.weights import pareto_k
from pymc_is.inference.sandwich import WEIGHTED_POSTERIOR
from pymc_is.reweighting.bank_term import BankTerm
from pymc_is.reweighting.estimators.paths import LastResult, Path, PopulationOnDraws
from pymc_is.reweighting.estimators.precision import EDGE, GROUPS, Precision, is_stats, measure
from pymc_is.reweighting.estimators.tables import held

# Tail shapes are slow to fit, so only this many of the worst-served units get one.
_TAILS = 8
# Below this overfit, the bias that leaving out misses is not worth an evaluation.
_SLIGHT = 0.05
_CHANGED = (
    "the observed data have changed, but the bank was solved for the old data: call presolve again"
)


class ReweightedTerm(BankTerm):
    """Its inputs are its path's. The observed value only labels it: the data are in the solver."""

    def __init__(
        self,
        path: Path,
        labels: pd.Index,
        simulate: Callable[[NDArray, np.random.Generator], Any] | None,
        solved_for: Any,
        weights: NDArray | None = None,
    ) -> None:
        self.bank, self.turns = path.tables.bank, path.tables.bank._turns
        self.weighted = weights is not None
        self.weights = np.ones(len(labels)) if weights is None else weights
        self.path, self.labels, self.simulate = path, labels, simulate
        #: A shared variable with the observed value as it was at first.
        self.solved_for = solved_for
        self._measured = LastResult()

    def sampling_state(self, model: Any) -> State:
        if self.weighted:
            warn(str(WEIGHTED_POSTERIOR))
        for bound in find_terms(model):
            if bound.term is self:
                # Changed data are refused before the check below can warn of them.
                self._checked(pt.zeros(()), bound.arguments[0])
        return super().sampling_state(model)

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._checked(self._logp(inputs), value)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        if self.simulate is None:
            raise ValueError(
                "predictive draws need Reweighted(..., simulate=), a function (u, rng) -> data; "
                "or leave this variable out with var_names="
            )
        u = self.path.draw(rng, self.own(inputs), 1)[:, 0]
        return as_array(self.simulate(u, rng), "the result of simulate", missing=True)

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if not np.array_equal(value, held(self.solved_for), equal_nan=True):
            raise ValueError(_CHANGED)
        total = float(self.pointwise(inputs).sum())
        if not total > -np.inf:
            return Estimate(-np.inf, 0.0)
        path, precision = self.path_at(inputs), self.precision(inputs)
        # No fresh draws can be had, and on too few the error itself is understated.
        for problem in self.problems(precision, inputs) if rng else ():
            warn(str(problem))
        smoothing = abs(self.weights @ path.smoothing_errors(self.own(inputs)))
        bias = abs(precision.bias) + smoothing + abs(precision.correction) * path.tables.overfit
        # Past the last draws, f and q differ by more than they do at those.
        bias += 2 * abs(precision.unreached)
        return Estimate(total, float(np.hypot(np.sqrt(precision.variance), bias)))

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        return float(self.pointwise(inputs).sum())

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        path, precision = self.path_at(inputs), self.precision(inputs)
        tables = path.tables

        def tail(i: int) -> NDArray:
            log_w = path.weights(slice(i, i + 1), self.own(inputs)).log_w[0]
            return pareto_k(held(tables.log_f)[i] + log_w)

        worst = np.argsort(precision.effective_draws)[:_TAILS]
        each = "" if tables.bank.shared else " a unit"
        return Health(
            draws=tables.draws,
            effective_draws=precision.effective_draws,
            pareto_k=lambda: [tail(i) for i in worst],
            variance_shares=precision.variances,
            labels=self.labels,
            problems=self.problems(precision, inputs),
            remedy=f"grow the bank to about {{draws}} draws{each} with pmi.refine(solves=...)",
        )

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        tables = self.path.tables
        groups = tables.bank._groups(GROUPS)
        present = np.unique(groups)
        if len(present) < 2:
            return None
        states = ({**tables.without(groups == k), **self._without(k)} for k in present)
        count = len(present)
        return Replicas(states, 1 - 1 / count, count - 1, tables.fastest_decay, self._biases)

    def warm_up(self) -> State:
        tables = self.path.tables
        return tables.controls_alone() if held(tables.controls).any() else {}

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return self.path.tables.units

    def own(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """Return the inputs that are the path's."""
        return inputs

    def path_at(self, inputs: Sequence[NDArray]) -> Path:
        """Return the path that speaks for these inputs."""
        return self.path

    def population_at(self, inputs: Sequence[NDArray]) -> PopulationOnDraws:
        """Return the population on the draws."""
        return self.path_at(inputs).untilted().weighted(self.own(inputs))

    def pointwise(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return each unit's log-likelihood, times its weight."""
        return self._weigh(np, self.path.evaluate(inputs))

    def precision(self, inputs: Sequence[NDArray]) -> Precision:
        """Measure the simulation."""
        path, own = self.path_at(inputs), self.own(inputs)
        tables = path.tables.log_f, path.tables.offset, path.tables.bandwidth
        return self._measured.get(lambda: measure(path, own, self.weights), inputs, *tables)

    def is_stats(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return each unit's IS_stat."""
        return is_stats(self.path_at(inputs), self.own(inputs))

    def problems(self, precision: Precision, inputs: Sequence[NDArray]) -> list[Problem]:
        """Name what is wrong with the bank for this population."""
        found, effective = [], precision.effective_draws
        edge = max(EDGE, 1 / self.path.tables.draws)
        if (share := precision.edge_weight.mean()) > min(8 * edge, 0.5):
            advice = (
                f"{share:.0%} of the weight is on the outermost {edge:.0%} of the draws, so the "
                "population reaches past the bank; run pmi.refine, or use a wider proposal"
            )
            found.append(Problem(LIGHT_TAILS, advice))
        if np.median(effective) < 10 or effective.min() < 1.5:
            worst = int(effective.argmin())
            advice = (
                f"the median unit has {np.median(effective):.1f} effective draws, and unit "
                f"{self.labels[worst]} has {effective[worst]:.1f}; add draws where they are needed "
                "with pmi.refine(solves=...)"
            )
            found.append(Problem("a starved bank", advice))
        return found

    def _logp(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        return self._weigh(pt, self.path.loglik(inputs))

    def _checked(self, logp: TensorVariable, value: TensorVariable) -> TensorVariable:
        return unchanged(logp, value, self.solved_for, _CHANGED)

    def _weigh(self, xp: Any, values: Any) -> Any:
        return self.weights * xp.where(self.weights > 0, values, 0.0) if self.weighted else values

    def _biases(self, inputs: Sequence[NDArray]) -> Iterator[tuple[State, float]]:
        tables = self.path.tables
        if tables.ratio:
            yield tables.wider(self.own(inputs)[2])
        if tables.overfit > _SLIGHT:
            yield tables.uncorrected(), tables.overfit

    def _without(self, group: int) -> State:
        """Return what else changes when a group of draws is left out."""
        return {}
