"""A quick slice of `make sweep`, and checks that its oracle and its judge can be trusted."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from benchmarks.sweep.case import Case, Parameter, positive
from benchmarks.sweep.judge import judge, run
from benchmarks.sweep.maximum import maximise

Y = np.random.default_rng(0).normal(4e7, 1e6, 50)
NORMAL = Case(
    "normal",
    {"mu": Parameter(4e7, 1e6), "s": positive(1e6, 1e6)},
    lambda mu, s: stats.norm.logpdf(Y, mu, s).sum(),
    lambda mu, s: pm.Normal("y", mu, s, observed=Y),
)


@pytest.fixture(scope="module")
def exact():
    return maximise(NORMAL, np.array([4e7, 1e6]))


@pytest.mark.parametrize("number", [*range(10), 500, 501])
def test_random_models_are_right(number, watched_graphs):
    result = run(0, number)
    assert result.verdict == "right", result


def test_the_oracle_matches_a_closed_form(exact):
    np.testing.assert_allclose(exact.se, Y.std() / np.sqrt([50, 100]), rtol=0.005)
    assert (abs(exact.point - [Y.mean(), Y.std()]) < 0.002 * exact.se).all()


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "right"),
        ({"observe": lambda mu, s: pm.Normal("y", mu + 5e4, s, observed=Y)}, "wrong in silence"),
        ({"observe": lambda mu, s: pm.Normal("y", mu, 1e6, observed=Y)}, "flagged"),
        ({"fit": lambda _: pmi.fit_ml(cov="other")}, "refused"),
        ({"fit": lambda _: np.ones(2) + np.ones(3)}, "crashed"),
    ],
)
def test_the_judge_tells_the_outcomes_apart(exact, change, verdict):
    assert judge(replace(NORMAL, **change), exact, knows_units=True)[0] == verdict
