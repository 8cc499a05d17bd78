"""The user's function or model as one kind of call, and running a batch of such calls."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import suppress
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from pymc_is.core.checks import as_array
from pymc_is.core.term import Estimate
from pymc_is.inference.likelihood import Likelihood
from pymc_is.kriging.box import Box
from pymc_is.kriging.ledger import Ledger
from pymc_is.kriging.process import Array
from pymc_is.native.graphs import shapes_of


class Objective:
    """A Python function or a PyMC model, with the box that it is searched in."""

    def __init__(self, loglik: Any, bounds: Any) -> None:
        self._source, self._token = loglik, uuid.uuid4().int
        self._pickled: bytes | None = None
        self.likelihood: Likelihood | None = None
        if isinstance(loglik, pm.Model):
            self.box = _model_box(loglik, bounds)
            self.likelihood = Likelihood(loglik)
        elif callable(loglik):
            self.box = Box.from_bounds(bounds)
        else:
            raise TypeError(
                "loglik must be a function of the parameter vector or a PyMC model, not "
                f"{type(loglik).__name__}"
            )

    def __call__(self, point: Array, seed: Sequence[int]) -> Array:
        """Return a row for the ledger. ``seed`` gives a model its fresh random numbers."""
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
        # Lambdas and closures then reach the workers of any pool, which compile a model once.
        if self._pickled is None:
            bounds = self.box.split(self.box.lower), self.box.split(self.box.upper)
            pairs = {name: (bounds[0][name], bounds[1][name]) for name in self.box.shapes}
            self._pickled = cloudpickle.dumps((self._source, pairs))
        return _rebuild, (self._pickled, None if self.likelihood is None else self._token)


def _rebuild(pickled: bytes, token: int | None) -> Objective:
    # A function starts from the same state each time, so that which worker runs it cannot matter.
    return Objective(*cloudpickle.loads(pickled)) if token is None else _compiled(pickled, token)


@lru_cache(maxsize=1)
def _compiled(pickled: bytes, token: int) -> Objective:
    return Objective(*cloudpickle.loads(pickled))


def as_executor(executor: Any) -> Executor | None:
    """Check ``executor``, and take a Dask client's own."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client, such as "
            f"ThreadPoolExecutor(4), not {executor!r}"
        )
    return executor


def run_batch(
    objective: Objective,
    points: Array,
    seed: int,
    ledger: Ledger,
    executor: Executor | None,
    advance: Callable[[int], None],
) -> None:
    """Evaluate points into the ledger. On an exception, those under way are finished and kept."""
    numbered = list(enumerate(points, start=len(ledger)))
    if executor is None:
        for number, point in numbered:
            ledger.record(number, objective(point, (seed, number)))
            advance(1)
        return
    futures: dict[Future, int] = {}
    try:
        for number, point in numbered:
            futures[executor.submit(objective, point, (seed, number))] = number
        for future in as_completed(futures):
            ledger.record(futures[future], future.result())
            advance(1)
    except BaseException:
        started = [future for future in futures if not future.cancel()]
        # Finished ones first, since a second Ctrl-C gives up the wait.
        with suppress(KeyboardInterrupt):
            for future in sorted(started, key=lambda future: not future.done()):
                if futures[future] not in ledger and future.exception() is None:
                    ledger.record(futures[future], future.result())
        raise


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
