"""The cost of missing cells and of long tables, on counts over one AR(1) state."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from scipy.signal import lfilter

import pymc_is as pmi
from benchmarks.harness import Row, each_alone, show
from benchmarks.speed_panel import PHI, SIGMA, fitting, sampling
from pymc_is import components, families

LENGTH, SHARE, MEAN, SLOPE = 2_000, 0.05, 1.0, 0.3


def count_model(y: np.ndarray, x: np.ndarray, exposure: np.ndarray, **options) -> pm.Model:
    """Return a model that knows its true unconstrained vector."""
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 0.5)
        signal = components.AR(phi, sigma) + pm.Normal("mu", 1, 2) + pm.Normal("b") * x
        pmi.StateSpace("y", signal=signal, family=families.Poisson(exposure), observed=y, **options)
    model.truth = np.array([2 * np.arctanh(PHI), np.log(SIGMA), MEAN, SLOPE])
    return model


def compare(columns: int, rng: np.random.Generator) -> Iterator[Row]:
    """Compare a sparse table and its long form with a full one of as many steps and counts."""
    state = lfilter([SIGMA], [1, -PHI], rng.normal(size=50 + LENGTH))[50:, None]

    def simulate(width: int) -> np.ndarray:
        x, exposure = rng.normal(size=(LENGTH, width)), rng.uniform(0.5, 2, (LENGTH, width))
        return np.stack([rng.poisson(exposure * np.exp(MEAN + SLOPE * x + state)), x, exposure])

    full, wide = simulate(round(SHARE * columns)), simulate(columns)
    is_seen = rng.permutation(LENGTH * columns).reshape(LENGTH, columns) < full[0].size
    times, series = rng.permutation(np.argwhere(is_seen)).T
    models = [
        count_model(*full),
        count_model(*np.where(is_seen, wide, np.nan)),
        count_model(*wide[:, times, series], time=times),
    ]
    values = [fitting(model)()[0] for model in models[1:]]
    names = (
        f"Table of {LENGTH:,} × {columns} with {SHARE:.0%} observed / a full one of "
        f"{LENGTH:,} × {full.shape[2]}",
        f"The same {len(times):,} counts as a shuffled long table / the full one",
    )
    remarks = "", f"; its log-likelihood is {abs(values[1] - values[0]):.0e} from the wide table's"
    for where, call in ("for a sampler", sampling), ("in a fit", fitting):
        base, *costs = each_alone(*map(call, models), rounds=21)
        for name, cost, remark in zip(names, costs, remarks, strict=True):
            note = f"{cost * 1e3:.2f} ms / {base * 1e3:.2f} ms{remark}"
            yield Row(f"{name}: value and gradient {where}", cost / base, at_most=1.5, note=note)


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for columns in (20, 100):
        yield from compare(columns, rng)


if __name__ == "__main__":
    show(rows())
