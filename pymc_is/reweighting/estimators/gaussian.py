"""The fast path: populations that are normal, or mixtures of normals, on some scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from pymc_is.core.op import ValueGradOp
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.scales import from_normal, to_normal
from pymc_is.reweighting.estimators.control_variates import ControlVariates
from pymc_is.reweighting.estimators.kernels.gaussian import gaussian_loglik
from pymc_is.reweighting.estimators.leave_one_out import note_excess
from pymc_is.reweighting.estimators.paths import NormalPoints, Path, PopulationOnDraws, Weights
from pymc_is.reweighting.estimators.quadratics import Quadratics, match_moments, matvec
from pymc_is.reweighting.estimators.tables import Tables, held
from pymc_is.reweighting.populations.normal_form import NormalForm

_OP = ValueGradOp(gaussian_loglik, n_diff=3, value_ndim=1)
# A share of each targeted round comes from a low power of q times p, widened further.
_DEFENSIVE, _LOOSE, _WIDER = 0.25, 0.2, 1.6


class _Arguments(NamedTuple):
    """What `gaussian_loglik` takes after the population's two moments."""

    tilts: Any
    points: Any
    offset: Any
    log_f: Any
    heights: Any
    levels: Any
    controls: Any
    loo_draws: Any
    loo_shifts: Any
    bandwidth: Any
    estimator: np.int64
    correlated: np.bool_


