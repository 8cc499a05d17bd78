"""Reweighting MCMC draws from an approximate likelihood to the exact one."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed
from pymc_is.core.errors import warn
from pymc_is.core.idata import groups_of, make_idata
from pymc_is.core.variable import takes_turns
from pymc_is.direct import weights
from pymc_is.direct.importance import weight_problems
from pymc_is.inference.diagnosis import MORE_DRAWS, keeps_warnings
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.parameters import element_labels
from pymc_is.inference.points import fitted_model, model_of, parameter_draws
from pymc_is.inference.resolution import sampling_state
from pymc_is.inference.solved import (
    PROBES,
    WEIGHT_ERROR,
    Solved,
    as_cap,
    expanded_term,
    replayable_rng,
)
from pymc_is.running.threads import as_cores, map_seeded


@takes_turns
@keeps_warnings
def correct(
    idata: Any,
    *,
    model: pm.Model | None = None,
    solves: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Reweight MCMC draws by fresh likelihood estimates, and report how far the posterior moved.

    A sampler sees one fixed set of random numbers, or none with ``draws=0``. Each draw is weighted
    by a fresh estimate over the one that the sampler saw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From ``pm.sample`` on the same model, with its data unchanged. It is not modified.
    model : Model, optional
    solves : int, optional
        With ``common`` parameters each draw is solved afresh. This is a cap on ``bank.solves``.
    cores : int, optional
        By default all. The result does not depend on it.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        Each chain resampled in order. The group ``correction`` has each original draw's
        ``log_weight`` and, for each parameter, the ``shift`` of its mean in posterior sds, the
        ``shift_se`` and the ``sd_ratio``. ``attrs`` has ``max_shift``, ``effective_size`` (of the
        weights alone) and ``pareto_k``.
    """
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise TypeError(f"idata must be ArviZ data with a posterior, not {type(idata).__name__}")
    if {"importance", "correction"} & set(groups):
        raise ValueError(
            "idata is already weighted by fresh estimates: pass pm.sample's own result"
        )
    model, cap = fitted_model(idata, model_of(idata, model)), as_cap(solves)
    rng = replayable_rng(model, random_seed)
    likelihood = Likelihood(model).given(sampling_state(model))

    def log_ratio(params: dict[str, NDArray], own: np.random.Generator) -> float:
        pairs = zip(likelihood.terms, likelihood.at(params).arguments, strict=True)
        return sum(
            bound.term.log_unbiased(*arguments, rng=own) - bound.term.estimate(*arguments).value
            for bound, arguments in pairs
            if not bound.term.expanded
        )

    points = parameter_draws(idata, likelihood)
    options: dict[str, Any] = {"cores": as_cores(cores), "progressbar": progressbar}
    log_weights = np.array(map_seeded(log_ratio, points, rng, label="Correcting", **options), float)
    if expanded_term(model):
        log_weights += _solved_ratios(model, likelihood, points, rng, cap, progressbar)
    if not (log_weights < np.inf).all():
        raise ValueError("some draws are impossible under the model: has it or its data changed?")
    if not any(bound.term.unbiased or bound.term.expanded for bound in likelihood.terms):
        warn("nothing to correct: no term of the model can draw fresh random numbers")
    for problem in weight_problems(log_weights, MORE_DRAWS):
        warn(str(problem))

    posterior = groups["posterior"]
    by_chain = log_weights.reshape(posterior.sizes["chain"], -1)
    chosen = np.array([weights.resample(row, row.size, rng) for row in by_chain])
    result = {
        name: group if name.startswith("warmup") else group.map(_take, True, (chosen,))
        for name, group in groups.items()
    }
    values = np.array([np.concatenate([v.ravel() for v in point.values()]) for point in points])
    result["correction"] = _movement(values, log_weights).assign_coords(
        parameter=element_labels(points[0], model), chain=posterior.chain, draw=posterior.draw
    )
    result["correction"]["log_weight"] = ("chain", "draw"), by_chain
    attrs = {
        "max_shift": float(abs(result["correction"]["shift"]).max()),
        "effective_size": float(weights.effective_size(log_weights)),
        "pareto_k": float(weights.pareto_k(log_weights)),
    }
    return make_idata(result, attrs)


def _solved_ratios(
    model: pm.Model,
    likelihood: Likelihood,
    points: list[dict[str, NDArray]],
    rng: np.random.Generator,
    cap: float,
    progressbar: bool,
) -> NDArray:
    """Return the log of the expanded terms' solved likelihood, over what a sampler sees."""
    seen = sum(
        bound.term.sampled(model, (likelihood.at(x).arguments[index] for x in points))
        for index, bound in enumerate(likelihood.terms)
        if bound.term.expanded
    )
    solved = Solved(likelihood, points[:: len(points) // PROBES + 1], WEIGHT_ERROR, cap)
    seeds = rng.integers(2**63, size=len(points))
    return solved(points, seeds, label="Solving" * progressbar) - seen


def _take(variable: xr.DataArray, chosen: NDArray) -> xr.DataArray:
    if not {"chain", "draw"} <= set(variable.dims):
        return variable
    variable = variable.transpose("chain", "draw", ...)
    if variable.shape[:2] != chosen.shape:
        return variable
    return variable.copy(data=variable.values[np.arange(len(chosen))[:, None], chosen])


def _movement(values: NDArray, log_weights: NDArray) -> xr.Dataset:
    mean, sd, _ = weights.moments(log_weights, values)
    gaps, scale = values - values.mean(axis=0), np.maximum(values.std(axis=0), 1e-300)
    # The draws are common to both means, so only the weights' departures from even add error.
    uneven = weights.normalise(log_weights) - 1 / len(values)
    columns = {
        "shift": (mean - values.mean(axis=0)) / scale,
        "shift_se": np.sqrt(uneven**2 @ gaps**2) / scale,
        "sd_ratio": sd / scale,
    }
    return xr.Dataset({name: ("parameter", column) for name, column in columns.items()})
