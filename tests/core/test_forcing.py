"""Jumps and narrow pulses in time, in every term, against a linear process's closed form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_is as pmi
from pymc_is.inference.objective import Objective

SPEED, START, WEEK, NOISE = 0.7, 100 / 365, 7 / 365, 0.05
# The pulse's size, the volatility, and the time at which the pulse begins.
TRUTH = np.array([50.0, 0.3, START])


def week(m, t, start):
    return 1.0 * ((t % 1 >= start) & (t % 1 < start + WEEK))


def bell(m, t, start):
    return m.exp(-((m.sin(np.pi * (t - start)) / 0.02) ** 2))


#: What a pulse adds to the drift, and the factor by which it multiplies the volatility.
CASES = {
    "drift": (week, lambda pulse, p: p[0] * pulse, lambda pulse: 1),
    "volatility": (week, lambda pulse, p: p[0] / 50, lambda pulse: 1 + 9 * pulse),
    "smooth": (bell, lambda pulse, p: p[0] * pulse, lambda pulse: 1),
}


def yearly(case, p):
    """Return what a year adds to the mean, and its variance, by Gauss's rule between the jumps."""
    shape, push, factor = CASES[case]
    edges = np.r_[0, p[2] + WEEK * np.arange(-3, 5), 1]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    t = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    weights, decay = np.diff(edges)[:, None] * weights / 2, np.exp(-SPEED * (1 - t))
    pulse = shape(np, t, p[2])
    return (weights * decay * push(pulse, p)).sum(), (
        weights * (decay * p[1] * factor(pulse)) ** 2
    ).sum()


def simulate(case, length=20):
    (push, variance), x = yearly(case, TRUTH), [1.0]
    for shock in np.random.default_rng(1).normal(0, np.sqrt(variance), length - 1):
        x.append(np.exp(-SPEED) * x[-1] + push + shock)
    return np.array(x)


def kalman(case, y, p, noise):
    """Return the log-likelihood, and the next value's mean and sd. No noise is a `Diffusion`'s."""
    (push, shock), keep, mean, variance, terms = yearly(case, p), np.exp(-SPEED), 1.0, 0.01, []
    for value in y:
        terms.append(stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2)))
        gain = variance / (variance + noise**2)
        mean = keep * (mean + gain * (value - mean)) + push
        variance = keep**2 * variance * (1 - gain) + shock
    return sum(terms[not noise :]), mean, np.sqrt(variance + noise**2)


def model_of(method, drift, diffusion, y):
    with pm.Model() as model:
        p = pm.Flat("p", shape=3, initval=TRUTH)
        functions = (lambda x, t, f=f: f(x, t, p) for f in (drift, diffusion))
        if method == "hidden":
            state = pmi.components.SDE(*functions, dt=1, initial=(1, 0.1))
            pmi.StateSpace("y", signal=state, family=pmi.families.Normal(NOISE), observed=y)
        else:
            options = {"bridge": "modified"} if method == "bridges" else {}
            pmi.Diffusion("y", *functions, dt=1, observed=y, random_seed=0, **options)
    return model


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("method", "error"), [("linear", 1e-3), ("bridges", 0.1), ("hidden", 0.1)])
def test_a_pulse_reaches_the_likelihood_its_gradient_and_the_forecast(case, method, error):
    (shape, push, factor), y, noise = CASES[case], simulate(case), NOISE * (method == "hidden")
    model = model_of(
        method,
        lambda x, t, p: push(shape(pt, t, p[2]), p) - SPEED * x,
        lambda x, t, p: p[1] * factor(shape(pt, t, p[2])),
        y,
    )
    value, mean, sd = kalman(case, y, TRUTH, noise)
    found = pmi.loglik({"p": TRUTH}, model=model, random_seed=0)
    assert found.value == pytest.approx(value, abs=error)
    # Away from the truth, so that the gradient is not mostly luck.
    p = TRUTH * [1.3, 1.3, 1.1]
    exact = optimize.approx_fprime(p, lambda p: kalman(case, y, p, noise)[0])
    np.testing.assert_allclose(Objective(model)(p)[1], exact, rtol=0.15)
    paths = pmi.forecast({"p": TRUTH}, 1, model=model, random_seed=0).paths.values.ravel()
    assert stats.kstest(paths, stats.norm(mean, sd).cdf).pvalue > 0.001


def test_bridges_follow_a_harvest_of_half_a_nonlinear_stock():
    # log x is a Brownian motion with a drift, which the harvest lowers by log 2.
    law = stats.norm(0.7 - 0.3**2 / 2 - np.log(2), 0.3)
    y = np.exp(np.cumsum(law.rvs(20, random_state=1)))
    model = model_of(
        "bridges",
        lambda x, t, p: (0.7 - week(pt, t, START) * np.log(2) / WEEK) * x,
        lambda x, t, p: p[1] * x,
        y,
    )
    found = pmi.loglik({"p": TRUTH}, model=model, random_seed=0)
    exact = np.sum(law.logpdf(np.diff(np.log(y))) - np.log(y[1:]))
    assert abs(found.value - exact) < 3 * (found.se + found.discretisation_error) < 1


@pytest.mark.parametrize("method", ["linear", "bridges", "hidden"])
def test_jumps_that_are_too_many_to_follow_are_refused_by_name(method):
    model = model_of(
        method, lambda x, t, p: week(pt, 1e6 * t, START) - x, lambda x, t, p: p[1], [1, 2]
    )
    with pytest.raises(ValueError, match="changes so often with t"):
        pmi.fit_ml(model=model)
