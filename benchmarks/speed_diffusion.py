"""The cost of a diffusion's likelihood, beside NumPy's power function and pymle-diffusion."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np
import pymc as pm
from oracles import diffusions

import pymc_is as pmi
from benchmarks.diffusion_cases import rates
from benchmarks.harness import Row, show, side_by_side

TRUTH = {"a": 0.5, "b": -0.25, "gamma": 1.0, "psi": 0.75}


def gcir(x: np.ndarray, **options: object) -> pm.Model:
    with pm.Model() as model:
        a, b, gamma, psi = map(pm.Flat, TRUTH)
        pmi.Diffusion(
            "x",
            lambda x, t: a + b * x,
            lambda x, t: gamma * x**psi,
            dt=0.1,
            lower=0,
            observed=x,
            random_seed=1,
            **options,
        )
    return model


def kernel_rows() -> Iterator[Row]:
    rng = np.random.default_rng(1)
    x = diffusions.simulate_gcir(rng, 1_000, 0.1, *TRUTH.values())
    numbers, point = rng.choice(x, 1_000_000), np.array(list(TRUTH.values()))
    limit = pmi.loglik(
        TRUTH, model=gcir(x, substeps=20, draws=4_000, bridge="modified"), random_seed=1
    )
    for label, extrapolate, target in (("K=10, M=100", False, 3), ("extrapolated", True, None)):
        model = gcir(x, extrapolate=extrapolate, substeps=10, draws=100, bridge="modified")
        reported = pmi.loglik(TRUTH, model=model, random_seed=1).se
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        ours, power = side_by_side(lambda f=function: f(point), lambda: numbers**0.75, rounds=41)
        yield Row(
            f"GCIR, 1,000 transitions, {label}: value and gradient / `x**0.75` on a million",
            ours / power,
            at_most=target,
            note=f"{ours * 1e3:.1f} ms / {power * 1e3:.1f} ms; "
            f"{function(point)[0] - limit.value:+.1f} from a run at K=20, M=4,000; "
            f"reported error {reported:.1f}",
        )


def length_row() -> Row:
    x = diffusions.simulate_cir(np.random.default_rng(1), 50_000, 0.1, 1, -0.5, 0.6)

    def fit(n: int) -> pmi.Fit:
        with pm.Model():
            a, k, s = map(pm.HalfNormal, "aks")
            functions = (lambda x, t: a - k * x), (lambda x, t: s * x**0.5)
            pmi.Diffusion("x", *functions, dt=0.1, lower=0, observed=x[: n + 1])
            return pmi.fit_ml()

    long, short = side_by_side(lambda: fit(50_000), lambda: fit(5_000), rounds=3)
    found = fit(50_000)
    a, k, s = found.params.values()
    error = found.loglik - diffusions.cir_logpdf(x, 0.1, a, -k, s).sum()
    note = f"{long:.1f} s / {short:.2f} s; the longer's log-likelihood is off by {error:+.2f}"
    return Row("CIR: build and fit 50,000 transitions / 5,000", long / short, at_most=12, note=note)


def peer_rows() -> Iterator[Row]:
    from pymle.core import TransitionDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE
    from pymle.fit.Minimizer import ScipyMinimizer
    from pymle.models.CKLS import CKLS

    case = rates("CKLS")
    # From our start, or with its default optimiser, the peer stops short of its own maximum.
    bounds, start = [(-5, 5), (-5, 5), (0.01, 5), (0, 2)], np.array([0.5, -0.1, 0.7, 0.6])
    minimiser = ScipyMinimizer("L-BFGS-B", 1e-12, {"maxiter": 1_000})

    def ours() -> pmi.Fit:
        return pmi.fit_ml(model=case.model(random_seed=1))

    fit = ours()
    for name in ("AitSahalia", "Kessler", "ShojiOzaki"):

        def theirs(name: str = name) -> object:
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
                warnings.catch_warnings(action="ignore"),
            ):
                density = getattr(TransitionDensity, f"{name}Density")(CKLS())
                estimator = AnalyticalMLE(
                    case.options["observed"], bounds, 1 / 12, density, minimiser
                )
                return estimator.estimate_params(start)

        result, (mine, peer) = theirs(), side_by_side(ours, theirs, rounds=9)
        yield Row(
            f"CKLS on monthly rates: build and fit / pymle-diffusion's {name} fit",
            mine / peer,
            at_most=1 if name == "Kessler" else None,
            note=f"{mine:.2f} s / {peer:.2f} s; estimates off by "
            f"{case.distance(list(fit.params.values())):.3f} / {case.distance(result.params):.2f} "
            f"s.e., log-likelihood by {fit.loglik - case.loglik:+.2f} / "
            f"{result.log_like - case.loglik:+.2f}; only ours gives standard errors",
        )


def rows() -> list[Row]:
    return [*kernel_rows(), length_row(), *peer_rows()]


if __name__ == "__main__":
    show(rows())
