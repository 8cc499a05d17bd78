"""The general path: any continuous population whose density PyMC can derive."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import check_size
from pymc_is.core.op import ValueGradOp
from pymc_is.direct.weights import effective_size
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.lifting import Lifter
from pymc_is.native.scalar.logarithms import stabilise
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.scales import from_normal, shifted, to_normal
from pymc_is.reweighting.estimators.kernels.general import independent_loglik, tabled_loglik
from pymc_is.reweighting.estimators.kernels.sums import PLAIN
from pymc_is.reweighting.estimators.paths import LastResult, Path, PopulationOnDraws, Weights
from pymc_is.reweighting.estimators.regression import posterior_moments
from pymc_is.reweighting.estimators.tables import Tables, held
from pymc_is.reweighting.populations.population import Population

_TABLED = ValueGradOp(tabled_loglik, n_diff=1, value_ndim=1)
# A step changes log f by under 1 across a posterior, which this bound alters by under 2%.
_MOST_TILT = 4.0


class GeneralPath(Path):
    """What the two general kernels share: drawing from the population, and aiming new draws."""

    def __init__(self, tables: Tables, population: Population, estimator: int) -> None:
        self.tables, self.population, self.estimator = tables, population, estimator

    @property
    def bounds(self) -> NDArray:
        return self.population.bounds

    def normal_points(self, rows: slice) -> NDArray:
        z = to_normal(self.tables.coordinates(rows).mT, *self.bounds)
        return np.nan_to_num(z, posinf=0, neginf=0).mT

    def weighted(self, inputs: Sequence[NDArray]) -> PopulationOnDraws:
        alike = not self.population.by_unit
        return PopulationOnDraws(lambda rows: self.weights(rows, inputs).log_w, alike, None)

    def draw(self, rng: np.random.Generator, inputs: Sequence[NDArray], n: int) -> NDArray:
        return self.population.draw(rng, inputs, n)

    def proposals(
        self, inputs: Sequence[NDArray], *, targeted: bool, inflate: float, rng: np.random.Generator
    ) -> list[tuple[Any, float]]:
        # The sum of the weights needs draws from the population's own tails.
        own = self.population.frozen(inputs)
        aimed = self._aimed(inputs, inflate, rng) if targeted else None
        return [(own, 1.0)] if aimed is None else [(aimed, 0.5), (own, 0.5)]

    def covered(self, inputs: Sequence[NDArray]) -> bool:
        """Probe with the population's draws, and with these stretched as far as it allows."""
        tables = self.tables
        u = self.draw(np.random.default_rng(0), inputs, -(-300 // tables.units))
        u = u.reshape(-1, tables.d)[:300]
        far = u.mean(axis=0) + 3 * (u - u.mean(axis=0))
        possible = (self.population.density_at(far[None], inputs) > -np.inf).any(axis=0)
        return bool(tables.bank._covers(np.vstack([u, far[possible]])).all())

    def _aimed(
        self, inputs: Sequence[NDArray], inflate: float, rng: np.random.Generator
    ) -> GaussianMixture | None:
        """Return a normal for each unit, unless these would reach outside the support."""
        tables, bounds = self.tables, self.bounds
        parts = []
        for rows in tables.blocks():
            log_weights = held(tables.log_f)[rows] + self.weights(rows, inputs).log_w
            moments = posterior_moments(self.normal_points(rows), log_weights)
            parts.append((*moments, effective_size(log_weights)))
        means, covs, effective = map(np.concatenate, zip(*parts, strict=True))
        chols = np.linalg.cholesky(inflate * covs)
        trials = means[:, None] + 3 * rng.normal(size=(tables.units, 20, tables.d)) @ chols.mT
        trials = from_normal(trials, *bounds)
        if tables.bank.shared:
            trials = rng.choice(trials.reshape(-1, tables.d), 500)[None]
        if not (self.population.density_at(trials, inputs) > -np.inf).all():
            return None
        # Of shared draws, units that are short of them get more.
        shares = np.maximum(effective, 1) ** (-0.5 * tables.bank.shared)
        return GaussianMixture(means, chols, bounds[0], bounds[1], shares / shares.sum())


class JointPath(GeneralPath):
    """PyTensor computes the whole table of log densities, so memory grows with its size."""

    def __init__(self, tables: Tables, population: Population, estimator: int) -> None:
        super().__init__(tables, population, estimator)
        self.check_capacity(tables.draws)
        # The table is kept because its blocks are asked for one by one.
        self._last = LastResult()
        #: For a move: the features (1 or units, features, draws) of the draws.
        shape = 1 if tables.bank.shared else None, None, None
        self.features = pytensor.shared(np.zeros((1, 0, 0)), name="bank_features", shape=shape)
        #: The features (units, features) of the middle of each unit's posterior.
        self.middles = pytensor.shared(np.zeros((0, 0)), name="bank_middles")

    def check_capacity(self, draws: int) -> None:
        tables = self.tables
        depth = 6 * tables.d if self.population.by_unit or not tables.bank.shared else 0
        mend = "use fewer draws, or a population that is Gaussian or has independent coordinates"
        check_size(8 * tables.units * draws * (3 + depth), "this population's density", mend)

    def loglik(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        tables, density = self.tables, self.population.log_density
        points = tables.points[:, : tables.d, : tables.log_f.shape[1]].dimshuffle(0, 2, 1)
        jacobian = 0.0
        if self.move is not None:
            moved, jacobian = shifted(points, self.move.shift, *self.bounds, xp=pt)
            points = pt.specify_shape(moved, (points.type.shape[0], None, tables.d))
        # Outside the support a gradient may be NaN, so those draws give way to one that is inside.
        inside = disconnected_grad(density(points, inputs)) > -np.inf
        usable = inside.any(axis=0, keepdims=True) if tables.bank.shared else inside
        spare = pt.take_along_axis(points, usable.argmax(axis=1)[:, None, None], axis=1)
        safe = pt.specify_shape(pt.where(usable[..., None], points, spare), points.type.shape)
        log_p = pt.where(inside, density(safe, inputs) + jacobian, -np.inf)
        log_p = pt.broadcast_to(log_p, (tables.units, tables.log_f.shape[1]))
        return self.loglik_of([log_p], symbolic=True)

    def evaluate(self, inputs: Sequence[NDArray]) -> NDArray:
        return self.loglik_of([self._log_p(inputs)], symbolic=False)

    def weights(self, rows: slice, inputs: Sequence[NDArray]) -> Weights:
        log_w = self._log_p(inputs)[rows] + self.tables.own(held(self.tables.offset), rows)
        if self.move is None:
            return Weights(log_w, log_w)
        tilts = self.move.tilts[rows, None] @ self.tables.own(held(self.features), rows)
        return Weights(log_w + self.tilted(tilts[:, 0], self.move.tilts[rows], rows), log_w)

    def tilted(self, table: Any, tilts: Any, rows: slice, xp: Any = np) -> Any:
        """Bound a tilt. A tail may be only exponential, and a quadratic would outgrow that."""
        middles = held(self.middles)[rows] if xp is np else self.middles
        return _MOST_TILT * xp.tanh(
            (table - (tilts * middles).sum(axis=-1)[..., None]) / _MOST_TILT
        )

    def population_arrays(self, inputs: Sequence[NDArray] | None) -> list[NDArray]:
        return [np.zeros(held(self.tables.log_f).shape) if inputs is None else self._log_p(inputs)]

    def loglik_of(self, arrays: Sequence[Any], *, symbolic: bool) -> Any:
        """Take the table of log p. A tilt changes f, and so only the upper sum."""
        kernel: Any = _TABLED if symbolic else lambda *x: _TABLED.evaluate(*x)[0]
        [log_p], read = arrays, (lambda shared: shared) if symbolic else held
        rest = read(self.tables.offset), read(self.tables.log_f)
        value = kernel(log_p, *rest, np.int64(self.estimator))
        if self.move is None:
            return value
        tilts, features = self.move.tilts, read(self.features)
        tilt = (
            tilts @ features[0]
            if self.tables.bank.shared
            else (tilts[..., None] * features).sum(axis=1)
        )
        tilt = self.tilted(tilt, tilts, slice(None), pt if symbolic else np)
        tilted, plain = (kernel(x, *rest, np.int64(PLAIN)) for x in (log_p + tilt, log_p))
        return value + tilted - plain.clip(np.array(-1e300), np.inf)

    def _log_p(self, inputs: Sequence[NDArray]) -> NDArray:
        shift = np.zeros(self.tables.d) if self.move is None else self.move.shift

        def table() -> NDArray:
            points, jacobian = self.tables.coordinates(slice(None)).mT, 0.0
            if shift.any():
                points, jacobian = shifted(points, shift, *self.bounds)
            log_p = self.population.density_at(points, inputs) + jacobian
            log_p = np.where(log_p < np.inf, log_p, -np.inf)
            return np.broadcast_to(log_p, held(self.tables.log_f).shape)

        return self._last.get(table, [*inputs, shift], self.tables.points)


class IndependentPath(GeneralPath):
    """One univariate family for all coordinates, whose density is compiled into the kernel."""

    @builds_graphs
    def __init__(self, tables: Tables, population: Population, estimator: int) -> None:
        super().__init__(tables, population, estimator)
        lifter = Lifter(population.values, "population")
        [logp] = stabilise([lifter.trace(x) for x in population.logps_without_shapes()])
        outer = lifter.outer([logp])
        self._row = RowFunction(lifter.lanes, [*outer], [logp, *derivatives(logp, [*outer])])
        self._op = ValueGradOp(independent_loglik, n_diff=1, value_ndim=1, rows=[self._row])
        layout, shape = population.layouts[0], (tables.units, tables.d)
        columns = [x if layout.vector else x[..., None] for x in outer.values()]
        self._parameters = pt.stack([pt.broadcast_to(x, shape) for x in columns], axis=-1)
        self._graph = Graph(population.slots, [self._parameters])

    def loglik(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        [parameters] = self.population.given([self._parameters], inputs)
        tables = self.tables
        return self._op(
            parameters, tables.points, tables.offset, tables.log_f, np.int64(self.estimator)
        )

    def evaluate(self, inputs: Sequence[NDArray]) -> NDArray:
        arrays = held(self.tables.points), held(self.tables.offset), held(self.tables.log_f)
        return self._op.evaluate(*self._graph(*inputs), *arrays, np.int64(self.estimator))[0]

    def weights(self, rows: slice, inputs: Sequence[NDArray]) -> Weights:
        parameters, points = self._graph(*inputs)[0][rows], self.tables.coordinates(rows)
        log_w, units = self.tables.own(held(self.tables.offset), rows), len(parameters)
        if len(points) == 1 and (parameters == parameters[0]).all():
            parameters = parameters[:1]
        for k in range(self.tables.d):
            lane = np.broadcast_to(points[:, [k]], (len(parameters), 1, points.shape[2]))
            log_w = log_w + self._row(lane, parameters[:, k])[:, 0]
        log_w = np.broadcast_to(np.where(log_w < np.inf, log_w, -np.inf), (units, points.shape[2]))
        return Weights(log_w, log_w)


def general_path(tables: Tables, population: Population, estimator: int) -> GeneralPath:
    """Return the quicker path if the density works coordinate by coordinate, and else the other."""
    if len(population.values) == 1:
        with suppress(ValueError):
            return IndependentPath(tables, population, estimator)
    return JointPath(tables, population, estimator)
