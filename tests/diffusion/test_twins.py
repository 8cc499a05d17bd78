"""The kernels beside short NumPy versions of their formulas, for dX = (a + bX) dt + s X^p dW."""

import numpy as np
import pytest
from oracles import diffusions
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from pymc_is.diffusion import mesh
from pymc_is.diffusion.scalar import COARSENESS
from pymc_is.native.kernels.normals import fill_normal

PARAMS, DT = {"a": 0.3, "b": -0.5, "s": 0.6, "p": 0.5}, 0.5
THETA = np.array(list(PARAMS.values()))


def by_resolvent(theta, chains, between, end):
    """Invert the Green's function on given cells, each chain being (sign, cells, count)."""
    a, b, s, p = theta
    nodes = 1 + 3j / 32 * np.arange(-32, 33)
    shift, ratios, gain = 8.4 * nodes**2, [], 1
    for sign, cells, n in chains:
        x, stretch, mix = cells[[mesh.STATE, mesh.STRETCH, mesh.MIX], : n + 1]
        q = 2 * (stretch / (s * x**p)) ** 2 / DT
        r = -sign * (q * DT * (a + b * x) / stretch - (np.arange(n + 1) < n))
        ratio = np.sqrt(r[n] ** 2 / 4 + shift * q[n]) - r[n] / 2
        for k in reversed(range(n)):
            h, (qk, rk) = (
                cells[mesh.WIDTH, k],
                (v[k ^ 1] + mix[k] * (v[k] - v[k ^ 1]) for v in (q, r)),
            )
            w = np.sqrt((rk * h / 2) ** 2 + shift * qk * h**2)
            growth = 1 + np.tanh(w) / w * h * (rk / 2 + ratio)
            ratio = (ratio + np.tanh(w) / w * h * (shift * qk - rk / 2 * ratio)) / growth
            if not ratios and k < between:
                gain = gain / (growth * np.cosh(w) * np.exp(-rk * h / 2))
        ratios.append(ratio)
    green = 2 * end / (s * end**p) ** 2 / DT * gain / sum(ratios)
    return np.log(np.sum(np.exp(shift) * green * 8.4 * nodes).real * 3 / 32 / np.pi)


@pytest.mark.parametrize(("start", "end"), [(0.5, 0.9), (0.3, 0.01)])
def test_the_scalar_gradient_is_exact_for_its_cells(gcir, start, end):
    model = gcir([start, end], dt=DT)
    data, size = model.term.data(*model.arguments(PARAMS)), mesh.MAX_CELLS + 2
    fixed, out = np.r_[0, data.parameters[0]], np.empty((6, size))
    reader = mesh.Reader(model.term.op.rows[0].address, np.zeros((3, size)), fixed, out)
    move, chains, between = mesh.Transition(start, end, DT, 0.0, np.inf), [], 0
    for sign in np.sign([start - end, end - start]):
        cells = np.zeros((mesh.ROWS, size))
        count, crossed = mesh.march(reader, move, sign, COARSENESS, cells)
        chains, between = [*chains, (sign, cells, count)], between + crossed
    (value,), (gradient,), _ = model.term.solve(data, 1, True)
    order = [list(THETA).index(x) for x in data.parameters[0]]
    assert value == pytest.approx(by_resolvent(THETA, chains, between, end), abs=1e-7)
    slopes = approx_fprime(THETA, by_resolvent, 1e-5, (chains, between, end), centered=True)
    np.testing.assert_allclose(gradient, slopes[order], rtol=1e-6, atol=1e-6)


def test_the_scalar_gradient_converges_to_the_exact_one(gcir):
    x = diffusions.simulate_cir(np.random.default_rng(1), 30, DT, *THETA[:3])
    exact = approx_fprime(
        THETA[:3], lambda t: diffusions.cir_logpdf(x, DT, *t).sum(), centered=True
    )
    model = gcir(x, dt=DT)
    data = model.term.data(*model.arguments(PARAMS))
    order = [list(data.parameters[0]).index(x) for x in THETA[:3]]
    for resolution, tolerance in (1, 1e-3), (4, 3e-5):
        gradient = model.term.solve(data, resolution, True)[1].sum(axis=0)[order]
        np.testing.assert_allclose(gradient, exact, atol=tolerance * abs(exact).max())


@pytest.mark.parametrize("kind", ["modified", "guided"])
def test_bridges(gcir, kind):
    (a, b, s, p), steps, draws, end = THETA, 5, 64, 5.5
    model = gcir(
        [5.0, end],
        dt=DT,
        substeps=steps,
        draws=draws,
        extrapolate=False,
        antithetic=False,
        bridge=kind,
    )
    normals = np.empty((steps - 1, draws))
    fill_normal(normals.reshape(-1), int(model.term.seed.get_value()), 0)
    x, log_weights, h = np.full(draws, 5.0), 0, DT / steps
    # The path without noise, and what each substep adds to the variance of its end.
    path = -a / b + (5.0 + a / b) * (1 + b * h) ** np.arange(steps + 1)
    shares = (s * path[:-1] ** p * np.exp(-b * h * np.arange(steps))) ** 2
    for k, z in enumerate(normals):
        sd, pull, free, aim = s * x**p * np.sqrt(h), 1 / (steps - k), x, end
        if kind == "guided":
            pull, free = shares[k] / shares[k:].sum(), x + (a + b * x) * h
            aim = path[k + 1] + (end - path[-1]) * np.exp(-b * h * (steps - 1 - k))
        bridge = stats.norm(free + pull * (aim - free), sd * np.sqrt(1 - pull))
        new = bridge.mean() + bridge.std() * z
        log_weights += stats.norm.logpdf(new, x + (a + b * x) * h, sd) - bridge.logpdf(new)
        x = new
    log_weights += stats.norm.logpdf(end, x + (a + b * x) * h, s * x**p * np.sqrt(h))
    expected = special.logsumexp(log_weights) - np.log(draws)
    assert model.estimate(PARAMS).value == pytest.approx(expected, abs=1e-9)
    model.check_gradient(PARAMS)
