"""The one-state filters against a fixed grid, and their gradients against differences."""

import numpy as np
import pymc as pm
import pytest
from oracles.grid_filter import grid_filter
from oracles.statespace_cases import KINDS
from scipy import optimize, special, stats
from scipy.signal import lfilter

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.core.variable import one_term
from pymc_is.inference.objective import Objective
from pymc_is.inference.points import term_points
from pymc_is.statespace.estimators.grid import distributions
from pymc_is.statespace.estimators.one_state.hermite_basis import hermite_matrix
from pymc_is.statespace.estimators.one_state.hermite_filter import (
    hermite_forward,
    hermite_value,
    new_forward_pass,
)
from pymc_is.statespace.estimators.one_state.likelihood import first_sufficient, log_likelihood
from pymc_is.statespace.estimators.one_state.on_grid import exact_grid
from pymc_is.statespace.estimators.one_state.stretches import FORWARD_ONLY, plan_stretches
from pymc_is.statespace.gaussian.arrays import System
from pymc_is.statespace.gaussian.chain import new_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY
from pymc_is.statespace.sites.chain_mode import find_mode


def series(kind, mean, phi, sigma, length, points):
    """Return a family, data with gaps, and the exact filter's results."""
    (family, draw, log_density), rng = KINDS[kind], np.random.default_rng(3)
    y = draw(rng, mean + lfilter([sigma], [1, -phi], rng.normal(size=length))).astype(float)
    y[[3, *range(20, 26)]] = np.nan
    grid = mean + np.linspace(-9, 9, points) * sigma / np.sqrt(1 - phi**2)
    with np.errstate(all="ignore"):
        density = np.maximum(log_density(y[:, None], grid), -1e9)
    return family, y, grid_filter(density, grid, phi=phi, sigma=sigma, mean=mean)


def arrays(model, params=None):
    bound = one_term(model, "y")
    (point,) = term_points(params or {}, model, bound)
    return bound.term.estimator, *bound.term.assembly.numeric(*point)


@pytest.mark.parametrize(
    ("kind", "mean", "phi", "sigma", "length", "points"),
    [
        ("counts", 1, 0.9, 0.3, 20_000, 200),
        ("counts", 0, 0.5, 0.8, 2_000, 400),
        ("counts", -3, 0.97, 0.5, 2_000, 500),
        ("counts", 1, -0.7, 0.3, 300, 200),
        ("counts", 1, 0.0, 0.5, 300, 200),
        ("binary", -2.5, 0.9, 1.5, 2_000, 200),
        ("binary", 0, 0.5, 20, 100, 1_200),
        ("student", 0, 0.9, 0.5, 3_000, 300),
        ("precise", 0, 0.5, 1.0, 200, 1_500),
        ("volatility", 0, 0.98, 0.2, 3_000, 300),
    ],
)
def test_likelihood_and_its_error_against_a_fixed_grid(
    build, kind, mean, phi, sigma, length, points
):
    family, y, exact = series(kind, mean, phi, sigma, length, points)
    found = pmi.loglik({}, model=build(components.AR(phi, sigma) + mean, family, y))
    assert found.se < 1e-4
    assert abs(found.value - exact.loglik) < found.se + 1e-8


@pytest.mark.parametrize("initial", [None, (1.0, 0.5), (0.0, 1e4)], ids=str)
@pytest.mark.parametrize("sigma", [0.0, 0.1])
def test_a_level_that_is_diffuse_vague_or_still(build, rng, initial, sigma):
    y, grid = np.append([0, 0], rng.poisson(1.0, 40)), np.linspace(-6, 4, 500)
    density = stats.poisson.logpmf(y[:, None], np.exp(grid))
    if sigma:
        exact = grid_filter(density, grid, phi=1, sigma=sigma, initial=initial or "diffuse").loglik
    else:
        prior = stats.norm.logpdf(grid, *initial) if initial else 0.0
        exact = special.logsumexp(density.sum(axis=0) + prior) + np.log(grid[1] - grid[0])
    model = build(components.Level(sigma, initial), families.Poisson(), y)
    assert pmi.loglik({}, model=model).value == pytest.approx(exact, abs=1e-7)
    _, system, layout = arrays(model)
    grid = exact_grid(system, layout)
    one_step = distributions.log_densities(system, layout, grid, distributions.EARLIER)
    if initial:
        assert one_step.sum() == pytest.approx(exact, abs=1e-3)
    else:
        # Zeros alone leave a diffuse rate without a lower end.
        assert np.isnan(one_step).nonzero()[0].tolist() == list(range(y.nonzero()[0][0] + 1))


