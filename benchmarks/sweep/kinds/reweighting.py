"""Panels with one or two random coefficients against quadrature."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

import pymc_is as pmi
from benchmarks.sweep.case import (
    EFFORT,
    Case,
    Parameter,
    log_uniform,
    pick,
    positive,
    regime,
    regressor,
    units,
)

SHARE = 1
# The log density, less a constant, is y η − b(η). These are b and its first two derivatives.
_CUMULANTS: dict[str, tuple[Any, Any, Any]] = {
    "logit": (
        lambda eta: np.logaddexp(0, eta),
        special.expit,
        lambda eta: special.expit(eta) * special.expit(-eta),
    ),
    "Poisson": (np.exp, np.exp, np.exp),
    "normal": (lambda eta: eta**2 / 2, lambda eta: eta, np.ones_like),
}


def _marginal(family: str, y: np.ndarray, offset: np.ndarray, loadings: np.ndarray) -> float:
    """Integrate η = offset + loadings z over each unit's standard normal z.

    The nodes are centred on each unit's mode, and spread out in the tails, since a unit of zeros
    has a long one. ``loadings`` is (unit, period, z).
    """
    (cumulant, mean, variance), size = _CUMULANTS[family], loadings.shape[2]
    mode, turned = np.zeros((len(y), size, 1)), loadings.transpose(0, 2, 1)
    y, offset = y[..., None], offset[..., None]
    for _ in range(50):
        eta = offset + loadings @ mode
        precision = np.eye(size) + turned @ (variance(eta) * loadings)
        if not abs(precision).max() < 1e12:
            return np.nan
        step = np.linalg.solve(precision, turned @ (y - mean(eta)) - mode)
        mode += step / np.maximum(abs(loadings @ step).max(axis=1, keepdims=True) / 2, 1)
        if not abs(step).max() > 1e-3:
            break
    reach, count = (7, 41) if size == 1 else (4.5, 15)
    even, spacing = np.linspace(-1, 1, count * EFFORT.get() ** 2, retstep=True)
    reach += 2 * (EFFORT.get() - 1)
    line, weights = 3 * np.sinh(reach * even / 3), reach * spacing * np.cosh(reach * even / 3)
    picks = np.indices([len(line)] * size).reshape(size, -1)
    root = np.linalg.inv(np.linalg.cholesky(precision)).transpose(0, 2, 1)
    z = mode + root @ line[picks]
    eta = offset + loadings @ z
    logs = (y * eta - cumulant(eta)).sum(axis=1) - (z**2).sum(axis=1) / 2
    logs += np.sum(np.log(weights[picks] / np.sqrt(2 * np.pi)), axis=0)
    return float(np.sum(special.logsumexp(logs, axis=1) + np.linalg.slogdet(root)[1]))


def draw(rng: np.random.Generator, fixed: int = 0) -> Case:
    family, size, awkward = pick(rng, list(_CUMULANTS)), pick(rng, [1, 1, 2]), regime(rng)
    periods = pick(rng, [2, 4, 8]) * size
    shape = pick(rng, [10, 20] if awkward == "small" else [30, 60 // size]), periods
    # The second random coefficient is on a variable in other units, and so has other units itself.
    scales = np.array([1, 1 / units(rng)])[:size]
    design = np.stack([np.ones(shape), rng.normal(size=shape)][:size], axis=2) / scales
    names, columns = zip(*(regressor(rng, shape) for _ in range(2)), strict=True)
    columns = np.stack(columns, axis=2)[..., :fixed]
    spreads, seed = columns.std(axis=(0, 1)), rng.integers(2**32)
    beta = rng.normal(0, 0.3, fixed) / spreads
    mu, sd = rng.normal(0, 0.5, size) * scales, rng.uniform(0.4, 1, size) * scales
    sd[0] *= {"large variance": 3.5, "faint variance": 0.1}.get(awkward, 1)
    mu[0] -= columns.mean(axis=(0, 1)) @ beta
    if family == "Poisson":
        mu[0], sd = mu[0] + np.log(log_uniform(rng, 0.5, 5)), 0.6 * sd
    eta = columns @ beta + np.einsum("itk,ik->it", design, rng.normal(mu, sd, (shape[0], size)))
    mean = _CUMULANTS[family][1](eta)
    if family == "logit":
        y = 1.0 * (rng.random(shape) < mean)
    else:
        y = 1.0 * rng.poisson(mean) if family == "Poisson" else rng.normal(mean)

    parameters = {f"mu{k}": Parameter(mu[k], scales[k]) for k in range(size)}
    parameters |= {f"sd{k}": positive(sd[k], scales[k]) for k in range(size)}
    parameters |= {f"beta{k}": Parameter(beta[k], 1 / spreads[k]) for k in range(fixed)}

    def loglik(**values: float) -> float:
        mu, sd, beta = np.split(np.array(list(values.values())), [size, 2 * size])
        return _marginal(family, y, design @ mu + columns @ beta, design * sd)

    def solver(u: np.ndarray, beta: np.ndarray = np.zeros(fixed)) -> np.ndarray:  # noqa: B008
        eta = (design @ u.T) + (columns @ beta)[..., None]
        return (y[..., None] * eta - _CUMULANTS[family][0](eta)).sum(axis=1).T

    def observe(**variables: Any) -> None:
        free, proposal = list(variables.values()), pm.Normal.dist(0, 2 * scales)
        options = {"vectorized": True, "cores": 1, "random_seed": seed, "progressbar": False}
        bank = pmi.presolve(solver, proposal, draws=500, **options)
        population = pm.Normal.dist(
            pm.math.stack(free[:size]), pm.math.stack(free[size : 2 * size])
        )
        common = {"beta": pm.math.stack(free[2 * size :])} if fixed else None
        pmi.Reweighted("y", population, bank, common=common)

    return Case(
        f"{family}, {awkward}, {shape[0]} × {shape[1]}, {size} random with units {scales[-1]:g}, "
        f"fixed {list(names[:fixed])}",
        parameters,
        loglik,
        observe,
        fit=lambda _: pmi.refine(
            solves=10_000 * (1 + 5 * fixed), random_seed=seed, progressbar=False
        ),
    )
