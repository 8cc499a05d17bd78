"""Paths simulated forward from a known state, for predictive draws and forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.core.forcing.pieces import TOO_MANY_PIECES, pieces, substeps_of
from pymc_is.diffusion.path_step import ROWS, step_beside_bounds
from pymc_is.diffusion.schedule import MAX_FACTOR
from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.scalar.row_function import RowFunction

# Cutting an interval into pieces multiplies its steps by about this at most.
_MOST_GROWTH = 8
# A step is at most this share of the drift's time scale, which puts a variance 2.5% too high.
_STIFFEST, _MOST_STEPS = 0.05, 20_000
# The paths at whose start that time scale is measured.
_PROBED = 200


@kernel
def _union(left: NDArray, right: NDArray) -> NDArray:
    """Merge two sorted arrays. numba takes seconds to compile NumPy's function for that."""
    both, i, j, count = np.empty(len(left) + len(right)), 0, 0, 0
    while i < len(left) or j < len(right):
        a, b = left[i] if i < len(left) else np.inf, right[j] if j < len(right) else np.inf
        both[count], i, j, count = min(a, b), i + (a <= b), j + (b <= a), count + 1
    return both[:count]


@kernel
def _edges(forcing: int, inputs: NDArray, start: float, length: float, steps: int) -> NDArray:
    """Return the edges of an interval's steps, which end at the cuts of every path.

    ``inputs`` has a column of parameters and covariates for each path.
    """
    fixed, edges = np.empty(2 + len(inputs)), np.empty(0)
    fixed[0], fixed[1] = start, length
    for path in range(inputs.shape[1]):
        is_new = path == 0
        for k in range(len(inputs)):
            is_new |= fixed[2 + k] != inputs[k, path]
            fixed[2 + k] = inputs[k, path]
        if is_new:
            own = pieces(forcing, fixed)
            if not len(own):
                raise ValueError(TOO_MANY_PIECES)
            edges = _union(edges, own)
    return substeps_of(edges, steps, min(1.0, _MOST_GROWTH / len(edges)))


@kernel
def _advance(
    address: int,
    forcing: int,
    lanes: NDArray,
    shocks: int,
    times: NDArray,
    steps: NDArray,
    first: NDArray,
    covariates: NDArray,
    bounds: NDArray,
    rng: np.random.Generator,
    seed: int,
    out: NDArray,
) -> None:
    """Fill ``out`` (time, component, path) by the steps of `path_step`.

    ``lanes`` has a column for each path, holding its state, shocks, parameters and covariates.
    Interval i gets ``steps[i]`` steps, or more if it is cut into pieces. Each path holds still
    until its ``first`` time.
    """
    size, n = out.shape[1:]
    fixed, results = np.empty(2), np.empty((size + ROWS * bounds.size, n))
    for i in range(1, len(times)):
        for j in range(size):
            for path in range(n):
                if first[path] >= i - 1:
                    lanes[j, path] = out[i - 1, j, path]
        for c in range(covariates.shape[2]):
            for path in range(n):
                value = covariates[i - 1, path % covariates.shape[1], c]
                lanes[len(lanes) - covariates.shape[2] + c, path] = value
        length = times[i] - times[i - 1]
        edges = _edges(forcing, lanes[size + shocks :], times[i - 1], length, steps[i - 1])
        for k in range(len(edges) - 1):
            # A step's middle is clear of the jumps.
            fixed[0] = times[i - 1] + 0.5 * (edges[k] + edges[k + 1]) * length
            fixed[1] = (edges[k + 1] - edges[k]) * length
            fill_normal(lanes[size : size + shocks].reshape(-1), seed, (i << 32) + k)
            call_row(address, lanes, fixed, results, n)
            step_beside_bounds(results, bounds, rng)
            for j in range(size):
                for path in range(n):
                    lanes[j, path] = results[j, path]
        for j in range(size):
            for path in range(n):
                out[i, j, path] = lanes[j, path] if first[path] < i else out[0, j, path]


