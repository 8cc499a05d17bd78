"""A transition with lags is applied as a shift. With the states reversed it has none."""

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.core.variable import one_term
from pymc_is.inference.points import term_points
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.estimators.several_states.likelihood import log_likelihood
from pymc_is.statespace.sites.fixed_point import MATCHED

SIGNALS = {
    "rows with no padding": lambda: components.Level(0.1) + components.Seasonal(16, 0.05),
    "a season first": lambda: components.Seasonal(12, 0.05) + components.Trend(0.1, 0.01),
    "two seasons": lambda: components.Seasonal(7, 0.05) + components.Seasonal(10),
    "a moving average": lambda: components.ARMA([0.5, 0.2], np.full(10, 0.1), 0.2),
}


def arrays(signal):
    y = np.random.default_rng(0).poisson(4, 90).astype(float)
    y[40:43] = np.nan
    with pm.Model() as model:
        pmi.StateSpace("y", signal=signal + 1.4, family=families.Poisson(), observed=y)
    bound = one_term(model, "y")
    return bound.term.assembly.numeric(*term_points({}, model, bound)[0])


def flipped(system):
    by_state = {name: getattr(system, name)[::-1].copy() for name in ("start", "root", "spread")}
    return system._replace(intercept=system.intercept[:, ::-1].copy(), **by_state)


@pytest.mark.parametrize("moves", [0, 1])
@pytest.mark.parametrize("name", SIGNALS)
def test_a_shift_gives_what_the_sparse_product_does(name, moves):
    system, layout = arrays(SIGNALS[name]())
    layout, last = layout._replace(matrices_move=moves), system.start.size - 1
    places = {x: last - getattr(layout, x) for x in ("loaded", "rows", "columns", "noise_rows")}
    both = (system, layout), (flipped(system), layout._replace(**places))

    (value, gradient), (expected, slopes) = (log_likelihood(*x, False, True) for x in both)
    assert value == pytest.approx(expected, abs=1e-8)
    for own, other in zip(gradient, flipped(slopes), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-5, atol=1e-6)

    owners = np.zeros_like(layout.loaded)
    own, other = (ParticleFilter(Approximation(*x, MATCHED)).moments(owners) for x in both)
    np.testing.assert_allclose(own.mean, other.mean[:, ::-1], atol=1e-7)
    np.testing.assert_allclose(own.variance, other.variance[:, ::-1], atol=1e-7)
