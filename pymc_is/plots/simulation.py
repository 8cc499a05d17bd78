"""Pictures of a simulation's health."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_is.core.idata import groups_of
from pymc_is.direct import WeightedSample
from pymc_is.inference.diagnosis import Diagnosis, diagnose
from pymc_is.inference.simulation import TOLERATED
from pymc_is.plots.canvas import ALERT, MAIN, MUTED, axes


def weights(result: Any, *, ax: Any = None) -> Any:
    """Plot importance weights, largest first. A steep start means that a few draws dominate.

    ``result`` comes from `direct.importance_sample`, `sample_importance` or `correct`.
    """
    if not isinstance(result, WeightedSample):
        held = [g["log_weight"].values for g in groups_of(result).values() if "log_weight" in g]
        if not held:
            raise TypeError(
                "result has no weights: pass that of direct.importance_sample, sample_importance "
                "or correct, or use plots.effective_draws for a term"
            )
        result = WeightedSample(held[0].ravel(), held[0].ravel())
    ax, count = axes(ax), len(result.draws)
    ax.semilogx(np.arange(1, count + 1), count * np.sort(result.weights)[::-1], color=MAIN)
    ax.axhline(1, color=MUTED, linestyle="--", linewidth=1)
    title = f"{result.effective_size:,.0f} effective draws of {count:,}"
    ax.set(xlabel="rank of the draw", ylabel="weight / mean weight", ylim=(0, None))
    ax.set_title(f"{title}, Pareto k = {result.pareto_k:.2f}")
    return ax


def effective_draws(
    result: Any, *, name: str | None = None, model: pm.Model | None = None, ax: Any = None
) -> Any:
    """Plot each unit's effective draws, fewest first, and name the worst.

    ``result`` is a fit, a posterior, or what `diagnose` returned. ``name`` picks one term.
    """
    report = result if isinstance(result, Diagnosis) else diagnose(result, model=model)
    names = list(report.effective_draws)
    if name not in names and (name is not None or len(names) != 1):
        raise ValueError(f"name must be one of the model's simulated terms, {names}")
    name = name or names[0]
    draws, ax = report.effective_draws[name].sort_values(), axes(ax)
    ax.semilogy(np.arange(1, draws.size + 1), draws.to_numpy(), ".", color=MAIN)
    fewest = "\n".join(f"{label}: {count:,.0f}" for label, count in draws.iloc[:3].items())
    ax.text(0.98, 0.04, f"fewest\n{fewest}", transform=ax.transAxes, ha="right", color=ALERT)
    ax.set(xlabel="units, fewest first", ylabel="effective draws")
    ax.set_title(
        f"{name}: median {draws.median():,.0f} of {report.table['draws'][name]:,.0f} draws"
    )
    return ax


def rounds(fit: Any, *, ax: Any = None) -> Any:
    """Plot how the rounds of `refine` went, against the solves spent.

    It takes three axes, or two for moments, which have no log-likelihood.
    """
    if getattr(fit, "rounds", None) is None:
        raise TypeError(f"fit must be the result of refine, not {type(fit).__name__}")
    table, titles = fit.rounds, ["effective draws", "simulation error / standard error"]
    titles = ["log-likelihood ± 2 errors"] * bool(table["loglik"].notna().any()) + titles
    panels = axes(ax, len(titles), (3.7 * len(titles), 3.4))
    *likelihood, draws, errors = panels
    solves, style = table["solves"], {"marker": "o", "color": MAIN}
    for panel in likelihood:
        panel.errorbar(solves, table["loglik"], 2 * table["loglik_se"], capsize=3, **style)
    draws.semilogy(solves, table["median_effective_draws"], label="median unit", **style)
    draws.semilogy(solves, table["min_effective_draws"], "o-", color=ALERT, label="worst unit")
    draws.legend(frameon=False)
    errors.semilogy(solves, table["error_share"], **style)
    errors.axhline(TOLERATED, color=MUTED, linestyle="--", linewidth=1, label="warning level")
    errors.legend(frameon=False)
    for panel, title in zip(panels, titles, strict=True):
        panel.set(xlabel="solves", title=title)
        panel.locator_params(axis="x", nbins=4)
    return panels
