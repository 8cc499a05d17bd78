"""The law of an observation given its signal.

In place of a family, `StateSpace` takes a list with one for each series, or any function
``lambda signal: pm.SomeDistribution.dist(...)``. A family's arguments may be numbers, parameters
of the model, or arrays that broadcast against the observations.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable as Tensor

from pymc_is.core.checks import as_tensor, refuse

__all__ = [
    "Bernoulli",
    "Binomial",
    "Gamma",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Skellam",
    "StudentT",
    "Volatility",
]

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
# NumPy cannot draw a count whose mean is much above e to this power.
_LARGEST_LOG_MEAN = 38.0


class Rule(NamedTuple):
    """Observations that a family cannot have made, and what to say about them."""

    broken: Tensor
    what: str
    mend: str


def whole_numbers(y: Tensor) -> Rule:
    """Return the rule of every discrete family."""
    mend = "this family is for whole numbers"
    return Rule(pt.neq(y, pt.floor(y)), "observed has a fractional count", mend)


def counts(y: Tensor) -> list[Rule]:
    """Return the rules for counts."""
    return [
        Rule(y < 0, "observed has a negative count", "use NaN if it is missing"),
        whole_numbers(y),
    ]


class Family(ABC):
    """An observation density. Its methods take the arguments by name, as (time, series) tensors.

    A log density is NaN where an argument is out of range. What does not involve the signal is
    grouped apart from it, since only the rest is computed for every draw.
    """

    def __init__(self, **arguments: Any) -> None:
        self._arguments = {
            name: as_tensor(value, name, ndim=(0, 1, 2), missing=not np.isscalar(value))
            for name, value in arguments.items()
        }

    @abstractmethod
    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        """Return the log density."""

    @abstractmethod
    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        """Return the same law as a PyMC distribution, for its draws and distribution function."""

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return []

    def _above(self, name: str, bound: float, *, strictly: bool = True) -> None:
        """Refuse a constant argument that is too small."""
        if isinstance(tensor := self._arguments.get(name), Constant):
            low = tensor.data <= bound if strictly else tensor.data < bound
            mend = f"it must be {'above' if strictly else 'at least'} {bound:g}"
            refuse(low, tensor.data, f"{name} is out of range", mend)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments)})"


def _log_exposure(exposure: Tensor) -> Tensor:
    return pt.log(pt.switch(pt.eq(exposure, 0), 1e-300, exposure))


def _exposed_counts(y: Tensor, exposure: Tensor) -> list[Rule]:
    unexposed = (y > 0) & (exposure <= 0)
    return [*counts(y), Rule(unexposed, "observed has a count with no exposure", "check exposure")]


def _mean_count(signal: Tensor, exposure: Tensor) -> Tensor:
    return pt.exp(pt.minimum(signal + _log_exposure(exposure), _LARGEST_LOG_MEAN))


class Poisson(Family):
    """Counts with mean ``exposure * exp(signal)``."""

    def __init__(self, exposure: Any = 1.0) -> None:
        super().__init__(exposure=exposure)
        self._above("exposure", 0, strictly=False)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        # Measured from the count itself, so that little cancels when it is in the millions.
        unit = pt.maximum(y, 1.0)
        ratio = signal + (_log_exposure(*arguments) - pt.log(unit))
        return y * ratio - unit * pt.exp(ratio) + (y * pt.log(unit) - pt.gammaln(y + 1))

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        return pm.Poisson.dist(_mean_count(signal, *arguments))

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return _exposed_counts(y, *arguments)


class NegativeBinomial(Family):
    """Counts with mean μ = ``exposure * exp(signal)`` and variance μ + μ² / ``alpha``."""

    def __init__(self, alpha: Any, exposure: Any = 1.0) -> None:
        super().__init__(alpha=alpha, exposure=exposure)
        self._above("alpha", 0)
        self._above("exposure", 0, strictly=False)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        alpha, exposure = arguments
        odds = signal + (_log_exposure(exposure) - pt.log(alpha))
        ways = _log_rising(alpha, y) - pt.gammaln(y + 1)
        return y * odds - (y + alpha) * pt.softplus(odds) + ways

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        alpha, exposure = arguments
        return pm.NegativeBinomial.dist(mu=_mean_count(signal, exposure), alpha=alpha)

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return _exposed_counts(y, arguments[1])


def _log_rising(x: Tensor, k: Any) -> Tensor:
    """Return log Γ(x + k) - log Γ(x), by Stirling's series where the two would cancel."""
    series = k * pt.log(x) + (x + k - 0.5) * pt.log1p(k / x) - k - k / (12 * x * (x + k))
    return pt.switch(x > 1e3, series, pt.gammaln(x + k) - pt.gammaln(x))


