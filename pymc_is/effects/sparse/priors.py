"""The priors whose precision is sparse, as Gaussian rows of base variables, with their constants.

PyMC's own densities serve for walks and autoregressions. Those of `ICAR` and `CAR` are not
normalised, and that of `ZeroSumNormal` has a transform that would make every row dense.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.timeseries import AutoRegressiveRV
from pytensor.tensor import TensorVariable

from pymc_is.core.op import ValueGradOp
from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.priors import Prior, new_base, typical
from pymc_is.effects.reader import Reader
from pymc_is.effects.sparse.design import Design
from pymc_is.effects.sparse.gaussian import Gaussian
from pymc_is.native.graphs.backends import BACKENDS
from pymc_is.native.graphs.linear import name_of

#: The curvature of a row that holds a sum at zero. Such rows are kept out of the sparse factor.
STIFF = 1e12
_LOG_ROOT = math.log(2 * math.pi) / 2


def field_of(reader: Reader, variable: TensorVariable, name: str) -> Prior | None:
    """Return the prior of a distribution, as `prior_of` does, if this module knows it."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, pm.ZeroSumNormal):
        return _zero_sum(reader, reader.numbers.shape(typical(variable)), op.ndim_supp, inputs[-2])
    if isinstance(op, pm.ICAR):
        if variable.ndim > 1:
            raise CannotIntegrate([name], "PyMC defines an ICAR prior for only one vector")
        return _intrinsic(reader, _neighbours(reader, inputs[2], name), *inputs[3:])
    if isinstance(op, AutoRegressiveRV):
        # PyMC's starting point is a loop, which would take seconds to compile.
        start, steps = typical(inputs[2]), int(reader.numbers.value(inputs[3]))
        z = new_base(reader, (*reader.numbers.shape(start)[:-1], op.ar_order + steps))
        effect = start[..., -1:] + z
        return Prior(z, effect, "any", (pm.logp(variable, effect, warn_rvs=False),))
    if not isinstance(op, pm.CAR):
        return None
    _, size, mu, neighbours, alpha, tau, _ = inputs
    graph, batch = _neighbours(reader, neighbours, name), reader.numbers.shape(mu)[:-1]
    if alone := np.flatnonzero(graph.sum(axis=0) == 0)[:8].tolist():
        cause = f"a CAR prior is improper for the areas {alone}, which have no neighbours"
        raise CannotIntegrate([name], cause, " Join each to a neighbour, or use pm.ICAR.")
    batch = batch if rv_size_is_none(size) else tuple(map(int, reader.numbers.value(size)))
    z = new_base(reader, (*batch, graph.shape[0]))
    return _conditional(z, graph, mu, alpha.ravel()[0], tau.ravel()[0])


def _neighbours(reader: Reader, matrix: Any, name: str) -> "scipy.sparse.csr_array":
    while name_of(matrix) in ("DimShuffle", "DenseFromSparse"):
        matrix = matrix.owner.inputs[0]
    if reader.role(matrix):
        raise CannotIntegrate([name], "their neighbours, W, depend on other variables")
    found = reader.numbers.value(matrix)
    found = found if scipy.sparse.issparse(found) else found.reshape(found.shape[-2:])
    graph = scipy.sparse.csr_array(found).astype(float)
    if abs(graph - graph.T).max() > 1e-8 * graph.max() or not graph.min() >= 0:
        raise ValueError(f"the W of {name!r} must be symmetric, with no negative entries")
    return graph


def _zero_sum(reader: Reader, shape: tuple[int, ...], axes: int, sigma: TensorVariable) -> Prior:
    """An axis has a constraint on each sum, or an orthonormal basis if it is short beside them."""
    summed = range(len(shape) - axes, len(shape))
    short = [k for k in summed if shape[k] <= max(4, math.prod(shape) / shape[k] / 4)]
    own = tuple(length - (k in short) for k, length in enumerate(shape))
    z = effect = new_base(reader, own)
    for k in short:
        effect = pt.moveaxis(pt.moveaxis(effect, k, -1) @ scipy.linalg.helmert(shape[k]), -1, k)
    if not (long := [k for k in summed if k not in short]):
        return Prior(z, sigma * effect, "normal", (), (sigma >= 0,))
    # What is constant along j of the axes, and sums to zero along the rest, has precision j STIFF.
    shares = reduce(np.convolve, (np.array([own[k] - 1, 1]) / own[k] for k in long))
    log_determinant = shares @ np.log1p(STIFF * np.arange(len(shares)))
    sums = [_held_at_zero(z.sum(axis=k) / math.sqrt(own[k])) for k in long]
    logps = (log_determinant / 2 - _LOG_ROOT - pt.sqr(z) / 2, *sums)
    return Prior(z, sigma * effect, "any", logps, (sigma >= 0,))


def _held_at_zero(x: TensorVariable) -> TensorVariable:
    return -STIFF / 2 * pt.sqr(x)


