"""Speed and memory of `StateSpace`. ``ISSSM_PYTHON`` names an interpreter that has isssm."""

import json
import logging
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from oracles.grid_filter import grid_filter
from oracles.statespace_cases import CASES, autoregression, sp500
from scipy import stats
from scipy.signal import lfilter

import pymc_is as pmi
from benchmarks.harness import Row, peak_bytes, show, side_by_side
from benchmarks.statespace_designs import DESIGNS, simulate, to_vector, volatility_model
from pymc_is.core.checks import new_seed
from pymc_is.inference.objective import Objective

TRUTH = DESIGNS[1]
NAMES = ["mu", "phi", "sigma", "nu"]


def log_density(y, signal, nu=10.0):
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log((nu - 2) * math.pi) / 2
    return constant - 0.5 * (signal + (nu + 1) * np.log1p(np.exp(-signal) * y**2 / (nu - 2)))


def evaluation(y, **options):
    """Return a call of the value and gradient, as PyMC compiles them for its samplers."""
    model, x = volatility_model(y, random_seed=0, **options), to_vector(TRUTH)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return lambda: function(x)


def kernel_rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    long = simulate(TRUTH, 50_000, rng)
    y, signals, grid = long[:5_000], rng.normal(size=(5_000, 100)), np.linspace(-5, 5, 200)
    exact = grid_filter(
        log_density(y[:, None], grid), grid, phi=0.98, sigma=0.15, smooth=False
    ).loglik
    built_in, by_hand, longer = evaluation(y), evaluation(y, built_in=False), evaluation(long)
    fitting, x = Objective(volatility_model(y, random_seed=0)), to_vector(TRUTH)
    ours, numpy, theirs, fitted = side_by_side(
        built_in, lambda: log_density(y[:, None], signals), by_hand, lambda: fitting(x), rounds=101
    )
    yield Row(
        "SV-t, n = 5,000, 100 draws: value and gradient / NumPy's density",
        ours / numpy,
        at_most=2,
        note=f"{ours * 1e3:.1f} ms / {numpy * 1e3:.1f} ms; "
        f"off the grid filter by {fitting(x)[0] - exact:.3f}",
    )
    yield Row(
        "SV-t: the same in a fit, which compiles no graph",
        fitted / numpy,
        note=f"{fitted * 1e3:.1f} ms",
    )
    yield Row(
        "SV-t: a PyMC distribution as family / the built-in one",
        theirs / ours,
        at_most=3,
        note=f"{theirs * 1e3:.1f} ms; the values differ by {abs(by_hand()[0] - built_in()[0]):.0e}",
    )
    for what, (large, small), unit, scale in (
        ("time", side_by_side(longer, built_in, rounds=7), "ms", 1e3),
        ("memory", (peak_bytes(longer), peak_bytes(built_in)), "MB", 1e-6),
    ):
        note = f"{large * scale:.1f} {unit} / {small * scale:.1f} {unit}; linear is 1"
        yield Row(
            f"SV-t: {what} an observation, n = 50,000 / n = 5,000", large / small / 10, note=note
        )


