import numpy as np
import pymc as pm
import pytest

import pymc_is as pmi


@pytest.fixture
def loglik():
    """A closure over five units' data, which records the draws that it solves in this process."""
    y, calls = np.array([0.3, -1.0, 2.0, 0.7, 1.1]), []

    def solve(u):
        calls.append(u)
        return -0.5 * (y - u[..., :1]) ** 2 - 0.1 * u[..., 1:] ** 2

    solve.calls, solve.y = calls, y
    return solve


@pytest.fixture(scope="session")
def wide():
    return pm.Normal.dist(0, 2, shape=2)


@pytest.fixture
def presolve(wide):
    def run(function, proposal=wide, draws=64, **options):
        options = {"random_seed": 1, "progressbar": False} | options
        return pmi.presolve(function, proposal, draws, **options)

    return run


@pytest.fixture(scope="session")
def assert_identical():
    def check(bank, other):
        for name in ("draws", "log_proposal", "values"):
            a, b = getattr(bank, name), getattr(other, name)
            assert a.shape == b.shape and a.tobytes() == b.tobytes(), name
        assert (bank.solves, bank.sizes) == (other.solves, other.sizes)

    return check
