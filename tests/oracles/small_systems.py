"""Short models that use every feature of the kernels, and their priors as dense matrices."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.core.variable import one_term
from pymc_is.inference.points import term_points

LENGTH = 14


def with_every_gradient(system, layout):
    """Ask for the derivatives by matrices that no parameter moves."""
    return system, layout._replace(matrices_move=1)


def single_series(y, changes):
    """One series with one shock, whose transition is steady or changes."""
    transition = np.squeeze(0.6 + 0.1 * changes, axis=0 if len(changes) == 1 else ())
    with pm.Model() as model:
        signal = components.Custom(
            transition, [[0.7]], [[0.4]], intercept=[0.1], initial="stationary"
        )
        family = families.StudentT(4, pm.HalfNormal("scale"))
        pmi.StateSpace("y", signal=signal + 0.1, family=family, observed=y, method="nais")
    bound = one_term(model, "y")
    (point,) = term_points({"scale": 0.8}, model, bound)
    return bound.term, *with_every_gradient(*bound.term.assembly.numeric(*point))


def scattered(rng):
    """Return the arrays of 13 states and 130 counts. A time has any number of them, often none."""
    length, count = 150, 130
    with pm.Model() as model:
        signal = components.Level(0.1) + components.Seasonal(12, 0.05) + components.AR(0.7, 0.4)
        pmi.StateSpace(
            "y", signal=signal, family=families.Poisson(), observed=rng.poisson(2, count)
        )
    bound = one_term(model, "y")
    system, layout = bound.term.assembly.numeric(*term_points({}, model, bound)[0])
    rows = {"design": count, "transition": length, "noise": length, "intercept": length}
    changing = {
        name: (x := getattr(system, name)) * rng.normal(1, 0.01, (size, x.shape[1]))
        for name, size in rows.items()
    }
    starts = np.searchsorted(np.sort(rng.integers(3, length - 3, count)), np.arange(length + 1))
    return bound.term, *with_every_gradient(
        system._replace(**changing), layout._replace(starts=starts)
    )


def observations(rng):
    """Return counts beside values with outliers, both with gaps."""
    y = np.column_stack([rng.poisson(2.0, LENGTH), rng.normal(size=LENGTH)])
    y[0, 0] = y[5] = y[-1, 1] = np.nan
    y[8, 1], y[11, 1] = 4.0, -3.0
    return y


def log_density(kind, signal):
    """Return SciPy's log density of the data of `arrays` at signals (sites, any), 0 if missing."""
    y = observations(np.random.default_rng(1))[..., None]
    if kind in ("single", "steady"):
        return np.nan_to_num(stats.t.logpdf(y[:, 1], 4, signal, 0.8))
    counts = stats.nbinom.logpmf(y[:, 0], 5, 5 / (5 + np.exp(signal[::2])))
    values = stats.t.logpdf(y[:, 1], 4, signal[1::2], 0.8)
    return np.nan_to_num(np.stack([counts, values], axis=1).reshape(signal.shape))


@cache
def arrays(kind):
    """Return a term and its kernel's arrays: two unlike series with gaps, and changing matrices."""
    rng = np.random.default_rng(1)
    if kind == "scattered":
        return scattered(rng)
    m, y = 1 if kind == "scalar" else 3, observations(rng)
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
    return bound.term, *with_every_gradient(*bound.term.assembly.numeric(*point))


def dense_matrices(system, layout, t):
    """Return time t's design, transition and noise as full matrices."""
    m, shocks, (first, last) = (
        system.start.size,
        layout.noise_starts.size - 1,
        layout.starts[t:][:2],
    )
    design, transition, noise = np.zeros((last - first, m)), np.zeros((m, m)), np.zeros((m, shocks))
    design[:, layout.loaded] = system.design[first:last]
    transition[layout.rows, layout.columns] = system.transition[t]
    columns = np.repeat(range(shocks), np.diff(layout.noise_starts))
    noise[layout.noise_rows, columns] = system.noise[t]
    return design, transition, noise


def dense_prior(system, layout):
    """Return the signal's mean, and its loadings on standard normal and on flat variables."""
    m, shocks, length = system.start.size, layout.noise_starts.size - 1, layout.starts.size - 1
    first = [system.start[:, None], system.spread, system.root, np.zeros((m, length * shocks))]
    state, rows = np.hstack(first), []
    for t in range(length):
        design, transition, noise = dense_matrices(system, layout, t)
        rows.append(design @ state)
        state = transition @ state
        state[:, 0] += system.intercept[t]
        state[:, (t - length) * shocks + np.arange(shocks)] += noise
    mean, loadings = np.vstack(rows)[:, 0] + system.offset, np.vstack(rows)[:, 1:]
    return mean, loadings, np.append(layout.precision, np.ones(m + length * shocks))
