"""Posteriors by importance sampling: against quadrature, and simulation-based calibration."""

import argparse

import numpy as np
from oracles import calibration, posteriors
from scipy import stats

import pymc_is as pmi

DESIGNS = calibration.DESIGNS | calibration.SLOW_DESIGNS


def quadrature(draws):
    print(
        "| Series | Quantity | Quadrature | `sample_importance` | Reported error |\n"
        + "|---" * 5
        + "|"
    )
    for name in ("discoveries", "nile"):
        evidence, means, sds = getattr(posteriors, f"{name}_quadrature")()
        with getattr(posteriors, f"{name}_model")():
            idata = pmi.sample_importance(draws, random_seed=1, progressbar=False)
            table = pmi.diagnose(idata).parameters
        rows = [
            ("log evidence", evidence, idata.attrs["log_evidence"], idata.attrs["log_evidence_se"])
        ]
        for (label, ours), mean, sd in zip(table.iterrows(), means, sds, strict=True):
            squares = (idata.importance[label].values - ours["mean"]) ** 2
            variance = pmi.direct.WeightedSample(squares, idata.importance["log_weight"].values)
            rows.append((f"mean of {label}", mean, ours["mean"], ours["nse"]))
            rows.append((f"sd of {label}", sd, ours["sd"], variance.nse() / (2 * ours["sd"])))
        for label, exact, ours, error in rows:
            print(f"| {name} | {label} | {exact:.4f} | {ours:.4f} | {error:.4f} |", flush=True)


def calibrate(replications, terms, draws):
    print(
        "| Term | Parameter | Uniformity p (KS) | 90% interval covers | Runs that warned |\n"
        + "|---" * 5
        + "|"
    )
    for term in terms:
        ranks, warned = calibration.ranks(DESIGNS[term], replications, draws=draws)
        for name, values in ranks.items():
            p, covered = stats.kstest(values, "uniform").pvalue, np.mean(abs(values - 0.5) < 0.45)
            print(f"| {term} | {name} | {p:.2f} | {covered:.0%} | {warned} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["quadrature", "calibration"])
    parser.add_argument("--draws", type=int)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--terms", nargs="+", default=list(DESIGNS))
    args = parser.parse_args()
    if args.study == "quadrature":
        quadrature(args.draws or 10_000)
    else:
        calibrate(args.replications, args.terms, args.draws or 300)
