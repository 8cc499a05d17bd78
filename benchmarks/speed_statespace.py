"""Speed and memory of `StateSpace`."""

import math
from collections.abc import Iterator

import numpy as np
from oracles.grid_filter import grid_filter

from benchmarks.harness import Row, each_alone, peak_bytes, show, side_by_side
from benchmarks.statespace_designs import DESIGNS, simulate, to_vector, volatility_model
from pymc_is.inference.objective import Objective

TRUTH = DESIGNS[1]


def log_density(y, signal, nu=10.0):
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log((nu - 2) * math.pi) / 2
    return constant - 0.5 * (signal + (nu + 1) * np.log1p(np.exp(-signal) * y**2 / (nu - 2)))


def evaluation(y, **options):
    """Return a call of the value and gradient, as PyMC compiles them for its samplers."""
    model, x = volatility_model(y, random_seed=0, **options), to_vector(TRUTH)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return lambda: function(x)


def rows() -> Iterator[Row]:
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
        "SV-t, n = 5,000: value and gradient / NumPy's density at 100 draws",
        ours / numpy,
        at_most=1,
        note=f"{ours * 1e3:.2f} ms / {numpy * 1e3:.1f} ms; "
        f"off the grid filter by {fitting(x)[0] - exact:.0e}",
    )
    yield Row(
        "SV-t: the same in a fit, which compiles no graph",
        fitted / numpy,
        at_most=1,
        note=f"{fitted * 1e3:.2f} ms",
    )
    yield Row(
        "SV-t: a PyMC distribution as family / the built-in one",
        theirs / ours,
        at_most=3,
        note=f"{theirs * 1e3:.2f} ms; the values differ by {abs(by_hand()[0] - built_in()[0]):.0e}",
    )
    for what, (large, small), unit, scale, target in (
        ("time", each_alone(longer, built_in), "ms", 1e3, 11),
        ("memory", (peak_bytes(longer), peak_bytes(built_in)), "MB", 1e-6, 12),
    ):
        note = f"{large * scale:.1f} {unit} / {small * scale:.1f} {unit}"
        name = f"SV-t: {what}, n = 50,000 / n = 5,000"
        yield Row(name, large / small, at_most=target, note=note)


if __name__ == "__main__":
    show(rows())
