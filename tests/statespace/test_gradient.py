"""The kernel's gradient against differences, and its Gaussian part against dense algebra."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.core.variable import one_term
from pymc_is.inference.points import term_points
from pymc_is.native.rows import zero_rows
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.gaussian.arrays import System
from pymc_is.statespace.gaussian.simulation_smoother import draw_deviations, shock_rows
from pymc_is.statespace.sites.fixed_point import ROUGH
from pymc_is.statespace.sites.regression import QUADRATURE, TAYLOR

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


@pytest.mark.parametrize("kind", ["single", "steady", "scalar", "stationary", "proper", "diffuse"])
@pytest.mark.parametrize(
    ("rule", "lanes", "pairs"),
    [
        (QUADRATURE, 0, 10),
        (QUADRATURE, 0, 0),
        (QUADRATURE, 0, 130),
        (QUADRATURE, 32, 10),
        (TAYLOR, 0, 10),
        (TAYLOR, 0, 0),
    ],
    ids=["nais", "bound", "blocks", "meis", "spdk", "laplace"],
)
def test_every_gradient_is_that_of_the_value(kind, rule, lanes, pairs):
    term, system, layout = arrays(kind)
    rng = np.random.default_rng(2)

    def run(system):
        options = layout.moving, kind == "steady", rule, lanes, pairs, 7
        return term.estimator._op.evaluate(*system, *layout[6:], *options, gradient=True)

    _, *gradients = run(system)
    for name, array, gradient in zip(System._fields, system, gradients, strict=True):
        direction = rng.normal(size=array.shape)
        if name == "parameters":
            # Data, and the choice of family, have no derivative.
            direction *= gradient != 0
            if kind == "steady":
                # Shared parameters move together, and the first site holds their derivative.
                direction[:] = direction[:, :1]
        up, down = (run(system._replace(**{name: array + h * direction}))[0] for h in (1e-5, -1e-5))
        assert (up - down) / 2e-5 == pytest.approx((gradient * direction).sum(), abs=2e-5), name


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


@pytest.mark.parametrize("kind", ["scalar", "stationary", "proper", "diffuse"])
def test_smoother_and_draws_match_dense_algebra_with_negative_curvature(kind):

    _, system, layout = arrays(kind)
    fitted = Approximation(system, layout, ROUGH)
    count = fitted.count
    b, c, centre = fitted.sites[:, :count]
    assert c.min() < 0
    mean, loadings, precision = dense_prior(system, layout)
    gap = mean - centre
    information = np.diag(precision) + loadings.T * c @ loadings
    score = loadings.T @ (b - c * gap)
    covariance = loadings @ linalg.solve(information, loadings.T)
    log_g = b @ gap - c @ gap**2 / 2 + score @ linalg.solve(information, score) / 2
    log_g += (np.log(2 * np.pi) * (precision == 0).sum() - np.linalg.slogdet(information)[1]) / 2
    assert fitted.log_normaliser() == pytest.approx(log_g, abs=1e-9)
    assert fitted.moments.mean[:count] == pytest.approx(mean + covariance @ (b - c * gap), abs=1e-9)
    assert fitted.moments.variance[:count] == pytest.approx(np.diag(covariance), abs=1e-9)

    # With the identity for normal numbers, the draws are a root of their own covariance.
    normals = shock_rows(system, layout)
    shocks, root = zero_rows(normals, normals), zero_rows(count, normals)
    np.fill_diagonal(shocks, 1.0)
    draw_deviations(system, layout, fitted.moments, shocks, root, root[:0], False)
    assert root @ root.T == pytest.approx(covariance, abs=1e-9)
