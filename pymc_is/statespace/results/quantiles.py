"""Summaries of each time's own law, from its quantiles and with no simulation noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_is.statespace.estimators.grid.distributions import SCORES, WEIGHTS, Laws, state_laws
from pymc_is.statespace.model.predictive import Predictive
from pymc_is.statespace.results.rows import rows_at
from pymc_is.statespace.results.series import SeriesTerm

#: The dimensions of each kind of result, after time.
DIMS = {"signal": ["series"], "state": ["state"], "component": ["series", "component"]}
#: Where each kind's quantiles are kept, so that a picture needs no paths.
PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def one_state_laws(
    term: SeriesTerm, point: Sequence[NDArray], given: int, times: slice
) -> dict[str, Laws] | None:
    """Return the exact laws of the signal, state and component, if there is only one state."""
    if len(term.assembly.states) > 1:
        return None
    system, layout = term.assembly.numeric(*point)
    if (grid := term.estimator.exact_grid(system, layout, given)) is None:
        return None
    state = Laws(*(x[times, None] for x in state_laws(system, layout, grid, given)))
    _, time, offset, loading = rows_at(system, layout, times)
    component = _scaled(Laws(*(x[time] for x in state)), loading[..., 0])
    signal = Laws(component.mean + offset, component.sd, component.nodes + offset[..., None])
    component = Laws(*(x[:, :, None] for x in component))
    return {"signal": signal, "state": state, "component": component}


def _scaled(laws: Laws, factor: NDArray) -> Laws:
    nodes = np.sort(factor[..., None] * laws.nodes, axis=-1)
    return Laws(factor * laws.mean, abs(factor) * laws.sd, nodes)


def describe_laws(laws: dict[str, Laws], prob: float) -> dict[str, Any]:
    """Return each kind's mean, sd, central interval and quantiles, as a Dataset's variables."""
    variables: dict[str, Any] = {}
    for name, law in laws.items():
        dims, quantiles = ["time", *DIMS[name]], [law.at_score(z) for z in ndtri(PROBABILITIES)]
        variables |= {f"{name}_{key}": (dims, x) for key, x in _summary(law, prob).items()}
        variables[f"{name}_quantiles"] = (["probability", *dims], np.array(quantiles))
    return variables


def describe_fitted_mean(
    predictive: Predictive, point: Sequence[NDArray], signal: Laws, prob: float
) -> dict[str, Any]:
    """Summarise E[y | signal] over the signal's law. It need not rise with the signal."""
    nodes = np.moveaxis(predictive.mean(point, np.moveaxis(signal.nodes, -1, 0)), 0, -1)
    mean, order = nodes @ WEIGHTS, np.argsort(nodes, axis=-1)
    sd, masses = np.sqrt(np.square(nodes - mean[..., None]) @ WEIGHTS), WEIGHTS[order]
    nodes = np.take_along_axis(nodes, order, axis=-1).reshape(-1, SCORES.size)
    scores = ndtri(np.minimum(masses.cumsum(axis=-1) - masses / 2, 1 - 1e-16)).reshape(nodes.shape)
    nodes = np.array([np.interp(SCORES, *pair) for pair in zip(scores, nodes, strict=True)])
    summary = _summary(Laws(mean, sd, nodes.reshape(order.shape)), prob)
    return {key: (["time", "series"], values) for key, values in summary.items()}


def _summary(laws: Laws, prob: float) -> dict[str, NDArray]:
    lower, upper = (laws.at_score(sign * ndtri((1 + prob) / 2)) for sign in (-1, 1))
    return {"mean": laws.mean, "sd": laws.sd, "lower": lower, "upper": upper}
