"""A quick slice of `make sweep`, and checks that its oracles and its judge can be trusted."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from benchmarks.sweep import filters
from benchmarks.sweep.case import Case, Forecast, Parameter, effort, positive
from benchmarks.sweep.clock import Clock
from benchmarks.sweep.judge import draw, judge, run
from benchmarks.sweep.kinds import KINDS
from benchmarks.sweep.maximum import maximise
from benchmarks.sweep.posterior import integrate
from pymc_is import components, families
from pymc_is.effects.marginal import marginal_model
from pymc_is.inference.likelihood import Likelihood

Y = np.random.default_rng(0).normal(4e7, 1e6, 50)
NORMAL = Case(
    "normal",
    {"mu": Parameter(4e7, 1e6), "s": positive(1e6, 1e6)},
    lambda mu, s: stats.norm.logpdf(Y, mu, s).sum(),
    lambda mu, s: pm.Normal("y", mu, s, observed=Y),
)
START = np.array([4e7, 1e6])


def verdicts(case, *checks):
    outcomes = judge(case, True, np.random.default_rng(0), checks, Clock())
    return {name: outcome.verdict for name, outcome in outcomes.items()}


# The kinds left out have no kernels of their own, or the same as another.
@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"common", "plain", "skbo"}))
def test_random_models_are_right(kind, watched_graphs):
    checks = ["surface", "scores", "forecast"] * (kind in ("one_state", "tables"))
    result = run(0, kind, 0, checks=checks)
    assert result.verdict == "right", result


@pytest.mark.parametrize(("seed", "number"), [(48271, 0), (48271, 12), (520001, 2)])
def test_a_small_logits_likelihood_is_within_its_error_far_from_the_fits_draws(seed, number):
    result = run(seed, "common", number, checks=["surface"])
    assert result.outcomes["surface"].verdict == "right", result


@pytest.mark.parametrize(
    ("seed", "kind", "number"),
    [
        (5, "reweighting", 13),
        (310001, "reweighting", 8),
        (310001, "common", 7),
        (310003, "common", 1),
    ],
)
def test_a_small_logits_intervals_hold_where_its_population_is_far_wider(seed, kind, number):
    result = run(seed, kind, number, checks=["intervals"])
    assert result.verdict == "right", result


@pytest.mark.parametrize(
    ("kind", "number", "checks"),
    [
        ("one_state", 24, ["intervals"]),
        ("effects", 22, []),
        ("tables", 21, []),
        ("panel", 9, ["posterior"]),
    ],
    ids=[
        "a mode beyond a vague scale",
        "a weak correlation at its bound",
        "a persistence within rounding of 1",
        "a plateau in one ratio",
    ],
)
def test_awkward_surfaces_are_followed(kind, number, checks):
    result = run(310002, kind, number, checks=checks)
    assert result.verdict == "right", result


@pytest.mark.parametrize(
    ("seed", "kind", "number"),
    [(410001, "tables", 10), (410001, "skbo", 0), (630001, "nonlinear", 2)],
)
def test_rival_scales_noisy_tops_and_coarse_steps_give_the_right_intervals(seed, kind, number):
    result = run(seed, kind, number, checks=["intervals"])
    assert result.verdict == "right", result


def test_the_maximum_matches_a_closed_form():
    exact = maximise(NORMAL, START)
    np.testing.assert_allclose(exact.se, Y.std() / np.sqrt([50, 100]), rtol=0.005)
    assert (abs(exact.point - [Y.mean(), Y.std()]) < 0.002 * exact.se).all()


def test_the_maximum_may_be_on_a_boundary():
    case = replace(NORMAL, loglik=lambda mu, s: NORMAL.loglik(mu, np.hypot(s, 2e6)))
    exact = maximise(case, START)
    assert exact.loglik == pytest.approx(NORMAL.loglik(Y.mean(), 2e6), abs=1e-3)
    np.testing.assert_allclose(exact.se, [2e6 / np.sqrt(50), np.nan], rtol=0.005)


def test_the_posterior_matches_a_closed_form():
    case = Case("mean", {"mu": Parameter(0)}, lambda mu: -((mu - 3) ** 2) / 2, print)
    rng = np.random.default_rng(0)
    found = integrate(case, rng.normal(2, 1.5, (200, 1)), maximise(case, np.zeros(1)), rng)
    exact = 300 / 101, np.sqrt(100 / 101), -np.log(101) / 2 - 4.5 / 101
    np.testing.assert_allclose([*found.mean, *found.sd, found.evidence], exact, atol=0.06)


@pytest.mark.parametrize(("phi", "sigma"), [(0.5, 1), (0.999, 0.03), (-0.999999, 0.001)])
def test_the_grid_filter_matches_gaussian_algebra(phi, sigma):
    y, lags = Y / 1e6 - 40, abs(np.arange(50)[:, None] - np.arange(50))
    nodes, first, step = filters.chain(phi, sigma, 1.0, 50)
    found = filters.forward(first, step.dot, stats.norm.logpdf(y[:, None], nodes))
    covariance = sigma**2 / (1 - phi**2) * phi**lags + np.eye(50)
    exact = filters.gaussian(y, covariance, np.empty((50, 0)))
    assert found.scores.sum() == pytest.approx(exact, abs=1e-4)
    assert filters.kalman(y, 1.0, phi, sigma).sum() == pytest.approx(exact)


def test_the_grid_filter_gives_no_value_where_the_state_reaches_its_edge():
    nodes, first, step = filters.chain(0.98, 0.58, 1.0, 50)
    zeros = np.tile(-np.logaddexp(0, 73 + nodes), (50, 1))
    assert np.isnan(filters.forward(first, step.dot, zeros).scores.sum())


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({"observe": lambda mu, s: pm.Normal("y", mu + 5e4, s, observed=Y)}, "wrong"),
        ({"observe": lambda mu, s: pm.Normal("y", mu, 1e6, observed=Y)}, "warned"),
        ({"fit": lambda _: pmi.fit_ml(cov="other")}, "refused"),
        ({"fit": lambda _: np.ones(2) + np.ones(3)}, "crashed"),
    ],
)
def test_the_judge_tells_the_outcomes_apart(change, verdict):
    assert verdicts(replace(NORMAL, **change)) == {"estimate": verdict}


@pytest.mark.parametrize(("bend", "verdict"), [(0, "right"), (0.3, "wrong")])
def test_the_judge_sees_errors_away_from_the_maximum(bend, verdict):
    def loglik(mu, s):
        z = (mu - Y.mean()) / Y.std() * np.sqrt(50)
        return (
            -50 * np.log(s * np.sqrt(2 * np.pi)) - np.sum((Y - mu) ** 2) / (2 * s**2) - bend * z**4
        )

    found = verdicts(replace(NORMAL, loglik=loglik), "surface", "intervals", "posterior")
    assert list(found.values()) == ["right", verdict, verdict, verdict]


def test_the_judge_sees_wrong_predictions():
    def observe(mu, s):
        pmi.StateSpace("y", signal=components.AR(0, 1) + mu, family=families.Normal(s), observed=Y)

    case = replace(
        NORMAL,
        observe=observe,
        scores=lambda mu, s: stats.norm.logpdf(Y, mu, 1.2 * s),
        forecast=lambda mu, s: Forecast(mu, s, stats.norm(mu, 1.2 * s).cdf),
    )
    assert list(verdicts(case, "scores", "forecast").values()) == ["right", "wrong", "wrong"]


@pytest.mark.parametrize(
    ("seed", "number", "point"),
    [(270102, 4, [0.65, 1.15, -3.6, 1.1]), (310001, 17, [0.62, 1.5, -0.55, 0.89])],
)
def test_one_step_errors_that_cancel_over_a_run_are_found(seed, number, point):
    case, knows_units, _ = draw(seed, "two_states", number)
    values = case.named(np.array(point))
    found = pmi.residuals(values, model=case.model(knows_units))["log_density"]
    exact = case.scores(**values)
    np.testing.assert_allclose(found.sum("series", min_count=1), exact, atol=0.05)


@pytest.mark.parametrize(
    "point", [(-43.5, 1.26, 56.0), (-80.6, 2.23, 153.0), (-124.4, 3.73, 149.0)]
)
def test_the_error_of_a_lattice_counts_a_probit_that_has_become_a_step(point):
    case, knows_units, _ = draw(200004, "effects", 7)
    values = case.named(np.array(point))
    found = Likelihood(marginal_model(case.model(knows_units), "auto"))(values)
    with effort(2):
        assert abs(found.value - case.loglik(**values)) < 3 * found.se < 1
