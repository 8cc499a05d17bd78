import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles.toy_term import Toy, average_density, sum_row, weighted_sum
from pytensor.compile.mode import Mode
from scipy import stats

from pymc_is.core.op import ValueGradOp
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.row_function import RowFunction

Y = np.array([0.3, -1.0, 2.0])
AT = np.array([0.2, 0.8])


def weighted_total():
    theta = pt.dvector("theta")
    op = ValueGradOp(average_density, 1, 1)
    pointwise = op(pt.broadcast_to(theta, (3, 2)), Y, np.int64(1), np.int64(50))
    return theta, (pointwise * [1.0, 2.0, -0.5]).sum()


def differences(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-5 for h in 1e-5 * np.eye(x.size)])


def test_gradient_and_hessian_product_match_differences():
    theta, total = weighted_total()
    gradient = pt.grad(total, theta)
    graph = Graph([theta], [total, gradient, pt.grad(gradient @ np.array([1.0, -2.0]), theta)])
    _, slope, product = graph(AT)
    np.testing.assert_allclose(slope, differences(lambda x: graph(x)[0], AT), rtol=1e-7)
    np.testing.assert_allclose(product, differences(lambda x: graph(x)[1], AT) @ [1, -2], rtol=1e-6)


def test_a_kernels_data_may_grow_under_one_tape(monkeypatch):
    weight, data, first, recorded = pt.dscalar(), pytensor.shared(Y), Graph._first, []
    monkeypatch.setattr(Graph, "_first", lambda *given: recorded.append(given[0]) or first(*given))
    value = ValueGradOp(weighted_sum, 1, 0)(weight, data)
    total, mean = Graph([weight], [value]), Graph([weight], [value / data.shape[0]])
    for size in 3, 1, 3, 1:
        data.set_value(np.full(size, 5.0))
        assert (total(2.0)[0], mean(2.0)[0]) == (10 * size, 10)
    assert recorded == [total, mean, mean]


def test_one_kernel_call_gives_both_and_unused_gradients_are_skipped():
    theta, total = weighted_total()
    for outputs, wanted in [([total], False), ([total, pt.grad(total, theta)], True)]:
        nodes = pytensor.function(
            [theta], outputs, mode=Mode("py", "fast_run")
        ).maker.fgraph.apply_nodes
        flags = [node.inputs[-1].data for node in nodes if isinstance(node.op, ValueGradOp)]
        assert flags == [wanted]


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_backends_agree_and_pickle(mode):
    theta, total = weighted_total()
    outputs = [total, pt.grad(total, theta)]
    function = cloudpickle.loads(cloudpickle.dumps(pytensor.function([theta], outputs, mode=mode)))
    for got, expected in zip(function(AT), Graph([theta], outputs)(AT), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-12)


def test_jax_differentiates_the_value_itself():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    theta, total = weighted_total()
    function = get_jaxified_graph([theta], [total])
    expected = Graph([theta], [pt.grad(total, theta)])(AT)[0]
    np.testing.assert_allclose(jax.grad(lambda x: function(x)[0])(AT), expected, rtol=1e-12)


def test_row_functions_are_not_confused_by_the_compile_cache():
    x, lane = pt.dvector(), ex.variable(0)
    cases = [(ex.exp(lane), np.exp), (lane**3, lambda v: v**3)]
    cases += [(3 * lane, lambda v: 3 * v), (5 * lane, lambda v: 5 * v)]
    for expression, exact in cases:
        row = RowFunction([lane], [], [expression, *derivatives(expression, [lane])])
        function = pytensor.function([x], ValueGradOp(sum_row, 1, 0, [row])(x), mode="NUMBA")
        assert function(Y) == pytest.approx(exact(Y).sum())


def test_a_term_is_an_observed_variable_that_follows_set_data():
    with pm.Model() as model:
        data = pm.Data("data", Y)
        Toy("y", pm.Normal("mu", 3, 0.01), 1.0, data, draws=20_000)
        assert "y ~ Toy" in model.str_repr()
        logp = Graph(model.value_vars, model.logp(model.observed_RVs, sum=False))
        for values in (Y, np.linspace(0, 1, 5)):
            pm.set_data({"data": values})
            exact = stats.norm.logpdf(values, 0, np.sqrt(2))
            np.testing.assert_allclose(logp(np.array(0.0))[0], exact, atol=0.03)
        draws = pm.sample_prior_predictive(400, random_seed=1).prior_predictive["y"].values
    assert draws.shape == (1, 400, 5)
    assert draws.mean() == pytest.approx(3, abs=0.1)
    assert draws.std(axis=1).mean() == pytest.approx(np.sqrt(2), abs=0.1)