@pytest.mark.parametrize("before", [0, 1], ids=["first", "between"])
@pytest.mark.parametrize(("zeros", "sigma"), [(30, 0.4), (30, 2.5), (100, 1.5), (400, 0.8)])
@pytest.mark.parametrize("is_binary", [False, True])
def test_a_long_run_of_zeros_before_an_outbreak(build, is_binary, zeros, sigma, before):
    outbreak = [1, 0, 1, 1, 0, 1, 0, 1] if is_binary else [5, 3, 9, 13, 3, 3, 1, 2]
    y = np.array(outbreak * before + [0] * zeros + outbreak)
    grid = np.arange(-10 - 7 * sigma * np.sqrt(zeros), 25, 0.2)
    law = stats.bernoulli(special.expit(grid)) if is_binary else stats.poisson(np.exp(grid))
    exact = grid_filter(law.logpmf(y[:, None]), grid, phi=1, sigma=sigma, initial="diffuse")
    family = families.Bernoulli() if is_binary else families.Poisson()
    _, system, layout = arrays(build(components.Level(sigma), family, y))
    for want_gradient in (False, True):
        value = log_likelihood(system, layout, want_gradient)[0]
        assert value == pytest.approx(exact.loglik, abs=1e-5)


def test_a_density_with_a_kink(build, rng):
    # Data on the grid's own points make its error a series in the spacing, which extrapolates away.
    y = np.round(rng.normal(0, 0.3, 60).cumsum() + rng.laplace(0, 0.5, 60), 1)
    coarse, fine = (
        grid_filter(
            stats.laplace.logpdf(y[:, None], grid, 0.5), grid, phi=1, sigma=0.3, initial="diffuse"
        ).loglik
        for grid in (np.linspace(-12, 12, 1_201), np.linspace(-12, 12, 2_401))
    )
    model = build(components.Level(0.3), lambda signal: pm.Laplace.dist(signal, 0.5), y)
    assert pmi.loglik({}, model=model).value == pytest.approx((4 * fine - coarse) / 3, abs=1e-5)


def test_outliers_at_a_diffuse_start_and_a_shift_under_cauchy_noise(build):
    rng, grid = np.random.default_rng(4), np.linspace(-30, 60, 900)
    y = rng.normal(0, 0.3, 100).cumsum() + 0.5 * rng.standard_t(1, 100) + 4 * (np.arange(100) > 50)
    y[:2] = 35, -12
    density = stats.t.logpdf(y[:, None], 1, grid, 0.5)
    exact = grid_filter(density, grid, phi=1, sigma=0.3, initial="diffuse")
    model = build(components.Level(0.3), families.StudentT(1, 0.5), y)
    assert pmi.loglik({}, model=model).value == pytest.approx(exact.loglik, abs=1e-4)
    _, system, layout = arrays(model)
    ours = exact_grid(system, layout)
    assert ours.value == pytest.approx(exact.loglik, abs=1e-4)
    smoothed, (mean, sd) = (
        distributions.state_laws(system, layout, ours, distributions.ALL),
        exact.moments(exact.smoothed),
    )
    assert (abs(smoothed.mean - mean) < 1e-3 * sd).all()


@pytest.mark.parametrize(
    ("sigma", "shifted"), [(0.13, slice(9, 30)), (0.2, slice(15, 30)), (1.2, slice(9, 14))]
)
def test_a_mode_far_from_the_first_one_found_is_not_lost(build, rng, sigma, shifted):
    y, grid = rng.normal(0, sigma, 30).cumsum() + rng.standard_t(5, 30), np.linspace(-20, 50, 900)
    y[shifted] += 30
    density = stats.t.logpdf(y[:, None], 5, grid)
    exact = grid_filter(density, grid, phi=1, sigma=sigma, initial="diffuse", smooth=False)
    found = pmi.loglik({}, model=build(components.Level(sigma), families.StudentT(5, 1), y))
    assert found.value == pytest.approx(exact.loglik, abs=1e-4)


