"""Hierarchical models in plain PyMC, with one or two effects a row. The oracle is an even grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.sweep.case import EFFORT, Case, Parameter, pick, positive, regime, regressor

SHARE = 3
# The most rows times nodes that the oracle evaluates at once.
_MOST_WORK = 3e6
_TRIALS, _DF, _FOLLOW_UP = 6, 4, 2.0


class Family(NamedTuple):
    """Each function takes the linear predictor, and a dispersion if the family has one."""

    draw: Callable[..., np.ndarray]
    logpdf: Callable[..., np.ndarray]
    observe: Callable[..., Any]
    dispersion: float | None = None


def _negative_binomial(y: np.ndarray, eta: np.ndarray, alpha: float) -> np.ndarray:
    odds = eta - np.log(alpha)
    constant = -special.betaln(alpha, y + 1) - np.log(y + alpha)
    return constant + y * odds - (y + alpha) * np.logaddexp(0, odds)


FAMILIES = {
    "logit": Family(
        lambda rng, eta: 1 * (rng.logistic(eta) > 0),
        lambda y, eta: special.log_expit((2 * y - 1) * eta),
        lambda y, eta: pm.Bernoulli("y", logit_p=eta, observed=y),
    ),
    "probit": Family(
        lambda rng, eta: 1 * (rng.normal(eta) > 0),
        lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
        lambda y, eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y),
    ),
    "binomial": Family(
        lambda rng, eta: rng.binomial(_TRIALS, special.expit(eta)),
        lambda y, eta: np.log(special.comb(_TRIALS, y)) + y * eta - _TRIALS * np.logaddexp(0, eta),
        lambda y, eta: pm.Binomial("y", _TRIALS, pm.math.sigmoid(eta), observed=y),
    ),
    "Poisson": Family(
        lambda rng, eta: rng.poisson(np.exp(eta)),
        lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
        lambda y, eta: pm.Poisson("y", pt.exp(eta), observed=y),
    ),
    "negative binomial": Family(
        lambda rng, eta, alpha: rng.poisson(rng.gamma(alpha, np.exp(eta) / alpha)),
        _negative_binomial,
        lambda y, eta, alpha: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=alpha, observed=y),
        1.5,
    ),
    "normal": Family(
        lambda rng, eta, s: rng.normal(eta, s),
        lambda y, eta, s: -(((y - eta) / s) ** 2) / 2 - np.log(s * np.sqrt(2 * np.pi)),
        lambda y, eta, s: pm.Normal("y", eta, s, observed=y),
        1.0,
    ),
    "Student-t": Family(
        lambda rng, eta, s: eta + s * rng.standard_t(_DF, eta.shape),
        lambda y, eta, s: (
            stats.t.logpdf(0, _DF, 0, s) - (_DF + 1) / 2 * np.log1p(((y - eta) / s) ** 2 / _DF)
        ),
        lambda y, eta, s: pm.StudentT("y", nu=_DF, mu=eta, sigma=s, observed=y),
        1.0,
    ),
    "censored times": Family(
        lambda rng, eta: np.minimum(rng.exponential(np.exp(-eta)), _FOLLOW_UP),
        lambda y, eta: (y < _FOLLOW_UP) * eta - y * np.exp(eta),
        lambda y, eta: pm.Censored(
            "y", pm.Exponential.dist(pt.exp(eta)), None, _FOLLOW_UP, observed=y
        ),
    ),
}


def draw(rng: np.random.Generator) -> Case:
    shape = pick(rng, ["intercepts"] * 3 + ["slopes", "correlated slopes", "nested"])
    law = pick(rng, ["normal", "Student-t", "gamma"]) if shape == "intercepts" else "normal"
    name, awkward = pick(rng, list(FAMILIES)), regime(rng)
    family, is_centred, is_tiny = FAMILIES[name], rng.random() < 0.5, rng.random() < 0.3
    sd = {"large variance": rng.uniform(2, 4), "faint variance": 0.0}.get(awkward, 0.8)
    if law == "gamma" or (name == "Poisson" and (law, shape) != ("normal", "intercepts")):
        sd = min(sd, 1.5 if law == "gamma" else 1.0)

    count = (8 if awkward == "small" else 40 if shape == "intercepts" else 16) * (1 + is_tiny)
    group = np.repeat(np.arange(count), rng.integers(1, 4 if is_tiny else 11, count))
    # The subgroups that nesting uses, of about three rows each.
    inner = np.cumsum((np.diff(group, prepend=-1) > 0) | (rng.random(group.size) < 0.2)) - 1
    covariate, x = regressor(rng, group.size)
    time = rng.uniform(-1, 1.5, group.size)

    # An sd that is truly zero starts the oracle's search from a small one.
    parameters = {
        "a": Parameter(rng.uniform(-1, 1) - 0.4 * x.mean() / x.std()),
        "b": Parameter(0.4 / x.std(), 1 / x.std()),
        "sd": positive(max(sd, 0.1)),
    }
    rho, other = rng.uniform(-0.8, 0.8) * (shape == "correlated slopes"), rng.uniform(0.5, 1.2)
    if shape != "intercepts":
        parameters["other_sd"] = positive(other)
    if shape == "correlated slopes":
        parameters["rho"] = Parameter(rho, 1.0, -1.0, 1.0)
    if family.dispersion:
        parameters["dispersion"] = positive(family.dispersion)

    z = rng.standard_t(_DF, count) if law == "Student-t" else rng.normal(size=count)
    u = np.log(rng.gamma(sd**-2, sd**2, count)) if law == "gamma" and sd else sd * z
    eta, w = parameters["a"].truth + parameters["b"].truth * x + u[group], rng.normal(size=x.size)
    if shape == "nested":
        eta += other * w[inner]
    elif shape != "intercepts":
        eta += other * (rho * z + np.sqrt(1 - rho**2) * w[:count])[group] * time
    y = family.draw(rng, eta, *_given(family.dispersion))
    order = rng.permutation(y.size) if (is_shuffled := rng.random() < 0.5) else np.arange(y.size)

    def loglik(a, b, sd, other_sd=None, rho=0.0, dispersion=None):
        first, second = np.full(y.size, sd), None
        if shape == "nested":
            second = np.full(y.size, other_sd)
        elif shape != "intercepts":
            first, second = sd + rho * other_sd * time, np.sqrt(1 - rho**2) * other_sd * time

        def rows(effects):
            offset = (a + b * x)[:, None, None]
            return family.logpdf(y[:, None, None], offset + effects, *_given(dispersion))

        blocks = inner if shape == "nested" else group
        return _integral(rows, first, second, group, blocks, law)

    def observe(a, b, sd, other_sd=None, rho=0.0, dispersion=None):
        if shape == "correlated slopes":
            chol = pt.stacklists([[sd, 0.0], [rho * other_sd, pt.sqrt(1 - rho**2) * other_sd]])
            if is_centred:
                u = pm.MvNormal("u", pt.stack([a, 0.0]), chol=chol, shape=(count, 2))
            else:
                u = pt.stack([a, 0.0]) + pm.Normal("u", shape=(count, 2)) @ chol.T
            eta = u[group[order], 0] + u[group[order], 1] * time[order]
        else:
            u = _effect("u", law, a, sd, count, is_centred)
            eta = u[group[order]]
        if shape == "slopes":
            eta += _effect("v", law, 0, other_sd, count, is_centred)[group[order]] * time[order]
        elif shape == "nested":
            home = group[_starts(inner)]
            eta = _effect("v", law, u[home], other_sd, home.size, is_centred)[inner[order]]
        family.observe(y[order], eta + b * x[order], *_given(dispersion))

    label = (
        f"{name}, {'centred' if is_centred else 'non-centred'} {law} {shape}, {y.size} "
        f"{'shuffled ' * is_shuffled}rows in {count} groups, {covariate}, {awkward}"
    )
    return Case(label, parameters, loglik, observe)


def _given(dispersion: Any) -> list[Any]:
    return [] if dispersion is None else [dispersion]


def _starts(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(labels, prepend=-1))


def _effect(name: str, law: str, mean: Any, sd: Any, count: int, is_centred: bool) -> Any:
    """Add an effect to the model. A gamma one multiplies, and has a mean of 1."""
    if law == "gamma":
        if is_centred:
            return mean + pt.log(pm.Gamma(name, mu=1, sigma=sd, shape=count))
        return mean + pt.log(sd**2 * pm.Gamma(name, sd**-2, 1, shape=count))
    make, options = (pm.StudentT, {"nu": _DF}) if law == "Student-t" else (pm.Normal, {})
    if is_centred:
        return make(name, mu=mean, sigma=sd, shape=count, **options)
    return mean + sd * make(name, mu=0, sigma=1, shape=count, **options)


def _nodes(law: str, sd: float, step: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return values of an effect over its sd, with log weights. Long tails get longer steps."""
    half = int(np.ceil(reach / step))
    t = step * np.arange(-half, half + 1)
    if law == "normal":
        return t, np.log(step / np.sqrt(2 * np.pi)) - t**2 / 2
    z, widths = 2 * np.sinh(t / 2), np.log(step * np.cosh(t / 2))
    if law == "Student-t":
        return z, widths + stats.t.logpdf(z, _DF)
    # Below this sd the law is normal to within rounding, which its density's terms would magnify.
    sd = max(sd, 1e-5)
    k = sd**-2
    constant = k * np.log(k) - k - special.gammaln(k) + np.log(sd)
    constant = constant if k < 1e3 else -np.log(2 * np.pi) / 2 - 1 / (12 * k)
    return z, widths + constant + k * (sd * z - np.expm1(sd * z))


