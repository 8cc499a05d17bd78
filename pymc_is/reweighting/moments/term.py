"""Reweighted moments behind the term protocol."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.state import State
from pymc_is.core.term import LIGHT_TAILS, QUASI, Estimate, Health, Problem, Replicas
from pymc_is.direct.weights import pareto_k
from pymc_is.reweighting.bank_term import BankTerm
from pymc_is.reweighting.estimators.paths import NormalPoints, PopulationOnDraws
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.moments.errors import (
    Cells,
    Errors,
    measure_errors,
    unit_moments,
    weight_blocks,
    whitener,
)
from pymc_is.reweighting.moments.weighting import Weighting

_REPLICAS = 30
# A replica moves each weight by up to about this share, twice over.
_PERTURBATION = 0.2
_FEWEST_EFFECTIVE = 10
_FEWEST_FOR_TAILS = 200


class MomentsTerm(BankTerm):
    """Its inputs are the instruments (units, outcomes, moments), then those of its weighting.

    Attributes
    ----------
    weight
        Empty. The state of `fit_msm` gives it a weighting matrix to hold fixed.
    weights, clusters
        The units' sampling weights, which are in the instruments already, and `as_clusters`.
    """

    independent, method = False, QUASI

    def __init__(
        self,
        weighting: Weighting,
        normalised: bool,
        labels: pd.Index | None,
        weights: NDArray,
        clusters: NDArray,
    ) -> None:
        self.weights, self.clusters = weights, clusters
        self.weighting, self.bank = weighting, weighting.bank
        self.turns = self.bank._turns
        self.normalised, self.labels = normalised, labels
        self.weight = pytensor.shared(np.zeros((0, 0)), "moments_weight")

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.weighting.op(*self._arguments(value, inputs, pt))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        """Pick for each unit one of the bank's outcomes, in proportion to its weight."""
        parts, units = [], np.arange(shape[0])
        for _, _, w, f in weight_blocks(self.weighting, self.own(inputs)[1], units, True):
            below = np.cumsum(w[:, :-1], axis=1) < rng.random((len(w), 1))
            parts.append(f[np.arange(len(w)), :, below.sum(axis=1)])
        return np.concatenate(parts).reshape(shape)

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if (total := self.log_unbiased(value, *inputs, rng=rng)) == -np.inf:
            return Estimate(-np.inf, 0.0)
        errors = self.errors(value, *inputs)
        root = whitener(errors.empirical)
        gap, noise = root @ errors.average, root @ errors.simulation @ root.T
        shift = gap @ root @ errors.bias + np.trace(noise) / 2
        return Estimate(total, float(np.sqrt(gap @ noise @ gap + np.sum(noise**2) / 2 + shift**2)))

    def log_unbiased(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None
    ) -> float:
        return float(self.weighting.op.evaluate(*self._arguments(value, inputs, np))[0])

    def own(self, inputs: Sequence[Any], xp: Any = np) -> tuple[Any, Sequence[Any]]:
        """Return anything that is added to the expected outcomes, and the weighting's inputs."""
        return np.zeros((0, 0)), inputs[1:]

    def expected(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return each unit's expected outcomes."""
        changes, own = self.own(inputs)
        firsts, kinds = self.weighting.kinds(own)
        blocks = weight_blocks(self.weighting, own, firsts, self.normalised)
        expected = np.concatenate([(f @ w[..., None])[..., 0] for _, _, w, f in blocks])[kinds]
        return expected + changes if changes.size else expected

    def average(self, value: NDArray, *inputs: NDArray) -> NDArray:
        """Return the mean moments ḡ."""
        return unit_moments(_columns(value), self.expected(inputs), inputs[0]).mean(axis=0)

    def errors(self, value: NDArray, *inputs: NDArray) -> Errors:
        """Return ḡ with its errors."""
        changes, own = self.own(inputs)
        observed = _columns(value) - changes if changes.size else _columns(value)
        return measure_errors(
            self.weighting, observed, inputs[0], own, self.normalised, self.clusters
        )

    def population_at(self, inputs: Sequence[NDArray]) -> PopulationOnDraws:
        """Return the population on the draws."""
        weighting, own = self.weighting, self.own(inputs)[1]
        normal = NormalPoints(held(weighting.points), *own[:2]) if weighting.all_normal else None

        def log_weights(rows: slice) -> NDArray:
            return weighting.log_weights(range(rows.start, rows.stop), own)

        return PopulationOnDraws(log_weights, not weighting.population.by_unit, normal)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        errors, draws = self.errors(value, *inputs), sum(self.weighting.bank.sizes)
        tails = np.full(len(value), np.nan)
        if draws >= _FEWEST_FOR_TAILS:
            ranks = np.linspace(0, len(value) - 1, 9).astype(int)
            for i in np.argsort(errors.effective)[ranks]:
                tails[i] = pareto_k(
                    self.weighting.log_weights(range(i, i + 1), self.own(inputs)[1])[0]
                )
        known = self.labels is not None and len(self.labels) == len(value)
        labels = self.labels if known else None
        problems = list(self._problems(errors, tails[~np.isnan(tails)]))
        remedy = f"grow the bank to about {{draws}} draws{'' if self.bank.shared else ' a unit'}"
        remedy += " with pmi.refine(solves=...)"
        return Health(
            draws, errors.effective, lambda: tails, errors.unit_errors, labels, problems, remedy
        )

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        """Perturb the weights at random along the bank's contrasts."""
        if self.setting(self.weight).size:
            # `fit_msm` has the exact variance.
            return None
        cells, offset = Cells(self.weighting.bank), held(self.weighting.offset)

        def states() -> Iterator[State]:
            for _ in range(_REPLICAS):
                factors = rng.choice(
                    [-_PERTURBATION, _PERTURBATION], (len(offset), cells.starts.size)
                )
                yield {self.weighting.offset: offset + np.log1p(cells.spread(factors))}

        return Replicas(states(), 1 / (_PERTURBATION**2 * (_REPLICAS - 1)))

    def set_by_fits(self) -> dict[str, Any]:
        return {"weighting_matrix": self.weight}

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return len(value)

    def _arguments(self, value: Any, inputs: Sequence[Any], xp: Any) -> list[Any]:
        weighting, read = self.weighting, self.setting if xp is np else lambda shared: shared
        changes, own = self.own(inputs, xp)
        own = [changes, *own[:3], read(weighting.points), weighting.correlated]
        tables = read(weighting.offset), read(weighting.outcomes)
        data = _columns(value).astype("float64"), inputs[0]
        return [*own, *tables, *data, read(self.weight), self.clusters, np.bool_(self.normalised)]

    def _problems(self, errors: Errors, tails: NDArray) -> Iterator[Problem]:
        units, shared = errors.effective.size, self.bank.shared
        few = np.quantile(errors.effective, 0.05)
        if shared and few < _FEWEST_EFFECTIVE:
            yield Problem(
                "a starved bank",
                f"one unit in twenty has {few:.1f} effective draws or fewer; add draws where they "
                "are needed, by pmi.refine",
            )
        noise = np.sqrt(np.mean(1 / np.maximum(errors.effective, 1)) / (1 if shared else units))
        missing = 1 - errors.mass.mean()
        if missing > 0.02 + 4 * noise or (tails.size and np.median(tails) > 0.7):
            yield Problem(
                LIGHT_TAILS,
                "the population has weight where the bank has few draws or none (the weights "
                f"average {1 - missing:.2f}); use a wider proposal, or pmi.refine",
            )
        if np.linalg.norm(whitener(errors.total) @ errors.bias) > 0.5:
            yield Problem(
                "bias from self-normalising",
                "each unit has too few effective draws for so many units; add draws, or use "
                'estimator="plain", which has no bias',
            )


def _columns(value: Any) -> Any:
    return value[:, None] if value.ndim == 1 else value