class GaussianPath(Path):
    """Its inputs are a `NormalForm`'s weights, means and covariances.

    Each component of a mixture gets its own estimate, and these are then mixed.
    """

    def __init__(self, tables: Tables, form: NormalForm, estimator: int) -> None:
        self.tables, self.estimator = tables, estimator
        self.components, self.correlated = form.components, form.correlated

    def loglik(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        weights, means, covs = inputs
        means, rest = self._centred(means, lambda x: x), self._arguments(lambda x: x)
        parts = [_OP(means[k], covs[k], *rest) for k in range(self.components)]
        if self.components == 1:
            value = parts[0] + pt.log(weights[0])
        else:
            # Written so that a weight of exactly zero still has a gradient.
            top = pt.maximum(pt.max(pt.stack(parts), axis=0), np.array(-1e300))
            value = top + pt.log(pt.sum(weights * pt.exp(pt.stack(parts) - top), axis=0))
        return pt.minimum(value, self.tables.ceiling) if self._capped else value

    def evaluate(self, inputs: Sequence[NDArray]) -> NDArray:
        value = self._evaluate(self._arguments(held), *inputs)
        return np.minimum(value, held(self.tables.ceiling)) if self._capped else value

    def smoothing_errors(self, inputs: Sequence[NDArray]) -> NDArray:
        if not self.tables.ratio:
            return super().smoothing_errors(inputs)
        rest, (state, factor) = self._arguments(held), self.tables.wider(inputs[2])
        wider = self._evaluate(rest._replace(bandwidth=state[self.tables.bandwidth]), *inputs)
        with np.errstate(invalid="ignore"):
            return factor * np.nan_to_num(wider - self._evaluate(rest, *inputs))

    def weights(self, rows: slice, inputs: Sequence[NDArray]) -> Weights:
        tables, parts = self.tables, []
        for weight, mean, cov in zip(*(x[:, rows] for x in inputs), strict=True):
            widened = _widen(cov, held(tables.bandwidth))
            normals, constants = Quadratics.of_normals(self._centred(mean), widened)
            parts.append(normals.at(tables.coordinates(rows)))
            with np.errstate(divide="ignore"):
                parts[-1] += (constants + np.log(weight))[:, None]
        log_w = parts[0] if len(parts) == 1 else np.logaddexp.reduce(parts)
        log_w += tables.own(held(tables.offset), rows)
        if self.move is not None:
            tilts = Quadratics.of_coefficients(self.move.tilts[rows], tables.d)
            log_w += tilts.at(tables.coordinates(rows))
        return Weights(log_w, log_w + tables.control_rows(rows) if tables.ratio else log_w)

    def population_arrays(self, inputs: Sequence[NDArray] | None) -> list[NDArray]:
        if inputs is not None:
            return list(inputs)
        ones = np.ones((self.components, self.tables.units, 1))
        return [
            ones[..., 0],
            ones * held(self.tables.origin),
            ones[..., None] * np.eye(self.tables.d),
        ]

    def weighted(self, inputs: Sequence[NDArray]) -> PopulationOnDraws:
        mean, cov = match_moments(*inputs)
        normal = NormalPoints(self.normal_points(slice(None)), self._centred(mean), cov)
        alike = all((x == x[:, :1]).all() for x in inputs)
        return PopulationOnDraws(lambda rows: self.weights(rows, inputs).log_w, alike, normal)

    def draw(self, rng: np.random.Generator, inputs: Sequence[NDArray], n: int) -> NDArray:
        weights, means, covs = inputs
        units = np.arange(weights.shape[1])[:, None]
        edges = np.cumsum(weights, axis=0)[:-1, :, None]
        chosen = (rng.random((len(units), n)) > edges).sum(axis=0)
        noise = rng.normal(size=(len(units), n, self.tables.d))
        z = means[chosen, units] + matvec(
            np.linalg.cholesky(self._definite(covs))[chosen, units], noise
        )
        return from_normal(z, *self.bounds)

    def proposals(
        self, inputs: Sequence[NDArray], *, targeted: bool, inflate: float, rng: np.random.Generator
    ) -> list[tuple[Any, float]]:
        tables, (weights, means, covs) = self.tables, inputs
        means, covs = means - held(tables.origin), _widen(covs, held(tables.bandwidth))
        # Under a narrow population the curvature of q would be noise, and hold σ near zero.
        usual = held(tables.bandwidth) / tables.narrowing
        mean, cov = match_moments(weights, means, _widen(covs, 2 * usual))
        tables.anchor(mean + held(tables.origin), cov)
        if not targeted:
            return [(self._mixture(weights, means, inflate * covs), 1.0)]
        fitted = tables.regress((mean, cov), held(tables.offset))
        aimed = _posteriors(Quadratics(*fitted[:2]), weights, means, covs)
        # Where a likelihood levels off, the posterior has the population's tail and q p does not.
        widened = _widen(covs, tables.widths / 2)
        loose = _posteriors(Quadratics(*(_LOOSE * x for x in fitted[:2])), weights, means, widened)
        shares = np.ones(tables.units)
        if tables.bank.shared:
            # Units that are short of draws get more.
            shares = np.maximum(fitted.effective_draws, 1) ** -0.5
            shares *= (1 - _DEFENSIVE) / shares.sum()
        parts = [
            (aimed[0] * shares, aimed[1], inflate * aimed[2]),
            (loose[0] * _DEFENSIVE / tables.units, loose[1], _WIDER * inflate * loose[2]),
        ]
        aim, defence = (self._mixture(*part) for part in parts)
        if tables.bank.shared and (single := aim.simplified()).rows == 1:
            # One normal for all units owes next to nothing to any one draw.
            return [(single, 1 - _DEFENSIVE), (defence.simplified(), _DEFENSIVE)]
        mean, cov = match_moments(*aimed)
        note_excess(tables.bank, self._excess(fitted, shares, mean, inflate * cov, inflate))
        if tables.bank.shared:
            return [(self._mixture(*map(np.concatenate, zip(*parts, strict=True))), 1.0)]
        return [(aim, 1 - _DEFENSIVE), (defence, _DEFENSIVE)]

    def control_moments(
        self, rows: slice, inputs: Sequence[NDArray]
    ) -> tuple[NDArray, NDArray] | None:
        if not held(self.tables.controls).any():
            return None
        weights, means, covs = (x[:, rows] for x in inputs)
        weights, means, covs = _posteriors(
            self._curves(rows), weights, self._centred(means), self._definite(covs)
        )
        # Each coordinate is a function of one normal, so a Gauss-Hermite rule gives its moments.
        nodes, sizes = np.polynomial.hermite_e.hermegauss(24)
        z = means + nodes[:, None, None, None] * np.sqrt(np.diagonal(covs, axis1=2, axis2=3))
        u = from_normal(z - self._centred(0.0), *self.bounds)
        shares = (sizes[:, None, None] * weights / sizes.sum())[..., None]
        mean = (shares * u).sum(axis=(0, 1))
        return mean, (shares * (u - mean) ** 2).sum(axis=(0, 1))

    def unsmooth(self, u: NDArray, rows: slice, inputs: Sequence[NDArray]) -> NDArray:
        if not (bandwidth := held(self.tables.bandwidth)).any():
            return u
        # The control variates say how each posterior shifts and narrows when the bandwidth is taken
        # away.
        weights, means, covs = (x[:, rows] for x in inputs)
        curves, means = self._curves(rows), self._centred(means)
        (wide_mean, wide_cov), (mean, cov) = (
            match_moments(*_posteriors(curves, weights, means, spread))
            for spread in (_widen(covs, bandwidth), self._definite(covs))
        )
        squeeze = np.linalg.cholesky(cov) @ np.linalg.inv(np.linalg.cholesky(wide_cov))
        z = self._centred(to_normal(u, *self.bounds))
        change = (z - wide_mean[:, None]) @ squeeze.mT + mean[:, None] - z
        return from_normal(to_normal(u, *self.bounds) + change, *self.bounds)

    def covered(self, inputs: Sequence[NDArray]) -> bool:
        # One coordinate at a time goes far out, as every normal does.
        tables = self.tables
        steps = np.diag(10 * tables.coordinates(slice(1)).std(axis=(0, 2)))
        # Any further out, a bounded coordinate would round on to its bound.
        far = np.where(np.isfinite(self.bounds).any(axis=0), 25.0, np.inf)
        probes = np.clip(held(tables.origin) + np.vstack([steps, -steps]), -far, far)
        return bool(tables.bank._covers(from_normal(probes, *self.bounds)).all())

    @property
    def bounds(self) -> NDArray:
        assert self.tables.bounds is not None
        return self.tables.bounds

    def normal_points(self, rows: slice) -> NDArray:
        return self.tables.coordinates(rows)

    @property
    def _capped(self) -> bool:
        """Whether to apply the ceiling. One who moves the path knows what it should then be."""
        return self.tables.ratio and self.move is None

    def _centred(self, z: Any, read: Any = held) -> Any:
        """Return points of the normal scale in the coordinates of the tables."""
        z = z - read(self.tables.origin)
        return z if self.move is None else z - self.move.shift

    def _curves(self, rows: slice) -> Quadratics:
        """Return some units' control variates, with any tilt."""
        tilts = 0.0 if self.move is None else self.move.tilts[rows]
        return Quadratics.of_coefficients(held(self.tables.controls)[rows] + tilts, self.tables.d)

    def _definite(self, covs: NDArray) -> NDArray:
        """Give a variance of zero the negligible size that the kernel gives it."""
        return covs + np.diag(1e-14 * held(self.tables.bandwidth))

    def _mixture(self, weights: NDArray, means: NDArray, covs: NDArray) -> GaussianMixture:
        """Return components (kinds, units) as one proposal, or as one normal for each unit."""
        means = means + held(self.tables.origin)
        if not self.tables.bank.shared:
            means, covs = match_moments(weights / weights.sum(axis=0), means, covs)
            return GaussianMixture(means, np.linalg.cholesky(covs), *self.bounds)
        kept = weights > 1e-3 * weights.sum(axis=0)
        chols, weights = np.linalg.cholesky(covs[kept]), weights[kept]
        lower, upper = self.bounds
        return GaussianMixture(means[kept], chols, lower, upper, weights / weights.sum())

    def _excess(
        self,
        fitted: ControlVariates,
        shares: NDArray,
        means: NDArray,
        covs: NDArray,
        inflate: float,
    ) -> NDArray:
        """Return how much each draw has itself raised the new proposal: see `leave_one_out`."""
        tables, offset = self.tables, held(self.tables.offset)
        excess = np.zeros(offset.shape)
        for rows in tables.blocks():
            loo_draws = fitted.loo_draws[rows]
            sets = tables.own(np.arange(len(offset)), rows)[:, None]
            normals, constants = Quadratics.of_normals(means[rows], covs[rows])
            points = held(tables.points)[sets, : tables.d, loo_draws].mT
            log_ratio = normals.at(points) + constants[:, None] + offset[sets, loo_draws]
            lost = -np.expm1(fitted.loo_shifts[rows] / inflate) * shares[rows, None]
            np.add.at(excess, (sets, loo_draws), tables.draws * np.exp(log_ratio) * lost)
        return excess

    def _arguments(self, read: Any) -> _Arguments:
        tables = {name: read(getattr(self.tables, name)) for name in _Arguments._fields[1:-2]}
        tilts = np.zeros((self.tables.units, 0)) if self.move is None else self.move.tilts
        estimator, correlated = np.int64(self.estimator), np.bool_(self.correlated)
        return _Arguments(tilts, **tables, estimator=estimator, correlated=correlated)

    def _evaluate(
        self, rest: _Arguments, weights: NDArray, means: NDArray, covs: NDArray
    ) -> NDArray:
        moments = zip(self._centred(means), covs, strict=True)
        parts = [_OP.evaluate(*pair, *rest)[0] for pair in moments]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.logaddexp.reduce(parts + np.log(weights))


def _posteriors(
    curves: Quadratics, weights: NDArray, means: NDArray, covs: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each unit's control variate times its population, as a mixture of normals."""
    sizes, means, covs = curves.times_normals(means, covs)
    with np.errstate(divide="ignore"):
        return softmax(sizes + np.log(weights), axis=0), means, covs


def _widen(covs: NDArray, bandwidth: NDArray) -> NDArray:
    """Return the covariance that the weights use: see `kernels.natural`."""
    return covs + bandwidth[:, None] * np.linalg.inv(covs + np.diag(bandwidth)) * bandwidth