class Binomial(Family):
    """Successes in ``n`` trials. The signal is the log odds."""

    def __init__(self, n: Any) -> None:
        super().__init__(n=n)
        self._above("n", 0, strictly=False)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        (n,) = arguments
        ways = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
        return y * signal - n * pt.softplus(signal) + ways

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        return pm.Binomial.dist(n=arguments[0].astype("int64"), p=pt.sigmoid(signal))

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        (n,) = arguments
        return [
            *counts(y),
            Rule(pt.neq(n, pt.floor(n)), "observed has a fractional n", "trials are whole"),
            Rule(y > n, "observed has more successes than trials", "check n"),
        ]


class Bernoulli(Binomial):
    """Zeros and ones. The signal is the log odds."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        other = pt.neq(y, 0) & pt.neq(y, 1)
        return [Rule(other, "observed has a value other than 0 or 1", "use Binomial for counts")]


class Gamma(Family):
    """Positive values with mean ``exp(signal)`` and shape ``alpha``. Shape 1 is the exponential."""

    def __init__(self, alpha: Any) -> None:
        super().__init__(alpha=alpha)
        self._above("alpha", 0)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        (alpha,) = arguments
        ratio = pt.log(y) - signal
        constant = alpha * pt.log(alpha) - pt.gammaln(alpha) - pt.log(y)
        return alpha * (ratio - pt.exp(ratio)) + constant

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        return pm.Gamma.dist(alpha=arguments[0], beta=arguments[0] * pt.exp(-signal))

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return [Rule(y <= 0, "observed is not positive", "Gamma is for positive values")]


class Skellam(Family):
    """The difference of two Poisson counts, with means ``exp(signal ± skew) / 2``.

    With no ``skew`` its mean is zero, and the signal is its log variance.
    """

    def __init__(self, skew: Any = 0.0) -> None:
        super().__init__(skew=skew)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        (skew,) = arguments
        size = pt.exp(signal)
        return pt.log(pt.ive(abs(y), size)) - (pt.cosh(skew) - 1) * size + y * skew

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        up, down = (_mean_count(signal + sign * arguments[0], 0.5) for sign in (1, -1))
        return pm.Poisson.dist(up) - pm.Poisson.dist(down)

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return [whole_numbers(y)]


class Normal(Family):
    """The signal plus Gaussian noise of standard deviation ``sigma``. This needs no simulation."""

    def __init__(self, sigma: Any) -> None:
        super().__init__(sigma=sigma)
        self._above("sigma", 0)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        (sigma,) = arguments
        return (-0.5 / sigma**2) * pt.sqr(y - signal) - (pt.log(sigma) + _LOG_ROOT_TAU)

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        return pm.Normal.dist(signal, arguments[0])


def _student_constant(nu: Tensor, spread: Tensor) -> Tensor:
    return _log_rising(nu / 2, 0.5) - 0.5 * pt.log(np.pi * spread)


class StudentT(Family):
    """The signal plus Student-t noise. As in PyMC, ``sigma`` is its scale, and not its sd."""

    def __init__(self, nu: Any, sigma: Any) -> None:
        super().__init__(nu=nu, sigma=sigma)
        self._above("nu", 0)
        self._above("sigma", 0)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        nu, sigma = arguments
        constant = _student_constant(nu, nu) - pt.log(sigma)
        return constant - (nu + 1) / 2 * pt.log1p(pt.sqr(y - signal) * (1 / (nu * sigma**2)))

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        return pm.StudentT.dist(nu=arguments[0], mu=signal, sigma=arguments[1])


class Volatility(Family):
    """Returns with mean ``mu`` and variance ``exp(signal)``.

    They are Gaussian, or Student-t with ``nu`` > 2 degrees of freedom (the paper's eq. 21).
    """

    def __init__(self, nu: Any = None, mu: Any = 0.0) -> None:
        super().__init__(mu=mu, **({} if nu is None else {"nu": nu}))
        self._above("nu", 2)

    def _logp(self, y: Tensor, signal: Tensor, *arguments: Any) -> Tensor:
        square, precision = pt.sqr(y - arguments[0]), pt.exp(-signal)
        if len(arguments) == 1:
            return -0.5 * (signal + square * precision) - _LOG_ROOT_TAU
        nu = arguments[1]
        tail = (nu + 1) / 2 * pt.log1p(square * precision * (1 / (nu - 2)))
        return _student_constant(nu, nu - 2) - 0.5 * signal - tail

    def _dist(self, signal: Tensor, *arguments: Any) -> Tensor:
        if len(arguments) == 1:
            return pm.Normal.dist(arguments[0], pt.exp(signal / 2))
        mu, nu = arguments
        return pm.StudentT.dist(nu=nu, mu=mu, sigma=pt.exp(signal / 2) * pt.sqrt(1 - 2 / nu))
