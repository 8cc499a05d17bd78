"""A target density over a SciPy or PyMC source: draws and their log weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import check_size, is_tensor

Sampler = Callable[[int, np.random.Generator], Any]
Density = Callable[[NDArray], Any]


class Weigher:
    """Draws from a source, and weighs points by a target. Points have the draw axis first."""

    def __init__(self, log_density: Density, source: Any, vectorized: bool) -> None:
        if not callable(log_density):
            raise TypeError("log_density must be a function that returns a log density")
        self._log_density, self._vectorized = log_density, vectorized
        self._sample, self._log_source = _from_pymc(source) if is_tensor(source) else _scipy(source)
        probe = np.asarray(self._sample(2, np.random.default_rng(0)))
        #: The shape of one point.
        self.shape = probe.shape[1:]
        self.is_discrete = probe.dtype.kind in "biu"

    def draw(self, size: int, rng: np.random.Generator) -> NDArray:
        check_size(32.0 * size * (3 + np.prod(self.shape)), f"{size:,} draws", "ask for fewer")
        # SciPy drops the draw axis from a single multivariate draw.
        return np.asarray(self._sample(max(size, 2), rng))[:size]

    def log_weights(self, points: NDArray) -> NDArray[np.float64]:
        """Return log p − log g, which is -inf outside the support of either."""
        with np.errstate(divide="ignore"):
            source = np.reshape(self._log_source(points), (len(points), -1)).sum(axis=1)
            inside = np.isfinite(source)
            result = np.full(len(points), -np.inf)
            if inside.any():
                result[inside] = self._target(points[inside]) - source[inside]
        return result

    def _target(self, points: NDArray) -> NDArray[np.float64]:
        call = self._log_density
        values = np.asarray(call(points) if self._vectorized else [*map(call, points)], dtype=float)
        if values.size != len(points):
            raise ValueError(
                f"log_density gave shape {values.shape} for points of shape {points.shape}: return "
                "one number a point, or pass vectorized=False to be given one point at a time"
            )
        values = values.reshape(-1)
        bad = np.flatnonzero(np.isnan(values) | np.isposinf(values))
        if bad.size:
            raise ValueError(
                f"log_density is {values[bad[0]]} at {points[bad[0]]}: it must be finite, or -inf "
                "outside the support"
            )
        return values


def _scipy(source: Any) -> tuple[Sampler, Density]:
    discrete = hasattr(source, "logpmf") and not hasattr(source, "sample")
    density = getattr(source, "logpmf" if discrete else "logpdf", None)
    if density is None or not (hasattr(source, "rvs") or hasattr(source, "sample")):
        raise TypeError(
            "source must be a SciPy distribution such as stats.norm(0, 1), or a PyMC one such as "
            f"pm.Normal.dist(0, 1), not {type(source).__name__}"
        )
    if hasattr(source, "sample"):
        return lambda size, rng: source.sample(size, rng=rng), density
    # A univariate law with array parameters is a product, and wants its own shape in the size.
    batch = np.shape(source.support()[0]) if hasattr(source, "support") else ()

    def sample(size: int, rng: np.random.Generator) -> NDArray:
        return source.rvs(size=(size, *batch) if batch else size, random_state=rng)

    # SciPy's Dirichlet alone wants the draw axis last.
    is_dirichlet = type(source).__name__ == "dirichlet_frozen"
    return sample, (lambda points: density(points.T)) if is_dirichlet else density


def _from_pymc(source: Any) -> tuple[Sampler, Density]:
    import pymc as pm
    import pytensor.tensor as pt
    from pymc.distributions.shape_utils import change_dist_size

    from pymc_is.native.graphs.building import BUILDING
    from pymc_is.native.graphs.evaluation import Graph

    if source.name is not None and source.owner is not None and hasattr(source, "str_repr"):
        raise TypeError(f"source must come from .dist(), but {source.name} is a model's variable")
    size, points = pt.lscalar(), pt.tensor(dtype=source.dtype, shape=(None,) * (source.ndim + 1))
    with BUILDING:
        sampler = Graph([size], [change_dist_size(source, (size,), expand=True)])
        batch = change_dist_size(source, points.shape[:1], expand=True)
        density = Graph([points], [pm.logp(batch, points)])

    def sample(count: int, rng: np.random.Generator) -> NDArray:
        sampler.seed(rng)
        return sampler(count)[0]

    return sample, lambda values: density(values)[0]
