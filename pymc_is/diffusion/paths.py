"""Paths simulated forward from a known state, for predictive draws and forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.diffusion.schedule import MAX_FACTOR
from pymc_is.native.elementwise import RowFunction
from pymc_is.native.jit import kernel
from pymc_is.native.normals import fill_normal
from pymc_is.native.symbols import call_row


@kernel
def _advance(
    address: int,
    lanes: NDArray,
    shocks: int,
    times: NDArray,
    steps: NDArray,
    first: NDArray,
    seed: int,
    out: NDArray,
) -> None:
    """Fill ``out`` (time, component, path). Each path holds still until its ``first`` time."""
    size, n = out.shape[1:]
    fixed = np.empty(2)
    for i in range(1, len(times)):
        for j in range(size):
            for path in range(n):
                if first[path] >= i - 1:
                    lanes[j, path] = out[i - 1, j, path]
        fixed[1] = (times[i] - times[i - 1]) / steps[i - 1]
        for k in range(steps[i - 1]):
            fixed[0] = times[i - 1] + k * fixed[1]
            fill_normal(lanes[size : size + shocks].reshape(-1), seed, (i << 32) + k)
            call_row(address, lanes, fixed, lanes, n)
        for j in range(size):
            for path in range(n):
                out[i, j, path] = lanes[j, path] if first[path] < i else out[0, j, path]


class Simulator(NamedTuple):
    """Euler's scheme with ``substeps`` steps in an interval of length ``spacing``, or less."""

    step: RowFunction
    shocks: int
    bounds: NDArray
    substeps: int

    def run(
        self,
        start: NDArray,
        first: NDArray,
        parameters: NDArray,
        times: Sequence[float] | NDArray,
        spacing: float,
        rng: np.random.Generator,
    ) -> NDArray[np.float64]:
        """Return (time, path, component), from ``start`` (path, component) at rows ``first``."""
        times, n = np.array(times, dtype=np.float64), len(start)
        factor = np.clip(np.round(np.diff(times) / spacing), 1, MAX_FACTOR**2)
        steps = self.substeps * factor.astype(np.int64)
        lanes = np.ascontiguousarray(np.hstack([start, np.zeros((n, self.shocks)), parameters]).T)
        out = np.empty((len(times), start.shape[1], n))
        out[0] = start.T
        first = np.array(first, dtype=np.int64)
        _advance(self.step.address, lanes, self.shocks, times, steps, first, new_seed(rng), out)
        if not np.isfinite(out[-1].T[~np.isnan(start)]).all():
            warn(
                "some simulated diffusion paths are NaN or infinite. They exploded, or left the "
                "range where drift and diffusion are defined: give that range as lower and upper"
            )
        return np.clip(out.transpose(0, 2, 1), *self.bounds)


def ends(states: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rows of each path's first and last observations; 0 for a path with none."""
    seen = ~np.isnan(states[..., 0])
    return seen.argmax(axis=0), (seen * np.arange(len(seen))[:, None]).max(axis=0)
