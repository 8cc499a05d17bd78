"""`skbo`: checks the user's input, runs the search and reports on it."""

import numbers
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm

from pymc_is.core.checks import Seed, as_choice, as_count, as_rng, new_seed
from pymc_is.core.ordinary import ordinary
from pymc_is.core.progress import progress
from pymc_is.inference.report import announce
from pymc_is.kriging.history import History
from pymc_is.kriging.objective import NoisyLoglik
from pymc_is.kriging.process import Array, quadratic_size
from pymc_is.kriging.result import KrigingFit, describe
from pymc_is.kriging.stopping import RULES, Stopping
from pymc_is.kriging.strategy import Strategy
from pymc_is.kriging.surface import Evaluations
from pymc_is.running.blas import one_thread
from pymc_is.running.executors import check_executor
from pymc_is.running.runner import Runner

#: With ``method="paper"`` the process is fitted to every evaluation, at the cost of their cube.
MOST_EVALUATIONS = {"robust": 20_000, "paper": 2_000}
MOST_IN_BATCH = 1_000


def skbo(
    loglik: Callable[[Array], Any] | pm.Model | None = None,
    bounds: Mapping[Any, Any] | None = None,
    *,
    max_evals: int | None = None,
    initial: int | None = None,
    method: str = "robust",
    stop: str | None = None,
    tol: float = 0.01,
    batch_size: int = 1,
    executor: Executor | None = None,
    evaluations: Any = None,
    path: str | os.PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> KrigingFit:
    """Maximise a noisy log-likelihood from few evaluations and no gradients.

    Parameters
    ----------
    loglik : callable or Model, optional
        A function that takes a vector in the order of ``bounds`` and returns a number, or a tuple
        (estimate, standard error). -inf and NaN steer the search away. Or a PyMC model (by default
        ``model``), whose terms then draw fresh random numbers at each evaluation; its priors only
        set the parameters' ranges.
    bounds : dict
        A finite (lower, upper) for each parameter, or for each free variable of a model, on its
        natural scale. The ends may be arrays. At most 30 numbers in all.
    max_evals : int, optional
        The most evaluations, earlier ones included. By default 25 for each parameter, and more
        above 13 parameters.
    initial : int, optional
        The size of the opening Latin hypercube: by default 5 for each parameter (10 with
        ``method="paper"``). Raise it if there may be several modes.
    method : {"robust", "paper"}
        ``"paper"`` is the method as published, which fails on boxes with very low corners.
    stop : {"precision", "estimate", "value", "improvement", "budget"}, optional
        Stop early once five added points in a row leave one of these under ``tol``: the simulation
        error as a share of the standard error (the default), the change in the estimate (the
        default of ``method="paper"``), the change in its log-likelihood, or the greatest expected
        improvement. ``"budget"`` never stops early.
    tol : float
    batch_size : int
        The fewest points to choose at a time. Set it to the number of workers.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the points of a batch side by side. It does not change which points are chosen.
    evaluations : fit, DataFrame, file name or tuple, optional
        Earlier evaluations to carry on from: a fit, its ``evaluations``, a CSV file of those, or
        (points, values) with standard errors as an optional third item.
    path : str or Path, optional
        A CSV file that gets each evaluation as it ends. If it exists, the search resumes from it.
        Here and in ``evaluations``, the file may have been saved again by R or Excel.
    random_seed : int or Generator, optional
        Seeds the search and a model's terms. A function draws its own noise.
    progressbar : bool
    model : Model, optional
        By default the model in context.

    Returns
    -------
    KrigingFit
        A `Fit` with ``emulator``, ``evaluations``, ``in_region`` and ``profile_intervals``.

    Notes
    -----
    An exception or Ctrl-C is raised again with the finished evaluations as its ``evaluations``
    attribute. Without ``path`` they are also written to a temporary file, which its message names.
    """
    if loglik is not None and model is not None:
        raise TypeError("pass loglik or model, not both")
    objective = NoisyLoglik(ordinary(model) if loglik is None else loglik, bounds)
    box, robust = objective.box, as_choice(method, "method", MOST_EVALUATIONS) == "robust"
    max_evals, initial = _budget(box.size, method, max_evals, initial)
    stopping = _stopping(stop or ("precision" if robust else "estimate"), tol)
    batch_size = as_count(batch_size, "batch_size", most=MOST_IN_BATCH)
    check_executor(executor, "for four threads pass ThreadPoolExecutor(4)")
    rng = as_rng(random_seed)
    seed = int(new_seed(rng))
    history = History(box, evaluations, path)
    as_count(len(history), "len(evaluations)", least=0, most=MOST_EVALUATIONS[method])
    strategy = Strategy(box, robust, initial, max_evals, batch_size, stopping, rng)

    with history.guarded():
        with (
            # With no executor, the function's own threads are all that can use the other cores.
            Runner(objective, executor=executor, limit_threads=False) as runner,
            progress("SKBO", max(max_evals, len(history)), show=progressbar) as advance,
        ):

            def evaluate(points: Array) -> Evaluations:
                first = len(history)

                def keep(position: int, rows: list[Array]) -> None:
                    history.record(first + position, *rows)
                    advance(1)

                runner.run([(x, (seed, k)) for k, x in enumerate(points, first)], keep, most=1)
                return history.evaluations()

            advance(len(history))
            strategy.run(history.evaluations(), evaluate)
        if not strategy.can_fit(data := history.evaluations()):
            raise ValueError(
                f"only {np.sum(data.good & box.contains(data.points))} of {len(history)} "
                "evaluations are finite and within bounds, too few to fit: check loglik, narrow "
                "bounds to where it is finite, or raise max_evals"
            )
        with one_thread():
            fit = describe(strategy.conclude(data), data, history.table(), objective.likelihood)
        announce(fit)
    return fit


def _budget(size: int, method: str, max_evals: Any, initial: Any) -> tuple[int, int]:
    most = MOST_EVALUATIONS[method]
    if max_evals is None:
        max_evals = max(25 * size, 3 * quadratic_size(size))
    max_evals = as_count(max_evals, "max_evals", least=size + 2, most=most)
    if initial is None:
        usual = max(5 * size, 8) if method == "robust" else 10 * size
        return max_evals, min(usual, max(max_evals // 2, size + 2))
    if (initial := as_count(initial, "initial", least=size + 2, most=most)) > max_evals:
        raise ValueError(f"initial={initial} is more than max_evals={max_evals}: raise max_evals")
    return max_evals, initial


def _stopping(rule: Any, tol: Any) -> Stopping:
    if not (isinstance(tol, numbers.Real) and 0 < float(tol) < np.inf):
        raise ValueError(f"tol must be a positive number, not {tol!r}")
    return Stopping(as_choice(rule, "stop", RULES), float(tol))
