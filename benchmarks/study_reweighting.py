"""Accuracy of `refine` against exact likelihoods, and Table 1 of Ackerberg (2009).

``python -m benchmarks.study_reweighting real --replications 5``, and the same with ``table`` or
``errors``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from oracles.mixed_logit import (
    REFERENCE,
    Exact,
    ackerberg_design,
    exact_mle,
    own_loglik,
    real_panel,
    true_loglik,
)
from scipy import optimize
from scipy.special import logsumexp, softmax

import pymc_is as pmi

#: From the paper's Table 1, over 100 replications: the mean intercept, slope and sigma of the eight
#: tastes, the solves, and the true log-likelihood at the estimates.
PUBLISHED = {
    "standard": (0.239, 0.850, 0.522, 45_600_000, -15303.15),
    "paper, good": (-0.004, 0.835, 0.979, 15_000, -15120.62),
    "paper, bad, 1 pass": (-0.411, 1.428, 3.333, 15_000, -16862.99),
    "paper, bad, 3 passes": (-0.069, 0.948, 1.200, 45_000, -15133.09),
    "paper, bad, 17 passes": (0.090, 0.838, 0.924, 258_600, -15081.79),
}


def real(replications):
    """Fit both panels from N(0, 2²), with a new seed each time."""
    rows = []
    for name, reference in REFERENCE.items():
        panel = real_panel(name)
        d, interior = panel.gaps.shape[2], abs(np.array(reference["estimates"])) > 0.05
        for seed in range(replications):
            options = {"random_seed": seed, "progressbar": False}
            proposal = pm.Normal.dist(0, 2, shape=d)
            bank = pmi.presolve(panel.loglik, proposal, 2_000, vectorized=True, cores=1, **options)
            with pm.Model():
                mu, sigma = pm.Normal("mu", 0, 5, shape=d), pm.HalfNormal("sigma", 3, shape=d)
                pmi.Reweighted("y", pm.Normal.dist(mu, sigma), bank)
                fit = pmi.refine(solves=20_000, **options)
            truth = true_loglik(panel, fit.params["mu"], np.maximum(fit.params["sigma"], 1e-3))
            ratios = np.r_[fit.se["mu"], fit.se["sigma"]] / reference["se"]
            row = {"panel": name, "seed": seed, "solves": bank.solves}
            row |= {"loss": reference["loglik"] - truth, "error": fit.loglik - truth}
            row |= {"loglik_se": fit.loglik_se, "worst se": abs(ratios[interior] - 1).max()}
            rows.append(row | {"lag sd": fit.params["sigma"][-1], "warned": bool(fit.problems)})
    print(pd.DataFrame(rows).round(2).to_string(index=False))


def standard(panel, x, start, rng, draws=30):
    """Maximise the standard simulator. Count solves as numeric derivatives would need them."""
    noise, households = rng.normal(size=(len(x), draws, x.shape[1])), panel.households()

    def loss(vector):
        theta, value, gradient = vector.reshape(3, -1), 0.0, np.zeros(start.shape)
        for gaps, own_x, own_noise in zip(households, x, noise, strict=True):
            log_f, shares = own_loglik(gaps, theta[0] + theta[1] * own_x + theta[2] * own_noise)
            slopes = -softmax(log_f)[:, None] * np.tensordot(shares, gaps, ((0, 1), (0, 1)))
            value += logsumexp(log_f)
            gradient += [slopes.sum(0), slopes.sum(0) * own_x, (slopes * own_noise).sum(0)]
        return -value / len(x), -gradient.ravel() / len(x)

    found = optimize.minimize(loss, start.ravel(), jac=True, method="BFGS", tol=1e-3)
    theta = found.x.reshape(3, -1)
    return np.vstack([theta[:2], abs(theta[2])]), found.nfev * (1 + start.size) * noise[..., 0].size


def reweighted(panel, x, start, seed, *, first, estimator="ratio", **options):
    """Fit from the population at ``start``, as the paper does."""
    quiet = {"random_seed": seed, "progressbar": False}
    proposal = pm.Normal.dist(start[0] + start[1] * x, start[2])
    bank = pmi.presolve(panel.loglik, proposal, first, vectorized=True, cores=1, **quiet)
    with pm.Model():
        a, b = (pm.Normal(name, 0, 5, shape=x.shape[1]) for name in "ab")
        population = pm.Normal.dist(a + b * x, pm.HalfNormal("s", 3, shape=x.shape[1]))
        pmi.Reweighted("y", population, bank, estimator=estimator)
        return pmi.refine(initvals=dict(zip("abs", start, strict=True)), **quiet, **options)


def passes(count):
    """The paper's scheme. It took 17 passes to converge, on average."""
    options = {"first": 15_000, "solves": 15_000 * count, "rounds": count - 1}
    return options | {"estimator": "plain", "scheme": "population", "pool": False}


