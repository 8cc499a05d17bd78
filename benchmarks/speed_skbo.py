"""The time that skbo spends outside the user's function, beside that of pybads."""

import time

import numpy as np

from benchmarks.harness import Row, show
from benchmarks.skbo_designs import GCIR, Noisy, Simulator, estimate_of, run_pybads, run_skbo

DATA_SETS = 5


def rows() -> list[Row]:
    simulator, reference = Simulator(GCIR), Simulator(GCIR, draws=1_000, antithetic=True)
    optimisers = [lambda *arguments: estimate_of(run_skbo(*arguments)), run_pybads]
    overheads, regrets = np.empty((2, DATA_SETS, 2))
    for seed in range(DATA_SETS):
        simulator.use(x := GCIR.simulate(seed))
        reference.use(x)
        top = reference(reference.maximum()[0])
        for k, optimiser in enumerate(optimisers):
            noisy, start = Noisy(simulator, seed), time.process_time()
            theta = optimiser(noisy, GCIR, seed)
            overheads[seed, k] = time.process_time() - start - noisy.seconds
            regrets[seed, k] = top - reference(theta)
    (ours, theirs), regret = np.median(overheads, axis=0), np.median(regrets, axis=0)
    note = (
        f"{ours:.2f} against {theirs:.2f} CPU s; regret {regret[0]:.3f} against {regret[1]:.3f} "
        f"(medians of {DATA_SETS} data sets)"
    )
    return [Row("skbo's overhead / pybads's, GCIR, 100 evaluations", ours / theirs, 1, note=note)]


if __name__ == "__main__":
    show(rows())
