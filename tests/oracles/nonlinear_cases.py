"""Models of one nonlinear state, each with its simulator and its fixed grid."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from oracles.nonlinear_states import cir_law, fixed_grid, normal_steps, path
from scipy import stats

import pymc_is as pmi
from pymc_is import components, families


class Case(NamedTuple):
    """Functions take the maths module, the parameters, the state and the time."""

    truth: list
    mean: object
    sd: object
    initial: tuple
    ends: tuple
    #: SciPy's law of an observation, and ours.
    law: object = lambda p, x: stats.poisson(np.exp(x))
    family: object = lambda p: families.Poisson()


def ricker(m, p, x, t):
    return x + p[0] * (1 - m.exp(x - p[1]))


def constant(m, p, x, t):
    return p[2]


CASES = {
    "ricker": Case([0.6, 3.5, 0.2], ricker, constant, (3, 0.5), (-1, 7)),
    "chaos": Case([3.0, 3.0, 0.3], ricker, constant, (3, 0.5), (-30, 7)),
    "demographic noise": Case(
        [0.3, 3.0, 0.6],
        ricker,
        lambda m, p, x, t: p[2] * m.sqrt(0.02 + 1 / (1 + m.exp(x))),
        (2, 0.5),
        (-6, 6),
    ),
    "precise": Case(
        [0.6, 1.0, 0.2, 0.005],
        ricker,
        constant,
        (1, 0.3),
        (-0.3, 2.2),
        lambda p, x: stats.norm(x, p[3]),
        lambda p: families.Normal(p[3]),
    ),
    "heavy tails": Case(
        [0.6, 1.0, 0.2, 0.1],
        ricker,
        constant,
        (1, 0.3),
        (-2, 4),
        lambda p, x: stats.t(2, x, p[3]),
        lambda p: families.StudentT(2, p[3]),
    ),
    # The observation hides the state's sign, so the filter has two modes (Kitagawa 1987).
    "two modes": Case(
        [25.0, 8.0, 3.0, 1.0],
        lambda m, p, x, t: x / 2 + p[0] * x / (1 + x * x) + p[1] * m.cos(1.2 * t),
        constant,
        (0, 2),
        (-35, 35),
        lambda p, x: stats.norm(x * x / 20, p[3]),
        lambda p: lambda signal: pm.Normal.dist(signal**2 / 20, p[3]),
    ),
}


def simulate(case, rng, length=40):
    steps = (lambda x, t, f=f: f(np, case.truth, x, t) for f in (case.mean, case.sd))
    x = path(rng, length, *steps, case.initial)
    y = case.law(case.truth, x).rvs(random_state=rng).astype(float)
    y[[7, 20, 21]] = np.nan
    return y


def oracle(case, y, p=None, size=700):
    p, points = case.truth if p is None else p, np.linspace(*case.ends, size)
    steps = (lambda x, t, f=f: f(np, p, x, t) for f in (case.mean, case.sd))
    first, log = stats.norm.pdf(points, *case.initial), case.law(p, points)
    densities = log.logpmf(y[:, None]) if hasattr(log.dist, "pmf") else log.logpdf(y[:, None])
    return fixed_grid(densities, points, first, normal_steps(points, *steps))


def model_of(case, y):
    with pm.Model() as model:
        p = pm.Flat("p", shape=len(case.truth), initval=np.array(case.truth))
        steps = (lambda x, t, f=f: f(pt, p, x, t) for f in (case.mean, case.sd))
        state = components.Nonlinear(*steps, initial=case.initial)
        pmi.StateSpace("y", signal=state, family=case.family(p), observed=y)
    return model


def noisy_cir(rng, length, truth, noise, start):
    x = [start]
    for _ in range(length - 1):
        x.append(cir_law(x[-1], 1 / 12, *truth).rvs(random_state=rng))
    return np.array(x) + rng.normal(0, noise, length)


def cir_grid(y, truth, noise, initial, top):
    points = np.linspace(0.01, np.sqrt(top), 400) ** 2
    step = cir_law(points[:, None], 1 / 12, *truth).pdf(points)
    first = stats.norm.pdf(points, *initial) / stats.norm.sf(0, *initial)
    return fixed_grid(stats.norm.logpdf(y[:, None], points, noise), points, first, lambda t: step)


def cir_model(y, initial, **options):
    with pm.Model() as model:
        p = pm.HalfFlat("p", shape=4)
        state = components.SDE(
            lambda x, t: p[0] * (p[1] - x),
            lambda x, t: p[2] * pt.sqrt(x),
            **{"dt": 1 / 12, "lower": 0, "initial": initial} | options,
        )
        pmi.StateSpace("y", signal=state, family=families.Normal(p[3]), observed=y)
    return model
