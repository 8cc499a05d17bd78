"""Checks that run beside other tests: tapes against PyTensor, and who changes global settings."""

import sys
import traceback
import warnings
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.configparser import ConfigParam
from pytensor.graph.traversal import toposort
from pytensor.link.vm import VMLinker

import pymc_is
from pymc_is.native.graphs.building import BUILDING, builds_graphs
from pymc_is.native.graphs.evaluation import Gradient, Graph
from pymc_is.native.graphs.internals import TensorSharedVariable
from pymc_is.native.graphs.tape import value_in

PACKAGE = str(Path(pymc_is.__file__).parent)
# Many models share a graph, such as that of a transform, and it is checked once for each shape.
_checked = set()


def hold_tapes_to_pytensor(monkeypatch):
    """Compare each new tape's recording, and its first replay, with PyTensor. Return the faults."""
    faults, first = [], Graph._first

    def first_and_checked(graph, key, arrays, state):
        result = first(graph, key, arrays, state)
        nodes = tuple((str(x.op), x.outputs[0].type) for x in toposort(graph._outputs))
        if not graph.is_taped or not nodes or (key, nodes) in _checked:
            return result
        _checked.add((key, nodes))
        with BUILDING:
            as_written = _as_written(graph)
        recorded, replays = graph._tapes[0], []

        @builds_graphs
        def check(found, *given):
            # Rewriting is slow, and matters only where it mends a NaN or the like.
            if not (_agrees(found, as_written, given) or _agrees(found, graph._compile(), given)):
                faults.append(f"{graph._outputs} at {given}: the tape gives {found}")

        def run(state, *given):
            found = recorded.run(state, *given)
            if not replays and not all(map(np.array_equal, given, start)):
                replays.append(given)
                check(found, state, *given)
            return found

        start = [x.copy() for x in arrays]
        graph._tapes = [recorded._replace(run=run), *graph._tapes[1:]]
        check(result, state, *arrays)
        return result

    monkeypatch.setattr(Graph, "_first", first_and_checked)
    return faults


def _as_written(graph):
    inputs, outputs = graph._inputs, graph._outputs
    if isinstance(graph, Gradient):
        total = sum(x.sum() for x in outputs)
        outputs = [total, *pt.grad(total, inputs, disconnected_inputs="ignore")]
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), None)
    shared = {x: x.type() for x in graph.leaves if isinstance(x, TensorSharedVariable)}
    function = pytensor.function(
        [*inputs, *shared.values()], outputs, mode=mode, givens=shared, on_unused_input="ignore"
    )

    def of_arrays(state, *arrays):
        return function(*arrays, *(value_in(state, x) for x in shared))

    def of_vector(state, x):
        value, *slopes = of_arrays(state, *(np.asarray(x[at]) for at in graph._places))
        return value, np.concatenate([[], *slopes], axis=None)

    return of_vector if isinstance(graph, Gradient) else of_arrays


def _agrees(found, function, given):
    try:
        expected = function(*given)
    except ValueError:
        return False
    if np.ndim(found[0]) == 0 and found[0] == expected[0] == -np.inf:
        return True
    for x, y in zip(found, expected, strict=True):
        x, y = np.asarray(x, float), np.asarray(y, float)
        # PyTensor works on some constants in single precision.
        tolerance = 1e-7 * max(1e-3, abs(y[np.isfinite(y)]).max(initial=0))
        if x.shape != y.shape or not np.allclose(x, y, rtol=0, atol=tolerance, equal_nan=True):
            return False
    return True


def watch_settings(monkeypatch):
    """Return the package's functions that change a setting, or let PyTensor do so out of turn."""
    faults = set()

    def note(what):
        codes = [frame.f_code for frame, _ in traceback.walk_stack(sys._getframe(2))]
        others = list(takewhile(lambda x: PACKAGE not in x, (x.co_filename for x in codes)))
        ours = [code.co_qualname for code in codes if PACKAGE in code.co_filename]
        if not ours or any("importlib" in file for file in others):
            return
        is_direct = all(file.endswith("configparser.py") for file in others)
        if is_direct or (any("pytensor" in file for file in others) and not BUILDING._is_owned()):
            faults.add(f"{what}, in {ours}")

    def set_flag(flag, config, value, original=ConfigParam.__set__):
        if getattr(flag, "val", value) != value:
            note(flag.name)
        original(flag, config, value)

    def enter(catcher, original=warnings.catch_warnings.__enter__):
        note("warning filters")
        return original(catcher)

    monkeypatch.setattr(ConfigParam, "__set__", set_flag)
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    return faults
