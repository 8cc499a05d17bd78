"""The picture of SKBO's surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from pymc_is.core.checks import as_probability
from pymc_is.inference.parameters import flatten
from pymc_is.kriging.result import KrigingFit
from pymc_is.plots.canvas import ALERT, MAIN, MUTED, axes

# The picture spans this many standard errors each way, and hides where the emulator's sd is larger.
_SPAN, _UNSURE = 5.0, 3.0


def surface(
    fit: KrigingFit, *, params: Sequence[str] | None = None, prob: float = 0.95, ax: Any = None
) -> Any:
    """Plot the emulated log-likelihood near its top, the evaluations, and the confidence region.

    Parameters
    ----------
    fit : Fit
        From `skbo`.
    params : one or two names, optional
        By default the first two. The others follow the ridge, so that the picture approximates a
        profile likelihood, and the region is for the parameters shown.
    prob : float
        The region's confidence level.
    ax : Axes, optional
    """
    if not isinstance(fit, KrigingFit):
        raise TypeError(f"fit must be the result of skbo, not {type(fit).__name__}")
    labels = list(fit.cov.index)
    names = labels[:2] if params is None else [params] if isinstance(params, str) else list(params)
    if not 1 <= len(set(names)) == len(names) <= 2 or set(names) - set(labels):
        raise ValueError(f"params must be one or two of {labels}, not {names}")
    prob = as_probability(prob, "prob")
    shown, top = [labels.index(name) for name in names], flatten(fit.params.values())[: len(labels)]
    grids, fall, sd = _slice(fit, shown, top)
    points, level = fit.evaluations.iloc[:, shown].to_numpy(), -stats.chi2.ppf(prob, len(shown)) / 2
    ax, region = axes(ax, size=(6.5, 4.8)), f"{prob:.0%} region"
    if len(shown) == 1:
        ax.fill_between(grids[0], fall - 2 * sd, fall + 2 * sd, color=MAIN, alpha=0.25, linewidth=0)
        ax.plot(grids[0], fall, color=MAIN, label="emulator ± 2 sd")
        ax.plot(
            points, fit.evaluations["loglik"] - fit.loglik, ".", color=MUTED, label="evaluations"
        )
        ax.axhline(level, color=ALERT, label=region)
        ax.set(ylim=(-15, 2), ylabel="log-likelihood below the top")
    else:
        filled = ax.contourf(*grids, fall, np.arange(-14, 1), cmap="Blues", extend="both")
        ax.figure.colorbar(filled, ax=ax, label="log-likelihood below the top")
        ax.contour(*grids, fall, [level], colors=ALERT, linestyles="solid")
        ax.plot([], [], color=ALERT, label=region)
        ax.plot(
            *points.T, "o", color="white", markeredgecolor="k", markersize=4, label="evaluations"
        )
        ax.plot(
            *top[shown], "*", color="gold", markeredgecolor="k", markersize=12, label="estimate"
        )
        ax.set(ylim=(grids[1].min(), grids[1].max()), ylabel=names[1])
    ax.set(xlim=(grids[0].min(), grids[0].max()), xlabel=names[0])
    ax.legend()
    return ax


def _slice(fit: KrigingFit, shown: list[int], top: NDArray) -> tuple[Any, NDArray, NDArray]:
    """Return a grid of the shown parameters, and the emulator's fall from the top and sd on it."""
    lower, upper = (flatten(ends) for ends in zip(*fit.emulator.bounds.values(), strict=True))
    cov = np.nan_to_num(fit.cov.to_numpy())
    reach = np.where(np.diag(cov) > 0, _SPAN * np.sqrt(np.diag(cov)), (upper - lower) / 4)
    low, high = np.maximum(lower, top - reach), np.minimum(upper, top + reach)
    grids = np.meshgrid(*(np.linspace(low[k], high[k], 121) for k in shown))
    steps = np.stack(grids, axis=-1) - top[shown]
    points = top + steps @ np.linalg.pinv(cov[np.ix_(shown, shown)]) @ cov[shown]
    points[..., shown] = np.stack(grids, axis=-1)
    mean, sd = fit.emulator.predict(points)
    return grids, np.where(sd < _UNSURE, mean - fit.loglik, np.nan), sd
