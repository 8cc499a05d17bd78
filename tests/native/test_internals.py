"""Each thing that `native` takes from the insides of another library, under its own name.

After an upgrade, run this file first: it says what has moved or changed.
"""

import ast
from importlib import import_module
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort

import pymc_is


def borrowed_names():
    """Yield each name that is imported from those libraries, or read from a module of theirs."""
    for path in (Path(pymc_is.__file__).parent / "native").rglob("*.py"):
        tree, aliases = ast.parse(path.read_text()), {}
        # What is tried, or looked up with getattr, is allowed to be absent from one version.
        guards = [x for x in ast.walk(tree) if isinstance(x, ast.Try | ast.BoolOp)]
        optional = {inner for guard in guards for inner in ast.walk(guard)}
        nodes = [node for node in ast.walk(tree) if node not in optional]
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                aliases |= {x.asname or x.name: prefix + x.name for x in node.names}
        yield from aliases.values()
        for node in nodes:
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in aliases:
                yield f"{aliases[node.value.id]}.{node.attr}"


def find(name):
    thing = import_module((parts := name.split("."))[0])
    for k, part in enumerate(parts[1:], 2):
        try:
            thing = import_module(".".join(parts[:k]))
        except ImportError:
            thing = getattr(thing, part)
    return thing


@pytest.mark.parametrize("library", ["llvmlite", "numba", "pytensor"])
def test_every_borrowed_name_is_still_there(library):
    # Importing PyTensor's JAX backend would change JAX's settings for the other tests.
    names = {x for x in borrowed_names() if x.startswith(f"{library}.") and ".jax." not in x}
    gone = []
    for name in sorted(names):
        try:
            find(name)
        except AttributeError:
            gone.append(name)
    assert len(names) > 10 and not gone, f"{library} no longer has {gone}"


@pytest.fixture
def internals():
    return import_module("pymc_is.native.graphs.internals")


X, M = pt.vector("x"), pt.matrix("m")
MADE_BY = {
    "Blockwise": lambda: pt.linalg.cholesky(pt.tensor3()),
    "CAReduce": X.sum,
    "CheckAndRaise": lambda: pytensor.raise_op.assert_op(X, X[0] > 0),
    "DimShuffle": lambda: M.T,
    "Elemwise": lambda: pt.exp(X),
    "Join": lambda: pt.concatenate([X, X]),
    "LogNormalRV": pm.LogNormal.dist,
    "MakeVector": lambda: pt.stack([X[0], X[1]]),
    "MvNormalRV": lambda: pm.MvNormal.dist(X, M),
    "NormalRV": pm.Normal.dist,
    "RNGConsumerOp": pm.Uniform.dist,
    "RandomVariable": lambda: pm.Poisson.dist(1),
    "Shape": lambda: X.shape,
    "SpecifyShape": lambda: pt.specify_shape(X, 3),
}


@pytest.mark.parametrize("name", MADE_BY)
def test_an_op_is_still_recognised_by_its_class(internals, name):
    assert isinstance(MADE_BY[name]().owner.op, getattr(internals, name))


def test_inlined_opens_an_op_that_holds_a_graph(internals):
    [opened] = internals.inlined([internals.OpFromGraph([X], [pt.exp(X)])(2 * X)])
    assert not any(isinstance(node.op, internals.OpFromGraph) for node in toposort([opened]))
    np.testing.assert_allclose(opened.eval({X: [1.0]}, mode="FAST_COMPILE"), np.exp([2]))


def test_broadcast_keeps_the_lengths_that_are_known(internals):
    row = pt.vector(shape=(1,))
    wide = internals.broadcast(row, [X.shape[0] + 1, row.shape[0], 2])
    assert wide.type.shape == (None, 1, 2)
    found = wide.eval({X: [0.0, 0.0], row: [7.0]}, mode="FAST_COMPILE")
    np.testing.assert_array_equal(found, np.full((3, 1, 2), 7.0), strict=True)


def test_a_rewrite_can_tell_who_reads_a_variable(internals):
    both = internals.OpFromGraph([X], [X + 1, X + 2])(X)
    graph = internals.FunctionGraph(outputs=[both[0], total := both[0].sum()], clone=False)
    assert internals.is_read(graph, both[0]) and not internals.is_read(graph, both[1])
    assert not internals.is_only_summed(graph, both[0])
    assert internals.is_only_summed(internals.FunctionGraph(outputs=[total], clone=False), both[0])
