"""PyMC's plain distributions that SciPy has too."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from pymc_is.observations.conditional.inversion import invert

#: From the parameters of PyMC's random variable to SciPy's distribution and its arguments.
SCIPY: dict[str, Callable[..., tuple[Any, ...]]] = {
    "AsymmetricLaplace": lambda b, kappa, mu: (scipy.stats.laplace_asymmetric, kappa, mu, 1 / b),
    "Bernoulli": lambda p: (scipy.stats.binom, 1, p),
    "Beta": lambda a, b: (scipy.stats.beta, a, b),
    "BetaBinomial": lambda n, a, b: (scipy.stats.betabinom, n, a, b),
    "Binomial": lambda n, p: (scipy.stats.binom, n, p),
    "Cauchy": lambda centre, scale: (scipy.stats.cauchy, centre, scale),
    "DiscreteUniform": lambda lower, upper: (scipy.stats.randint, lower, upper + 1),
    "ExGaussian": lambda mu, sigma, nu: (scipy.stats.exponnorm, nu / sigma, mu, sigma),
    "Exponential": lambda scale: (scipy.stats.expon, 0, scale),
    "Gamma": lambda a, scale: (scipy.stats.gamma, a, 0, scale),
    "Geometric": lambda p: (scipy.stats.geom, p),
    "Gumbel": lambda mu, scale: (scipy.stats.gumbel_r, mu, scale),
    "HalfCauchy": lambda scale: (scipy.stats.halfcauchy, 0, scale),
    "HalfNormal": lambda start, scale: (scipy.stats.halfnorm, start, scale),
    "HyperGeometric": lambda good, bad, n: (scipy.stats.hypergeom, good + bad, good, n),
    "InverseGamma": lambda a, scale: (scipy.stats.invgamma, a, 0, scale),
    "Laplace": lambda mu, scale: (scipy.stats.laplace, mu, scale),
    "LogNormal": lambda mu, sigma: (scipy.stats.lognorm, sigma, 0, np.exp(mu)),
    "Logistic": lambda mu, scale: (scipy.stats.logistic, mu, scale),
    "Moyal": lambda mu, sigma: (scipy.stats.moyal, mu, sigma),
    "NegativeBinomial": lambda n, p: (scipy.stats.nbinom, n, p),
    "Normal": lambda mu, sigma: (scipy.stats.norm, mu, sigma),
    "Pareto": lambda a, least: (scipy.stats.pareto, a, 0, least),
    "Poisson": lambda mu: (scipy.stats.poisson, mu),
    "Skellam": lambda up, down: (
        scipy.stats.skellam,
        *(np.minimum(x, _LARGEST_MEAN) for x in (up, down)),
    ),
    "SkewNormal": lambda mu, sigma, a: (scipy.stats.skewnorm, a, mu, sigma),
    "SkewStudentT": lambda a, b, mu, sigma: (scipy.stats.jf_skew_t, a, b, mu, sigma),
    "StudentT": lambda nu, mu, sigma: (scipy.stats.t, nu, mu, sigma),
    "Triangular": lambda a, c, b: (scipy.stats.triang, (c - a) / (b - a), a, b - a),
    "Uniform": lambda lower, upper: (scipy.stats.uniform, lower, upper - lower),
    "Wald": lambda mu, lam, shift: (scipy.stats.invgauss, mu / lam, shift, lam),
    "Weibull": lambda a, scale: (scipy.stats.weibull_min, a, 0, scale),
}
# NumPy cannot draw a count with a much larger mean.
_LARGEST_MEAN = 3e16
# SciPy loops in Python over the tails of the first two, and finds the others' quantiles badly.
_SUMMED, _UNINVERTED = ("betabinom", "hypergeom"), ("exponnorm", "invgauss")
# Tanh-sinh nodes and weights on (0, 1), which allow for a quantile function's singular end.
_STEPS = np.arange(-16, 13) / 4
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.pi / 4 * np.cosh(_STEPS) * _NODES * special.expit(-np.pi * np.sinh(_STEPS))
_BLOCK = 8


class ClosedForm:
    """One of SciPy's distributions, with a set of arguments for each of ``size`` elements."""

    def __init__(self, size: int, family: Any, *arguments: Any) -> None:
        self._size, self._family, self._arguments = size, family, arguments
        self._is_discrete = isinstance(family, scipy.stats.rv_discrete)

    def tail(self, y: NDArray, upper: bool) -> NDArray:
        """Return P(Y ≤ y), or P(Y > y). A discrete law takes whole numbers."""
        if self._family.name in _SUMMED:
            return self._sum(*((y + 1, np.inf) if upper else (-np.inf, y)))[0]
        if self._family is scipy.stats.skellam:
            # SciPy's series takes ever longer. An Edgeworth term is then good to six digits.
            up, down = self._arguments
            is_large, sd = up + down > 2e4, np.sqrt(up + down)
            z = np.clip((y + 0.5 - (up - down)) / sd, -40, 40)
            skew = (up - down) / sd**3 / 6 * (z * z - 1) * scipy.stats.norm.pdf(z)
            large = special.ndtr(-z) + skew if upper else special.ndtr(z) - skew
            small = [np.where(is_large, 1.0, x) for x in (up, down)]
            exact = (self._family.sf if upper else self._family.cdf)(y, *small)
            return np.where(is_large, np.maximum(large, 0), exact)
        if self._family is scipy.stats.skewnorm:
            a, mu, sigma = self._arguments
            z, a = ((mu - y) / sigma, -a) if upper else ((y - mu) / sigma, a)
            return np.maximum(special.ndtr(z) - 2 * special.owens_t(z, a), 0)
        return (self._family.sf if upper else self._family.cdf)(y, *self._arguments)

    def moments(self) -> tuple[NDArray, NDArray]:
        """Return the mean and the variance, which are not finite if there are none."""
        return self._family.stats(*self._arguments, moments="mv")

    def draw(self, rng: np.random.Generator) -> NDArray:
        """Return a draw for each element, or NaN if its arguments are out of range."""
        start = np.broadcast_to(self._family.support(*self._arguments)[0], self._size)
        valid, draws = np.flatnonzero(~np.isnan(start)), np.full(self._size, np.nan)
        arguments = self._take(valid)._arguments
        if self._family in (scipy.stats.poisson, scipy.stats.nbinom):
            means = arguments[0]
            if self._family is scipy.stats.nbinom:
                means = rng.gamma(arguments[0], 1 / arguments[1] - 1, valid.size)
            draws[valid] = rng.poisson(np.minimum(means, _LARGEST_MEAN), valid.size)
        elif valid.size:
            whole = {
                scipy.stats.binom: 1,
                scipy.stats.betabinom: 1,
                scipy.stats.hypergeom: 3,
                scipy.stats.randint: 2,
            }
            count = whole.get(self._family, 0)
            arguments = (*(np.asarray(x, int) for x in arguments[:count]), *arguments[count:])
            draws[valid] = self._family.rvs(*arguments, size=valid.size, random_state=rng)
        return draws

    def partial_moments(self, lower: NDArray, upper: NDArray) -> NDArray:
        """Return E[Yᵏ; lower ≤ Y ≤ upper] for k = 0, 1 and 2, as (3, elements)."""
        lower, upper = (np.broadcast_to(x, self._size) for x in (lower, upper))
        mean, variance = (np.broadcast_to(x, self._size) for x in self.moments())
        whole = np.array([np.ones(self._size), mean, variance + mean**2])
        if not self._is_discrete:
            start, end = self._family.support(*self._arguments)
            is_open = np.isinf(np.maximum(lower, start)) | np.isinf(np.minimum(upper, end))
            return np.where(is_open & ~np.isfinite(whole), np.nan, self._integrate(lower, upper))
        # An endless sum is the whole less a short one, unless that would cancel.
        is_long = np.isinf(upper) & (self.tail(lower - 1, True) > 1e-3)
        sums = self._sum(np.where(is_long, -np.inf, lower), np.where(is_long, lower - 1, upper))
        return np.where(is_long, whole - sums, sums)

    def quantile(self, level: NDArray, upper: bool) -> NDArray:
        """Return the point of a continuous law with this probability below it, or above it."""
        if self._family.name not in _UNINVERTED:
            return (self._family.isf if upper else self._family.ppf)(level, *self._arguments)
        mean, variance = (np.broadcast_to(x, self._size) for x in self.moments())
        return invert(
            lambda y, chosen: self._take(chosen).tail(y, upper),
            level,
            mean,
            np.sqrt(variance),
            upper=upper,
        )

    def _take(self, chosen: NDArray) -> "ClosedForm":
        arguments = [x[chosen] if np.ndim(x) else x for x in self._arguments]
        return ClosedForm(len(chosen), self._family, *arguments)

    def _masses(self, k: NDArray) -> NDArray:
        """Return the masses at (consecutive whole numbers, elements)."""
        if self._family is not scipy.stats.betabinom:
            return self._family.pmf(k, *self._arguments)
        # Its sums are long, and a ratio of neighbours costs far less than nine gamma functions.
        (n, a, b), j = self._arguments, k[:-1]
        ratios = np.log((n - j) * (j + a) / ((j + 1) * (n - j - 1 + b)))
        return np.exp(np.vstack([self._family.logpmf(k[0], n, a, b), ratios]).cumsum(axis=0))

    def _sum(self, lower: Any, upper: Any) -> NDArray:
        """Add up the masses between two whole numbers, as far as they count."""
        mean, variance = self.moments()
        start, end = self._family.support(*self._arguments)
        end = np.broadcast_to(np.minimum(upper, end), self._size)
        near = np.floor(np.minimum(mean, end) - 14 * np.sqrt(variance) - _BLOCK)
        is_bounded = self._family.name in _SUMMED
        start = np.maximum(np.maximum(lower, start), -np.inf if is_bounded else near)
        start, sums = np.broadcast_to(start, self._size), np.zeros((3, self._size))
        sums[:, np.isnan(start + end)] = np.nan
        live = np.flatnonzero((start <= end) & np.isfinite(start))
        steps = np.arange(_BLOCK)[:, None]
        while live.size:
            k = start[live] + steps
            mass = np.where(k <= end[live], self._take(live)._masses(k), 0)
            sums[:, live] += [x.sum(axis=0) for x in (mass, mass * k, mass * k * k)]
            is_past = k[-1] > np.broadcast_to(mean, self._size)[live]
            is_spent = is_past & ~(mass[-1] > 1e-14 * sums[0, live]) & (not is_bounded)
            live = live[(k[-1] < end[live]) & ~is_spent]
            steps = steps[-1] + 1 + np.arange(min(2 * len(steps), 4 * _BLOCK))[:, None]
        return sums

    def _integrate(self, lower: NDArray, upper: NDArray) -> NDArray:
        """Integrate powers of the quantile function, on each side of the median apart."""
        if self._family is scipy.stats.norm:
            mu, sigma = self._arguments
            a, b = (np.clip((x - mu) / sigma, -40, 40) for x in (lower, upper))
            mass = abs(special.ndtr(np.where(a > 0, -b, b)) - special.ndtr(np.where(a > 0, -a, a)))
            at_a, at_b = scipy.stats.norm.pdf(a), scipy.stats.norm.pdf(b)
            first, second = sigma * (at_a - at_b), sigma**2 * (mass + a * at_a - b * at_b)
            return np.array([mass, mu * mass + first, mu * (mu * mass + 2 * first) + second])
        sums = np.zeros((3, self._size))
        for is_upper, ends in ((False, (lower, upper)), (True, (upper, lower))):
            far, near = (np.minimum(self.tail(end, is_upper), 0.5) for end in ends)
            live = np.flatnonzero(near > far)
            part, width = self._take(live), (near - far)[live]
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                y = part.quantile(far[live] + node * width, is_upper)
                y = np.clip(y, lower[live], upper[live])
                # Some quantile functions overflow at the last nodes, which carry no weight.
                y = np.where(np.isfinite(y) | (node > 1e-12), y, 0)
                sums[:, live] += weight * width * y ** np.arange(3)[:, None]
        return sums