def _integral(
    rows: Callable[[np.ndarray], np.ndarray],
    first: np.ndarray,
    second: np.ndarray | None,
    group: np.ndarray,
    blocks: np.ndarray,
    law: str,
) -> float:
    """Integrate over a z for each group and a w for each block, given first z + second w by row.

    The trapezoid rule is made finer until its odd and even nodes agree, and wider until its ends
    are empty. Its own error is then about the square of their difference.
    """
    starts, effort = _starts(blocks), EFFORT.get()
    sizes = [abs(x).max() for x in (first, 0 * first if second is None else second)]
    steps, reach = (
        0.6 / np.hypot(1, 1.3 * np.array(sizes)) / effort,
        6.0 + effort + (law != "normal"),
    )

    def total(table: np.ndarray, z: slice = slice(None), w: slice = slice(None)) -> np.ndarray:
        inner = np.add.reduceat(_log_sum(table[:, z, w]), _starts(group[starts]))
        return _log_sum(inner + z_weights[z])

    while (
        first.size * (2 * reach / steps)[: 1 + (second is not None)].prod() < _MOST_WORK * effort**2
    ):
        z, z_weights = _nodes(law, first[0], steps[0], reach)
        effects, w_weights = first[:, None, None] * z[:, None], 0.0
        if second is not None:
            w, w_weights = _nodes("normal", 1.0, steps[1], reach)
            effects = effects + second[:, None, None] * w
        table = np.add.reduceat(rows(effects), starts) + w_weights
        if not np.isfinite((found := total(table)).sum()):
            break
        middle, even = slice(2, -2), slice(None, None, 2)
        gaps = [total(table, z=even) + np.log(2) - found, 0.0]
        if second is not None:
            counts = np.bincount(group[starts])
            gaps[1] = total(table, w=even) + counts * np.log(2) - found
        is_coarse = np.array([np.max(np.abs(gap)) > 0.003 for gap in gaps])
        is_cut = (
            found - total(table, middle, slice(None) if second is None else middle)
        ).sum() > 1e-4
        if not (is_cut or is_coarse.any()):
            return float(found.sum())
        steps, reach = steps / (1 + is_coarse), reach * (1.5 if is_cut else 1)
    return np.nan


def _log_sum(table: np.ndarray) -> np.ndarray:
    """As SciPy's logsumexp over the last axis, whose checks take longer than the sum."""
    top = np.maximum(table.max(axis=-1), -1e300)
    return top + np.log(np.exp(table - top[..., None]).sum(axis=-1))
