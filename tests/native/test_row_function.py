import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_is.native.graphs.evaluation import evaluate
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.lifting import Lifter
from pymc_is.native.scalar.logarithms import stabilise
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.native.scalar.rowcode import compile_program

Y = np.array([0.0, 1.0, 3.0])
X = ex.variable("x")
NU = pytensor.shared(5.0)


def run(build, x):
    """Return the value and slope of build(signal) for three elements, at a row of x each."""
    signal = pt.dvector()
    lifter = Lifter([signal], "family")
    [value] = stabilise([lifter.trace(build(signal))])
    outer, outputs = lifter.outer([value]), [value, *derivatives(value, lifter.lanes)]
    row = pickle.loads(pickle.dumps(RowFunction(lifter.lanes, [*outer], outputs)))
    fixed = np.array([np.broadcast_to(x, 3) for x in evaluate([*outer.values()])]).reshape(-1, 3)
    return row(np.tile(x, (3, 1, 1)), fixed.T).transpose(1, 0, 2)


CASES = {
    "poisson": (
        lambda s: pm.logp(pm.Poisson.dist(pt.exp(s)), Y),
        lambda x, y: stats.poisson.logpmf(y, np.exp(x)),
    ),
    "student": (
        lambda s: pm.logp(pm.StudentT.dist(NU, sigma=pt.exp(s / 2)), Y),
        lambda x, y: stats.t.logpdf(y, 5, scale=np.exp(x / 2)),
    ),
    "binomial": (
        lambda s: pm.logp(pm.Binomial.dist(4, logit_p=s), Y),
        lambda x, y: stats.binom.logpmf(y, 4, special.expit(x)),
    ),
    "gamma shape": (
        lambda s: pm.logp(pm.Gamma.dist(pt.exp(s), np.array(2.0)), Y + 1),
        lambda x, y: stats.gamma.logpdf(y + 1, np.exp(x), scale=0.5),
    ),
    "powers": (
        lambda s: s**NU + abs(s) ** 1.5 + pt.maximum(s, 0.1) ** -0.3 + pt.sin(s) + Y,
        lambda x, y: x**5 + abs(x) ** 1.5 + np.maximum(x, 0.1) ** -0.3 + np.sin(x) + y,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_value_and_slope_match_scipy(case):
    build, exact = CASES[case]
    x, y = np.linspace(-2.1, 2, 13), Y[:, None]
    value, slope = run(build, x)
    np.testing.assert_allclose(value, exact(x, y), rtol=1e-11)
    difference = (exact(x + 1e-6, y) - exact(x - 1e-6, y)) / 2e-6
    np.testing.assert_allclose(slope, difference, rtol=1e-6, atol=1e-7)


def test_a_failed_parameter_check_hits_its_own_element_only():
    value, _ = run(lambda s: pm.logp(pm.Normal.dist(0, s), Y), np.array([-1.0, 2.0]))
    assert np.all(value[:, 0] == -np.inf)
    np.testing.assert_allclose(value[:, 1], stats.norm.logpdf(Y, 0, 2))


def test_a_logistic_function_does_not_overflow():
    def build(s):
        return NU / (1 + pt.exp(-s)) + 3 * pt.exp(s) / (1 + pt.exp(s))

    value, slope = run(build, np.array([-900.0, 0, 900]))
    np.testing.assert_allclose([value[0], slope[0]], [[0, 4, 8], [0, 2, 0]])


def at(outputs, x):
    return RowFunction([X], [], outputs)([[x]], [[]])[0]


def test_expm1_keeps_its_digits():
    sizes = np.concatenate([np.geomspace(1e-300, 700, 300), np.linspace(0, 1, 200)])
    x = np.concatenate([sizes, -sizes, [np.inf, -np.inf, np.nan]])
    np.testing.assert_allclose(at([ex.apply("expm1", X)], x)[0], np.expm1(x), rtol=3e-15)


def test_an_unused_branch_does_not_reach_the_derivative():
    root = ex.sqrt(X)
    # The root serves two branches, and at -1 and 0 neither of them is used.
    total = ex.where(X > 2, root, X) + ex.where(X > 0, ex.maximum(ex.log(root), -1), 0)
    slopes = at(derivatives(total, [X]), [-1.0, 0, 0.01, 1, 4])
    np.testing.assert_allclose(slopes, [[1, 1, 1, 1.5, 0.375]])


def test_functions_that_differ_in_constants_share_their_code_even_in_threads():
    def value(c):
        return at([ex.exp(c * X) + X**c / (c + 7)], [2.0]).item()

    value(3.1)
    misses, constants = compile_program.cache_info().misses, np.linspace(3.11, 3.4, 40)
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(value, constants))
    np.testing.assert_allclose(values, np.exp(2 * constants) + 2**constants / (constants + 7))
    assert compile_program.cache_info().misses == misses


def test_machine_code_lasts_as_long_as_an_address_of_it_and_no_longer():
    row = RowFunction([X], [], [ex.log(X) * X - X])
    address, engine = row.address, weakref.ref(compile_program(row._program).engine)
    compile_program.cache_clear()
    del row
    gc.collect()
    assert not engine().closed
    del address
    assert engine() is None