METHODS = {
    "standard": {},
    "paper, good": passes(1),
    "paper, bad, 1 pass": passes(1),
    "paper, bad, 3 passes": passes(3),
    "paper, bad, 17 passes": passes(17),
    "ours, good": {"first": 2_000, "solves": 15_000},
    "ours, bad": {"first": 5_000, "solves": 60_000},
}


def starts(rng):
    """Return the paper's good and bad starts, each the intercepts, slopes and sds (3, 10)."""
    good = np.outer([0, 1, 1], np.ones(10)) + rng.uniform(-0.5, 0.5, (3, 10))
    return good, np.vstack([rng.uniform(-5, 5, (2, 10)), rng.uniform(0.5, 10.5, 10)])


def errors(replications, methods):
    """Set the stated errors beside the real ones, on one data set of the paper's design."""
    panel, x = ackerberg_design(np.random.default_rng(0))
    best, top = exact_mle(Exact(panel, x, np.ones(10), 2_048), x)
    for method in [method for method in methods if "ours" in method]:
        squares = []
        for seed in range(replications):
            start = starts(np.random.default_rng(seed))["bad" in method]
            fit = reweighted(panel, x, start, seed, **METHODS[method])
            theta, stated, se = (
                np.array([v[k] for k in "abs"]) for v in (fit.params, fit.simulation_se, fit.se)
            )
            shares = [np.mean((error / se) ** 2) for error in (theta - best, stated)]
            squares.append([*shares, (fit.loglik - top) ** 2, fit.loglik_se**2])
            print(method, seed, np.sqrt(squares[-1]).round(3), fit.converged, flush=True)
        names = ["real", "stated", "loglik real", "loglik stated"]
        print(method, dict(zip(names, np.sqrt(np.mean(squares, 0)).round(3).tolist(), strict=True)))


def table(replications, methods):
    """Run the paper's design of section 6."""
    rows = []
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        panel, x = ackerberg_design(rng)
        best, top = exact_mle(Exact(panel, x, np.ones(10), 1_024), x)
        good, bad = starts(rng)
        for method in methods:
            start, row = bad if "bad" in method else good, {"method": method}
            if method == "standard":
                theta, row["solves"] = standard(panel, x, start, rng)
            else:
                fit = reweighted(panel, x, start, seed, **METHODS[method])
                theta, errors = (
                    np.array([v[k] for k in "abs"]) for v in (fit.params, fit.simulation_se)
                )
                row |= {"solves": fit.rounds["solves"].iloc[-1], "loglik_se": fit.loglik_se}
                row |= {
                    "reported": fit.loglik,
                    "z": np.sqrt(np.nanmean(((theta - best) / errors) ** 2)),
                }
            truth = true_loglik(panel, theta[0] + theta[1] * x, np.maximum(theta[2], 1e-3), 1_024)
            row |= dict(
                zip(("intercept", "slope", "sigma"), theta[:, :8].mean(axis=1), strict=True)
            )
            rows.append(row | {"loss": top - truth, "error": row.get("reported", np.nan) - truth})
            print(
                seed,
                {k: v if k == "method" else round(float(v), 2) for k, v in rows[-1].items()},
                flush=True,
            )
    means = (
        pd.DataFrame(rows)
        .drop(columns="reported", errors="ignore")
        .groupby("method", sort=False)
        .mean()
    )
    print(f"\nMeans of {replications} replications\n{means.round(3).to_string()}")
    columns = ["intercept", "slope", "sigma", "solves", "true log-likelihood"]
    print(f"\nPublished\n{pd.DataFrame.from_dict(PUBLISHED, 'index', columns=columns).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "table", "errors"])
    parser.add_argument("--replications", type=int, default=2)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    # The paper's own schemes are doubtful, and say so.
    warnings.simplefilter("ignore", pmi.SimulationWarning)
    if arguments.study == "real":
        real(arguments.replications)
    else:
        study = table if arguments.study == "table" else errors
        study(arguments.replications, arguments.methods)
