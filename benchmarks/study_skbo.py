"""The accuracy of skbo on the paper's designs, and the paper's Tables 1 and 2.

Run as ``python -m benchmarks.study_skbo {ou,gcir,errors,table1,table2} [--replications N]``.
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_is as pmi
from benchmarks.skbo_designs import (
    GCIR,
    OU,
    Design,
    Noisy,
    Simulator,
    estimate_of,
    euler_ou,
    exact_ou,
    ou_maximum,
    run_pybads,
    run_skbo,
    run_space_filling,
)
from benchmarks.sweep.judge import draw
from benchmarks.sweep.maximum import Space, maximise

# By (K, method, initial points): points added, the RMSE of each parameter, and coverage in percent.
TABLE_1 = {
    (0, "exact", 0): (None, (0.22, 0.29), 98.1),
    (5, "naive", 50): (None, (0.56, 0.67), None),
    (5, "naive", 2500): (None, (0.43, 0.57), None),
    (5, "paper", 10): (24.9, (0.33, 0.43), 75.6),
    (5, "paper", 20): (13.4, (0.29, 0.36), 84.5),
    (5, "robust", 10): None,
    (10, "naive", 50): (None, (0.48, 0.61), None),
    (10, "naive", 2500): (None, (0.36, 0.48), None),
    (10, "paper", 10): (21.7, (0.27, 0.35), 82.9),
    (10, "paper", 20): (10.6, (0.24, 0.32), 88.6),
    (10, "robust", 10): None,
}
TABLE_2 = {
    (5, "naive", 100): (None, (0.79, 1.11, 0.27, 0.85), None),
    (5, "paper", 20): (60.3, (0.56, 0.81, 0.26, 0.80), None),
    (5, "paper", 40): (47.0, (0.65, 0.85, 0.29, 0.81), None),
    (5, "robust", 20): None,
    (10, "naive", 100): (None, (0.83, 1.06, 0.24, 0.89), None),
    (10, "paper", 20): (56.2, (0.54, 0.72, 0.17, 0.82), None),
    (10, "paper", 40): (46.3, (0.50, 0.77, 0.17, 0.74), None),
    (10, "robust", 20): None,
}
PRIOR_SD = 5.0


def covers_exactly(x: np.ndarray, best: np.ndarray) -> bool:
    return 2 * (exact_ou(best, x) - exact_ou(OU.truth, x)) <= stats.chi2.ppf(0.95, 2)


def posterior_errors(fit, x: np.ndarray) -> tuple[float, float]:
    """Compare the emulated posterior with the exact one, both by quadrature on one grid."""
    with pm.Model():
        params = {name: pm.Normal(name, 0, PRIOR_SD) for name in OU.bounds}
        term = pmi.Emulated("y", fit.emulator, params).owner.op.term
    axis = np.linspace(-6, 6, 15)
    steps = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = estimate_of(fit) + steps @ np.linalg.cholesky(fit.cov).T
    moments = []
    for loglik in (exact_ou(grid, x), [term.at(p) for p in grid]):
        log_weights = loglik - 0.5 * (grid**2).sum(1) / PRIOR_SD**2
        weights = np.exp(log_weights - log_weights.max())
        centre = np.average(grid, axis=0, weights=weights)
        moments.append((centre, np.average((grid - centre) ** 2, axis=0, weights=weights) ** 0.5))
    (mean, sd), (emulated_mean, emulated_sd) = moments
    return np.abs((emulated_mean - mean) / sd).max(), np.abs(emulated_sd / sd - 1).max()


def ou(replications: int) -> None:
    """Regret, coverage and the emulated posterior, against the exact likelihood."""
    simulators = {
        "the paper's estimator": Simulator(OU),
        "with extrapolation": Simulator(OU, extrapolate=True),
    }
    for name, simulator in simulators.items():
        rows = []
        for seed in range(replications):
            simulator.use(x := OU.simulate(seed))
            fit, best = run_skbo(Noisy(simulator, seed), OU, seed), ou_maximum(x)
            mean_error, sd_error = posterior_errors(fit, x)
            euler_best = ou_maximum(x, euler_ou)
            rows.append(
                {
                    "regret": exact_ou(best, x) - exact_ou(estimate_of(fit), x),
                    "regret of the Euler maximum": exact_ou(best, x) - exact_ou(euler_best, x),
                    "Euler regret": euler_ou(euler_best, x) - euler_ou(estimate_of(fit), x),
                    "posterior mean error / sd": mean_error,
                    "posterior sd error": sd_error,
                    "noise": fit.noise,
                    "exact region covers": covers_exactly(x, best),
                    "likelihood-ratio region covers": fit.in_region(OU.truth),
                    "Wald region covers": fit.in_region(OU.truth, kind="wald"),
                    "warned": bool(fit.problems),
                }
            )
        summarise(f"OU, {name}", rows)


def gcir(replications: int) -> None:
    """Regret beside that of pybads, and the standard errors, against gradient fits."""
    simulator = Simulator(GCIR)
    references = {
        "K=10": Simulator(GCIR, draws=1_000, antithetic=True),
        "extrapolated": Simulator(GCIR, draws=1_000, antithetic=True, extrapolate=True),
    }
    rows = []
    for seed in range(replications):
        x = GCIR.simulate(seed)
        for each in (simulator, *references.values()):
            each.use(x)
        fit = run_skbo(Noisy(simulator, seed), GCIR, seed)
        found = {"skbo": estimate_of(fit), "pybads": run_pybads(Noisy(simulator, seed), GCIR, seed)}
        row = {"noise": fit.noise, "warned": bool(fit.problems)}
        for name, reference in references.items():
            best, se = reference.maximum()
            for method, theta in found.items():
                row[f"{name}: regret of {method}"] = reference(best) - reference(theta)
            row[f"{name}: worst se error"] = np.abs(np.sqrt(np.diag(fit.cov)) / se - 1).max()
            errors = (found["skbo"] - best) / list(fit.simulation_se.values())
            row[f"{name}: mean (error / simulation_se)^2"] = np.mean(errors**2)
        rows.append(row)
    summarise("GCIR", rows)


def summarise(title: str, rows: list[dict]) -> None:
    table = pd.DataFrame(rows).astype(float).agg(["median", "mean", "max"], skipna=False).T
    print(f"{title}: {len(rows)} data sets\n{table.to_string(float_format='{:.4f}'.format)}\n")


def paper_table(design: Design, published: dict, replications: int, dense: int) -> None:
    """Print our figures, with the published ones in brackets."""
    simulators = {substeps: Simulator(design, substeps) for substeps in (5, 10)}
    print("| K | Method | Initial | Data sets | Added | Bias | SD | RMSE | Coverage, % |")
    print("|---" * 9 + "|")
    for (substeps, method, initial), theirs in published.items():
        estimates, added, covered = [], [], []
        for seed in range(dense if initial > 100 else replications):
            x = design.simulate(seed)
            if method == "exact":
                estimates.append(ou_maximum(x))
                covered.append(covers_exactly(x, estimates[-1]))
                continue
            simulators[substeps].use(x)
            noisy = Noisy(simulators[substeps], seed)
            if method == "naive":
                estimates.append(run_space_filling(noisy, design, seed, initial))
                continue
            fit = run_skbo(noisy, design, seed, method=method, initial=initial)
            estimates.append(estimate_of(fit))
            added.append(len(fit.evaluations) - initial)
            covered.append(fit.in_region(design.truth))
        if not estimates:
            continue
        errors, theirs = np.array(estimates) - design.truth, theirs or (None, None, None)
        cells = [
            *(substeps or "", method, initial or "", len(errors)),
            beside(np.mean(added) if added else None, theirs[0], 1),
            beside(errors.mean(0), None, 2),
            beside(errors.std(0, ddof=1), None, 2),
            beside(np.sqrt(np.mean(errors**2, axis=0)), theirs[1], 2),
            beside(100 * np.mean(covered) if covered else None, theirs[2], 1),
        ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def beside(ours, theirs, digits: int) -> str:
    def text(values) -> str:
        return ", ".join(f"{value:.{digits}f}" for value in np.atleast_1d(values))

    return "" if ours is None else text(ours) + ("" if theirs is None else f" ({text(theirs)})")


def errors(replications: int) -> None:
    """Set the estimates' real errors beside the stated ones, on the sweep's random models."""
    rows = []
    for number in range(replications):
        case = draw(4411, "skbo", number)[0]
        exact = maximise(case, Space(case).truth)
        table = case.fit(exact).summary()
        real = abs(table["estimate"] - exact.point)
        rows.append(pd.DataFrame({"se": real / exact.se, "stated": real / table["simulation_se"]}))
    ratios = pd.concat(rows)
    print(pd.DataFrame({"rms": (ratios**2).mean() ** 0.5, "worst": ratios.max()}).round(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {"ou": ou, "gcir": gcir, "errors": errors}
    parser.add_argument("study", choices=[*studies, "table1", "table2"])
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--dense", type=int, default=0, help="data sets for the 2,500-point design")
    arguments = parser.parse_args()
    if arguments.study in studies:
        studies[arguments.study](arguments.replications)
    else:
        design, published = (OU, TABLE_1) if arguments.study == "table1" else (GCIR, TABLE_2)
        paper_table(design, published, arguments.replications, arguments.dense)


if __name__ == "__main__":
    main()