def test_a_density_that_jumps_to_zero(rng):
    # With independent states, each observation's density is an exponentially modified normal's.
    y = rng.normal(-1, 0.5, 60) + rng.exponential(0.8, 60)
    with pm.Model():
        scale, shift = pm.HalfNormal("scale"), pm.Normal("shift")
        pmi.StateSpace(
            "y",
            signal=components.AR(0.0, pm.HalfNormal("sigma")) + pm.Normal("mu"),
            family=lambda x: pm.Truncated.dist(pm.Laplace.dist(x + shift, scale), lower=x + shift),
            observed=y,
        )
        x = np.array([np.log(0.8), 0.3, np.log(0.5), -1.2])
        value, gradient = Objective(pm.modelcontext(None))(x)

    def exact(x):
        scale, sigma = np.exp(x[[0, 2]])
        return stats.exponnorm.logpdf(y, scale / sigma, x[1] + x[3], sigma).sum()

    assert value == pytest.approx(exact(x), abs=1e-4)
    assert gradient == pytest.approx(optimize.approx_fprime(x, exact), abs=1e-3)


def test_a_narrow_support_is_found_under_a_vague_start(build):
    y = np.array([np.nan, np.nan, 0.3])
    model = build(components.Level(0.02, (0, 1e4)), lambda x: pm.Uniform.dist(x - 1, x + 1), y)
    found = pmi.loglik({}, model=model)
    assert found.value == pytest.approx(stats.norm.logpdf(0, 0, 1e4), abs=1e-4)


@pytest.mark.parametrize("width", [0.8, 0.01])
@pytest.mark.parametrize("is_linear", [True, False])
def test_both_edges_of_uniform_noise_are_resolved(width, is_linear, rng):
    y, x = rng.normal(1, 0.5, 12) + rng.uniform(-width, width, 12), np.array([1.1, 0.5, width])
    with pm.Model() as model:
        p = pm.Flat("p", shape=3, initval=x)
        state = components.Nonlinear(0.0, p[1], initial=(0, p[1]))
        pmi.StateSpace(
            "y",
            signal=(components.AR(0.0, p[1]) if is_linear else state) + p[0],
            family=lambda signal: pm.Uniform.dist(signal - p[2], signal + p[2]),
            observed=y,
        )

    def exact(p):
        law = stats.norm(p[0], p[1])
        return np.log((law.cdf(y + p[2]) - law.cdf(y - p[2])) / (2 * p[2])).sum()

    value, gradient = Objective(model)(x)
    assert value == pytest.approx(exact(x), abs=1e-5)
    assert gradient == pytest.approx(optimize.approx_fprime(x, exact), abs=1e-2)


def test_the_grid_differentiates_a_start_that_is_known_exactly(build, rng):
    signal, y = components.AR(0.8, 0.5, initial=(0.1, 0.0)), rng.laplace(size=20)
    _, system, layout = arrays(build(signal, lambda signal: pm.Laplace.dist(signal, 0.3), y))
    up, down = (
        log_likelihood(system._replace(start=system.start + h), layout, False)[0]
        for h in (1e-3, -1e-3)
    )
    gradient = log_likelihood(system, layout, True)[1]
    assert gradient.start[0] == pytest.approx((up - down) / 2e-3, abs=1e-2)


def test_the_kernel_is_the_formula(build):
    family, y, exact = series("counts", 1, 0.9, 0.3, 50, 200)
    _, system, layout = arrays(build(components.AR(0.9, 0.3) + 1, family, y))
    chain = new_chain(system, layout)
    assert find_mode(system, layout, chain)
    mean, slope, curvature = chain.mean[:50], chain.slope[:50], chain.curvature[:50]
    prior = 0.09 / 0.19 * 0.9 ** abs(np.arange(50) - np.arange(50)[:, None])
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(curvature))
    assert prior @ slope == pytest.approx(mean)
    value = stats.multivariate_normal.logpdf(mean, cov=prior)
    value -= stats.multivariate_normal.logpdf(0 * mean, cov=covariance)

    (z, degrees, u), sd = hermite_matrix(16), np.sqrt(np.diag(covariance))
    rho, alpha = np.append(0, np.diag(covariance, 1) / sd[1:] / sd[:-1]), np.eye(16)[0]
    for t, d in enumerate(sd[:, None] * z):
        density = np.nan_to_num(stats.poisson.logpmf(y[t], np.exp(1 + mean[t] + d)))
        weights = np.exp(density - slope[t] * d + curvature[t] * d**2 / 2)
        alpha = u @ (weights * (u.T @ (rho[t] ** degrees * alpha)))
    forward = new_forward_pass(50, 0, chain, 16, 0)
    assert hermite_forward(system, layout, chain, forward, (0, 50), np.inf)
    found = hermite_value(50, chain, forward)
    assert found == pytest.approx(value + np.log(alpha[0]), abs=1e-10)
    assert found == pytest.approx(exact.loglik, abs=1e-7)


