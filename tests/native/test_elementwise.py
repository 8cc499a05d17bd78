import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_is.native.graphs.evaluation import evaluate
from pymc_is.native.scalar.elementwise import RowFunction, lift

Y = np.array([0.0, 1.0, 3.0])
NU = pytensor.shared(5.0)


def run(build, x):
    """Return the value and slope of build(signal) for three elements, at a row of x each."""
    signal = pt.dvector()
    cut = lift([build(signal)], [signal])
    outputs = [cut.outputs[0], pt.grad(cut.outputs[0], cut.lanes[0])]
    row = pickle.loads(pickle.dumps(RowFunction(cut.lanes, cut.fixed, outputs)))
    fixed = np.array([np.broadcast_to(value, 3) for value in evaluate(cut.outer)]).reshape(-1, 3)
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


def test_what_is_not_elementwise_is_refused():
    signal = pt.dvector()
    with pytest.raises(ValueError, match="family must work element by element"):
        lift([signal - signal.sum()], [signal], what="family")
