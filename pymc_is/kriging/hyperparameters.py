"""Two priors for the process, and the posterior mode of their hyperparameters (eq. 14)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from pymc_is.kriging.process import Array, Process, inverse_root, monomials

# Keeps the covariance matrix positive definite when a function has no noise.
_JITTER = 1e-11


class Posterior(ABC):
    """The posterior of the log hyperparameters, given values at some points."""

    def __init__(self, z: Array, values: Array) -> None:
        self.z = z
        self.top = values.max()
        self.depth = self.top - values
        self.spread = max(float(np.sqrt(np.mean(self.depth**2))), 1e-3)
        self.squares = (z.T[:, :, None] - z.T[:, None, :]).reshape(z.shape[1], -1) ** 2

    @abstractmethod
    def cost(self, logs: Array) -> tuple[float, Array]:
        """Give minus the log posterior, and its gradient."""

    @abstractmethod
    def process(self, logs: Array) -> Process:
        """Condition the process on the data."""

    @abstractmethod
    def limits(self) -> Array:
        """Give the lowest and highest value of each log hyperparameter, as two columns."""

    def mode(self, starts: Sequence[Array]) -> tuple[float, Array]:
        """Descend from each start, and give the lowest cost with its log hyperparameters."""
        limits = self.limits()
        results = [
            minimize(
                self.cost,
                np.clip(start, *limits.T),
                jac=True,
                method="L-BFGS-B",
                bounds=limits,
                options={"maxfun": 60, "ftol": 1e-5, "gtol": 0.03},
            )
            for start in starts
        ]
        best = min(results, key=lambda result: result.fun)
        return best.fun, best.x

    def _factorise(self, lengths: Array, amplitude: float, noise: Array) -> tuple[Array, Array]:
        """Give the prior covariance, and the inverse root of it plus the noise."""
        size = len(self.z)
        prior = amplitude * np.exp(-0.5 / lengths**2 @ self.squares).reshape(size, size)
        prior.flat[:: size + 1] += _JITTER * amplitude
        return prior, inverse_root(prior + np.diag(noise))


class RobustPosterior(Posterior):
    """A quadratic mean that is integrated out, and a length scale for each axis.

    The noise variance of a value is ``se^2 + nugget^2 + (growth * depth)^2``, with ``depth`` how
    far the surface there is taken to lie below its top. Simulation noise does grow that way, and
    the same term stops a far value from bending the surface near the top. The hyperparameters are
    the logs of the length scales, the process's standard deviation, the nugget and the growth, and
    have normal priors. A value that is the mean of ``counts`` evaluations has that much less noise.
    """

    def __init__(
        self, z: Array, values: Array, errors: Array, depths: Array, counts: Array | int = 1
    ) -> None:
        super().__init__(z, values)
        self.falls, self.counts = depths, counts
        self.reported = np.nan_to_num(errors) ** 2
        self.basis = monomials(self.z)
        dimension = z.shape[1]
        nugget = max(0.1 * np.median(errors), 1e-3) if np.all(errors > 0) else 0.3
        self.centre = np.log([*[2.5 * dimension**0.5] * dimension, self.spread / 5, nugget, 0.01])
        self.width = np.array([*[0.8] * dimension, 2.5, 2.0, 1.5])

    def limits(self) -> Array:
        reach = np.array([*[3.0] * len(self.z.T), 12.0, 8.0, 8.0])
        limits = np.column_stack([self.centre - reach, self.centre + reach])
        limits[-3, 1] = self.centre[-3] + 6.5
        return limits

    def _noise(self, logs: Array) -> Array:
        nugget, growth = np.exp(logs[-2:])
        return (self.reported + nugget**2 + (growth * self.falls) ** 2) / self.counts

    def cost(self, logs: Array) -> tuple[float, Array]:
        lengths = np.exp(logs[:-3])
        prior, solve, trend_root, cross = self._factors(logs)
        precision = solve.T @ solve - cross.T @ cross
        whitened, explained = solve @ self.depth, cross @ self.depth
        weights = whitened @ solve - explained @ cross
        standard = (logs - self.centre) / self.width
        value = 0.5 * (whitened @ whitened - explained @ explained + standard @ standard)
        value -= np.log(np.diag(solve)).sum() + np.log(np.diag(trend_root)).sum()
        by_entry = precision - np.outer(weights, weights)
        by_noise, by_prior = np.diag(by_entry) / self.counts, (by_entry * prior).ravel()
        gradient = np.empty_like(logs)
        gradient[:-3] = 0.5 * self.squares @ by_prior / lengths**2
        gradient[-3] = by_prior.sum()
        gradient[-2:] = np.exp(2 * logs[-2:]) * [by_noise.sum(), by_noise @ self.falls**2]
        return value, gradient + standard / self.width

    def process(self, logs: Array) -> Process:
        _, solve, trend_root, cross = self._factors(logs)
        trend = -(cross @ self.depth) @ trend_root
        weights = (solve @ (-self.depth - self.basis @ trend)) @ solve
        trend[0] += self.top
        lengths, amplitude = np.exp(logs[:-3]), np.exp(2 * logs[-3])
        return Process(self.z, lengths, amplitude, weights, trend, solve, trend_root, cross)

    def inflation(self, logs: Array, process: Process) -> float:
        """Give the factor by which not knowing the noise raises a variance, as in a t law.

        It is ν / (ν − 2), for the ν degrees of freedom that the residuals give the nugget, less
        one for each of the other hyperparameters.
        """
        precision = process.precisions() / self.counts
        freedom = max(float(precision.sum() * np.exp(2 * logs[-2])) - len(logs) + 1, 3.0)
        return 1.0 if self.reported.all() else freedom / (freedom - 2)

    def _factors(self, logs: Array) -> tuple[Array, Array, Array, Array]:
        prior, solve = self._factorise(np.exp(logs[:-3]), np.exp(2 * logs[-3]), self._noise(logs))
        basis = solve @ self.basis
        # A proper prior on the trend lets the search start with fewer points than coefficients,
        # and QR stays accurate where noise levels differ by many orders of magnitude.
        vague = np.eye(basis.shape[1]) / (10 * self.spread)
        orthogonal, triangle = np.linalg.qr(np.vstack([basis, vague]))
        signs = np.sign(np.diag(triangle))
        trend_root = np.linalg.inv(triangle * signs[:, None]).T
        return prior, solve, trend_root, (orthogonal[: len(basis)] * signs).T @ solve


class PaperPosterior(Posterior):
    """Schneider et al.'s model: a constant mean, ``exp(-|x - x'|^2 / eta)``, one noise variance.

    The hyperparameters are the logs of ``eta``, ``tau^2`` and ``sigma^2``, under the prior
    ``eta / (sigma^2 + tau^2)``; the mean is at its mode given them. That prior grows without
    limit, so ``eta`` is held under 100 times the squared diameter of the points.
    """

    def starts(self) -> list[Array]:
        """Give a smooth and a rough starting point."""
        diameter, variance = self.squares.sum(0).max(), self.spread**2
        return [np.log([diameter * share, variance, variance * 1e-4]) for share in (1.0, 0.1)]

    def limits(self) -> Array:
        diameter, variance = self.squares.sum(0).max(), self.spread**2
        scales = np.array([diameter, variance, variance])[:, None]
        return np.log(scales * [[1e-4, 1e2], [1e-6, 1e6], [1e-14, 1e1]])

    def cost(self, logs: Array) -> tuple[float, Array]:
        prior, solve, _, residual = self._factors(logs)
        weights = residual @ solve
        value = 0.5 * residual @ residual - np.log(np.diag(solve)).sum()
        by_entry = 0.5 * (solve.T @ solve - np.outer(weights, weights))
        by_prior = (by_entry * prior).ravel()
        share = expit(logs[1] - logs[2])
        gradient = [
            self.squares.sum(0) @ by_prior * np.exp(-logs[0]) - 1,
            by_prior.sum() + share,
            np.trace(by_entry) * np.exp(logs[2]) + 1 - share,
        ]
        return value - logs[0] + np.logaddexp(logs[1], logs[2]), np.array(gradient)

    def process(self, logs: Array) -> Process:
        _, solve, constant, residual = self._factors(logs)
        trend = np.zeros(monomials(self.z[:1]).size)
        trend[0] = self.top + constant
        known_mean = np.zeros((0, len(trend))), np.zeros((0, len(self.z)))
        lengths, amplitude = self._lengths(logs), np.exp(logs[1])
        return Process(self.z, lengths, amplitude, residual @ solve, trend, solve, *known_mean)

    def _lengths(self, logs: Array) -> Array:
        return np.full(len(self.z.T), np.sqrt(np.exp(logs[0]) / 2))

    def _factors(self, logs: Array) -> tuple[Array, Array, float, Array]:
        noise = np.full(len(self.z), np.exp(logs[2]))
        prior, solve = self._factorise(self._lengths(logs), np.exp(logs[1]), noise)
        ones, values = solve.sum(1), -solve @ self.depth
        constant = float(ones @ values / (ones @ ones))
        return prior, solve, constant, values - constant * ones
