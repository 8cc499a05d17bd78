"""Ordinary PyMC regressions, whose densities SciPy has."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.sweep.case import Case, Parameter, log_uniform, pick, positive, regressor, units

SHARE = 2
# For each family: its law in SciPy and in PyMC, given the linear predictor and one more parameter.
_FAMILIES: dict[str, tuple[Any, Any]] = {
    "normal": (
        lambda eta, s: (stats.norm, eta, s),
        lambda eta, s: (pm.Normal, {"mu": eta, "sigma": s}),
    ),
    "Student-t": (
        lambda eta, s: (stats.t, 4, eta, s),
        lambda eta, s: (pm.StudentT, {"nu": 4, "mu": eta, "sigma": s}),
    ),
    "log-normal": (
        lambda eta, s: (stats.lognorm, s, 0, np.exp(eta)),
        lambda eta, s: (pm.LogNormal, {"mu": eta, "sigma": s}),
    ),
    "gamma": (
        lambda eta, s: (stats.gamma, s, 0, np.exp(eta) / s),
        lambda eta, s: (pm.Gamma, {"alpha": s, "beta": s * pm.math.exp(-eta)}),
    ),
    "Weibull": (
        lambda eta, s: (stats.weibull_min, s, 0, np.exp(eta)),
        lambda eta, s: (pm.Weibull, {"alpha": s, "beta": pm.math.exp(eta)}),
    ),
    "negative binomial": (
        lambda eta, s: (stats.nbinom, s, s / (s + np.exp(eta))),
        lambda eta, s: (pm.NegativeBinomial, {"mu": pm.math.exp(eta), "alpha": s}),
    ),
    "beta": (
        lambda eta, s: (stats.beta, s * special.expit(eta), s * special.expit(-eta)),
        lambda eta, s: (pm.Beta, {"mu": pm.math.sigmoid(eta), "nu": s}),
    ),
    "Poisson": (
        lambda eta, s: (stats.poisson, np.exp(eta)),
        lambda eta, s: (pm.Poisson, {"mu": pm.math.exp(eta)}),
    ),
    "logit": (
        lambda eta, s: (stats.bernoulli, special.expit(eta)),
        lambda eta, s: (pm.Bernoulli, {"logit_p": eta}),
    ),
}


def draw(rng: np.random.Generator, fewest: int = 0) -> Case:
    return (_saturation if rng.random() < 0.12 else _regression)(rng, fewest)


def _regression(rng: np.random.Generator, fewest: int) -> Case:
    family, n, unit = (
        pick(rng, list(_FAMILIES)),
        max(pick(rng, [10, 20, 40, 200, 1_000]), fewest),
        units(rng),
    )
    (exact, law), (covariate, x) = _FAMILIES[family], regressor(rng, n)
    centre, spread, extra = rng.normal(0, 0.5), 1.0, positive(log_uniform(rng, 0.7, 3))
    if family in ("normal", "Student-t"):
        centre, spread, extra = unit * pick(rng, [0, 40]), unit, positive(extra.truth * unit, unit)
    elif family in ("log-normal", "gamma", "Weibull"):
        centre += np.log(unit)
    else:
        unit = 1.0
        centre += rng.uniform(0, 5) * (family in ("Poisson", "negative binomial"))
        extra = positive(extra.truth * (10 if family == "beta" else 1))
    slope = spread * rng.normal(0, 0.5) / x.std()
    parameters = {
        "a": Parameter(centre - slope * x.mean(), spread),
        "b": Parameter(slope, spread / x.std()),
    }
    if family not in ("Poisson", "logit"):
        parameters["s"] = extra
    distribution, *arguments = exact(parameters["a"].truth + slope * x, extra.truth)
    y = distribution.rvs(*arguments, random_state=rng)
    density = getattr(distribution, "logpdf", None) or distribution.logpmf

    def loglik(a: float, b: float, s: Any = None) -> float:
        value = density(y, *exact(a + b * x, s)[1:]).sum()
        # SciPy's densities underflow, and its negative binomial is lost in rounding at a large s.
        return (
            value if value > -np.inf and not (family == "negative binomial" and s > 1e9) else np.nan
        )

    def observe(a: Any, b: Any, s: Any = None) -> None:
        kind, keywords = law(a + b * x, s)
        kind("y", **keywords, observed=y)

    return Case(
        f"{family} on {covariate}, n {n}, units {unit:g}",
        parameters,
        loglik,
        observe,
    )


def _saturation(rng: np.random.Generator, fewest: int) -> Case:
    """Michaelis and Menten's curve, with normal noise."""
    n, across, up = max(pick(rng, [8, 24, 100]), fewest), units(rng), units(rng)
    x, half = across * rng.uniform(0.05, 5, n), across * log_uniform(rng, 0.3, 2)
    y = up * rng.normal(2 * x / (half + x), 0.1)
    return Case(
        f"saturation curve, n {n}, units {across:g} and {up:g}",
        {"top": positive(2 * up, up), "half": positive(half, across), "s": positive(up / 10, up)},
        lambda top, half, s: stats.norm.logpdf(y, top * x / (half + x), s).sum(),
        lambda top, half, s: pm.Normal("y", top * x / (half + x), s, observed=y),
    )
