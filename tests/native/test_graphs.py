import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from oracles.watch_graphs import hold_tapes_to_pytensor
from pymc.logprob.utils import ParameterValueError
from pytensor.gradient import disconnected_grad
from scipy import sparse, special

import pymc_is as pmi
from pymc_is.native.graphs import primitives
from pymc_is.native.graphs.evaluation import Gradient, Graph
from pymc_is.native.graphs.stability import fragile

RNG = np.random.default_rng(0)
A, GROUPS = RNG.normal(size=(5, 3)), np.array([2, 0, 0, 1, 2])


def covariance(m):
    return m.T @ m + pt.eye(3)


# Each takes a positive number, a vector of 3, and a matrix of 2 by 3.
EXPRESSIONS = {
    "arithmetic": lambda s, v, m: (m - v) / s * v[:, None].T + -(s**2) + s**v,
    "functions": lambda s, v, m: pt.gammaln(s + v**2) * pt.tanh(m) + pt.softplus(v) + pt.psi(s),
    "integer order": lambda s, v, m: pt.polygamma(2, s),
    "extremes": lambda s, v, m: pt.maximum(v, m) + pt.clip(m, -0.5, s) + m.max(axis=0) + abs(v),
    "products": lambda s, v, m: (A @ v) @ (A @ m.T) + pt.dot(v, v) * pt.outer(v, m[0]).prod(),
    "stacked products": lambda s, v, m: pt.stack([m, s * m]) @ pt.outer(v, v),
    "indices": lambda s, v, m: v[GROUPS] * m[1, GROUPS] + m[::-1, 1:].sum() * m.T.ravel()[1:],
    "writes": lambda s, v, m: m[0].set(s * v)[:, [0, 0]].inc(v[:2]) ** 2,
    "joins": lambda s, v, m: pt.concatenate([m, v[None], pt.full((1, 3), s)]).cumsum(axis=0) ** 2,
    "numbers": lambda s, v, m: pt.stack([s, 2, v[1]])[2] * pt.stack([s, s, v[0]]).reshape((3, 1)),
    "ones": lambda s, v, m: s.reshape((1, 1)) @ v[None] + v[:1].sum(keepdims=True) + v[:0].sum(),
    "softmax": lambda s, v, m: pt.special.softmax(m, axis=1) * v + pt.logsumexp(s * m),
    "diagonals": lambda s, v, m: pt.diag(v) @ pt.diag(covariance(m)) * pt.repeat(s, 3),
    "algebra": lambda s, v, m: pt.linalg.solve(pt.linalg.cholesky(covariance(m)), v) * s,
    "no ufunc": lambda s, v, m: pt.gammainc(s, v**2),
    "moving index": lambda s, v, m: v[pt.argmax(v)] * pt.sort(m) ** 2 + v[v > 0].sum(),
    "dead branch": lambda s, v, m: pt.switch(v > 0, pt.sqrt(v) * pt.log(v), s / (v <= 0)),
    "einsum": lambda s, v, m: pt.einsum("ij,j->i", m, v) ** 2,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_tape_gives_pytensors_values_and_their_slopes(name):
    inputs, shapes = [pt.dscalar(), pt.vector(shape=(3,)), pt.dmatrix()], [(), (3,), (2, 3)]
    output = EXPRESSIONS[name](*inputs)
    graph, gradient = Graph(inputs, [output]), Gradient(inputs, shapes, [pt.sin(output)])
    reference = pytensor.function(inputs, output, mode="FAST_COMPILE", on_unused_input="ignore")
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        for _ in range(3):
            x = np.append(rng.uniform(1, 2), rng.normal(size=9))
            arrays = x[0], x[1:4], x[4:].reshape(2, 3)
            expected = reference(*arrays)
            np.testing.assert_allclose(graph(*arrays)[0], expected, rtol=1e-11, strict=True)
            value, slope = gradient(x)
            steps = [gradient(x + h)[0] - gradient(x - h)[0] for h in 1e-6 * np.eye(10)]
            assert value == pytest.approx(np.sin(expected).sum())
            np.testing.assert_allclose(slope, np.array(steps) / 2e-6, rtol=1e-5, atol=1e-6)
    assert graph.is_taped
    assert gradient.is_taped


@pytest.mark.parametrize(
    ("function", "x", "value", "slope"),
    [
        (lambda x: pt.log(pt.sigmoid(x)), -800, -800, 1),
        (lambda x: pt.log1p(-pt.sigmoid(x)), 800, -800, -1),
        (lambda x: pt.log(pt.exp(x)), 800, 800, 1),
        (lambda x: pt.log(1 + pt.exp(x)), 800, 800, 1),
        (lambda x: pt.log(1 + x), 1e-20, 1e-20, 1),
        (lambda x: pt.exp(x) - 1, 1e-20, 1e-20, 1),
        (lambda x: pt.exp(x) / (1 + pt.exp(x)), 800, 1, 0),
        (lambda x: pt.logsumexp(pt.stack([x, 0.0])), 800, 800, 1),
        (lambda x: pt.log(pt.special.softmax(pt.stack([x, 0.0]), axis=0))[1], 800, -800, -1),
        (lambda x: pt.log(pt.erfc(x)), 30, np.log(special.erfcx(30)) - 900, -60.0333),
    ],
)
def test_what_pytensor_stabilises_stays_stable(function, x, value, slope):
    variable = pt.dscalar()
    with np.errstate(all="ignore"):
        found = Gradient([variable], [()], [function(variable)])(np.array([x], float))
    assert found[0] == pytest.approx(value, rel=1e-6, abs=0)
    assert found[1][0] == pytest.approx(slope, rel=1e-5)


def test_the_logarithm_of_a_bounded_scale_is_not_rewritten():
    scale = pt.exp(pt.dscalar())
    bounded, bare = pt.log(pt.switch(scale > 0, pt.maximum(scale, 1e-9), np.nan)), pt.log(1 + scale)
    assert fragile([bounded, bare]) == [bare]


def test_a_tape_follows_the_values_and_shapes_of_data():
    x, data, index = pt.dvector(), pytensor.shared(np.ones(3)), pytensor.shared(np.array([0, 1, 1]))
    graph = Graph([x], [pt.switch(data > 0, x[index] * pt.sqrt(data), -1.0)])
    for new, places in [
        ([1, 1, 1], [0, 1, 1]),
        ([4, -1, 9], [0, 1, 1]),
        ([4, 1, 9], [1, 0, 0]),
        ([4], [1]),
    ]:
        data.set_value(np.array(new, float))
        index.set_value(np.array(places))
        expected = np.where(np.array(new) > 0, np.array([2, 3])[places] * np.sqrt(np.abs(new)), -1)
        np.testing.assert_array_equal(graph([2, 3])[0], expected)
    graph([2, 3])[0][:] = 0
    assert pickle.loads(pickle.dumps(graph))([2, 3])[0] == graph([2, 3])[0] == 6
    assert graph.is_taped


@pytest.mark.parametrize("taped", [True, False])
def test_a_state_stands_in_for_shared_values(taped):
    x, data = pt.dvector(), pytensor.shared(np.ones(3))
    # A tape has no complex numbers.
    total = (x * data).sum() + (0 if taped else abs(data + 0j).sum() - data.sum())
    graph, slope, at = Graph([x], [total]), Gradient([x], [(3,)], [total]), np.arange(3.0)
    other = {data: np.full(3, 2.0)}
    for state, factor in [(other, 2), ({}, 1), (other, 2)]:
        value, gradient = slope(at, state)
        assert graph(at, state=state)[0] == value == 3 * factor
        assert gradient.tolist() == [factor] * 3
    assert graph.is_taped == slope.is_taped == taped
    assert data.get_value().tolist() == [1, 1, 1]


def test_a_graph_draws_from_generators_of_its_own():
    generator = pytensor.shared(np.random.default_rng(5))
    graph, draws = Graph([], [pm.Normal.dist(size=2, rng=generator)]), []
    for seed in 1, 2, 1:
        graph.seed(np.random.default_rng(seed))
        draws.append([graph()[0].tolist(), graph()[0].tolist()])
    assert draws[0] == draws[2] != draws[1]
    assert draws[0][0] != draws[0][1]
    assert generator.get_value().random() == np.random.default_rng(5).random()


def test_the_watch_on_the_manual_finds_a_wrong_slope(monkeypatch):
    faults, x = hold_tapes_to_pytensor(monkeypatch), pt.dscalar()
    Gradient([x], [()], [pt.sin(x) / x])(np.ones(1))
    assert not faults
    monkeypatch.setattr(primitives, "negative", lambda tape, x: x)
    Gradient([x], [()], [pt.cos(x) / x])(np.ones(1))
    assert faults


def test_checks_give_minus_infinity_or_their_own_error():
    x = pt.dscalar()
    density = Graph([x], [pm.logp(pm.Exponential.dist(x), 1.0)])
    assert [density(value)[0] for value in (1, -1)] == [-1, -np.inf]
    strict = pm.distributions.dist_math.check_parameters(x, x > 0, can_be_replaced_by_ninf=False)
    for values in [1, -1], [-1]:
        graph = Graph([x], [strict])
        with pytest.raises(ParameterValueError):
            list(map(graph, values))


def test_pytensor_runs_loops_and_heavy_graphs():
    x = pt.dvector()
    sums = pytensor.scan(lambda a, b: a + b, [x], [np.float64(0)], return_updates=False)
    loop, heavy = Gradient([x], [(3,)], [sums]), Graph([x], [pt.exp(x + pt.zeros((2_000, 1)))])
    value, slope = loop(np.array([1.0, 2, 3]))
    assert (value, slope.tolist()) == (10, [3, 2, 1])
    assert heavy(np.zeros(2_000))[0].mean() == 1
    assert not loop.is_taped
    assert not heavy.is_taped


def test_pytensor_runs_complex_numbers():
    x = pt.dscalar()
    assert Graph([x], [abs(x + 4j)])(3)[0] == 5


class Double(pytensor.graph.op.Op):
    """An Op with no gradient, which fails on a negative number."""

    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, storage):
        self.calls = getattr(self, "calls", 0) + 1
        if inputs[0] < 0:
            raise RuntimeError("my own error")
        storage[0][0] = np.asarray(2 * inputs[0])


