"""The local correction and the particle filter, against grid filters and dense algebra."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from oracles.several_states import TWO_STATES, seasonal
from oracles.small_systems import arrays, dense_prior, with_every_gradient
from scipy import linalg

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.likelihood import Likelihood
from pymc_is.observations.expectation_propagation import hermite
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.estimators.several_states.hermite_expansion import expand, tilted_means
from pymc_is.statespace.estimators.several_states.likelihood import log_likelihood
from pymc_is.statespace.gaussian.arrays import new_gaussian_model
from pymc_is.statespace.gaussian.kalman_smoother import smooth_signal
from pymc_is.statespace.sites.fixed_point import MATCHED


def term_of(model):
    likelihood = Likelihood(model)
    return likelihood.terms[0].term, likelihood.at({}).arguments[0]


@cache
def solved(name, length):
    design = TWO_STATES[name](length, np.random.default_rng(3))
    design.y[40:55] = np.nan
    return design.model(random_seed=1), design.exact(smooth=True)


@pytest.mark.parametrize("name", TWO_STATES)
def test_two_states_match_a_grid_filter(name):
    model, exact = solved(name, 400)
    term, arguments = term_of(model)
    found = term.estimate(*arguments)
    # The target is 0.1 in 3,000 observations, and the error grows with their number.
    assert abs(found.value - exact.loglik) < min(0.1 * 400 / 3_000, found.se)
    assert not term.diagnose(*arguments).problems
    smoothed = pmi.smooth({}, model=model, draws=50, random_seed=0)
    mean, sd = (np.c_[smoothed[f"state_{x}"], smoothed[f"signal_{x}"]] for x in ("mean", "sd"))
    assert (abs(mean - exact.mean) < 0.02 * exact.sd).all()
    assert np.sqrt(np.mean((sd / exact.sd - 1) ** 2, axis=0)).max() < 0.02
    left_out = term.estimator.leave_one_out(*term.assembly.numeric(*arguments))
    assert np.isnan(left_out).sum() == 15
    assert np.sqrt(np.nanmean((left_out - exact.left_out) ** 2)) < 0.01


def test_paths_are_distinct_from_the_first_time_on_and_skewed_like_the_posterior():
    model, exact = solved("sparse counts", 400)
    paths = pmi.smooth({}, model=model, draws=1_000, random_seed=0).signal_paths.values
    assert np.unique(paths[:, 0]).size == 1_000
    z = (paths - exact.mean[:, 2]) / exact.sd[:, 2]
    assert abs(z.mean()) < 0.02 and z.std() == pytest.approx(1, abs=0.01)
    assert np.mean(z**3) == pytest.approx(exact.skew.mean(), abs=0.04)
    assert exact.skew.mean() < -0.1


def test_the_particle_filter_is_unbiased_when_it_resamples(rng):
    model, exact = solved("counts near 1", 400)
    term, arguments = term_of(model)
    particles = ParticleFilter(term.best_density(*arguments))
    assert particles.total_variance() > 2
    ratios = np.exp([particles.log_likelihood(16, rng) - exact.loglik for _ in range(2_000)])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size) < 0.04


@pytest.mark.parametrize("sigma", [0.0, 0.03])
def test_a_diffuse_season_matches_draws_of_the_whole_series(sigma):
    design = seasonal("counts", -0.5, 12, sigma)(360, np.random.default_rng(4))
    term, arguments = term_of(design.model(random_seed=1))
    sampled = pmi.loglik({}, model=design.model(method="nais", draws=40_000), random_seed=1)
    assert term.estimate(*arguments).value == pytest.approx(sampled.value, abs=0.015)
    particles = ParticleFilter(term.best_density(*arguments))
    filtered = particles.log_likelihood(8_000, np.random.default_rng(0))
    assert filtered == pytest.approx(sampled.value, abs=0.03)


@pytest.mark.parametrize("kind", ["stationary", "proper", "diffuse", "scattered", "long"])
def test_every_gradient_is_that_of_the_value(kind, rng):
    if kind == "long":
        term, arguments = term_of(seasonal("counts", -1.0, 4, 0.02)(1_300, rng).model())
        system, layout = with_every_gradient(*term.assembly.numeric(*arguments))
    else:
        _, system, layout = arrays(kind)
    for name, array, gradient in zip(
        system._fields, system, log_likelihood(system, layout, False, True)[1], strict=True
    ):
        # Data, and the choice of family, have no derivative.
        direction = rng.normal(size=array.shape) * (name != "parameters" or gradient != 0)
        step = 1e-7 if name == "transition" and kind in ("long", "scattered") else 1e-5
        up, down = (
            log_likelihood(system._replace(**{name: array + h * direction}), layout, False, False)[
                0
            ]
            for h in (step, -step)
        )
        expected = pytest.approx((gradient * direction).sum(), abs=2e-5, rel=1e-5)
        assert (up - down) / (2 * step) == expected, name


@pytest.mark.parametrize("kind", ["stationary", "proper", "diffuse", "scattered"])
def test_the_correction_is_its_formula(kind):
    _, system, layout = arrays(kind)
    fitted = Approximation(system, layout, MATCHED._replace(tolerance=1e-9))
    particles, count = ParticleFilter(fitted), fitted.count
    _, loadings, precision = dense_prior(system, layout)
    curvature = fitted.curvature
    covariance = loadings @ linalg.solve(
        np.diag(precision) + loadings.T * curvature @ loadings, loadings.T
    )
    sd = np.sqrt(np.diag(covariance))

    # The tilted laws have the Gaussian mean, and its variance unless a site had to be softened.
    masses, h = particles.masses[:, :count], hermite(fitted.rule[3], 6)[1:]
    c = (h @ masses).T
    assert abs(c[:, 0]).max() < 1e-8 and abs(c[curvature > 0, 1]).max() < 1e-8

    # A weight that is far from constant is drawn toward 1.
    share = 1 / (1 + (c**2).sum(axis=1) ** 2)
    masses, c = share * masses + (1 - share) * fitted.rule[2][:, None], share[:, None] * c
    rho, sent, total = covariance / np.outer(sd, sd), c.copy(), 0.0
    for t in range(count):
        a = (rho[t, :t, None] ** np.arange(1, 7) * sent[:t]).sum(axis=0)
        excess = np.cov(h, aweights=masses[:, t], ddof=0) - np.eye(6)
        excess = linalg.block_diag(excess[:4, :4], *np.minimum(np.diag(excess)[4:], 0))
        sent[t] += excess @ a / np.sqrt(1 + 4 * a @ a)
        total += a @ c[t]
    recorded = new_gaussian_model(system, layout, True)
    recorded.sites[:] = fitted.gaussian.sites
    smooth_signal(system, layout, recorded, True)
    found = expand(system, layout, recorded, tilted_means(particles.masses))
    assert found[0] == pytest.approx(total, abs=1e-12)


@pytest.mark.parametrize("is_rough", [False, True])
def test_fixed_matrices_leave_the_other_gradients_alone(is_rough):
    _, system, layout = arrays("scattered")
    value, gradient = log_likelihood(system, layout, is_rough, True)
    same, fewer = log_likelihood(system, layout._replace(matrices_move=0), is_rough, True)
    assert same == value
    for name, every, own in zip(system._fields, gradient, fewer, strict=True):
        assert own == pytest.approx(0 if name in ("design", "transition", "intercept") else every)


def test_the_rough_value_and_its_gradient_are_near_the_corrected_ones():
    _, system, layout = arrays("scattered")
    value, gradient = log_likelihood(system, layout, True, True)
    up, down = (
        log_likelihood(system._replace(noise=system.noise * (1 + h)), layout, True, False)[0]
        for h in (1e-6, -1e-6)
    )
    assert (gradient.noise * system.noise).sum() == pytest.approx((up - down) / 2e-6, abs=0.02)
    assert 1e-4 < abs(value - log_likelihood(system, layout, False, False)[0]) < 0.1


def test_a_fit_is_at_the_top_of_the_corrected_value_on_any_number_of_cores(rng):
    t = np.arange(500)
    y = rng.poisson(np.exp(0.1 * rng.normal(size=t.size).cumsum() + np.cos(np.pi * t / 2)))
    fits = []
    for cores in (1, 3):
        with pm.Model() as model:
            moving = components.AR(pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma"))
            signal, options = moving + components.Seasonal(4), {"cores": cores, "random_seed": 0}
            pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, **options)
            fits.append(pmi.fit_ml())
    alone, shared = ((x.params, x.se, x.loglik, x.loglik_se) for x in fits)
    assert alone == shared
    for name, se in fits[0].se.items():
        up, down = (
            Likelihood(model)(fits[0].params | {name: fits[0].params[name] + h * se}).value
            for h in (0.01, -0.01)
        )
        assert abs(up - down) / 0.02 < 1e-3


def test_a_large_error_is_reported_with_its_remedy(build):
    signal = components.Trend(0, 2.0, initial=(0, 1)) + components.AR(0.5, 0.01)
    y = np.arange(600) // 100 % 2
    term, arguments = term_of(build(signal, families.Bernoulli(), y.astype(float)))
    (problem,) = term.diagnose(*arguments).problems
    assert "sample_importance" in problem.advice and term.estimate(*arguments).se > 0.25


def test_noise_far_below_the_signal_leaves_paths_through_the_data(build, rng):
    y = rng.normal(size=60).cumsum()
    y[20:23] = np.nan
    signal = components.Level(1.0) + components.AR(0.5, 0.3)
    found = pmi.smooth({}, model=build(signal, families.Normal(1e-9), y), random_seed=0)
    close = pmi.smooth({}, model=build(signal, families.Normal(1e-3), y), random_seed=0)
    assert np.nanmax(abs(found.signal_paths - y)) < 1e-4
    assert found.state_sd.values == pytest.approx(close.state_sd.values, abs=1e-3)


def test_a_posterior_by_importance_sampling_keeps_most_of_its_draws(rng):
    y = TWO_STATES["counts near 1"](1_000, rng).y
    with pm.Model():
        signal = components.AR(0.9, pm.HalfNormal("slow")) + components.AR(0.4, 0.6)
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y)
        posterior = pmi.sample_importance(200, cores=1, random_seed=1, progressbar=False)
    assert posterior.attrs["effective_size"] > 100
