"""A nonlinear likelihood beside a bootstrap filter, and the leverage posterior beside stochvol."""

import importlib.util
from collections.abc import Iterator

import numpy as np
import pymc as pm
from oracles.nonlinear_states import fixed_grid, normal_steps, path
from scipy import stats

import pymc_is as pmi
from benchmarks.harness import Row, absent, each_alone, show, side_by_side
from benchmarks.r_peers import r_session
from benchmarks.sp500_posterior import importance_rate, nuts_rate, rate, returns
from pymc_is.inference.objective import Objective

NAMES = ["mu", "phi", "sigma", "rho"]
TRUTH, INITIAL = (0.6, 30.0, 0.2), (3.0, 0.5)


def ricker(x, r, k, maths=np):
    return x + r * (1 - maths.exp(x) / k)


def bootstrap_filter(y):
    """Return a function from a number of particles to an estimate of the log-likelihood."""
    import particles
    from particles import distributions, state_space_models

    class Ricker(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(*INITIAL)

        def PX(self, t, xp):
            return distributions.Normal(ricker(xp, *TRUTH[:2]), TRUTH[2])

        def PY(self, t, xp, x):
            return distributions.Poisson(np.exp(x))

    def run(count):
        smc = particles.SMC(fk=state_space_models.Bootstrap(ssm=Ricker(), data=y), N=count)
        smc.run()
        return smc.logLt

    return run


def growth_row() -> Row:
    name = "Ricker growth, n = 200: the bootstrap filter of `particles` at an sd of 0.1 / ours"
    if not importlib.util.find_spec("particles"):
        return absent(name, "particles")
    rng, points = np.random.default_rng(0), np.linspace(0, 6, 400)
    steps = lambda x, t: ricker(x, *TRUTH[:2]), lambda x, t: TRUTH[2]
    y = rng.poisson(np.exp(path(rng, 200, *steps, INITIAL)))
    densities, first = stats.poisson.logpmf(y[:, None], np.exp(points)), stats.norm(*INITIAL).pdf
    exact = fixed_grid(densities, points, first(points), normal_steps(points, *steps)).loglik
    with pm.Model() as model:
        p = pm.Flat("p", shape=3, initval=np.array(TRUTH))
        state = pmi.components.Nonlinear(
            lambda x, t: ricker(x, p[0], p[1], pm.math), p[2], initial=INITIAL
        )
        pmi.StateSpace("y", signal=state, family=pmi.families.Poisson(), observed=y)
    ours, theirs, estimates = Objective(model), bootstrap_filter(y), []
    # The variance falls as one over the number of particles.
    count = round(2_000 * np.var([theirs(2_000) for _ in range(60)], ddof=1) / 0.1**2)
    slow, fast = side_by_side(
        lambda: estimates.append(theirs(count)), lambda: ours(np.array(TRUTH)), rounds=15
    )
    note = (
        f"{slow * 1e3:.0f} ms with {count:,} particles, sd {np.std(estimates, ddof=1):.2f} / "
        f"{fast * 1e3:.2f} ms with the gradient, off a fixed grid by "
        f"{ours(np.array(TRUTH))[0] - exact:.0e}"
    )
    return Row(name, slow / fast, at_least=100, note=note)


def leverage_model(y, has_leverage: bool = True) -> pm.Model:
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 3), pm.Uniform("phi", -1, 1)
        signal = pmi.components.AR(phi, pm.HalfNormal("sigma", 0.5)) + mu
        rho = pm.Uniform("rho", -1, 1) if has_leverage else None
        family = pmi.families.Volatility(leverage=rho)
        pmi.StateSpace("y", signal=signal, family=family, observed=y)
    return model


def leverage_gradient_row() -> Row:
    y = returns() - returns().mean()
    levered, plain = Objective(leverage_model(y)), Objective(leverage_model(y, has_leverage=False))
    x = np.array([-0.1, 2 * np.arctanh(0.974), np.log(0.23), 2 * np.arctanh(-0.77)])
    slow, fast = each_alone(lambda: levered(x), lambda: plain(x[:3]))
    note = f"{slow * 1e3:.2f} ms / {fast * 1e3:.2f} ms"
    return Row("S&P 500, value and gradient: with leverage / without", slow / fast, note=note)


def leverage_rows() -> Iterator[Row]:
    y, name = returns() - returns().mean(), "S&P 500 with leverage, effective draws a CPU second"
    with r_session() as r:
        if not r.has("stochvol"):
            yield absent(name, "stochvol")
            return
        r.assign("y", y)
        seconds, draws = r('stochvol_draws(stochvol::svlsample, y, 20000, "rho")')
    theirs = rate(dict(zip(NAMES, draws.reshape(4, -1), strict=True)), seconds, "rho")
    for sampler, ours, target in (
        ("sample_importance", importance_rate(leverage_model(y), "rho"), 300),
        ("NUTS", nuts_rate(leverage_model(y), 1_000, "rho"), 25),
    ):
        note = f"{ours[1]} / {theirs[1]}"
        yield Row(f"{name}: {sampler} / stochvol", ours[0] / theirs[0], at_least=target, note=note)


def rows() -> Iterator[Row]:
    yield growth_row()
    yield leverage_gradient_row()
    yield from leverage_rows()


if __name__ == "__main__":
    show(rows())
