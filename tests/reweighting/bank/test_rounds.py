"""A bank in memory: its solves, its rounds, and its ways in and out."""

import copy
import gc

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi

QUIET = {"progressbar": False}


def test_each_draw_is_solved_once(presolve, loglik, assert_identical):
    bank = presolve(loglik, draws=101)
    assert bank.solves == len(loglik.calls) == 101
    np.testing.assert_array_equal(bank.values, loglik(bank.draws).T)
    np.testing.assert_allclose(bank.draws[0:100:2], -bank.draws[1::2])
    assert bank.values.flags.c_contiguous and not bank.values.flags.writeable
    assert_identical(bank, presolve(loglik, draws=101, vectorized=True))
    assert not np.allclose(bank.draws, presolve(loglik, draws=101, random_seed=2).draws)


def test_own_draws_may_be_solved_for_one_unit(presolve, loglik, assert_identical):
    whole = presolve(loglik, draws=10, shared=False, units=5)
    for vectorized in (False, True):

        def one(u, unit):
            return -0.5 * (loglik.y[unit] - u[..., 0]) ** 2 - 0.1 * u[..., 1] ** 2

        bank = presolve(one, draws=10, shared=False, units=5, vectorized=vectorized)
        np.testing.assert_allclose(bank.values, whole.values, rtol=1e-14)
    loglik.calls.clear()
    counted = presolve(loglik, draws=10, shared=False)
    assert counted.solves == len(loglik.calls) == 51
    np.testing.assert_array_equal(counted.values, whole.values)


@pytest.mark.parametrize("shared", [True, False])
def test_pooled_rounds_have_the_mixture_density(presolve, loglik, shared):
    bank = presolve(loglik, draws=20, shared=shared, units=5)
    first = bank.values
    bank.extend(pm.Laplace.dist(1, 1, shape=2), 30, random_seed=1, **QUIET)
    bank.extend(pm.Normal.dist(0, 0.5, shape=2), 50, random_seed=1, **QUIET)
    laws = {0.2: stats.norm(0, 2), 0.3: stats.laplace(1), 0.5: stats.norm(0, 0.5)}
    density = sum(share * law.pdf(bank.draws).prod(axis=-1) for share, law in laws.items())
    np.testing.assert_allclose(bank.log_proposal, np.log(density), rtol=1e-7)
    np.testing.assert_array_equal(bank.values[:, :20], first)
    np.testing.assert_array_equal(bank.values, bank._solve(bank.draws[None], [{}])[0])
    assert (bank.sizes, bank._version) == ((20, 30, 50), 3)


def test_an_unpooled_round_stands_alone(presolve, loglik):
    bank = presolve(loglik)
    bank.extend(pm.Normal.dist(1, 1, shape=2), 10, pool=False, **QUIET)
    assert (bank.sizes, bank.solves, bank.values.shape) == ((10,), 74, (5, 10))
    np.testing.assert_allclose(bank.log_proposal, stats.norm(1).logpdf(bank.draws).sum(axis=1))


def test_groups_keep_pairs_and_cut_rounds_evenly(presolve, loglik, wide):
    bank = presolve(loglik, draws=41)
    bank.extend(wide, 80, **QUIET)
    groups, pairs = bank._groups(4), bank._pairs
    assert np.bincount(pairs).tolist() == [2] * 20 + [1] + [2] * 40
    assert all(np.ptp(groups[pairs == pair]) == 0 for pair in range(61))
    assert np.bincount(groups[41:]).tolist() == [20] * 4


def test_evaluate_passes_keywords_and_counts(presolve):
    bank = presolve(lambda u, shift=0.0: u[0] * np.arange(3) + shift)
    solved = bank._solve(np.stack([bank.draws] * 2), [{"shift": 1.0}, {"shift": 3.0}])
    np.testing.assert_array_equal(solved, [bank.values + 1, bank.values + 3])
    own = bank._solve(np.full((1, 3, 4, 2), 2.0), [{}])[0]
    np.testing.assert_array_equal(own, np.repeat([[0.0], [2], [4]], 4, axis=1))
    assert (bank.solves, bank._version) == (3 * 64 + 12, 1)


def test_covers_knows_the_support(presolve, loglik, wide):
    bank, points = presolve(loglik, pm.LogNormal.dist(shape=2)), np.array([[1.0, 1], [1, -1]])
    assert bank._covers(points).tolist() == [True, False]
    bank.extend(wide, 4, **QUIET)
    assert bank._covers(points).all() and np.isfinite(bank.log_proposal).all()


def test_all_subscribers_hear_even_if_one_raises(presolve, loglik, wide):
    heard = []

    class Listener:
        def bank_changed(self):
            heard.append(bank._version)
            raise KeyError

    bank, listeners = presolve(loglik), [Listener(), Listener()]
    for listener in (*listeners, Listener()):
        bank._subscribe(listener)
    del listener
    gc.collect()
    with pytest.raises(KeyError):
        bank.extend(wide, 2, **QUIET)
    assert heard == [2, 2]


def test_a_bank_pickles_with_or_without_its_solver(presolve, loglik, wide, assert_identical):
    bank = presolve(loglik, pm.Laplace.dist(0, 1, shape=2))
    twin = cloudpickle.loads(cloudpickle.dumps(bank))
    for each in (bank, twin):
        each.extend(wide, 8, random_seed=3, **QUIET)
    assert_identical(bank, twin)
    unpicklable = (k for k in range(10**6))
    rooted = presolve(lambda u: u + 0 * next(unpicklable))
    assert copy.deepcopy(rooted)._solver is None
    assert_identical(copy.deepcopy(rooted), rooted)


def test_draws_can_be_handed_out(presolve, loglik, wide, assert_identical):
    direct, handed = presolve(loglik), presolve(None)
    with pytest.raises(ValueError, match="unfinished"):
        _ = handed.values
    with pytest.raises(ValueError, match="transpose it"):
        handed.supply(loglik(handed.pending))
    with pytest.raises(ValueError, match="nan at draw 3"):
        handed.supply(np.where(np.arange(64) == 3, np.nan, direct.values))
    handed.supply(loglik(handed.pending).T)
    direct.extend(wide, 6, random_seed=2, **QUIET)
    with pytest.raises(ValueError, match="no solver"):
        handed.extend(wide, 6)
    handed.extend(wide, 6, random_seed=2, solve=False)
    handed.supply(loglik(handed.pending).T)
    assert_identical(handed, direct)


def test_a_bank_from_arrays_pools_without_bias(loglik):
    u = np.random.default_rng(0).normal(0, 2, (4_000, 2))
    values = pd.DataFrame(loglik(u).T, index=list("edcba"))
    bank = pmi.Bank.from_arrays(u.tolist(), stats.norm(0, 2).logpdf(u).sum(axis=1), values)
    assert list(bank.labels) == list("edcba") and bank.solves == 4_000
    bank.resume(loglik).extend(pm.Normal.dist(0.5, 1.3, shape=2), 4_000, random_seed=1, **QUIET)
    weights = np.exp(stats.norm.logpdf(bank.draws).sum(axis=1) - bank.log_proposal)
    exact = np.exp(-(loglik.y**2) / 4) / np.sqrt(2 * 1.2)
    np.testing.assert_allclose((np.exp(bank.values) * weights).mean(axis=1), exact, rtol=0.03)
    with pytest.raises(ValueError, match="joint log density"):
        pmi.Bank.from_arrays(u, np.zeros(5), values)
