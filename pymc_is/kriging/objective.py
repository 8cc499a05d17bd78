"""The user's function or model as one kind of call."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from pymc_is.core.checks import as_array
from pymc_is.core.term import Estimate
from pymc_is.effects.marginal import refuse_effects
from pymc_is.inference.likelihood import Likelihood
from pymc_is.kriging.box import Box
from pymc_is.kriging.process import Array
from pymc_is.native.graphs.evaluation import shapes_of


class NoisyLoglik:
    """A Python function or a PyMC model, with the box that it is searched in."""

    def __init__(self, loglik: Any, bounds: Any) -> None:
        self._source = loglik
        self.likelihood: Likelihood | None = None
        if isinstance(loglik, pm.Model):
            refuse_effects(loglik, "skbo")
            self.box = _model_box(loglik, bounds)
            self.likelihood = Likelihood(loglik)
        elif callable(loglik):
            self.box = Box.from_bounds(bounds)
        else:
            raise TypeError(
                "loglik must be a function of the parameter vector or a PyMC model, not "
                f"{type(loglik).__name__}"
            )

    def __call__(self, request: tuple[Array, Sequence[int]]) -> Array:
        """Take a point and the seed of a model's random numbers. Return (*point, value, error)."""
        point, seed = request
        try:
            if self.likelihood is None:
                result = self._source(point.copy())
            else:
                result = self.likelihood(self.box.split(point), np.random.default_rng(seed))
            return np.r_[point, _value_and_error(result)]
        except Exception as error:
            error.add_note(f"skbo was evaluating loglik at {point.tolist()}.")
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        lower, upper = self.box.split(self.box.lower), self.box.split(self.box.upper)
        bounds = {name: (lower[name], upper[name]) for name in self.box.shapes}
        pickled = cloudpickle.dumps((self._source, bounds))
        # A worker compiles a model once. A function starts from the same state at each call, so
        # that which worker runs it cannot matter.
        return _afresh if self.likelihood is None else _rebuild, (pickled,)


def _rebuild(pickled: bytes) -> NoisyLoglik:
    return NoisyLoglik(*pickle.loads(pickled))


def _afresh(pickled: bytes) -> Callable[[Any], Array]:
    return lambda request: _rebuild(pickled)(request)


def _value_and_error(result: Any) -> tuple[float, float]:
    if isinstance(result, Estimate):
        result = result.value, result.se
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    name = "what loglik returned"
    parts = [
        as_array(x, name, missing=True, infinite=True) for x in (result if is_pair else [result])
    ]
    numbers = np.concatenate([part.ravel() for part in parts])
    # An array of two is more often two terms that were not summed than a value and its error.
    if any(part.size != 1 for part in parts):
        raise ValueError(
            f"loglik returned {numbers.size} numbers: return the total log-likelihood, or a tuple "
            "(estimate, standard error)"
        )
    value, error = numbers if is_pair else (numbers[0], np.nan)
    if value == np.inf:
        raise ValueError("loglik returned +inf: narrow bounds to where the likelihood is finite")
    if error < 0:
        raise ValueError(
            f"loglik returned a negative standard error, {error:g}, as its second item"
        )
    return value, error


def _model_box(model: pm.Model, bounds: Any) -> Box:
    names = [rv.name for rv in model.free_RVs]
    if not (model.observed_RVs or model.potentials):
        raise ValueError("loglik is a model with no likelihood: add an observed variable")
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise ValueError(f"{discrete} are discrete: marginalise or fix them, or use pm.sample")
    if hasattr(bounds, "items"):
        bounds = {getattr(key, "name", key): pair for key, pair in bounds.items()}
        if set(bounds) != set(names):
            raise ValueError(
                f"bounds must name just the free variables {names}, not {list(bounds)}"
            )
    return Box.from_bounds(bounds, dict(zip(names, shapes_of(model.free_RVs), strict=True)))
