"""The dynamic programme of the forward-looking example, and its estimates."""

import numpy as np
import pytest
from scipy.special import logsumexp

from examples.forward_looking import Market, make_solver, simulated_panel


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    return Market(rng.dirichlet(np.ones(3), 3), rng.normal(size=(3, 2, 4, 2)))


def by_backward_induction(market, u, discount):
    value = np.zeros((3, 4))
    for _ in range(600):
        ahead = discount * market.transition @ value
        utility = market.offers @ u[:2] + ahead[:, None]
        value = logsumexp(utility[:, None] + u[2] * np.eye(4)[:, None], axis=-1).mean(axis=-1)
    return ahead


@pytest.mark.parametrize("discount", [0.0, 0.6, 0.95])
def test_the_solver_matches_backward_induction(market, discount):
    u = np.array([[0.5, -1.0, 2.0], [-3.0, 4.0, 9.0], [1.0, 0.0, -6.0]])
    expected = [by_backward_induction(market, row, discount) for row in u]
    np.testing.assert_allclose(market.continuation(u, discount), expected, atol=1e-7)


def test_the_likelihood_is_a_logit_in_the_choice_values(market):
    rng, u = np.random.default_rng(1), np.array([0.5, -1.0, 2.0])
    regime, last, chosen = rng.integers(3, size=(3, 60))
    attributes, household = market.offers[regime, 0], np.arange(60) % 5
    values = (
        attributes @ u[:2] + u[2] * np.eye(4)[last] + by_backward_induction(market, u, 0.8)[regime]
    )
    expected = np.bincount(household, values[np.arange(60), chosen] - logsumexp(values, axis=1))
    loglik = make_solver(market, attributes, regime, last, chosen, household)
    np.testing.assert_allclose(loglik(u[None], discount=0.8)[0], expected, atol=1e-7)


def test_the_truth_is_recovered():
    table = simulated_panel(quick=True)
    assert (abs(table["estimate"] - table["truth"]) < 3 * table["se"]).all()
