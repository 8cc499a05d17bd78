"""Short models that use every feature of the kernels, and their priors as dense matrices."""

from functools import cache

import numpy as np
import pymc as pm

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.core.variable import one_term
from pymc_is.inference.points import term_points

LENGTH = 14


def single_series(y, changes):
    """One series with one shock, which the kernels treat apart."""
    transition = np.squeeze(0.6 + 0.1 * changes, axis=0 if len(changes) == 1 else ())
    with pm.Model() as model:
        signal = components.Custom(
            transition, [[0.7]], [[0.4]], intercept=[0.1], initial="stationary"
        )
        family = families.StudentT(4, pm.HalfNormal("scale"))
        pmi.StateSpace("y", signal=signal + 0.1, family=family, observed=y, method="nais")
    bound = one_term(model, "y")
    (point,) = term_points({"scale": 0.8}, model, bound)
    return bound.term, *bound.term.assembly.numeric(*point)


@cache
def arrays(kind):
    """Return a term and its kernel's arrays: two unlike series with gaps, and changing matrices."""
    rng = np.random.default_rng(1)
    m = 1 if kind == "scalar" else 3
    y = np.column_stack([rng.poisson(2.0, LENGTH), rng.normal(size=LENGTH)])
    y[0, 0] = y[5] = y[-1, 1] = np.nan
    y[8, 1], y[11, 1] = 4.0, -3.0
    if kind in ("single", "steady"):
        return single_series(y[:, 1], rng.normal(size=(LENGTH if kind == "single" else 1, 1, 1)))
    with pm.Model() as model:
        signal = components.Custom(
            0.6 * np.eye(m) + 0.1 * rng.normal(size=(LENGTH, m, m)),
            0.5 + 0.3 * rng.normal(size=(LENGTH, 2, m)),
            0.3 * rng.normal(size=(LENGTH, m, 2)),
            intercept=0.1 * rng.normal(size=(LENGTH, m)),
            initial="stationary" if kind != "proper" else (0.2, 0.5 + np.tri(m)),
        )
        if kind == "diffuse":
            signal += components.Trend(0.2, 0.05) + components.Level(0.1, (0, 1)) * [1, -1]
        family = [
            families.NegativeBinomial(pm.HalfNormal("alpha")),
            families.StudentT(4, pm.HalfNormal("scale")),
        ]
        pmi.StateSpace("y", signal=signal + 0.1, family=family, observed=y, method="nais")
    bound = one_term(model, "y")
    (point,) = term_points({"alpha": 5.0, "scale": 0.8}, model, bound)
    return bound.term, *bound.term.assembly.numeric(*point)


def dense_prior(system, layout):
    """Return the signal's mean, and its loadings on standard normal and on flat variables."""
    m, shocks = system.start.size, layout.noise_starts.size - 1
    columns = np.repeat(np.arange(shocks), np.diff(layout.noise_starts))
    first = [system.start[:, None], system.spread, system.root, np.zeros((m, LENGTH * shocks))]
    state, rows = np.hstack(first), []
    for t in range(LENGTH):
        rows.append(system.design[t] @ state[layout.loaded])
        transition = np.zeros((m, m))
        transition[layout.rows, layout.columns] = system.transition[t]
        state = transition @ state
        state[:, 0] += system.intercept[t]
        state[layout.noise_rows, (t - LENGTH) * shocks + columns] += system.noise[t]
    mean, loadings = np.vstack(rows)[:, 0] + system.offset, np.vstack(rows)[:, 1:]
    return mean, loadings, np.append(layout.precision, np.ones(m + LENGTH * shocks))