def _intrinsic(reader: Reader, graph: "scipy.sparse.csr_array", sigma: Any, sum_sd: Any) -> Prior:
    """The field is sigma times a unit one that has one area of each island tied down, plus levels.

    As in PyMC, the levels are flat but for the prior of the whole field's mean.
    """
    count, islands = scipy.sparse.csgraph.connected_components(graph, directed=False)
    size, edges = islands.size, scipy.sparse.triu(graph, 1).tocoo()
    tied = np.unique(islands, return_index=True)[1]
    z = new_base(reader, (size + count,))
    effect = sigma * z[:size] + z[size + islands]
    # By the matrix-tree theorem the determinant does not depend on which areas are tied.
    ties = _Differences(edges, tied).gaussian(np.ones(edges.nnz + count))
    log_determinant = ties.log_determinants.sum()
    constant = log_determinant / 2 - (size + 1) * _LOG_ROOT - pt.log(sum_sd)
    logps = (
        constant / count - pt.sqr(z[tied]) / 2,
        -pt.sqr(z[edges.row] - z[edges.col]) / 2,
        _held_at_zero(effect.sum() / (size * math.sqrt(STIFF) * sum_sd)),
    )
    kinds = np.full(size + count, "level")
    kinds[:size] = kinds[size + np.argmax(np.bincount(islands))] = "any"
    return Prior(z, effect, kinds, logps, (sigma >= 0,))


def scaled_logps(reader: Reader, prior: Prior, readers: Iterable[Any]) -> tuple[Any, ...]:
    """Return a prior's logps, with its islands' levels flat on the scale at which data read them.

    Flat on the field's own scale, they would let the likelihood of ``sd * field`` rise without
    limit as sd fell. The ``readers`` are the observed distributions.
    """
    if not (is_level := np.atleast_1d(prior.kind == "level")).any():
        return prior.logps
    levels = reader.affine(prior.z).effect[is_level]
    pending = [x for variable in readers for x in variable.owner.inputs if reader.varies(x)]
    while pending:
        if not reader.is_affine(tensor := pending.pop(0)):
            pending += filter(reader.varies, tensor.owner.inputs)
            continue
        found = reader.affine(tensor)
        if (found := found.where(np.isin(found.effect, levels))).source.size:
            square = pt.sqr(found.scale * reader.sources.gather(found.source)).mean()
            first, *rest = prior.logps
            return first + levels.size / reader.size(first) * pt.log(square) / 2, *rest
    return prior.logps


def _conditional(z: Any, graph: "scipy.sparse.csr_array", mu: Any, alpha: Any, tau: Any) -> Prior:
    """D - α W is α times the precision of the neighbours' differences, plus (1 - α) D."""
    edges, degrees = scipy.sparse.triu(graph, 1).tocoo(), graph.sum(axis=0)
    constant = _LogDeterminant(edges, degrees)(alpha) / (2 * degrees.size) - _LOG_ROOT
    logps = (
        constant - (1 - alpha) / 2 * degrees * pt.sqr(z),
        -alpha / 2 * edges.data * pt.sqr(z[..., edges.row] - z[..., edges.col]),
    )
    return Prior(z, mu + z / pt.sqrt(tau), "any", logps, (abs(alpha) < 1, tau > 0))


class _Differences:
    """The precisions Σ weight (z[this] - z[that])² over some edges, plus Σ weight z[area]²."""

    def __init__(self, edges: "scipy.sparse.coo_array", areas: NDArray) -> None:
        rows = np.append(np.arange(edges.nnz), np.arange(edges.nnz + areas.size))
        effects, none = np.r_[edges.col, edges.row, areas], np.zeros(edges.nnz + areas.size, bool)
        self._design = Design(rows, effects.astype(np.int64), edges.shape[0], none, none)
        signs = np.repeat([-1.0, 1.0], [edges.nnz, none.size])
        self._entries: NDArray = np.bincount(self._design.slots, signs)

    def gaussian(self, weights: NDArray) -> Gaussian:
        return Gaussian(self._design, self._entries, weights)


class _LogDeterminant(ValueGradOp):
    """The Op from α to log |D - α W|, by a sparse factor."""

    __props__ = ("differences",)  # type: ignore[assignment]
    needs_python = True

    def __init__(self, edges: "scipy.sparse.coo_array", degrees: NDArray) -> None:
        self.differences = _Differences(edges, np.arange(degrees.size))
        self._edges, self._degrees = edges.data, degrees
        self.kernel_name, self.n_diff, self.value_ndim = "effects:log_determinant", 1, 0
        self.rows, self._backends = (), BACKENDS

    def evaluate(self, *inputs: Any, gradient: bool = False) -> tuple[NDArray, ...]:
        (alpha,), edges, degrees, slope = inputs, self._edges, self._degrees, 0.0
        if not abs(alpha) < 1 - 1e-12:
            return np.array(-np.inf), np.array(0.0)
        gaussian = self.differences.gaussian(np.append(alpha * edges, (1 - alpha) * degrees))
        if gradient:
            variances = gaussian.design.row_dots(gaussian.entries, gaussian.covariances())
            slope = np.append(edges, -degrees) @ variances
        return np.array(gaussian.log_determinants.sum()), np.array(slope)