@pytest.mark.parametrize(
    "expression",
    [
        lambda x: pytensor.ifelse(x > 0, 6 * x, x),
        lambda x: pytensor.sparse.structured_dot(sparse.csr_matrix([[6.0]]), x[None, None]),
        lambda x: disconnected_grad(Double()(x)) * x,
    ],
)
def test_pytensor_runs_lazy_sparse_and_undifferentiated_ops(expression):
    x = pt.dscalar()
    gradient = Gradient([x], [()], [expression(x)])
    assert np.hstack(gradient(np.array([3.0]))).tolist() == [18, 6]
    assert not gradient.is_taped


def test_an_ops_own_error_is_passed_on_and_not_tried_again():
    x, op = pt.dscalar(), Double()
    with pytest.raises(RuntimeError, match="my own error"):
        Graph([x], [op(x)])(-1)
    assert op.calls == 1


def test_a_faulty_model_is_shown_its_shapes_and_its_line():
    with pm.Model():
        mean = pm.Normal("b", shape=2) * pm.Data("x", np.ones(3))
        pm.Normal("y", mean, observed=[0.0, 1.0])
        with pytest.raises(ValueError, match=r"(?s)\(2,\), \(3,\).*mean = pm.Normal"):
            pmi.fit_ml()


@pytest.mark.parametrize("name", ["arithmetic", "writes", "numbers", "algebra"])
@pytest.mark.parametrize("setting", ["1", "0"])
def test_single_precision_loses_no_digits_with_or_without_a_tape(name, setting, monkeypatch):
    x, shapes, found = np.linspace(1, 2, 10), [(), (3,), (2, 3)], []
    for dtype in "float64", "float32":
        with pytensor.config.change_flags(floatX=dtype):
            inputs = [pt.tensor(shape=shape) for shape in shapes]
            gradient = Gradient(inputs, shapes, [EXPRESSIONS[name](*inputs)])
            found.append(np.hstack(gradient(x)))
        monkeypatch.setenv("PYMC_IS_TAPE", setting)
    assert gradient.is_taped == (setting == "1")
    np.testing.assert_allclose(found[1], found[0], rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("setting", ["1", "0"])
def test_threads_share_graphs_and_leave_the_settings_alone(setting, monkeypatch):
    def settings():
        return pytensor.config.cxx, pytensor.config.mode, list(warnings.filters)

    monkeypatch.setenv("PYMC_IS_TAPE", setting)
    x = pt.dvector()
    graphs = [Graph([x], [pt.log(pt.sigmoid(x)).cumsum() + k]) for k in range(4)]
    graphs.pop()([0.0])
    before, cases = settings(), list(product(range(1, 30), range(3)))
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda case: graphs[case[1]](np.zeros(case[0]))[0][-1], cases))
    np.testing.assert_allclose(found, [k - n * np.log(2) for n, k in cases])
    assert settings() == before


def test_joined_empty_arrays_are_stabilised_without_a_traceback():
    x = pt.dscalar()
    empty = pt.concatenate([pt.broadcast_to(x, (1, 0))] * 3, axis=-1)
    value, nothing = Graph([x], [pt.log(pt.sigmoid(x)), empty + pt.log(pt.sigmoid(x))])(-800)
    assert (value, nothing.shape) == (-800, (1, 0))


def test_shapes_come_from_dims_without_drawing():
    with pm.Model(coords={"k": ["a", "b"]}):
        pm.Normal("y", pm.Flat("mu", dims="k"), observed=[0.0, 0.0])
        assert pmi.loglik({"mu": 0}).value == pytest.approx(-np.log(2 * np.pi))
