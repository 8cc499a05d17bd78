"""Turning PyTensor graphs into functions with the least wait.

A term's work is in its kernel, and the graph round it is small. Compiling that graph to C or numba
takes seconds and saves microseconds, so it is run by NumPy unless it is heavy itself.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pymc.pytensorf import find_rng_nodes, reseed_rngs, rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_is.native.steps import shorten_steps

# Elements, a call, above which native code repays its compile time within one fit.
_HEAVY = 2_000_000
# An elementwise Op with no NumPy ufunc is a Python loop, about this many times slower.
_LOOP_COST = 300
# PyTensor 2.38 applies this rewrite for ever to a vector of zeros over a parameter.
_LOOPING = ["local_zero_div"]
_NOT_FOR_NUMPY = ["cxx_only", "numba", "jax", "fusion", "inplace", "BlasOpt", "local_ultra_fast"]


@contextmanager
def without_c() -> Iterator[None]:
    """Build or rewrite graphs without PyTensor 2 calling a C compiler to fold each constant."""
    with pytensor.config.change_flags(cxx=""):
        yield


def stabilise(graph: Any) -> Any:
    """Simplify a tensor or a FunctionGraph, as PyMC does before it takes a gradient."""
    if pytensor.__version__.startswith("2."):
        return rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=_LOOPING)
    return rewrite_pregrad(graph)


def _numpy_mode(*, rewrite: bool = True) -> Mode:
    query = RewriteDatabaseQuery(
        include=["fast_run" if rewrite else "merge"], exclude=_NOT_FOR_NUMPY + _LOOPING
    )
    return Mode(VMLinker(use_cloop=False, c_thunks=False, allow_gc=True), query)


@without_c()
def evaluate(outputs: Sequence[TensorVariable]) -> list[NDArray]:
    """Return the present values of tensors that depend on constants and data alone."""
    function = pytensor.function([], list(outputs), mode=_numpy_mode(rewrite=False))
    return [np.asarray(value) for value in function()]


@without_c()
def shapes_of(variables: Sequence[TensorVariable]) -> list[tuple[int, ...]]:
    """Return the present shapes of random variables, without drawing them."""
    if all(None not in x.type.shape for x in variables):
        return [x.type.shape for x in variables]
    function = pytensor.function([], [x.shape for x in variables], mode=_numpy_mode())
    return [tuple(map(int, shape)) for shape in function()]


class Graph:
    """A compiled graph: call it on arrays of its inputs' types to get a list of arrays.

    It runs on NumPy, and moves to PyTensor's default backend if its first call shows much work
    outside the kernels. The choice depends on sizes, never on timing, so results repeat. PyMC's
    parameter checks give -inf. Not for use by two threads at once.
    """

    @without_c()
    def __init__(self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._function = self._compile(_numpy_mode())
        self._weighed = False

    def __call__(self, *values: Any) -> list[NDArray]:
        with np.errstate(all="ignore"):
            if not self._weighed:
                if self._is_heavy(values):
                    self._function = self._compile(None)
                else:
                    shorten_steps(self._function.vm)
                self._weighed = True
            return self._function(*values)

    def seed(self, rng: np.random.Generator) -> None:
        """Reseed the random variables that the graph draws."""
        reseed_rngs(find_rng_nodes(self._outputs), int(rng.integers(2**63)))

    def _compile(self, mode: Mode | None) -> Any:
        return pm.compile(
            self._inputs, self._outputs, mode=mode, random_seed=0, on_unused_input="ignore"
        )

    def _is_heavy(self, values: Sequence[Any]) -> bool:
        """Step through the graph, and stop before the node that would make it too much work."""
        for container, value in zip(self._function.input_storage, values, strict=False):
            container.value = value
        work, machine = 0, self._function.vm
        for node, thunk in zip(machine.nodes, machine.thunks, strict=True):
            if isinstance(node.op, Elemwise):
                size = math.prod(np.broadcast_shapes(*(np.shape(x[0]) for x in thunk.inputs)))
                has_ufunc = getattr(node.op.scalar_op, "nfunc_spec", None) is not None
                work += size if has_ufunc else size * _LOOP_COST
            if work > _HEAVY or isinstance(node.op, Scan) or thunk.lazy:
                return True
            thunk()
        return False