def peer_rows() -> Iterator[Row]:
    rng, params = np.random.default_rng(0), {"mu": 1.0, "phi": 0.9, "sigma": 0.2}
    y = rng.poisson(np.exp(1 + lfilter([0.2], [1, -0.9], rng.normal(size=1_000))))
    peer = subprocess.run(
        [
            os.environ.get("ISSSM_PYTHON", sys.executable),
            Path(__file__).with_name("peer_statespace.py"),
        ],
        input=json.dumps({"y": y.tolist(), **params}),
        capture_output=True,
        text=True,
    )
    if peer.returncode:
        print(
            f"isssm was not run ({peer.stderr.splitlines()[-1]}): set ISSSM_PYTHON", file=sys.stderr
        )
        return
    theirs, grid = json.loads(peer.stdout), np.linspace(-3, 5, 200)
    density = stats.poisson.logpmf(y[:, None], np.exp(grid))
    exact = grid_filter(density, grid, phi=0.9, sigma=0.2, mean=1.0, smooth=False).loglik
    for method in ("nais", "meis"):
        with pm.Model() as model:
            pmi.StateSpace(
                "y",
                signal=autoregression(),
                family=pmi.families.Poisson(),
                observed=y,
                method=method,
            )
        value = model.compile_fn(model.observedlogp, inputs=model.value_vars, point_fn=False)
        point, seed = (
            [np.array(x) for x in (1.0, math.log(19), math.log(0.2))],
            model["y"].owner.op.term.estimator.seed,
        )
        (seconds,), values = side_by_side(lambda f=value, x=point: f(*x)), []
        for _ in theirs["values"]:
            seed.set_value(new_seed(rng))
            values.append(float(value(*point)))
        errors = [np.sqrt(np.mean((np.array(x) - exact) ** 2)) for x in (theirs["values"], values)]
        yield Row(
            f"Poisson AR(1), n = 1,000: isssm's compiled MEIS / our {method.upper()}",
            theirs["seconds"] / seconds,
            at_least=100,
            note=f"{theirs['seconds'] * 1e3:.0f} ms / {seconds * 1e3:.2f} ms; "
            f"rms error {errors[0]:.3f} and {errors[1]:.3f}",
        )


def latent_path_model() -> pm.Model:
    """The S&P 500 model with its 5,030 log variances as variables, in the centred form."""
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 3), pm.Uniform("phi", -1, 1, initval=0.98)
        sigma = pm.HalfNormal("sigma", 0.5, initval=0.15)
        nu = pm.Truncated("nu", pm.Gamma.dist(2, 0.1), lower=2)
        first = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - phi**2))
        path = pm.AR("path", phi, sigma=sigma, init_dist=first, ar_order=1, shape=len(sp500()))
        scale = pm.math.exp((mu + path) / 2) * pm.math.sqrt(1 - 2 / nu)
        pm.StudentT("y", nu, sigma=scale, observed=sp500())
    return model


def draws_a_second(model: pm.Model, draws: int) -> tuple[float, str]:
    """Return one chain's least bulk effective size over its CPU seconds, tuning included."""
    began: list[float] = []
    idata = pm.sample(
        draws,
        tune=1_000,
        chains=1,
        model=model,
        var_names=NAMES,
        nuts_sampler="pymc",
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: began or began.append(time.process_time()),
    )
    seconds, sizes = time.process_time() - began[0], az.ess(idata, var_names=NAMES)
    least = min(float(sizes[name]) for name in NAMES)
    return (
        least / seconds,
        f"{least:.0f} in {seconds:.0f} s, mean σ {float(idata.posterior['sigma'].mean()):.3f}",
    )


def importance_a_second() -> tuple[float, str]:
    """Return `sample_importance`'s effective size over its CPU seconds, fit included."""
    model, began = CASES["sv_t"].model(random_seed=0), time.process_time()
    idata = pmi.sample_importance(2_000, model=model, cores=1, random_seed=0, progressbar=False)
    seconds, size = time.process_time() - began, idata.attrs["effective_size"]
    sigma = float(idata.posterior["sigma"].mean())
    return size / seconds, f"{size:.0f} in {seconds:.1f} s, mean σ {sigma:.3f}"


def sampler_rows() -> Iterator[Row]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # The latent path mixes so slowly that it needs a long run to have an effective size at all.
    plain, plain_note = draws_a_second(latent_path_model(), 5_000)
    for sampler, (ours, note), target in (
        ("NUTS", draws_a_second(CASES["sv_t"].model(random_seed=0), 1_000), 30),
        ("sample_importance", importance_a_second(), 300),
    ):
        name = f"S&P 500 SV-t, {sampler}: effective draws a CPU second / sampling the latent path"
        yield Row(name, ours / plain, at_least=target, note=f"{note} / {plain_note}")


def rows() -> list[Row]:
    return [*kernel_rows(), *peer_rows(), *sampler_rows()]


if __name__ == "__main__":
    show(rows())
