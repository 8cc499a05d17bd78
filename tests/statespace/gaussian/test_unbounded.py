"""Diffuse states whose integral is infinite are refused, and their near misses are not."""

import numpy as np
import pymc as pm
import pytest

from pymc_is import families
from pymc_is.statespace.model.components import AR, Level, Regression, Seasonal, Trend

T = np.arange(120)
X = np.random.default_rng(0).normal(size=120)
SUMMER = T % 12 == 7
COUNTS = 1.0 + T % 3


def inflated(signal):
    return pm.ZeroInflatedPoisson.dist(0.7, pm.math.exp(signal))


def overdispersed(signal):
    return pm.NegativeBinomial.dist(pm.math.exp(signal), 3.0)


#: The signal, the family, the data, an entry and the value that bounds it, and who is named.
CASES = {
    "zeros": (Level(0.1) + AR(0.5, 0.2), families.Poisson(1e-4), 0 * COUNTS, 50, 1, "level"),
    "season": (Level(0.1) + Seasonal(12), families.Poisson(), COUNTS * ~SUMMER, 19, 1, "seasonal"),
    "own family": (Level(0.1) + Seasonal(12), overdispersed, COUNTS * ~SUMMER, 19, 1, "seasonal"),
    "inflated": (Level(0.1) + Seasonal(12), inflated, COUNTS * ~SUMMER, 19, 1, "seasonal"),
    "separated": (
        Level(0.1) + Regression(1e6 * X, name="dose"),
        families.Bernoulli(),
        1.0 * (X > 0.3),
        X.argmax(),
        0,
        "dose",
    ),
    "successes": (
        Level(0.1) + Regression(1.0 * (T > 99), name="law"),
        families.Binomial(5),
        np.where(T > 99, 5, COUNTS),
        110,
        4,
        "of law can",
    ),
    "one step": (Trend(0.1, 0.01), families.Bernoulli(), 1.0 * (T > 60), 59, 1, "trend"),
    "still prices": (Level(0.1), families.Volatility(), 0 * X, 3, 0.5, "level"),
}


@pytest.mark.parametrize("name", CASES)
def test_an_infinite_integral_is_refused_until_one_observation_bounds_it(build, name):
    signal, family, y, entry, value, named = CASES[name]
    with pytest.raises(ValueError, match=f"likelihood is infinite.*{named}"):
        build(signal, family, y)
    build(signal, family, np.where(entry == T, value, y))


@pytest.mark.parametrize("family", [families.StudentT(1, 1e9), families.Normal(1e-3)])
def test_data_far_from_zero_are_not_mistaken_for_an_open_end(build, family):
    build(Trend(0.1, 0.01), family, 1e12 + X)


def test_a_proper_start_is_the_remedy(estimate):
    signal = Level(0.1) + Seasonal(12, initial=(0, 2))
    assert estimate(signal, families.Poisson(), COUNTS * ~SUMMER).se < 0.1
