"""The Gaussian kernel against a dense computation of the same sums."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_is.core.op import ValueGradOp
from pymc_is.reweighting.estimators.kernels.gaussian import gaussian_loglik
from pymc_is.reweighting.estimators.kernels.sums import PLAIN, RATIO, SELF_NORMALISED
from pymc_is.reweighting.estimators.kernels.tabled import tabulate
from pymc_is.reweighting.estimators.quadratics import Quadratics

OP = ValueGradOp(gaussian_loglik, 3, 1)


class Case:
    """Random inputs, of sizes that leave part of a block and of a tile over."""

    def __init__(self, seed, estimator, correlated, alike, shared, tabled):
        rng = np.random.default_rng(seed)
        units, draws, d = rng.integers(1, 11), rng.choice([3, 512, 1_100]), rng.integers(1, 8)
        self.estimator, self.correlated = estimator, correlated
        self.mean = rng.normal(size=(units, d))
        roots = rng.normal(size=(1 if alike else units, d, d)) / 2
        cov = roots @ roots.mT + 0.3 * np.eye(d)
        self.cov = np.broadcast_to(cov if correlated else cov * np.eye(d), (units, d, d))
        self.u = 2 * rng.normal(size=(1 if shared else units, draws, d))
        self.offset = rng.normal(size=self.u.shape[:2])
        # As in long panels, whose likelihoods are far below the smallest float.
        self.log_f = -rng.exponential(rng.choice([1, 3_000]), (units, draws)) - 5_000
        self.log_f[:, 1::3] = -np.inf
        roots = rng.normal(size=(units, d, d))
        self.curves = Quadratics(rng.normal(size=(units, d)), roots @ roots.mT)
        self.bandwidth = rng.uniform(0, 0.2, d) * (estimator == RATIO)
        loo_draws, loo_shifts = np.full((units, 1), draws - 1), rng.normal(size=(units, 1))
        u = np.broadcast_to(self.u, (units, draws, d))
        self.log_q = np.einsum("isj,ij->is", u, self.curves.slopes)
        self.log_q -= np.einsum("isj,ijk,isk->is", u, self.curves.curvatures, u) / 2
        self.log_q[:, -1:] += loo_shifts
        points = np.concatenate([self.u, np.ones_like(self.u[..., :1])], axis=2).mT
        table, levels = np.empty((0, 2, 0), np.float32), np.empty(0)
        if tabled and estimator == RATIO:
            # Every other unit's f is near its q. The rest may be too sharp for a table.
            self.log_f[::2] = (self.log_q + rng.normal(-5_000, 1, self.log_q.shape))[::2]
            table, levels = tabulate(self.log_f, self.log_q)
        self.rest = [points, self.offset, self.log_f, table, levels, self.curves.coefficients()]
        self.rest += [loo_draws, loo_shifts, self.bandwidth, estimator, correlated]

        self.tilts = np.zeros((units, 0))

    def tilt(self, rng):
        """Return a quadratic for each unit, which keeps the control variate concave."""
        roots = rng.normal(size=self.cov.shape) / 3
        return Quadratics(rng.normal(size=self.mean.shape), roots @ roots.mT)

    def kernel(self, mean, cov, tilts=None):
        tilts = self.tilts if tilts is None else tilts
        return OP.evaluate(mean, cov, tilts, *self.rest, gradient=True)

    def dense(self, i):
        mean, cov, bandwidth = self.mean[i], self.cov[i], np.diag(self.bandwidth)
        widened = cov + bandwidth @ np.linalg.solve(cov + bandwidth, bandwidth)
        log_w = stats.multivariate_normal(mean, widened).logpdf(self.u[i % len(self.u)])
        log_w += self.offset[i % len(self.u)]
        above = logsumexp(self.log_f[i] + log_w)
        if self.estimator != RATIO:
            return above - logsumexp(log_w) * (self.estimator == SELF_NORMALISED)
        # q is a normal density times a constant, so its integral is one too.
        slope, variance = self.curves.slopes[i], np.linalg.inv(self.curves.curvatures[i])
        integral = stats.multivariate_normal(variance @ slope, variance + cov).logpdf(mean)
        integral -= stats.multivariate_normal(variance @ slope, variance).logpdf(0 * mean)
        return above - logsumexp(self.log_q[i] + log_w) + integral


@pytest.mark.parametrize("estimator", [PLAIN, SELF_NORMALISED, RATIO])
def test_value_and_gradient(estimator):
    for seed, flags in enumerate(product([False, True], repeat=4)):
        case, rng = Case(seed + 100 * estimator, estimator, *flags), np.random.default_rng(seed)
        value, d_mean, d_cov, _ = case.kernel(case.mean, case.cov)
        np.testing.assert_allclose(value, [case.dense(i) for i in range(len(value))], atol=1e-6)

        shift, stretch = rng.normal(size=case.mean.shape), rng.normal(size=case.cov.shape[1:])
        stretch = stretch + stretch.T if case.correlated else np.diag(np.diag(stretch))
        up, down = (
            case.kernel(case.mean + h * shift, case.cov + h * stretch) for h in (1e-6, -1e-6)
        )
        slope = (d_mean * shift).sum(axis=1) + (d_cov * stretch).sum(axis=(1, 2))
        np.testing.assert_allclose((up[0] - down[0]) / 2e-6, slope, rtol=1e-4, atol=1e-4)


def test_a_tilt_is_a_change_in_both_f_and_q():
    for seed, flags in enumerate(product([False, True], repeat=4)):
        case, rng = Case(seed, RATIO, *flags), np.random.default_rng(seed)
        tilt, direction = case.tilt(rng), case.tilt(rng).coefficients()
        tilts = tilt.coefficients()
        value, *_, d_tilts = case.kernel(case.mean, case.cov, tilts)
        up, down = (case.kernel(case.mean, case.cov, tilts + h * direction) for h in (1e-6, -1e-6))
        slope = np.vecdot(d_tilts, direction)
        np.testing.assert_allclose((up[0] - down[0]) / 2e-6, slope, rtol=1e-4, atol=1e-4)

        change = tilt.at(np.broadcast_to(case.u, (*case.log_f.shape, case.u.shape[2])).mT)
        case.log_f, case.log_q = case.log_f + change, case.log_q + change
        case.curves = Quadratics(*map(np.add, case.curves, tilt))
        np.testing.assert_allclose(value, [case.dense(i) for i in range(len(value))], atol=1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_units_whose_weights_are_all_alike(shared):
    for seed in range(6):
        case = Case(seed, RATIO, True, True, shared, True)
        case.mean[:] = case.mean[0]
        found = case.kernel(case.mean, case.cov)
        np.testing.assert_allclose(found[0], [*map(case.dense, range(len(case.mean)))], atol=1e-6)
        case.rest[3] = case.rest[3][:0]
        for tabled, from_logs in zip(found, case.kernel(case.mean, case.cov), strict=True):
            np.testing.assert_allclose(tabled, from_logs, atol=1e-5)


def test_the_ratio_form_takes_a_variance_of_zero():
    case = Case(3, RATIO, False, True, True, True)
    case.cov = 0 * case.cov
    value = case.kernel(case.mean, case.cov)[0]
    np.testing.assert_allclose(value, [case.dense(i) for i in range(len(value))], atol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "factor"),
    [
        *product([PLAIN, SELF_NORMALISED, RATIO], [-1.0, np.nan, np.inf]),
        (PLAIN, 0),
        (SELF_NORMALISED, 0),
    ],
)
def test_out_of_range_gives_minus_infinity(estimator, factor):
    case = Case(3, estimator, False, True, True, True)
    with np.errstate(invalid="ignore"):
        value, *gradients = case.kernel(case.mean, factor * case.cov)
    assert np.isneginf(value).all()
    assert not any(gradient.any() for gradient in gradients)


@pytest.mark.parametrize("alike", [False, True])
def test_an_impossible_unit_leaves_the_others_alone(alike):
    case = Case(0, RATIO, True, alike, True, True)
    before = case.kernel(case.mean, case.cov)
    case.log_f[0] = -np.inf
    case.rest[3:5] = tabulate(case.log_f, case.log_q)
    after = case.kernel(case.mean, case.cov)
    assert after[0][0] == -np.inf
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(old[1:], new[1:])