class Simulator(NamedTuple):
    """Takes ``substeps`` steps in an interval of length ``spacing``, or more for a fast drift."""

    step: RowFunction
    forcing: RowFunction
    shocks: int
    bounds: NDArray
    substeps: int

    def run(
        self,
        start: NDArray,
        first: NDArray,
        parameters: NDArray,
        times: Sequence[float] | NDArray,
        covariates: NDArray,
        spacing: float,
        rng: np.random.Generator,
    ) -> NDArray[np.float64]:
        """Return (time, path, component), from ``start`` (path, component) at rows ``first``.

        The paths take the columns of ``covariates`` (time, column, covariate) in rotation.
        """
        times, n = np.array(times, dtype=np.float64), len(start)
        factor = np.clip(np.round(np.diff(times) / spacing), 1, MAX_FACTOR**2)
        blanks = np.zeros((n, self.shocks)), np.zeros((n, covariates.shape[2]))
        lanes = np.ascontiguousarray(np.hstack([start, blanks[0], parameters, blanks[1]]).T)
        out = np.empty((len(times), start.shape[1], n))
        out[0] = start.T
        first = np.array(first, dtype=np.int64)
        held, seed = np.nan_to_num(covariates), new_seed(rng)
        needed = np.diff(times) * self._speed(lanes, times[0], held) / _STIFFEST
        if (needed > np.maximum(self.substeps * factor, 5 * _MOST_STEPS)).any():
            warn(
                "the drift pulls the process back too fast for its simulated paths, which are too "
                "widely spread; if the data show no dependence, model them as independent"
            )
        steps = np.maximum(self.substeps * factor, needed.clip(max=_MOST_STEPS)).astype(np.int64)
        addresses = self.step.address, self.forcing.address
        # The kernel takes no lock on a generator, so it gets one of its own.
        randomness = np.random.default_rng(int(seed)), seed
        inputs = self.shocks, times, steps, first, held, np.array(self.bounds)
        _advance(*addresses, lanes, *inputs, *randomness, out)
        if covariates.size:
            # A path ends at the first covariate that it needs and lacks.
            lacks = np.isnan(covariates[: len(times) - 1]).any(axis=2)
            lacks = lacks[:, np.arange(n) % lacks.shape[1]]
            lacks &= np.arange(len(lacks))[:, None] >= first
            out[1:].transpose(0, 2, 1)[lacks.cumsum(axis=0) > 0] = np.nan
            start = np.where(lacks.any(axis=0)[:, None], np.nan, start)
        if not np.isfinite(out[-1].T[~np.isnan(start)]).all():
            warn(
                "some simulated diffusion paths are NaN or infinite. They exploded, or left the "
                "range where drift and diffusion are defined: give that range as lower and upper"
            )
        return np.clip(out.transpose(0, 2, 1), *self.bounds)

    def _speed(self, lanes: NDArray, time: float, covariates: NDArray) -> float:
        """Return the fastest rate at which the drift draws any of some starting states together."""
        size, paths = (
            self.bounds.shape[1],
            np.unique(np.linspace(0, lanes.shape[1] - 1, _PROBED, dtype=int)),
        )
        probes = np.repeat(lanes[None, :, paths], 1 + size, axis=0)
        if covariates.size:
            probes[:, -covariates.shape[2] :] = covariates[0, paths % covariates.shape[1]].T
        nudges = 1e-4 * abs(probes[0, :size]) + 1e-12
        for k in range(size):
            probes[1 + k, k] += nudges[k]
        # With no shocks, a step of length 1 adds the drift.
        drifts = self.step(probes, np.tile([time, 1.0], (1 + size, 1)))[:, :size] - probes[:, :size]
        slopes = np.nan_to_num((drifts[1:] - drifts[0]) / nudges[:, None], posinf=0, neginf=0)
        return float(abs(np.linalg.eigvals(slopes.T)).max())


def ends(states: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rows of each path's first and last observations; 0 for a path with none."""
    seen = ~np.isnan(states[..., 0])
    return seen.argmax(axis=0), (seen * np.arange(len(seen))[:, None]).max(axis=0)