@pytest.mark.parametrize("initial", ["stationary", "diffuse", (0.2, 0.7)], ids=str)
@pytest.mark.parametrize(("scale", "by_grid"), [(3.0, False), (0.7, False), (0.01, True)])
def test_every_gradient_is_that_of_the_value(initial, scale, by_grid):
    rng, length = np.random.default_rng(1), 14
    y = np.column_stack([rng.poisson(2.0, length), rng.normal(size=length)])
    y[0, 0] = y[5] = y[-1, 1] = np.nan
    with pm.Model() as model:
        signal = components.Custom(
            0.6 + 0.1 * rng.normal(size=(length, 1, 1)),
            0.8 + 0.2 * rng.normal(size=(length, 2, 1)),
            0.5 + 0.2 * rng.normal(size=(length, 1, 2)),
            intercept=0.1 * rng.normal(size=(length, 1)),
            initial=initial,
        )
        alpha, sigma = pm.HalfNormal("alpha"), pm.HalfNormal("scale")
        family = [families.NegativeBinomial(alpha), families.StudentT(4, sigma)]
        pmi.StateSpace("y", signal=signal + 0.1, family=family, observed=y)
    _, system, layout = arrays(model, {"alpha": 5.0, "scale": scale})
    chain = new_chain(system, layout)
    find_mode(system, layout, chain)
    assert np.isnan(first_sufficient(system, layout, chain, 16, FORWARD_ONLY)[0]) == by_grid

    def run(system, gradient=False):
        return log_likelihood(system, layout, gradient)

    value, gradients = run(system, True)
    assert value == pytest.approx(run(system)[0], abs=1e-11)
    for name, array, gradient in zip(System._fields, system, gradients, strict=True):
        # Data, the choice of family and a flat start have no derivative.
        direction = rng.normal(size=array.shape) * (abs(gradient) > 1e-50)
        direction *= name != "spread" or initial != "diffuse"
        direction *= abs(array) if name == "parameters" else 1.0
        up, down = (run(system._replace(**{name: array + h * direction}))[0] for h in (1e-5, -1e-5))
        assert (up - down) / 2e-5 == pytest.approx((gradient * direction).sum(), abs=1e-4), name


@pytest.mark.parametrize(
    ("kind", "mean", "phi", "sigma", "points"),
    [
        ("counts", 0, 0.6, 0.7, 900),
        ("counts", 0, 0.999, 0.01, 900),
        ("volatility", 0, 0.98, 0.2, 900),
        ("precise", 0, 0.5, 1.0, 2_500),
    ],
)
def test_laws_and_densities_against_a_fixed_grid(build, kind, mean, phi, sigma, points):
    family, y, exact = series(kind, mean, phi, sigma, 200, points)
    estimator, system, layout = arrays(build(components.AR(phi, sigma) + mean, family, y))
    grid, seen = exact_grid(system, layout), ~np.isnan(y)
    for given, masses in enumerate([exact.predicted, exact.filtered, exact.smoothed]):
        laws, (centre, sd) = (
            distributions.state_laws(system, layout, grid, given),
            exact.moments(masses),
        )
        assert (abs(laws.mean + mean - centre) < 1e-3 * sd).all()
        assert laws.sd == pytest.approx(sd, rel=1e-3)
        assert (abs(laws.nodes @ distributions.WEIGHTS - laws.mean) < 0.05 * sd).all()
        cumulative = masses.cumsum(axis=1) - masses / 2
        upper = np.array([np.interp(0.95, row, exact.points) for row in cumulative])
        assert np.median(abs(laws.at_score(1.644854) + mean - upper) / sd) < 0.01
    one_step = distributions.log_densities(system, layout, grid, distributions.EARLIER)
    assert one_step[seen] == pytest.approx(exact.one_step[seen], abs=1e-6)
    left_out = estimator.leave_one_out(system, layout)
    assert left_out[seen] == pytest.approx(exact.left_out[seen], abs=1e-3)
    assert np.isnan(left_out[~seen]).all()


