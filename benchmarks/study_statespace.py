"""Accuracy of `StateSpace`, and Tables 2 to 4 of Koopman, Lit and Nguyen. Prints Markdown."""

import argparse
import time
import warnings

import numpy as np
import pymc as pm
from oracles.grid_filter import grid_filter
from oracles.statespace_cases import CASES, KINDS
from scipy.optimize import minimize
from scipy.signal import lfilter

import pymc_is as pmi
from benchmarks.harness import side_by_side
from benchmarks.statespace_designs import (
    DESIGNS,
    from_vector,
    simulate,
    to_vector,
    volatility_model,
)
from benchmarks.statespace_eis import eis
from pymc_is.core.checks import new_seed
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective
from pymc_is.statespace.estimators.whole_series.density import ImportanceDensity
from pymc_is.statespace.sites.fixed_point import Method
from pymc_is.statespace.sites.nais_regression import QUADRATURE

LENGTH = 5_000
LONG_SERIES = [
    ("counts", 2, 0.8, 0.25),
    ("counts", 0, 0.4, 0.9),
    ("counts", -3, 0.95, 0.6),
    ("binary", 0, 0.95, 0.6),
    ("binary", -2, 0.8, 2.0),
    ("student", 0, 0.95, 0.2),
    ("student", 0, 0.7, 1.0),
    ("volatility", 0, 0.97, 0.25),
]
TABLE_2 = {
    ("spdk", 1): "0.98 (0.01), 0.15 (0.02), 10.29 (1.71); 214",
    ("spdk", 2): "0.54 (0.13), 0.98 (0.01), 0.11 (0.09), 0.08 (0.02), 10.56 (2.15); 1.6e5",
    ("spdk", 3): "0.44 (0.13), 0.80 (0.14), 0.99 (0.01), 0.11 (0.10), "
    "0.06 (0.06), 0.06 (0.02), 10.89 (2.99); 2.0e7",
    ("eis", 1): "0.98 (0.01), 0.15 (0.02), 10.34 (1.76); 0.52",
    ("eis", 2): "0.56 (0.11), 0.98 (0.01), 0.13 (0.10), 0.08 (0.02), 10.84 (2.68); 0.20",
    ("eis", 3): "0.47 (0.07), 0.81 (0.09), 0.99 (0.01), 0.12 (0.10), "
    "0.06 (0.05), 0.06 (0.05), 11.13 (2.90); 0.80",
    ("meis", 1): "0.98 (0.01), 0.15 (0.016), 10.35 (1.77); 0.64",
    ("meis", 2): "0.55 (0.13), 0.98 (0.01), 0.113 (0.096), 0.075 (0.018), 10.71 (2.43); 0.23",
    ("meis", 3): "0.43 (0.13), 0.80 (0.13), 0.99 (0.01), 0.14 (0.13), "
    "0.06 (0.06), 0.06 (0.02), 12.31 (5.06); 0.76",
}  # fmt: skip
TABLE_3 = {
    "spdk": "0.090, 0.001, 0.056, 0.002, 0.67; 0.734",
    "eis": "0.000, 0.000, 0.000, 0.000, 0.005; 0.040",
    "meis": "0.000, 0.000, 0.000, 0.000, 0.005; 0.039",
}
TABLE_4_LENGTHS = (100, 200, 1_000, 5_000, 10_000, 40_000)
TABLE_4 = {
    1: (1.00, 1.00, 1.43, 1.06, 1.00, 1.46),
    2: (1.00, 1.00, 1.50, 1.05, 1.01, 1.43),
    4: (1.00, 1.00, 1.16, 1.08, 1.12, 1.42),
    8: (1.00, 1.26, 2.25, 1.53, 1.62, 2.19),
    16: (2.10, 3.21, 1.71, 2.09, 2.10, 2.66),
    32: (2.37, 2.87, 4.46, 2.89, 3.46, 3.67),
    64: (4.04, 3.11, 5.24, 4.36, 4.19, 7.13),
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def reference(options):
    header("Case", "Estimator", "Error", "Reported", "MLE error / se", "se error", "Warned")
    for name, case in CASES.items():
        model = case.model(random_seed=0)
        found, fit = pmi.loglik(case.params, model=model, random_seed=0), pmi.fit_ml(model=model)
        moved = max(abs(fit.params[k] - value) / fit.se[k] for k, (value, _) in case.mle.items())
        widths = [abs(fit.se[k] / exact - 1) for k, (_, exact) in case.mle.items() if exact]
        row(
            name,
            fit.estimators["y"],
            f"{found.value - case.loglik:.0e}",
            f"{found.se:.0e}",
            f"{moved:.4f}",
            f"{max(widths):.2%}" if widths else "no reference",
            "yes" if fit.problems else "no",
        )


def long_series(options):
    """One state and 50,000 times, against a fixed grid. The laws are of the first 3,000."""
    header("Series", "μ, φ, σ", "Error", "Reported", "Smoothed", "Filtered", "Warned")
    rng = np.random.default_rng(2026)
    for kind, mean, phi, sigma in LONG_SERIES:
        family, draw, log_density = KINDS[kind]
        y = draw(rng, mean + lfilter([sigma], [1, -phi], rng.normal(size=50_000))).astype(float)
        reach = 9 * sigma / np.sqrt(1 - phi**2)
        # The grid must resolve the shocks and the narrowest density, that of the largest count.
        narrowest = {"counts": 0.8 / np.sqrt(y.max() + 20), "binary": 0.4}.get(kind, 0.08)
        grid = mean + np.arange(-reach, reach, min(sigma / 2.5, narrowest))
        with np.errstate(all="ignore"):
            density = np.maximum(log_density(y[:, None], grid), -1e9)
        options = {"phi": phi, "sigma": sigma, "mean": mean}
        long, short = (pm.Model() for _ in range(2))
        for model, data in ((long, y), (short, y[:3_000])):
            signal = pmi.components.AR(phi, sigma) + mean
            pmi.StateSpace("y", signal=signal, family=family, observed=data, model=model)
        exact, gaps = grid_filter(density[:3_000], grid, **options), []
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = pmi.loglik({}, model=long)
            for masses, filtered in ((exact.smoothed, False), (exact.filtered, True)):
                centre, sd = exact.moments(masses)
                ours = pmi.smooth({}, model=short, draws=2, filtered=filtered).signal_mean.values
                gaps.append(f"{abs((ours - centre) / sd).max():.0e}")
        error = found.value - grid_filter(density, grid, smooth=False, **options).loglik
        cells = f"{error:.0e}", f"{found.se:.0e}", *gaps, "yes" if caught else "no"
        row(kind, f"{mean}, {phi}, {sigma}", *cells)


def noise(options):
    """The estimate's sd over seeds, on each of five series of the one-factor design."""
    header("Method", "sd on each series")
    for method in options.methods:
        rng, spreads = np.random.default_rng(0), []
        for series in range(5):
            y = simulate(DESIGNS[1], LENGTH, np.random.default_rng(series))
            value, _ = estimator(method, y, 1)
            spreads.append(
                np.std([value(DESIGNS[1], rng) for _ in range(options.replications)], ddof=1)
            )
        row(method, ", ".join(f"{x:.3f}" for x in spreads))


def estimator(method, y, factors):
    """Return functions for a fresh log-likelihood, and for a fit of a series from a start."""
    if method == "eis":

        def fit_eis(y, start, seed):
            normals = np.random.default_rng(seed).normal(size=(len(y), factors, 100))
            found = climb(lambda x: eis(y, from_vector(x), normals)[0], start, jac=False)
            return *found, eis(y, found[0], normals)[1]

        return lambda params, rng: eis(y, params, rng.normal(size=(len(y), factors, 100)))[
            0
        ], fit_eis
    model = volatility_model(y, factors, method=method)
    objective = Objective(model)
    term = objective.terms[0].term

    def value(params, rng):
        term.estimator.seed.set_value(rng.integers(2**62))
        return objective(to_vector(params))[0]

    def fit(y, start, seed):
        pm.set_data({"returns": y}, model=model)
        term.estimator.seed.set_value(seed := new_seed(np.random.default_rng(seed)))
        found = climb(objective, start, jac=True)
        arguments = objective.likelihood.at(found[0]).arguments[0]
        density = term.estimator.approximate(*term.assembly.numeric(*arguments), int(seed))
        return *found, density.log_weights(seed, 50)

    return value, fit


def climb(loglik, start, jac):
    """Quasi-Newton steps, as in the paper. The bounds only keep a flat direction finite."""

    def loss(x):
        # The first step is the whole gradient, so the scale keeps it short.
        return tuple(-part / 500 for part in loglik(x)) if jac else -loglik(x) / 500

    x, options = to_vector(start), {"ftol": 1e-10, "gtol": 2e-5, "eps": 1e-6}
    bounds = np.c_[x - 3, x + 3]
    found = minimize(loss, x, jac=jac, method="L-BFGS-B", bounds=bounds, options=options)
    return from_vector(found.x), -500 * found.fun


def ordered(params):
    order = np.argsort(params["phi"])
    return np.r_[params["phi"][order], params["sigma"][order], params["nu"]]


def table2(options):
    header("Method", "p", "Mean (sd) of φ, σ, ν; s²ᵤ", "CPU s", "Published")
    for factors in options.factors:
        start = {name: 0.9 * np.array(value) for name, value in DESIGNS[factors].items()}
        series = [
            simulate(DESIGNS[factors], LENGTH, np.random.default_rng(k))
            for k in range(options.replications)
        ]
        for method in options.methods:
            value, fit = estimator(method, series[0], factors)
            value(start, np.random.default_rng(0))
            began = time.process_time()
            fits = [fit(y, start, seed) for seed, y in enumerate(series)]
            seconds = (time.process_time() - began) / len(fits)
            found = np.array([ordered(params) for params, _, _ in fits])
            cells = ", ".join(
                f"{m:.3g} ({s:.2g})"
                for m, s in zip(found.mean(0), found.std(0, ddof=1), strict=True)
            )
            variance = np.mean([np.exp(w - w.mean()).var(ddof=1) for _, _, w in fits])
            row(
                method,
                factors,
                f"{cells}; {variance:.2g}",
                f"{seconds:.2g}",
                TABLE_2.get((method, factors), ""),
            )


def table3(options):
    header(
        "Method",
        "sd over seeds of φ, σ, ν; of the log-likelihood",
        "Mean log-likelihood",
        "Published",
    )
    y = simulate(DESIGNS[2], LENGTH, np.random.default_rng(0))
    start = estimator("nais", y, 2)[1](y, DESIGNS[2], 0)[0]
    for method in options.methods:
        fit = estimator(method, y, 2)[1]
        fits = [fit(y, start, 1 + seed) for seed in range(options.replications)]
        spread = np.std([ordered(params) for params, _, _ in fits], axis=0, ddof=1)
        values = [value for _, value, _ in fits]
        cells = f"{', '.join(f'{x:.2g}' for x in spread)}; {np.std(values, ddof=1):.3f}"
        row(method, cells, f"{np.mean(values):.2f}", TABLE_3.get(method, ""))


def table4(options):
    """The time of one likelihood by EIS over that by MEIS, both converged to about 1e-3."""
    header("p", *(f"n = {length:,}" for length in options.lengths))
    for factors, published in TABLE_4.items():
        params = {
            "phi": np.linspace(0.98, 0.5, factors),
            "sigma": np.full(factors, 0.15 / factors**0.5),
            "nu": 10.0,
        }
        cells = [
            f"{time_ratio(params, length):.1f} ({published[TABLE_4_LENGTHS.index(length)]:.2f})"
            for length in options.lengths
        ]
        row(factors, *cells)


def time_ratio(params, length):
    rng, size = np.random.default_rng(0), len(params["phi"])
    y = simulate(params, length, rng)
    signal = pmi.components.Custom(np.diag(params["phi"]), np.ones(size), params["sigma"])
    with pm.Model() as model:
        pmi.StateSpace("y", signal=signal, family=pmi.families.Volatility(10), observed=y)
    likelihood, normals = Likelihood(model), rng.normal(size=(length, size, 100))
    arrays = likelihood.terms[0].term.assembly.numeric(*likelihood.at({}).arguments[0])
    theirs, ours = side_by_side(
        lambda: eis(y, params, normals),
        lambda: ImportanceDensity(*arrays, Method(QUADRATURE, 56, 0, 1e-3)).log_weights(0, 50),
        rounds=3,
    )
    return theirs / ours


if __name__ == "__main__":
    every = reference, long_series, noise, table2, table3, table4
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("--methods", nargs="+", default=["spdk", "eis", "meis", "nais"])
    parser.add_argument("--factors", nargs="+", type=int, default=[1, 2, 3], choices=DESIGNS)
    parser.add_argument(
        "--lengths", nargs="+", type=int, default=[200, 1_000], choices=TABLE_4_LENGTHS
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmi.SimulationWarning)
    studies[arguments.study](arguments)
