"""Fresh likelihood estimates at many points, on all cores."""

from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import Any

import joblib
import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.core.progress import progress

_CHUNK = 16


def as_cores(cores: int | None) -> int:
    return joblib.cpu_count() if cores is None else as_count(cores, "cores")


def map_seeded(
    function: Callable[[Any, np.random.Generator], Any],
    items: Sequence[Any],
    rng: np.random.Generator,
    *,
    cores: int,
    label: str,
    progressbar: bool,
) -> list[Any]:
    """Map in threads, since kernels release the GIL. The result does not depend on ``cores``."""

    def run(start: int, seed: NDArray) -> list[Any]:
        own = np.random.default_rng(seed)
        return [context.copy().run(function, item, own) for item in items[start : start + _CHUNK]]

    # In the caller's context, a thread's warnings go where the caller's would.
    starts, context = range(0, len(items), _CHUNK), copy_context()
    tasks = map(joblib.delayed(run), starts, rng.integers(2**63, size=len(starts)))
    results: list[Any] = []
    with progress(label, len(items), show=progressbar) as advance:
        for chunk in joblib.Parallel(cores, backend="threading", return_as="generator")(tasks):
            results += chunk
            advance(len(chunk))
    return results
