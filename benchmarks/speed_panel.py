"""Speed and memory of `StateSpace(panel=True)`, on series of 104 counts with a mean each."""

from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
from scipy.signal import lfilter

import pymc_is as pmi
from benchmarks.harness import Row, peak_bytes, show, side_by_side
from pymc_is import components, families
from pymc_is.inference.objective import Objective

LENGTH, PHI, SIGMA = 104, 0.8, 0.25


def simulate(length: int, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    states = lfilter([SIGMA], [1, -PHI], rng.normal(size=(50 + length, *means.shape)), axis=0)
    return rng.poisson(np.exp(means + states[50:])).astype(float)


def count_model(y: np.ndarray, means: np.ndarray, **options) -> pm.Model:
    """Return a model that knows its true unconstrained vector."""
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 0.5)
        signal = components.AR(phi, sigma) + pm.Normal("mu", 1, 2, shape=means.shape)
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, **options)
    model.truth = np.append([2 * np.arctanh(PHI), np.log(SIGMA)], means)
    return model


def sampling(model: pm.Model) -> Callable[[], object]:
    """Return a call of the value and gradient, as PyMC compiles them for its samplers."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return lambda: function(model.truth)


def fitting(model: pm.Model) -> Callable[[], object]:
    objective = Objective(model)
    return lambda: objective(model.truth)


def whole_fit_row(has_own_means: bool) -> Row:
    """Time building and fitting, with standard errors and the check of the likelihood's error."""
    rng, fits = np.random.default_rng(0), {}
    means = rng.normal(1, 0.5 * has_own_means, 2_000)
    y = simulate(LENGTH, means, rng)

    def fit(units: int) -> None:
        mean = means[:units] if has_own_means else np.array(1.0)
        fits[units] = pmi.fit_ml(model=count_model(y[:, :units], mean, panel=True, cores=1))

    more, fewer = side_by_side(lambda: fit(2_000), lambda: fit(200), rounds=3)
    assert all(each.converged for each in fits.values())
    kind = "a mean each" if has_own_means else "shared parameters"
    note = f"{more:.2f} s / {fewer:.2f} s; {fits[2_000].n_params:,} parameters, on one thread"
    name = f"Panel with {kind}: a whole fit, 2,000 units / 200"
    return Row(name, more / fewer, at_most=12, note=note)


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    means = rng.normal(1, 0.5, 10_000)
    wide = simulate(LENGTH, means, rng)
    y, mean = wide[:, :1_000], np.array(1.0)
    panel = count_model(y, means[:1_000], panel=True, cores=1)
    long = count_model(simulate(y.size, mean, rng), mean)
    for where, call in ("for a sampler", sampling), ("in a fit", fitting):
        ours, single = side_by_side(call(panel), call(long), rounds=41)
        yield Row(
            f"Panel of 1,000 × 104 counts / one series of 104,000: value and gradient {where}",
            ours / single,
            at_most=1.2,
            note=f"{ours / y.size * 1e9:.0f} ns / {single / y.size * 1e9:.0f} ns an observation, "
            "on one thread",
        )
    short = count_model(simulate(5_000, mean, rng), mean)
    ours, single = np.divide(side_by_side(fitting(panel), fitting(short), rounds=41), [y.size, 5e3])
    note = f"{ours * 1e9:.0f} ns / {single * 1e9:.0f} ns an observation, in a fit"
    yield Row(
        "The same panel / one series of 5,000, which stays in cache", ours / single, note=note
    )
    small, large = sampling(panel), sampling(count_model(wide, means, panel=True, cores=1))
    for what, (more, fewer), unit, scale in (
        ("time", side_by_side(large, small), "ms", 1e3),
        ("memory", (peak_bytes(large), peak_bytes(small)), "MB", 1e-6),
    ):
        note = f"{more * scale:.1f} {unit} / {fewer * scale:.1f} {unit}"
        yield Row(f"Panel: {what}, 10,000 units / 1,000", more / fewer, at_most=12, note=note)
    one, two = fitting(panel), fitting(count_model(y, means[:1_000], panel=True, cores=2))
    slow, fast = side_by_side(one, two, rounds=41)
    gap = abs(np.append(*one()) - np.append(*two())).max()
    note = f"{slow * 1e3:.1f} ms / {fast * 1e3:.1f} ms; the results differ by {gap:g}"
    yield Row("Panel of 1,000 units in a fit: one thread / two", slow / fast, note=note)
    yield from map(whole_fit_row, (False, True))


if __name__ == "__main__":
    show(rows())
