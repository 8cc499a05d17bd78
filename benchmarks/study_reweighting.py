"""Accuracy of `refine` against exact likelihoods, and Table 1 of Ackerberg (2009).

``python -m benchmarks.study_reweighting real --replications 5``, and the same with ``table`` or
``errors``. With ``--save FOLDER`` each result is kept, and a later run does only what is missing.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from oracles.mixed_logit import (
    Exact,
    ackerberg_design,
    exact_mle,
    own_loglik,
    real_mle,
    real_panel,
    train,
    true_loglik,
    tuna,
)
from scipy import optimize
from scipy.special import logsumexp, softmax

import pymc_is as pmi

#: From Ackerberg's Table 1, over 100 replications: the mean intercept, slope and sigma of the eight
#: tastes, the solves, and the true log-likelihood at the estimates.
PUBLISHED = {
    "standard": (0.239, 0.850, 0.522, 45_600_000, -15303.15),
    "paper, good": (-0.004, 0.835, 0.979, 15_000, -15120.62),
    "paper, bad, 1 pass": (-0.411, 1.428, 3.333, 15_000, -16862.99),
    "paper, bad, 3 passes": (-0.069, 0.948, 1.200, 45_000, -15133.09),
    "paper, bad, 17 passes": (0.090, 0.838, 0.924, 258_600, -15081.79),
}


PANELS = ["Yogurt", "Cracker", "Catsup", "Tuna", "Train"]


def saved(folder, name, compute):
    """Return what ``compute`` gives, from the folder if it is there already."""
    if folder is None:
        return compute()
    if not (path := Path(folder, f"{name}.json")).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute(), default=lambda x: x.tolist()))
    return json.loads(path.read_text())


def solver(panel):
    """Return `Panel.loglik` in single precision, which is several times as fast."""
    rivals, choices, d = panel.gaps.shape
    flat = np.ascontiguousarray(panel.gaps.reshape(-1, d).T, np.float32)
    # A draw with a gap in utility past this would overflow.
    limit, step = 80, 32

    def loglik(u):
        out = np.empty((len(u), len(panel.starts)))
        for at in range(0, len(u), step):
            block = u[at : at + step].astype(np.float32)
            total = np.ones((len(block), choices), np.float32)
            with np.errstate(over="ignore"):
                for rival in np.split(flat, rivals, axis=1):
                    gaps = block @ rival
                    total += np.exp(gaps, out=gaps)
            np.log(total, out=total)
            out[at : at + step] = -np.add.reduceat(total, panel.starts, axis=1)
            far = at + np.flatnonzero(total.max(axis=1) > limit)
            out[far] = panel.loglik(u[far])
        return out

    return loglik


def describe(fit, names, began):
    """Return what the studies keep of a fit."""
    keys = ("params", "se", "simulation_se")
    row = {key: np.hstack([getattr(fit, key)[name] for name in names]) for key in keys}
    row |= {"loglik": fit.loglik, "loglik_se": fit.loglik_se, "warned": bool(fit.problems)}
    return row | {"solves": fit.rounds["solves"].iloc[-1], "seconds": time.process_time() - began}


def columns(rows):
    return {key: np.array([row[key] for row in rows], float) for key in rows[0]}


def compare(got, best, se, top, inside):
    """Set the stated errors of the parameters ``inside`` beside the real ones."""
    real, stated, ratios = (
        (x / se)[:, inside] for x in (got["params"] - best, got["simulation_se"], got["se"])
    )

    def rms(x):
        return np.sqrt(np.nanmean(np.square(x)))

    return {
        "seeds": len(real),
        "solves": got["solves"].mean(),
        "loss": (top - got["truth"]).mean(),
        "worst estimate": abs(real).max(),
        "worst se": np.nanmax(abs(ratios - 1)),
        "real": rms(real),
        "stated": rms(stated),
        "within 2 stated": np.mean(abs(real) < 2 * stated),
        "loglik real": rms(got["loglik"] - got["truth"]),
        "loglik stated": rms(got["loglik_se"]),
        "warned": got["warned"].sum(),
    }


def fit_panel(panel, seed):
    """Fit a real panel from N(0, 2²)."""
    began, d = time.process_time(), panel.gaps.shape[2]
    quiet, proposal = {"random_seed": seed, "progressbar": False}, pm.Normal.dist(0, 2, shape=d)
    bank = pmi.presolve(solver(panel), proposal, 2_000, vectorized=True, cores=1, **quiet)
    with pm.Model():
        mu, sigma = pm.Normal("mu", 0, 5, shape=d), pm.HalfNormal("sigma", 3, shape=d)
        pmi.Reweighted("y", pm.Normal.dist(mu, sigma), bank)
        return describe(pmi.refine(solves=20_000, **quiet), ["mu", "sigma"], began)


def real(name, seeds, folder):
    """Judge the fits of one real panel."""
    panel = {"Tuna": tuna, "Train": train}.get(name, lambda: real_panel(name))()

    def judged(seed):
        row = fit_panel(panel, seed)
        means, sds = np.split(row["params"], 2)
        return row | {"truth": true_loglik(panel, means, np.maximum(sds, 1e-3))}

    rows = [saved(folder, f"{name} {seed}", partial(judged, seed)) for seed in seeds]
    best, se, top = map(np.array, saved(folder, name, lambda: real_mle(panel, rows[0]["params"])))
    # A standard deviation within a standard error of zero has no normal error to compare.
    inside = (best > se) | (np.arange(best.size) < best.size // 2)
    return compare(columns(rows), best, se, top, inside)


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
    """Fit from the population at ``start``, as Ackerberg does."""
    quiet = {"random_seed": seed, "progressbar": False}
    proposal = pm.Normal.dist(start[0] + start[1] * x, start[2])
    bank = pmi.presolve(solver(panel), proposal, first, vectorized=True, cores=1, **quiet)
    with pm.Model():
        a, b = (pm.Normal(name, 0, 5, shape=x.shape[1]) for name in "ab")
        population = pm.Normal.dist(a + b * x, pm.HalfNormal("s", 3, shape=x.shape[1]))
        pmi.Reweighted("y", population, bank, estimator=estimator)
        return pmi.refine(initvals=dict(zip("abs", start, strict=True)), **quiet, **options)


def passes(count):
    """Ackerberg's scheme. It took 17 passes to converge, on average."""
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
    """Return Ackerberg's good and bad starts, each the intercepts, slopes and sds (3, 10)."""
    good = np.outer([0, 1, 1], np.ones(10)) + rng.uniform(-0.5, 0.5, (3, 10))
    return good, np.vstack([rng.uniform(-5, 5, (2, 10)), rng.uniform(0.5, 10.5, 10)])


