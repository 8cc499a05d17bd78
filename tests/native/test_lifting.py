import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.scalar.expressions import compute
from pymc_is.native.scalar.lifting import Lifter, Unroller
from pymc_is.native.scalar.tracing import NotElementwise

MATRIX = np.arange(9.0).reshape(3, 3) - 2
EXPRESSIONS = {
    "matmul": lambda x, w: MATRIX @ (x - w),
    "dot": lambda x, w: pt.dot(x, w) + pt.dot(x, MATRIX),
    "unpack": lambda x, w: pt.stack([a * b for a, b in zip(x, reversed(list(x)), strict=True)]),
    "nested stack": lambda x, w: pt.stack([pt.stack([x[0], 0]), pt.stack([w[1], x[..., 2]])]),
    "diag": lambda x, w: pt.diag(pt.exp(x)) @ MATRIX + pt.diag(pt.outer(x, w)),
    "reductions": lambda x, w: x - x.mean() + x.max() * x.prod() + pt.outer(x, w).sum(axis=0),
    "indices": lambda x, w: pt.concatenate([x[::-1], x[[2, 0]], w[:1], pt.cumsum(x)]),
    "set": lambda x, w: pt.inc_subtensor(pt.set_subtensor(pt.zeros_like(x)[1:], x[:2])[1], w[0]),
    "shape": lambda x, w: (pt.eye(x.shape[0]) * x).T.reshape((-1,)),
    "constant": lambda x, w: pt.diag(w),
    "sizes": lambda x, w: (x * w).mean() + x[x.shape[0] - 1] / w.shape[0] + pt.outer(x, w).sum(),
    "columns": lambda x, w: pt.outer(x, w)[:, [2, 0]] + pt.repeat(x, 2)[1:4, None],
    "masks": lambda x, w: pt.where((x > 0).any(), x[np.array([True, False, True])], w[:2]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize("length", [3, None])
def test_elements_equal_the_tensor(name, length):
    point, weights = np.random.default_rng(0).normal(size=(2, 3))
    x, w = pt.tensor(shape=(3,)), pytensor.shared(weights, shape=(length,))
    output, unroller = EXPRESSIONS[name](x, w), Unroller([x])
    elements = unroller.elements(output, "drift")
    outer = unroller.outer([*elements.flat])
    expected, *values = Graph([x], [output, *outer.values()])(point)
    given = dict(zip([*unroller.lanes, *outer], [*point, *values], strict=True))
    found = compute([*elements.flat], given)
    np.testing.assert_allclose(np.reshape(found, elements.shape), expected, strict=True)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (pt.sort, "drift applies Sort"),
        (lambda x: x[x[0].astype(int)], "as an index"),
        (lambda x: x * pytensor.shared(np.ones(4)), "shape mismatch"),
        (lambda x: x[0] * np.ones(2000), "past the limit"),
        (lambda x: pt.dot(pytensor.shared(np.ones((3, 2))), x), "shape mismatch"),
    ],
)
def test_what_cannot_be_unrolled_is_named(expression, message):
    x = pt.tensor(shape=(3,))
    with pytest.raises(ValueError, match=message):
        Unroller([x]).elements(expression(x), "drift")


@pytest.mark.parametrize("length", [None, 1, 3])
@pytest.mark.parametrize("mix", [pt.sum, pt.mean, lambda x: x[0], lambda x: x[::-1], pt.shape])
def test_what_is_not_elementwise_is_refused(length, mix):
    x = pt.tensor(shape=(length,))
    with pytest.raises(NotElementwise, match="family must work element by element"):
        Lifter([x], "family").trace(x - mix(x))
