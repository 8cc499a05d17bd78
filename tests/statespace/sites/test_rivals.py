"""Student-t noise, where a run of observations may be outliers or the state may have moved."""

import numpy as np
import pymc as pm
import pytest
from oracles.grid_filter import grid_filter
from scipy import stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.likelihood import Likelihood

IDLE = components.AR(0.5, 1e-6)
TIMES = np.arange(100)
NOISE = np.random.default_rng(3).normal(size=100)
ONE_RUN = NOISE + 30 * ((TIMES >= 40) & (TIMES < 52))


def exact(y, sigma):
    points = np.arange(y.min() - 12, y.max() + 12, min(sigma / 1.1, 0.4))
    log_density = stats.t.logpdf(y[:, None], 2, points)
    return grid_filter(log_density, points, phi=1, sigma=sigma, initial="diffuse")


def model_of(y, beside):
    with pm.Model() as model:
        signal = components.Level(pm.HalfNormal("sigma")) + beside
        pmi.StateSpace("y", signal=signal, family=families.StudentT(2, 1), observed=y)
    return model


def value(model, sigma):
    return Likelihood(model)({"sigma": np.array(sigma)}).value


@pytest.mark.parametrize("level", [0, -30])
def test_the_likelihood_holds_both_modes_as_they_change_places(level):
    model = model_of(ONE_RUN + level, IDLE)
    for sigma in np.geomspace(1, 2, 8):
        assert value(model, sigma) == pytest.approx(exact(ONE_RUN, sigma).loglik, abs=0.1)


def test_results_mix_two_modes_that_both_count():
    model, sigma = model_of(ONE_RUN, IDLE), 1.59
    right, point = exact(ONE_RUN, sigma), {"sigma": sigma}
    mean, sd = right.moments(right.smoothed)
    assert 0.2 < right.smoothed[46, right.points > 15].sum() < 0.8
    smoothed = pmi.smooth(point, model=model, random_seed=0)
    assert (abs(smoothed.signal_mean - mean) < 0.25 * sd).all()
    assert smoothed.signal_sd.values == pytest.approx(sd, rel=0.1)

    held_out = pmi.leave_one_out([point] * 2, model=model, random_seed=0)
    assert held_out.log_likelihood["y"].values[0, 0] == pytest.approx(right.left_out, abs=0.3)

    likelihood, rng = Likelihood(model), np.random.default_rng(0)
    unbiased = likelihood.terms[0].term.log_unbiased(*likelihood.at(point).arguments[0], rng=rng)
    assert unbiased == pytest.approx(right.loglik, abs=0.4)

    logp, slope = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    up, down = (logp({"sigma_log__": np.log(sigma) + h}) for h in (1e-5, -1e-5))
    assert slope({"sigma_log__": np.log(sigma)})[0] == pytest.approx((up - down) / 2e-5, abs=1e-3)


@pytest.mark.parametrize("beside", [0, IDLE], ids=["one state", "two states"])
@pytest.mark.parametrize(
    ("levels", "lengths", "sigma"),
    [
        ([37, 0, 38, 25, 39, 14], [9, 29, 21, 33, 12, 16], 0.27),
        ([30, 59, 30, 0, 88], [24, 51, 6, 24, 15], 1.06),
    ],
)
def test_a_mode_that_calls_several_long_runs_outliers_is_found(beside, levels, lengths, sigma):
    y = np.repeat(levels, lengths) + np.resize(NOISE, 120)
    assert value(model_of(y, beside), sigma) == pytest.approx(exact(y, sigma).loglik, abs=0.3)


def test_predictions_follow_a_shift_that_the_filter_takes_for_outliers():
    y = np.roll(ONE_RUN, 17)
    right, model = exact(y, 1.0), model_of(y, IDLE)
    found = pmi.residuals({"sigma": 1.0}, model=model)
    pit = (right.predicted * stats.t.cdf(y[:, None], 2, right.points)).sum(axis=1)
    assert found.pit.values[10:] == pytest.approx(pit[10:], abs=0.05)
    assert found.log_density.values[10:] == pytest.approx(right.one_step[10:], abs=0.1)
    filtered = pmi.smooth({"sigma": 1.0}, model=model, filtered=True, draws=2)
    mean, sd = right.moments(right.filtered)
    assert (abs(filtered.signal_mean.values - mean) < 0.2 * sd)[50:].all()