def test_a_tail_that_later_data_magnify_is_not_cut_off():
    grid = np.arange(-130, 130, 0.5)
    step, mass = 0.5 * stats.norm.pdf(grid[:, None], grid, 3.7), 0.5 * stats.norm.pdf(grid, 0, 8)
    for t in range(15):
        mass = (mass * special.expit(6.5 - t - grid)) @ step
    with pm.Model():
        signal = components.Level(3.7, initial=(0, 8)) + (np.arange(15) - 6.5)
        pmi.StateSpace("y", signal=signal, family=families.Bernoulli(), observed=np.zeros(15))
        assert pmi.loglik({}).value == pytest.approx(np.log(mass.sum()), abs=1e-5)


def test_heavy_tails_in_billions_are_fitted_as_in_units():
    rng, fits = np.random.default_rng(0), []
    y = rng.normal(0, 0.08, 30).cumsum() + rng.normal(0, 0.2, 30)
    for unit in 1, 1e9:
        with pm.Model():
            level = components.Level(pm.HalfNormal("sigma"))
            family = families.StudentT(5, pm.HalfNormal("noise"))
            pmi.StateSpace("y", signal=level, family=family, observed=unit * y)
            fits.append(pmi.fit_ml(max_steps=15))
    assert fits[1].loglik + 29 * np.log(1e9) == pytest.approx(fits[0].loglik, abs=1e-3)


def test_binary_data_that_fix_no_scale_are_named_if_the_search_runs_away():
    # A level that is flat at first has a likelihood in proportion to sigma.
    with pm.Model():
        level, y = pmi.components.Level(pm.HalfNormal("sigma")), [0, 0, 0, 1, 1, 1]
        pmi.StateSpace("y", signal=level, family=pmi.families.Bernoulli(), observed=y)
        with pytest.raises(ValueError, match="only the signal's sign"):
            pmi.fit_ml()


@pytest.mark.parametrize("sigma", [300, 1e3, 1e5])
def test_a_vague_prediction_does_not_hide_the_edge_of_a_binary_density(sigma):
    """Under such shocks only signs count, so the likelihood is the range of starts that fit."""
    with pm.Model() as model:
        level, y = pmi.components.Level(pm.HalfNormal("sigma")), [1, 1, 1, 1, 0]
        pmi.StateSpace("y", signal=level, family=pmi.families.Bernoulli(), observed=y)
    steps = np.random.default_rng(0).normal(size=(1_000_000, 4)).cumsum(axis=1)
    width = np.maximum(-steps[:, 3] - np.maximum(-steps[:, :3], 0).max(axis=1), 0).mean()
    value, (slope,) = Objective(model)(np.log([sigma]))
    assert value == pytest.approx(np.log(width * sigma), abs=0.01)
    assert slope == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("gap", [100, 1_300, 5_000])
def test_a_flat_start_that_makes_binary_data_certain_has_the_width_of_their_gap(gap):
    with pm.Model() as model:
        signal = components.Level(pm.HalfNormal("sigma")) + np.array([gap, -gap]) / 2
        pmi.StateSpace("y", signal=signal, family=families.Bernoulli(), observed=[1, 0])
    assert Objective(model)(np.zeros(1))[0] == pytest.approx(np.log(gap), abs=0.005)


def test_trials_that_all_succeed_keep_their_limit_under_huge_shocks():
    with pm.Model() as model:
        signal, y = components.AR(0.0, pm.HalfNormal("sigma")) + 0.3, [2, 0, 5, 5]
        pmi.StateSpace("y", signal=signal, family=families.Binomial(5), observed=y)
    # Two successes in five have an integral of 5 / 6 over the signal, and each sign is even.
    exact = np.log(5 / 6 / np.sqrt(2 * np.pi) / 8)
    found = [Objective(model)(np.array([x]))[0] + x for x in (20.0, 45.0, 65.0)]
    np.testing.assert_allclose(found, exact, atol=0.01)


