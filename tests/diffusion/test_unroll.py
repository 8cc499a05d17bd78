import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_is.diffusion.unroll import unroll
from pymc_is.native.graphs.evaluation import Graph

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
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_elements_equal_the_tensor(name):
    x, w = pt.tensor(shape=(3,)), pt.tensor(shape=(3,))
    scalars, output = pt.dscalars("a", "b", "c"), EXPRESSIONS[name](x, w)
    elements = unroll(output, {x: scalars}, "drift")
    point, weights = np.random.default_rng(0).normal(size=(2, 3))
    expected, *found = Graph([x, w, *scalars], [output, *elements.flat])(point, weights, *point)
    np.testing.assert_allclose(np.reshape(found, elements.shape), expected)


@pytest.mark.parametrize(
    ("expression", "message"),
    [(pt.sort, "drift applies Sort"), (lambda x: x[x[0].astype(int)], "as an index")],
)
def test_what_cannot_be_unrolled_is_named(expression, message):
    x = pt.tensor(shape=(3,))
    with pytest.raises(ValueError, match=message):
        unroll(expression(x), {x: pt.dscalars("a", "b", "c")}, "drift")
