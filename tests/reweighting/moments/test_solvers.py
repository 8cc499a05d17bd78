"""The examples' solvers against enumeration and known bid functions."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from examples import auction, quantity_game


@pytest.mark.parametrize("chains", [2, 3])
def test_the_game_finds_an_equilibrium_and_all_have_its_total(chains):
    rng, options = np.random.default_rng(chains), np.arange(9)
    profiles = np.array(list(product(options, repeat=chains)))
    rivals = (profiles.sum(axis=1, keepdims=True) - profiles)[..., None]
    for _ in range(100):
        demand, levels = rng.uniform(0, 13), rng.normal(size=chains)
        slopes = rng.lognormal(-1, 1, chains)
        profits = (
            demand - rivals - options - levels[:, None] - slopes[:, None] * options
        ) * options
        equilibria = profiles[(profits.argmax(axis=-1) == profiles).all(axis=1)]
        found = quantity_game.equilibrium(demand, levels, slopes)
        assert found in equilibria.tolist() and set(equilibria.sum(axis=1)) == {sum(found)}


@pytest.mark.parametrize("top", [1.5, 2.0, 4.0])
def test_uniform_values_on_different_ranges(top):
    """With k = 1 / own top² - 1 / other top², the inverse bid is 2b / (1 + k b²)."""
    levels, share = np.exp(auction.LOG_LEVELS), np.linspace(0.02, 1, 30)
    values, k = [share, top * share], 1 - 1 / top**2
    bids = auction.equilibrium_bids(levels, top * levels, values)
    for bid, value, c in zip(bids, values, (k, -k), strict=True):
        np.testing.assert_allclose(bid, (1 - np.sqrt(1 - c * value**2)) / (c * value), atol=1e-3)


def test_symmetric_normal_values():
    """A bid is the rival's expected value, given that it is the lower one."""
    z, table = np.linspace(-3.5, 3.5, 30), 5 + 2 * auction.NORMAL_QUANTILES
    for bid in auction.equilibrium_bids(table, table, [5 + 2 * z] * 2):
        np.testing.assert_allclose(bid, 5 - 2 * stats.norm.pdf(z) / stats.norm.cdf(z), atol=0.01)


@pytest.mark.parametrize("gap", [0.5, 2.0, 6.0])
def test_asymmetric_normal_bids_are_best_responses(gap):
    z, table = np.linspace(-6, 6, 4_001), auction.NORMAL_QUANTILES
    values, tries = [z + gap, z], np.linspace(-6, 8, 5_000)
    bids = auction.equilibrium_bids(table + gap, table, values)
    for j, i in product((0, 1), (1_400, 2_000, 2_600)):
        offers = np.append(tries, bids[j][i])
        profits = (values[j][i] - offers) * np.interp(offers, bids[1 - j], stats.norm.cdf(z))
        assert profits.max() - profits[-1] < 2e-3