@pytest.mark.parametrize("log_sigma", [10, 22])
def test_signs_under_huge_shocks_have_the_probability_of_an_orthant(log_sigma):
    """Hundreds of nodes then crowd at each kink, and are convolved together."""
    y, sigma = np.array([1, 0, 0]), np.exp(log_sigma)
    with pm.Model() as model:
        swings = components.AR(0.6, pm.HalfNormal("sigma")) + sigma * pm.Normal("mu")
        pmi.StateSpace("y", signal=swings, family=families.Bernoulli(), observed=y)
    value, slopes = Objective(model)(np.array([log_sigma, 0.0]))
    signs = 2 * y - 1
    correlations = np.outer(signs, signs) * 0.6 ** abs(np.arange(3)[:, None] - np.arange(3))
    exact = 1 / 8 + np.arcsin(correlations[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert value == pytest.approx(np.log(exact), abs=1e-7)
    up, down = (Objective(model)(np.array([log_sigma, mu]))[0] for mu in (1e-3, -1e-3))
    np.testing.assert_allclose(slopes, [0, (up - down) / 2e-3], atol=1e-4)


@pytest.mark.parametrize(("log_sigma", "z"), [(14, -0.8), (9, 1.2), (7.5, 800)])
def test_zero_counts_under_huge_shocks_are_accurate_on_few_nodes(build, log_sigma, z):
    swings = components.AR(0.0, sigma := np.exp(log_sigma)) + z * sigma
    _, system, layout = arrays(build(swings, families.Poisson(), np.zeros(20)))
    grid = exact_grid(system, layout)
    # The logarithm of an exponential waiting time has the mean of minus Euler's constant.
    assert grid.value == pytest.approx(20 * special.log_ndtr(-z - np.euler_gamma / sigma), rel=1e-4)
    assert np.diff(grid.starts).max() < 500


def test_returns_of_zero_are_named_if_the_search_runs_away():
    rng = np.random.default_rng(0)
    y = rng.normal(size=200) * np.exp(lfilter([0.15], [1, -0.95], rng.normal(size=200)))

    def fit(every):
        with pm.Model():
            swings = components.AR(0.5, pm.HalfNormal("sigma", 0.5)) + pm.Normal("mu")
            returns = np.where(np.arange(200) % every, y, 0)
            pmi.StateSpace("y", signal=swings, family=families.Volatility(), observed=returns)
            return pmi.fit_ml()

    assert fit(50).converged
    with pytest.raises(ValueError, match=r"no maximum: 67 observation.*exactly zero"):
        fit(3)


@pytest.mark.parametrize(("kind", "phi"), [("counts", 0.9), ("volatility", 0.98), ("binary", -0.5)])
def test_stretches_give_the_scores_of_one_pass_even_if_too_short(build, rng, kind, phi):
    (family, draw, _), count = KINDS[kind], 25_000
    y = draw(rng, lfilter([0.2], [1, -phi], rng.normal(size=count))).astype(float)
    y[4_000:4_500] = np.nan
    _, system, layout = arrays(build(components.AR(phi, 0.2), family, y))
    find_mode(system, layout, chain := new_chain(system, layout))
    (value, whole), (same, planned), (again, short) = (
        first_sufficient(system, layout, chain, 16, np.array(stretches))
        for stretches in ([0, count], plan_stretches(count, chain), [0, 9_005, 9_000, count])
    )
    assert value == same == again
    assert len(planned.slopes) < count / 2 and len(short.slopes) == count
    rows = [CARRY, ADDED, *range(4, len(whole.scores))]
    for other in planned, short:
        np.testing.assert_allclose(
            other.scores[rows, :count], whole.scores[rows, :count], atol=1e-9
        )


def test_an_intercept_beside_a_diffuse_level_is_all_that_is_unidentified():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1.5 + rng.normal(0, 0.3, 100).cumsum()))

    def fit(intercept):
        with pm.Model():
            signal = components.Level(pm.HalfNormal("s")) + intercept()
            pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y)
            return pmi.fit_ml()

    with pytest.warns(pmi.SimulationWarning, match="do not pin down mu;"):
        both = fit(lambda: pm.Normal("mu"))
    assert both.se["s"] == pytest.approx(fit(lambda: 0).se["s"], rel=1e-3)
