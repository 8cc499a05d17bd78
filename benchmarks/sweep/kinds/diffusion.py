"""Diffusions whose transition densities have closed forms."""

from typing import Any

import numpy as np
import pymc as pm
from oracles import diffusions as exact
from scipy import stats

import pymc_is as pmi
from benchmarks.sweep.case import (
    STEPS,
    Case,
    Forecast,
    Parameter,
    log_uniform,
    pick,
    positive,
    units,
    with_gaps,
)

SHARE = 2


class _Design:
    """The times of a series. ``speed`` is a rate of reversion, from slow to strong."""

    def __init__(self, rng: np.random.Generator, fastest: float = 2.5) -> None:
        self.rng, self.n, self.unit = rng, pick(rng, [12, 30, 60, 150]), units(rng)
        self.dt = pick(rng, [1 / 252, 1 / 12, 1, 1, 7])
        self.is_even = rng.random() < 0.7
        self.steps = self.dt * (np.ones(self.n) if self.is_even else rng.gamma(4, 1 / 4, self.n))
        self.speed = log_uniform(rng, 0.05, fastest) / self.dt
        self.options: dict[str, Any] = {"dt": self.dt if self.is_even else self.steps}
        self.options["random_seed"] = rng.integers(2**32)

    def observe(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put gaps in the data, and return the values that are left and the times between."""
        self.gaps, self.options["observed"] = with_gaps(self.rng, x)
        seen = ~np.isnan(self.options["observed"].reshape(len(x), -1)[:, 0])
        self.last, self.ahead = x[seen][-1], self.steps[np.flatnonzero(seen)[-1] :].sum()
        self.ahead += self.dt * np.arange(1, STEPS + 1)
        return x[seen], np.diff(np.r_[0, np.cumsum(self.steps)][seen])

    def case(
        self, name: str, parameters: dict, loglik: Any, drift: Any, diffusion: Any, law: Any = None
    ) -> Case:
        """``law`` gives SciPy's law of the state some times after a value."""
        label = f"{name}, n {self.n}, dt {self.dt:.3g}{'' if self.is_even else ' uneven'}, "
        label += f"speed × dt {self.speed * self.dt:.2f}, {self.gaps}, units {self.unit:g}"

        def observe(**free: Any) -> None:
            functions = (lambda *at, f=f: f(*at, **free) for f in (drift, diffusion))
            pmi.Diffusion("x", *functions, **self.options)

        def forecast(**values: float) -> Forecast:
            coming = law(self.last, self.ahead, **values)
            return Forecast(coming.mean(), coming.std(), coming.cdf)

        return Case(
            label,
            parameters,
            lambda **values: loglik(**values).sum(),
            observe,
            forecast=law and forecast,
            forecast_options={"dt": self.dt},
        )


def draw(rng: np.random.Generator) -> Case:
    generators = [_ou, _ou, _cir, _cir, _cir, _gompertz, _gbm, _dosed, _dosed, _coupled, _assets]
    return pick(rng, generators)(rng)


def _ou(rng: np.random.Generator) -> Case:
    by_bridges = rng.random() < 0.25
    design = _Design(rng, 0.7 if by_bridges else 2.5)
    design.options["bridge"] = "modified" if by_bridges else None
    k, unit = design.speed, design.unit
    m, s = unit * pick(rng, [0, 4, 40]), unit * np.sqrt(2 * k)
    x, spans = design.observe(exact.simulate_ou(rng, design.n, design.steps, k * m, -k, s))
    return design.case(
        "OU by bridges" if by_bridges else "OU",
        {"k": positive(k, 1 / design.dt), "m": Parameter(m, unit), "s": positive(s, s)},
        lambda k, m, s: exact.ou_logpdf(x, spans, k * m, -k, s),
        lambda x, t, k, m, s: k * (m - x),
        lambda x, t, k, m, s: s,
        lambda x, t, k, m, s: stats.norm(*exact.ou_moments(x, t, k * m, -k, s)),
    )


def _cir(rng: np.random.Generator) -> Case:
    design, feller = _Design(rng), log_uniform(rng, 0.3, 30)
    k, m = design.speed, design.unit
    s, path = np.sqrt(2 * k * m / feller), [m]
    for step in design.steps:
        path.append(_cir_law(path[-1], step, k, m, s).rvs(random_state=rng))
    x, spans = design.observe(np.array(path))
    design.options["lower"] = 0

    def loglik(k: float, m: float, s: float) -> np.ndarray:
        # SciPy's density underflows where the true one is only small.
        logs = exact.cir_logpdf(x, spans, k * m, -k, s)
        return np.where(np.isfinite(logs), logs, np.nan)

    return design.case(
        f"CIR with 2a/γ² {feller:.2f}",
        {"k": positive(k, 1 / design.dt), "m": positive(m, m), "s": positive(s, s)},
        loglik,
        lambda x, t, k, m, s: k * (m - x),
        lambda x, t, k, m, s: s * pm.math.sqrt(x),
        _cir_law,
    )


def _cir_law(x: float, span: Any, k: float, m: float, s: float) -> Any:
    scale = -(s**2) * np.expm1(-k * span) / (4 * k)
    return stats.ncx2(4 * k * m / s**2, x * np.exp(-k * span) / scale, scale=scale)


def _gompertz(rng: np.random.Generator) -> Case:
    design, spread = _Design(rng), log_uniform(rng, 0.1, 1.5)
    k, m, s = design.speed, np.log(design.unit), spread * np.sqrt(2 * design.speed)
    x, spans = design.observe(np.exp(exact.simulate_ou(rng, design.n, design.steps, k * m, -k, s)))
    design.options["lower"] = 0
    return design.case(
        f"Gompertz with sd {spread:.2f}",
        {"k": positive(k, 1 / design.dt), "m": Parameter(m), "s": positive(s, s)},
        lambda k, m, s: exact.ou_logpdf(np.log(x), spans, k * m, -k, s) - np.log(x[1:]),
        lambda x, t, k, m, s: x * (k * (m - pm.math.log(x)) + s * s / 2),
        lambda x, t, k, m, s: s * x,
        lambda x, t, k, m, s: _log_normal(*exact.ou_moments(np.log(x), t, k * m, -k, s)),
    )


def _log_normal(mean: np.ndarray, sd: np.ndarray) -> Any:
    return stats.lognorm(sd, scale=np.exp(mean))


def _gbm(rng: np.random.Generator) -> Case:
    design, width = _Design(rng), log_uniform(rng, 0.005, 1)
    s = width / np.sqrt(design.dt)
    logs = np.r_[0, np.cumsum(rng.normal(0, s * np.sqrt(design.steps)))]
    x, spans = design.observe(design.unit * np.exp(logs))
    design.options["lower"] = 0
    return design.case(
        f"GBM with steps of {width:.3f}",
        {"g": Parameter(s * s / 2, s), "s": positive(s, s)},
        lambda g, s: exact.gbm_logpdf(x, spans, g, s),
        lambda x, t, g, s: g * x,
        lambda x, t, g, s: s * x,
        lambda x, t, g, s: _log_normal(np.log(x) + (g - s * s / 2) * t, s * np.sqrt(t)),
    )


def _dosed(rng: np.random.Generator) -> Case:
    design, strength = _Design(rng), log_uniform(rng, 1, 30)
    k, s = design.speed, design.unit * np.sqrt(design.speed)
    dose = pick(rng, [1, 250]) * rng.permutation(np.arange(design.n + 1) % 3 == 0)
    b = strength * design.unit * k / dose.max()
    design.observe(exact.simulate_dosed_ou(rng, design.steps, b * dose, -k, s))
    x, design.options["covariates"] = design.options["observed"], {"dose": dose}
    return design.case(
        f"OU with doses of {strength:.1f}",
        {"b": Parameter(b, b), "k": positive(k, 1 / design.dt), "s": positive(s, s)},
        lambda b, k, s: exact.dosed_ou_logpdf(x, design.steps, b * dose, -k, s),
        lambda x, t, z, b, k, s: b * z["dose"] - k * x,
        lambda x, t, z, b, k, s: s,
    )


def _coupled(rng: np.random.Generator) -> Case:
    """A rotating OU process, whose transitions are those of one complex number."""
    design = _Design(rng, 1.0)
    k, s = design.speed, design.unit * np.sqrt(2 * design.speed)
    turn, path = rng.uniform(-0.7, 0.7) / design.dt, [0j]

    def moments(z: Any, span: Any, k: float, turn: float, s: float) -> tuple[Any, Any]:
        return z * np.exp((1j * turn - k) * span), exact.ou_moments(0, span, 0, -k, s)[1]

    for step in design.steps:
        mean, sd = moments(path[-1], step, k, turn, s)
        path.append(mean + sd * complex(*rng.normal(size=2)))
    x, spans = design.observe(np.column_stack([np.real(path), np.imag(path)]))
    z = x @ [1, 1j]

    def loglik(**values: float) -> np.ndarray:
        mean, sd = moments(z[:-1], spans, **values)
        return -0.5 * abs((z[1:] - mean) / sd) ** 2 - np.log(2 * np.pi * sd**2)

    return design.case(
        "rotating OU",
        {"k": positive(k, 1 / design.dt), "turn": Parameter(turn, k), "s": positive(s, s)},
        loglik,
        lambda x, t, k, turn, s: [-k * x[0] - turn * x[1], turn * x[0] - k * x[1]],
        lambda x, t, k, turn, s: s,
    )


def _assets(rng: np.random.Generator) -> Case:
    """Two correlated geometric Brownian motions, which only the bridges can do."""
    design, width, rho = _Design(rng), log_uniform(rng, 0.01, 0.15), rng.uniform(-0.7, 0.7)
    s, shocks = width / np.sqrt(design.dt), rng.normal(size=(design.n, 2))
    returns = s * np.sqrt(design.steps)[:, None] * shocks @ [[1, rho], [0, np.sqrt(1 - rho**2)]]
    x, spans = design.observe(design.unit * np.exp(np.cumsum(np.vstack([[0, 0], returns]), axis=0)))
    design.options["lower"] = 0

    def loglik(g: float, s: float, rho: float) -> np.ndarray:
        moves, sd = np.diff(np.log(x), axis=0).T - (g - s * s / 2) * spans, s * np.sqrt(spans)
        second = stats.norm.logpdf(moves[1], rho * moves[0], sd * np.sqrt(1 - rho**2))
        return stats.norm.logpdf(moves[0], 0, sd) + second - np.log(x[1:]).sum(axis=1)

    return design.case(
        f"two assets with steps of {width:.3f}",
        {"g": Parameter(s * s / 2, s), "s": positive(s, s), "rho": Parameter(rho, 1, -1, 1)},
        loglik,
        lambda x, t, g, s, rho: g * x,
        lambda x, t, g, s, rho: [[s * x[0], 0], [rho * s * x[1], (1 - rho**2) ** 0.5 * s * x[1]]],
    )
