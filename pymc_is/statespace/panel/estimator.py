"""An estimator for one unit, applied to all, with their errors pooled."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.state import State
from pymc_is.core.term import Estimate, Health, Problem, Replicas
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.running.chunks import in_chunks
from pymc_is.statespace.estimators.checked import Check, CheckedEstimator
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.several_states.local_correction import (
    Comparison,
    LocalCorrection,
)
from pymc_is.statespace.estimators.whole_series.importance_sampler import ImportanceSampler
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.sites import Sites
from pymc_is.statespace.panel.assembly import SplitAssembly, each_unit, filled_units
from pymc_is.statespace.panel.likelihood import CHUNK, PanelOp

T = TypeVar("T")
# Of the fields of `System`.
_DIMENSIONS = 1, 2, 2, 2, 2, 1, 2, 2, 2


class PanelEstimator(Estimator):
    """Its systems are a `SplitAssembly`'s. It reports by unit where another reports by time."""

    def __init__(self, unit: Estimator, assembly: SplitAssembly, sites: int, cores: int) -> None:
        self.unit, self.name, self._cores = unit, unit.name, cores
        self.discretised = unit.discretised
        system = System(*(pt.tensor(dtype="float64", shape=(None,) * n) for n in _DIMENSIONS))
        self._sites = Sites(pt.vector(dtype="bool"), *(pt.lvector() for _ in range(3)))
        node = unit.logp(system, self._sites).owner
        self._others = node.inputs[len(system) : -1]
        is_large = sites * len(assembly.states) ** 2 > 4 * CHUNK
        self._total, self._by_unit = (PanelOp(node, k, cores, is_large=is_large) for k in (0, 1))
        self._numbers = Graph(self._sites, self._other_inputs(self._sites), is_minor=True)
        # Each unit's own estimator is kept, because it remembers its last check.
        self._each: list[Estimator] = []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_each": []}

    def by_unit(self, system: System, sites: Sites) -> TensorVariable:
        """Return each unit's log-likelihood."""
        return self._by_unit(*system, *self._other_inputs(sites))

    def values(self, system: System, layout: Layout) -> NDArray:
        """Return the same, given arrays."""
        sites = (getattr(layout, name) for name in Sites._fields)
        return self._by_unit.evaluate(*system, *self._numbers(*sites, state=self.state))[0]

    def logp(self, system: System, sites: Sites) -> TensorVariable:
        return self._total(*system, *self._other_inputs(sites))

    def estimate(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Estimate:
        parts = self._map(lambda unit, *own: unit.estimate(*own), system, layout, rng)
        value, se, bias = np.array([[x.value, x.se, x.discretisation_error] for x in parts]).T
        if not value.sum() > -np.inf:
            return Estimate(-np.inf, 0.0)
        # The errors of draws are independent. Those of a rule may all have one sign.
        is_random = isinstance(self.unit, ImportanceSampler) and self.unit.pairs.get_value() > 0
        return Estimate(value.sum(), math.hypot(*se) if is_random else se.sum(), abs(bias).sum())

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        if not self.unit.is_simulated:
            return float(self.values(system, layout).sum())
        return sum(self._map(lambda unit, *own: unit.log_unbiased(*own), system, layout, rng))

    def diagnose(self, system: System, layout: Layout, times: pd.Index) -> Health:
        rows = pd.Index([f"row {t}" for t in range(np.diff(layout.firsts).max())])
        parts = self._map(
            lambda unit, a, b, _: unit.diagnose(a, b, rows[: b.starts.size - 1]),
            system,
            layout,
            None,
        )
        return Health(
            max(part.draws for part in parts),
            np.concatenate([part.effective_draws for part in parts]),
            lambda: np.hstack([part.pareto_k() for part in parts]),
            np.array([part.variance_shares.sum() for part in parts]),
            list(times),
            _merged([part.problems for part in parts], times),
        )

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        return np.concatenate([self.unit.leave_one_out(*own) for own in each_unit(system, layout)])

    def set_by_fits(self) -> dict[str, Any]:
        return self.unit.set_by_fits()

    def given(self, state: State) -> Self:
        if (other := super().given(state)) is not self:
            other.unit, other._each = self.unit.given(state), []
        return other

    def why_impossible(self, system: System, layout: Layout) -> str | None:
        causes = (self.unit.why_impossible(*unit) for unit in each_unit(system, layout))
        return next(filter(None, causes), None)

    def refine(self, units: Sequence[tuple[System, Layout]]) -> State:
        return self.unit.refine([unit for panel in units for unit in each_unit(*panel)])

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        return self.unit.replicas(rng)

    def warm_up(self) -> State:
        return self.unit.warm_up()

    def _other_inputs(self, sites: Sites) -> list[TensorVariable]:
        """Return the Op's inputs after the system. Only the sites and a seed differ by unit."""
        own, units = dict(zip(self._sites, sites, strict=True)), sites.firsts.shape[0] - 1
        if isinstance(self.unit, ImportanceSampler):
            own[self.unit.seed] = ImportanceSampler.seed_of_unit(self.unit.seed, pt.arange(units))
        return [*(own.get(x, x[None] if x.ndim else x) for x in self._others), pt.stack([0, units])]

    def _map(
        self,
        function: Callable[..., T],
        system: System,
        layout: Layout,
        rng: np.random.Generator | None,
    ) -> list[T]:
        """Return ``function(estimator, system, layout, rng)`` for each unit that has a site."""
        units, numbers = list(each_unit(system, layout)), filled_units(layout).tolist()
        if len(each := self._each) != (count := layout.firsts.size - 1):
            each = self._each = [self.unit.for_unit(k, count) for k in range(count)]
        # Each has its own numbers, so the threads' order does not matter.
        seed, results = None if rng is None else int(rng.integers(2**63)), dict[int, T]()

        def run(chunk: slice) -> None:
            for k in range(len(units))[chunk]:
                own = None if seed is None else np.random.default_rng([seed, k])
                results[k] = function(each[numbers[k]], *units[k], own)

        # Otherwise the time goes in Python, where threads would only wait for each other.
        in_chunks(run, len(units), 4, self._cores if self.unit.is_simulated else 1)
        return [results[k] for k in range(len(units))]


class CorrectedPanel(CheckedEstimator, PanelEstimator):
    """Several states. The particle filters of all the units together check the total."""

    def check(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Check:
        parts = self._map(lambda unit, *own: unit.compare(*own), system, layout, rng)
        filtered = [part.filtered for part in parts]
        return Comparison(
            float(np.sum([part.value for part in parts])),
            Estimate(sum(x.value for x in filtered), math.hypot(*(x.se for x in filtered))),
            max(part.particles for part in parts),
            np.array([part.variances.sum() for part in parts]),
            max((part.status for part in parts), key=abs),
        ).judged(is_fresh=rng is not None)


def for_panel(unit: Estimator, assembly: SplitAssembly, sites: int, cores: int) -> PanelEstimator:
    """Return the panel's estimator, given one unit's."""
    kind = CorrectedPanel if isinstance(unit, LocalCorrection) else PanelEstimator
    return kind(unit, assembly, sites, cores)


def name_units(labels: Sequence[Any]) -> str:
    """Say which units a message is about."""
    more = f" and {len(labels) - 3:,} more" if len(labels) > 3 else ""
    return f"unit{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:3]))}{more}"


def _merged(problems: list[list[Problem]], units: pd.Index) -> list[Problem]:
    """Name each problem once, with its units and the first one's advice."""
    found: dict[str, list[tuple[Any, Problem]]] = {}
    for unit, own in zip(units, problems, strict=True):
        for problem in own:
            found.setdefault(problem.name, []).append((unit, problem))
    return [
        Problem(name, f"for {name_units([unit for unit, _ in pairs])}, {pairs[0][1].advice}")
        for name, pairs in found.items()
    ]
