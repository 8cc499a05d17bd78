"""The smallest term: y_i ~ N(u_i, 1) with u_i ~ N(mu, sigma²), so y_i ~ N(mu, 1 + sigma²) exactly.

It stands on `core` alone, which shows that a new kind of term needs no edit below it.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_is.core.checks import as_rng, new_seed
from pymc_is.core.op import ValueGradOp
from pymc_is.core.term import Estimate, Health, Replicas, Term
from pymc_is.core.variable import register
from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp


@kernel
def average_density(theta, y, seed, draws, want_gradient):
    value, gradient, z = np.empty(y.size), np.zeros(theta.shape), np.empty(draws)
    for i in range(y.size):
        fill_normal(z, seed, i)
        total = by_mu = by_sigma = 0.0
        for s in range(draws):
            gap = y[i] - theta[i, 0] - theta[i, 1] * z[s]
            weight = exp(-0.5 * gap * gap)
            total += weight
            by_mu += weight * gap
            by_sigma += weight * gap * z[s]
        value[i] = np.log(total / draws) - 0.5 * np.log(2 * np.pi)
        if want_gradient and total > 0:
            gradient[i, 0], gradient[i, 1] = by_mu / total, by_sigma / total
    return value, gradient


@kernel
def sum_row(address, x, want_gradient):
    out = np.empty((2, x.size))
    call_row(address, x.reshape(1, -1), x[:0], out, x.size)
    return out[0].sum(), out[1]


@kernel
def weighted_sum(weight, data, want_gradient):
    return weight * data.sum(), data.sum()


class ToyTerm(Term):
    unbiased = True

    def __init__(self, name, draws, seed):
        self.draws, self.seed = draws, pytensor.shared(seed, name=f"{name}_seed")
        self.op = ValueGradOp(average_density, 1, 1)

    def logp(self, value, theta):
        return self.op(
            pt.broadcast_to(theta, (value.size, 2)), value, self.seed, np.int64(self.draws)
        )

    def draw(self, rng, shape, theta):
        return rng.normal(theta[0], np.hypot(1, theta[1]), shape)

    def variances(self, value, theta):
        spread = theta[1] ** 2
        squares = (value - theta[0]) ** 2
        ratio = np.exp(squares / (1 + spread) - squares / (1 + 2 * spread))
        return (ratio * (1 + spread) / np.sqrt(1 + 2 * spread) - 1) / self.draws

    def estimate(self, value, theta, rng=None):
        seed = self.seed.get_value() if rng is None else new_seed(rng)
        pointwise = self.op.evaluate(np.tile(theta, (value.size, 1)), value, seed, self.draws)[0]
        return Estimate(pointwise.sum(), np.sqrt(self.variances(value, theta).sum()))

    def diagnose(self, value, theta):
        variances = self.variances(value, theta)
        effective = self.draws / (1 + self.draws * variances)
        return Health(self.draws, effective, lambda: np.nan, variances)

    def replicas(self, rng):
        return Replicas([{self.seed: new_seed(rng)} for _ in range(20)], 1 / 19)


def Toy(name, mu, sigma, observed, draws=200, random_seed=1):
    term = ToyTerm(name, draws, new_seed(as_rng(random_seed)))
    return register(name, term, [pt.stack([mu, sigma])], observed, kind="Toy")
