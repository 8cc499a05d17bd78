"""The two simulation designs of Schneider, Craigmile and Herbei, and the optimisers compared."""

import logging
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
from oracles.diffusions import ou_moments, simulate_gcir, simulate_ou
from scipy import optimize, stats
from scipy.stats import qmc

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood

TRANSITIONS, DT = 1_000, 0.1


@dataclass(frozen=True)
class Design:
    """A process, its true parameters, the box and the number of evaluations."""

    bounds: dict[str, tuple[float, float]]
    truth: tuple[float, ...]
    budget: int

    @property
    def box(self) -> np.ndarray:
        return np.array(list(self.bounds.values()), dtype=float)

    def simulate(self, seed: int) -> np.ndarray:
        rng = np.random.default_rng([1, seed])
        if self is OU:
            return simulate_ou(rng, TRANSITIONS, DT, *self.truth, 1.0)
        return simulate_gcir(rng, TRANSITIONS, DT, *self.truth[:2], 1.0, 0.75)


OU = Design({"a": (-1, 6), "b": (-8, -0.1)}, (2.0, -3.0), 50)
GCIR = Design(
    {"a": (-1, 3), "b": (-3, 1), "log_gamma": (-1.5, 1.5), "logit_psi": (-3, 3)},
    (0.5, -0.25, 0.0, np.log(3)),
    100,
)


class Simulator:
    """A design's simulated log-likelihood, by default the paper's, for any of its data sets."""

    def __init__(self, design: Design, substeps: int = 10, **options) -> None:
        self.design = design
        options = {"draws": substeps**2, "extrapolate": False, "antithetic": False} | options
        with pm.Model() as self.model:
            a, b, *rest = (pm.Flat(name) for name in design.bounds)
            if rest:
                gamma, psi = pm.math.exp(rest[0]), pm.math.sigmoid(rest[1])
                options |= {"diffusion": lambda x, t: gamma * x**psi, "lower": 0}
            else:
                options |= {"diffusion": lambda x, t: 1.0}
            pmi.Diffusion(
                "x",
                drift=lambda x, t: a + b * x,
                observed=pm.Data("data", design.simulate(0)),
                dt=DT,
                substeps=substeps,
                random_seed=1,
                **options,
            )
        self._likelihood = Likelihood(self.model)

    def use(self, x: np.ndarray) -> None:
        pm.set_data({"data": x}, model=self.model)

    def __call__(self, theta, rng=None) -> float:
        return self._likelihood(dict(zip(self.design.bounds, theta, strict=True)), rng).value

    def maximum(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate by gradients on fixed random numbers, and its standard errors."""
        start = dict(zip(self.design.bounds, self.design.truth, strict=True))
        with warnings.catch_warnings(action="ignore", category=pmi.SimulationWarning):
            table = pmi.fit_ml(model=self.model, initvals=start).summary()
        return table["estimate"].to_numpy(), table["se"].to_numpy()


class Noisy:
    """A simulator on fresh random numbers, which keeps count of its own CPU seconds."""

    def __init__(self, simulator: Simulator, seed: int) -> None:
        self._simulator, self._rng = simulator, np.random.default_rng([2, seed])
        self.seconds = 0.0

    def __call__(self, theta) -> float:
        start = time.process_time()
        value = self._simulator(np.ravel(theta), self._rng)
        self.seconds += time.process_time() - start
        return value


def exact_ou(theta, x: np.ndarray):
    """Return the exact log-likelihood at one point, or at each row of several."""
    a, b = np.asarray(theta).T[..., None]
    return stats.norm.logpdf(x[1:], *ou_moments(x[:-1], DT, a, b, 1.0)).sum(-1)


def euler_ou(theta, x: np.ndarray, substeps: int = 10) -> float:
    """Return the log-likelihood of Euler steps: the paper's estimator with infinite draws."""
    step = DT / substeps
    powers = (1 + theta[1] * step) ** np.arange(substeps + 1)
    mean = x[:-1] * powers[-1] + theta[0] * step * powers[:-1].sum()
    return stats.norm.logpdf(x[1:], mean, np.sqrt(step * np.sum(powers[:-1] ** 2))).sum()


def ou_maximum(x: np.ndarray, loglik=exact_ou) -> np.ndarray:
    options = {"xatol": 1e-5, "fatol": 1e-8}
    return optimize.minimize(
        lambda theta: -loglik(theta, x), OU.truth, method="Nelder-Mead", options=options
    ).x


def run_skbo(noisy: Noisy, design: Design, seed: int, **options):
    options = {"max_evals": design.budget, "random_seed": seed, "progressbar": False} | options
    with warnings.catch_warnings(action="ignore", category=pmi.SimulationWarning):
        return pmi.skbo(noisy, design.bounds, **options)


def run_space_filling(noisy: Noisy, design: Design, seed: int, points: int) -> np.ndarray:
    """Return the best point of a Latin hypercube: the paper's naive method."""
    thetas = qmc.scale(qmc.LatinHypercube(len(design.box), seed=seed).random(points), *design.box.T)
    return max(thetas, key=noisy)


def run_pybads(noisy: Noisy, design: Design, seed: int) -> np.ndarray:
    """Run pybads from the middle of the box, told that the function is noisy."""
    from pybads import BADS

    lower, upper = design.box.T
    margin = 0.05 * (upper - lower)
    options = {
        "max_fun_evals": design.budget,
        "uncertainty_handling": True,
        # These only re-estimate the final value, so the search gets them instead.
        "noise_final_samples": 0,
        "display": "off",
        "random_seed": seed,
    }
    logging.getLogger("BADS").setLevel(logging.ERROR)
    ends = lower, upper, lower + margin, upper - margin
    with warnings.catch_warnings(action="ignore"):
        # It refuses values that are not finite.
        peer = BADS(
            lambda theta: min(-noisy(theta), 1e7), (lower + upper) / 2, *ends, options=options
        )
        return np.ravel(peer.optimize()["x"])


def estimate_of(fit) -> np.ndarray:
    return np.array(list(fit.params.values()))
