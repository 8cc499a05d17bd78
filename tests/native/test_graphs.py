import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_is as pmi
from pymc_is.native.graphs import Graph


@pytest.mark.parametrize(("size", "is_native"), [(10, False), (10_000, True)])
def test_only_a_heavy_graph_is_compiled(size, is_native):
    x = pt.dvector()
    graph, values = Graph([x], [pt.softplus(x)]), np.linspace(-3, 3, size)
    light = graph._function
    np.testing.assert_allclose(graph(values)[0], np.logaddexp(0, values))
    assert (graph._function is not light) == is_native


def test_shapes_come_from_dims_without_drawing():
    with pm.Model(coords={"k": ["a", "b"]}):
        pm.Normal("y", pm.Flat("mu", dims="k"), observed=[0.0, 0.0])
        assert pmi.loglik({"mu": 0}).value == pytest.approx(-np.log(2 * np.pi))
