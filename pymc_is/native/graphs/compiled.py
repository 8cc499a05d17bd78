"""A graph run by PyTensor, which is the meaning that a tape must keep."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.internals import TensorSharedVariable, substituted
from pymc_is.native.graphs.scalar_ops import LOOP_COST
from pymc_is.native.graphs.stability import FAULTY
from pymc_is.native.graphs.tape import State, value_in

#: Elements, a call, above which native code repays its compile time within one fit.
HEAVY = 3_000_000
_NOT_FOR_NUMPY = ["cxx_only", "numba", "jax", "fusion", "inplace", "BlasOpt", "local_ultra_fast"]


def numpy_mode() -> Mode:
    """Return the mode that rewrites a graph and runs it on NumPy."""
    query = RewriteDatabaseQuery(include=["fast_run"], exclude=_NOT_FOR_NUMPY + FAULTY)
    return Mode(VMLinker(use_cloop=False, c_thunks=False, allow_gc=True), query)


class Compiled:
    """A function that runs on NumPy or, if its first call shows much work, natively.

    It takes the shared arrays as inputs, and draws from generators of its own. Threads take turns.
    """

    def __init__(self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> None:
        own = {rng: pytensor.shared(np.random.default_rng()) for rng in find_rng_nodes(outputs)}
        self._shared = [x for x in graph_inputs(outputs) if isinstance(x, TensorSharedVariable)]
        arrays = {x: x.type() for x in self._shared}
        self._inputs = [*inputs, *arrays.values()]
        self._outputs = substituted(outputs, arrays | own)
        self._generators, self._seed = list(own.values()), 0
        self._lock, self._weighed = threading.RLock(), False
        self._function = self._compile(numpy_mode())

    def __call__(self, state: State, *given: Any) -> list[NDArray]:
        values = [*given, *(value_in(state, x) for x in self._shared)]
        if not self._weighed:
            with self._lock:
                is_heavy = not self._weighed and self._is_heavy(values)
            # Outside the lock, since a thread that is building a graph may be waiting for it.
            native = self._compile(None) if is_heavy else None
            with self._lock:
                self._function, self._weighed = native or self._function, True
        with self._lock:
            return self._function(*values)

    def seed(self, seed: int) -> None:
        with self._lock:
            self._seed = seed
            reseed_rngs(self._generators, seed)

    @builds_graphs
    def _compile(self, mode: Mode | None) -> Any:
        return pm.compile(
            self._inputs, self._outputs, mode=mode, random_seed=self._seed, on_unused_input="ignore"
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
                work += size if has_ufunc else size * LOOP_COST
            if work > HEAVY or isinstance(node.op, Scan) or thunk.lazy:
                return True
            thunk()
        return False
