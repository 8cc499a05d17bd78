"""The coefficients of `Regression` components, which are states and not parameters."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.grid.distributions import UP_TO_NOW, state_laws
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.results.paths import owners_of
from pymc_is.statespace.sites.fixed_point import MATCHED, UNSETTLED

# The modes of the states share this many parts of the probability.
_PARTS = 1_000


def coefficient_table(
    assembly: Assembly,
    estimator: Estimator,
    units: Iterable[tuple[System, Layout]],
    labels: Sequence[Any] | None,
) -> pd.DataFrame:
    """Return each coefficient's mean and sd at the last time, for each of a panel's units."""
    everyone = np.arange(len(assembly.states))
    chosen = [k for part in assembly.parts if part.is_regression for k in everyone[part.states]]
    columns = []
    for system, layout in units:
        drifting = layout.noise_rows[system.noise.any(axis=0)]
        moments = _last_moments(assembly, estimator, system, layout)
        columns.append([x[chosen] for x in (*moments, np.isin(everyone, drifting))])
    mean, sd, drifts = (np.ravel(x, order="F") for x in zip(*columns, strict=True))
    suffixes = [""] if labels is None else [f"[{label}]" for label in labels]
    index = [assembly.states[k] + suffix for k in chosen for suffix in suffixes]
    return pd.DataFrame({"estimate": mean, "se": sd, "drifts": drifts}, index)


def _last_moments(
    assembly: Assembly, estimator: Estimator, system: System, layout: Layout
) -> tuple[NDArray, NDArray]:
    """Return the last state's means and sds given the data, or NaN if they cannot be found."""
    size = len(assembly.states)
    if size == 1 and (grid := estimator.exact_grid(system, layout, UP_TO_NOW)) is not None:
        laws = state_laws(system, layout, grid, UP_TO_NOW)
        return laws.mean[-1:], laws.sd[-1:]
    whole = None if assembly.step else Approximation(system, layout, MATCHED)
    if whole is None or not whole.exists or whole.status == UNSETTLED:
        return np.full(size, np.nan), np.full(size, np.nan)
    rows = []
    for mode, count in whole.modes(_PARTS, np.random.default_rng(0)):
        moments = ParticleFilter(mode).moments(owners_of(assembly))
        rows.append((count / _PARTS, moments.mean[-1], moments.variance[-1]))
    shares, means, variances = map(np.array, zip(*rows, strict=True))
    mean = shares @ means
    return mean, np.sqrt(np.maximum(shares @ (variances + (means - mean) ** 2), 0.0))
