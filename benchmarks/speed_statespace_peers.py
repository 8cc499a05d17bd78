"""A Poisson AR(1) beside TMB, KFAS and isssm. ``ISSSM_PYTHON`` names an interpreter with isssm."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pymc as pm
from oracles.grid_filter import grid_filter
from scipy import stats
from scipy.signal import lfilter

import pymc_is as pmi
from benchmarks.harness import Row, absent, seconds, show, side_by_side
from benchmarks.r_peers import SOURCES, R, r_session
from pymc_is.core.checks import new_seed

TRUTH = {"mu": 1.0, "phi": 0.9, "sigma": 0.2}


def counts(length: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(1 + lfilter([0.2], [1, -0.9], rng.normal(size=length))))


def exact_loglik(y: np.ndarray) -> float:
    grid = np.linspace(-3, 5, 200)
    density = stats.poisson.logpmf(y[:, None], np.exp(grid))
    return grid_filter(density, grid, phi=0.9, sigma=0.2, mean=1.0, smooth=False).loglik


def poisson_model(y: np.ndarray, **options) -> pm.Model:
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 3), pm.Uniform("phi", -1, 1)
        signal = pmi.components.AR(phi, pm.HalfNormal("sigma", 0.5)) + mu
        pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y, **options)
    return model


def unconstrained(mu: float, phi: float, sigma: float) -> np.ndarray:
    return np.array([mu, 2 * np.arctanh(phi), np.log(sigma)])


def value_alone(model: pm.Model):
    function = model.compile_fn(model.observedlogp, inputs=model.value_vars, point_fn=False)
    point = [np.array(x) for x in unconstrained(**TRUTH)]
    return lambda: float(function(*point))


def tmb_rows(r: R) -> Iterator[Row]:
    name = "Poisson AR(1), n = 5,000: TMB's value and gradient / ours"
    if not r.has("TMB"):
        yield absent(name, "TMB")
        return
    Path("output").mkdir(exist_ok=True)
    r(f'tmb_compile("{(SOURCES / "poisson_ar.cpp").as_posix()}", "output")')
    y, rng = counts(5_000), np.random.default_rng(0)
    r.assign("y", y)
    r("model <- tmb_model(y); 0")
    model, exact = poisson_model(y), exact_loglik(y)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    their_error = r("tmb_gradient(model, 1, 0.9, 0.2)")[1][0] - exact
    laps = []
    # The points move by about a standard error, as in a fit or a sampler. TMB starts its inner
    # search from its best path so far, and would skip it at a point that it has just seen.
    for point in rng.normal(list(TRUTH.values()), [0.03, 0.01, 0.01], (41, 3)):
        theirs, x = r("tmb_gradient(model, {}, {}, {})".format(*point))[0], unconstrained(*point)
        laps.append((theirs, seconds(lambda x=x: function(x))))
    theirs, ours = np.median(laps, axis=0)
    errors = f"off the grid filter by {their_error:.2f} and {value_alone(model)() - exact:.0e}"
    note = f"{theirs * 1e3:.1f} ms / {ours * 1e3:.2f} ms; {errors}"
    yield Row(name, theirs / ours, at_least=15, note=note)

    for length, target in ((5_000, 3), (200, 1)):
        y = counts(length)
        r.assign("y", y)
        fit, estimates = pmi.fit_ml(model=poisson_model(y)), r("tmb_fit(y)")[1]
        laps = [
            (r("tmb_fit(y)")[0], seconds(lambda y=y: pmi.fit_ml(model=poisson_model(y))))
            for _ in range(9)
        ]
        theirs, ours = np.median(laps, axis=0)
        gap = max(abs(x - fit.params[k]) / fit.se[k] for k, x in zip(TRUTH, estimates, strict=True))
        yield Row(
            f"Poisson AR(1), n = {length:,}: build and fit with standard errors, TMB / ours",
            theirs / ours,
            at_least=target,
            note=f"{theirs * 1e3:.0f} ms / {ours * 1e3:.0f} ms; TMB is {gap:.2f} se from the MLE",
        )


def kfas_rows(r: R) -> Iterator[Row]:
    name = "Poisson AR(1), n = 5,000: KFAS's value from 100 draws / ours"
    if not r.has("KFAS"):
        yield absent(name, "KFAS")
        return
    y = counts(5_000)
    r.assign("y", y)
    r("model <- kfas_model(y, 1, 0.9, 0.2); 0")
    value, exact = value_alone(poisson_model(y)), exact_loglik(y)
    laps = [
        (*np.hstack(r(f"logLik(model, nsim = 100, seed = {seed})")), seconds(value))
        for seed in range(1, 10)
    ]
    theirs, _, ours = np.median(laps, axis=0)
    error = np.sqrt(np.mean((np.array(laps)[:, 1] - exact) ** 2))
    errors = f"rms error {error:.2f} and {abs(value() - exact):.0e}"
    yield Row(name, theirs / ours, note=f"{theirs * 1e3:.0f} ms / {ours * 1e3:.2f} ms; {errors}")


def isssm_rows() -> Iterator[Row]:
    y, rng = counts(1_000), np.random.default_rng(0)
    script, name = Path(__file__).with_name("peer_statespace.py"), "Poisson AR(1), n = 1,000"
    peer = subprocess.run(
        [os.environ.get("ISSSM_PYTHON", sys.executable), script],
        input=json.dumps({"y": y.tolist(), **TRUTH}),
        capture_output=True,
        text=True,
    )
    if peer.returncode:
        yield absent(f"{name}: isssm's compiled MEIS / ours", "isssm")
        return
    theirs, exact = json.loads(peer.stdout), exact_loglik(y)
    for method in ("auto", "nais", "meis"):
        model = poisson_model(y, method=method)
        value, estimator = value_alone(model), model["y"].owner.op.term.estimator
        (ours,), values = side_by_side(value), []
        for _ in theirs["values"]:
            if method != "auto":
                estimator.seed.set_value(new_seed(rng))
            values.append(value())
        errors = [np.sqrt(np.mean((np.array(x) - exact) ** 2)) for x in (theirs["values"], values)]
        yield Row(
            f"{name}: isssm's compiled MEIS / our {estimator.name}",
            theirs["seconds"] / ours,
            at_least=100,
            note=f"{theirs['seconds'] * 1e3:.0f} ms / {ours * 1e3:.2f} ms; "
            f"rms error {errors[0]:.3f} and {errors[1]:.2g}",
        )


def rows() -> list[Row]:
    with r_session() as r:
        return [*tmb_rows(r), *kfas_rows(r), *isssm_rows()]


if __name__ == "__main__":
    show(rows())
