"""The parameters of a search: their names, shapes and bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_is.core.checks import as_array
from pymc_is.inference.parameters import element_labels, unflatten
from pymc_is.kriging.process import Array

MOST_PARAMETERS = 30
#: The columns that follow the parameters in a table of evaluations.
RESULT_COLUMNS = ["loglik", "loglik_se"]


@dataclass(frozen=True)
class Box:
    """Named parameters laid end to end in one vector, with its lowest and highest values."""

    shapes: dict[str, tuple[int, ...]]
    lower: Array
    upper: Array

    @classmethod
    def from_bounds(cls, bounds: Any, shapes: Mapping[str, tuple[int, ...]] | None = None) -> "Box":
        """Check the user's ``bounds``, and broadcast them to ``shapes`` if a model gives those."""
        if not isinstance(bounds, Mapping) or not all(isinstance(key, str) for key in bounds):
            raise TypeError('bounds must map names to (lower, upper), as in {"a": (-1, 6)}')
        if clash := set(bounds) & set(RESULT_COLUMNS):
            raise ValueError(f"bounds names a parameter {clash.pop()!r}, as a result is: rename it")
        ends = {key: _ends(key, pair, (shapes or {}).get(key)) for key, pair in bounds.items()}
        size = sum(lower.size for lower, _ in ends.values())
        if not 1 <= size <= MOST_PARAMETERS:
            raise ValueError(
                f"bounds has {size:,} parameters, and skbo takes 1 to {MOST_PARAMETERS}: "
                "fit a larger model by its gradient, with fit_ml"
            )
        lower, upper = (np.concatenate([pair[k].ravel() for pair in ends.values()]) for k in (0, 1))
        return cls({key: pair[0].shape for key, pair in ends.items()}, lower, upper)

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def labels(self) -> list[str]:
        """Name each entry of the vector, as ArviZ would."""
        return element_labels(self.split(self.lower), None)

    def contains(self, points: Array) -> np.ndarray:
        return np.all((points >= self.lower) & (points <= self.upper), axis=-1)

    def are_close(self, points: Array, point: Array) -> np.ndarray:
        """Tell which points are a given one, up to the digits that a spreadsheet keeps."""
        close = np.isclose(points, point, rtol=1e-9, atol=1e-6 * self.width)
        return np.asarray(close.all(axis=-1))

    def inside(self, points: Array) -> Array:
        """Move points to just within the faces, where a bound such as a zero scale is harmless."""
        margin = 1e-9 * self.width
        return np.clip(points, self.lower + margin, self.upper - margin)

    def split(self, vector: Array) -> dict[str, Any]:
        """Cut the last axis into the named parameters."""
        return unflatten(vector, {name: np.empty(shape) for name, shape in self.shapes.items()})

    def join(self, params: Any, name: str) -> Array:
        """Give vectors in the box's order, from a mapping or table by name or from an array."""
        if hasattr(params, "columns") or hasattr(params, "keys"):
            held = set(params.columns if hasattr(params, "columns") else params.keys())
            flat = held >= set(self.labels)
            shapes = dict.fromkeys(self.labels, ()) if flat else self.shapes
            if absent := [key for key in shapes if key not in held]:
                raise ValueError(f"{name} lacks {absent}: it needs all of {list(shapes)}")
            columns = []
            for key, shape in shapes.items():
                part = as_array(params[key], f"{name}[{key!r}]")
                if part.shape[part.ndim - len(shape) :] != shape:
                    raise ValueError(f"{name}[{key!r}] has shape {part.shape}, not {shape}")
                columns += [part[(..., *index)] for index in np.ndindex(shape)]
            return np.stack(np.broadcast_arrays(*columns), axis=-1)
        points = as_array(params, name)
        if points.shape[-1:] != (self.size,):
            raise ValueError(
                f"{name} has shape {points.shape}, but its last axis must hold {self.labels}"
            )
        return points


def _ends(key: str, pair: Any, shape: tuple[int, ...] | None) -> tuple[Array, Array]:
    name = f"bounds[{key!r}]"
    try:
        first, second = pair
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (lower, upper), not {pair!r}") from None
    lower, upper = (as_array(end, name, infinite=True) for end in (first, second))
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape) if shape is None else shape
        lower, upper = np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
    except ValueError:
        raise ValueError(
            f"{name} must be two numbers, or arrays of the parameter's shape"
        ) from None
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        raise ValueError(f"{name} must be finite: give the range of plausible values")
    if np.any(lower >= upper):
        raise ValueError(f"{name} must have its lower end below its upper end, not {pair!r}")
    return lower, upper