def replicate(method, seed):
    """Simulate one data set of Ackerberg's design, and fit it by one method."""
    rng = np.random.default_rng(seed)
    panel, x = ackerberg_design(rng)
    exact = Exact(panel, x, np.ones(10))
    best, top = exact_mle(exact, x)
    began, start = time.process_time(), starts(rng)["bad" in method]
    if method == "standard":
        theta, solves = standard(panel, x, start, rng)
        row = {"params": theta.ravel(), "solves": solves, "loglik": np.nan, "loglik_se": np.nan}
    else:
        row = describe(reweighted(panel, x, start, seed, **METHODS[method]), "abs", began)
    a, b, sds = np.split(row["params"], 3)
    if "ours" not in method:
        # These estimates are too far from the truth for its draws to serve.
        exact = Exact(panel, a + b * x, np.maximum(sds, 1e-3))
    truth = exact(a + b * x, np.maximum(sds, 1e-3))[0].sum()
    return row | {"best": best.ravel(), "top": top, "truth": truth}


def replications(method, seeds, folder):
    return [saved(folder, f"{method} {seed}", partial(replicate, method, seed)) for seed in seeds]


def errors(method, seeds, folder):
    """Judge the errors that fits of Ackerberg's design state."""
    got = columns(replications(method, seeds, folder))
    return compare(got, got["best"], got["se"], got["top"], slice(None))


def table(method, seeds, folder):
    """Return one row of Table 1, as means over the replications."""
    got = columns(replications(method, seeds, folder))
    tastes = got["params"].reshape(-1, 3, 10)[..., :8].mean(axis=(0, 2))
    row = dict(zip(("intercept", "slope", "sigma"), tastes, strict=True))
    row |= {"solves": got["solves"].mean(), "loss": np.mean(got["top"] - got["truth"])}
    row["error"] = np.mean(got["loglik"] - got["truth"])
    return row | {"loglik_se": got["loglik_se"].mean()}


if __name__ == "__main__":
    studies = {"real": real, "table": table, "errors": errors}
    cases = {"real": PANELS, "table": list(METHODS), "errors": ["ours, good", "ours, bad"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replications", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=[*PANELS, *METHODS])
    parser.add_argument("--save", metavar="FOLDER")
    given = parser.parse_args()
    # Ackerberg's own schemes are doubtful, and say so.
    warnings.simplefilter("ignore", pmi.SimulationWarning)
    seeds = range(given.first_seed, given.first_seed + given.replications)
    results = {
        case: studies[given.study](case, seeds, given.save)
        for case in given.cases or cases[given.study]
    }
    print(pd.DataFrame(results).T.round(3).to_string())
    if given.study == "table":
        names = ["intercept", "slope", "sigma", "solves", "true log-likelihood"]
        print(f"\nPublished\n{pd.DataFrame(PUBLISHED, names).T.to_string()}")
