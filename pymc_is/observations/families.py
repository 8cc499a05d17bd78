"""The law of an observation given its signal.

In place of a family, `StateSpace` takes a list with one for each series, or any function
``lambda signal: pm.SomeDistribution.dist(...)``. A family's arguments may be numbers, parameters
of the model, or arrays that broadcast against the observations.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable as Tensor

from pymc_is.core.checks import as_tensor, refuse
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.logarithms import log_of
from pymc_is.observations.densities import log_rising, resolvable
from pymc_is.observations.laws import Plain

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
# A mean count is kept from overflowing.
_LARGEST_LOG_MEAN = 300.0


class Rule(NamedTuple):
    """Observations that a family cannot have made, and what to say about them."""

    broken: Tensor
    what: str
    remedy: str


def whole_numbers(y: Tensor) -> Rule:
    """Return the rule of every discrete family."""
    remedy = "this family is for whole numbers"
    return Rule(pt.neq(y, pt.floor(y)), "observed has a fractional count", remedy)


def counts(y: Tensor) -> list[Rule]:
    """Return the rules for counts."""
    return [
        Rule(y < 0, "observed has a negative count", "use NaN if it is missing"),
        whole_numbers(y),
    ]


class Family(ABC):
    """An observation density. Its arguments reach `_rules` as (time, series) tensors.

    A log density is NaN where an argument is out of range. What does not involve the signal is
    grouped apart from it, since only the rest is computed for every draw.
    """

    def __init__(self, **arguments: Any) -> None:
        self._arguments = {
            name: as_tensor(value, name, ndim=range(4), missing=not np.isscalar(value))
            for name, value in arguments.items()
        }

    @abstractmethod
    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        """Return the log density."""

    @abstractmethod
    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        """Return the same law by PyMC's name for it, for predictions."""

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return []

    def _above(self, name: str, bound: float, *, strictly: bool = True) -> None:
        """Refuse a constant argument that is too small."""
        if isinstance(tensor := self._arguments.get(name), Constant):
            low = tensor.data <= bound if strictly else tensor.data < bound
            remedy = f"it must be {'above' if strictly else 'at least'} {bound:g}"
            refuse(low, tensor.data, f"{name} is out of range", remedy)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments)})"


def _log_exposure(exposure: Expression) -> Expression:
    return ex.log(ex.where(ex.equal(exposure, 0), 1e-300, exposure))


def _exposed_counts(y: Tensor, exposure: Tensor) -> list[Rule]:
    if isinstance(exposure, Constant) and (exposure.data > 0).all():
        return counts(y)
    unexposed = (y > 0) & (exposure <= 0)
    return [*counts(y), Rule(unexposed, "observed has a count with no exposure", "check exposure")]


def _mean_count(signal: Expression, exposure: Expression) -> Expression:
    return ex.exp(ex.minimum(signal + _log_exposure(exposure), _LARGEST_LOG_MEAN))


class Poisson(Family):
    """Counts with mean ``exposure * exp(signal)``."""

    def __init__(self, exposure: Any = 1.0) -> None:
        super().__init__(exposure=exposure)
        self._above("exposure", 0, strictly=False)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        # Measured from the count itself, so that little cancels when it is in the millions.
        unit = ex.maximum(y, 1.0)
        ratio = signal + (_log_exposure(*arguments) - ex.log(unit))
        return y * ratio - unit * ex.exp(ratio) + (y * ex.log(unit) - ex.gammaln(y + 1))

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        return Plain("Poisson", (_mean_count(signal, *arguments),), True)

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return _exposed_counts(y, *arguments)


class NegativeBinomial(Family):
    """Counts with mean μ = ``exposure * exp(signal)`` and variance μ + μ² / ``alpha``."""

    def __init__(self, alpha: Any, exposure: Any = 1.0) -> None:
        super().__init__(alpha=alpha, exposure=exposure)
        self._above("alpha", 0)
        self._above("exposure", 0, strictly=False)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        alpha, exposure = arguments
        odds = signal + (_log_exposure(exposure) - ex.log(alpha))
        ways = log_rising(alpha, y) - ex.gammaln(y + 1)
        return y * odds - (y + alpha) * ex.softplus(odds) + ways

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        alpha, exposure = arguments
        mean = _mean_count(signal, exposure)
        return Plain("NegativeBinomial", (alpha, alpha / (alpha + mean)), True)

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return _exposed_counts(y, arguments[1])


class Binomial(Family):
    """Successes in ``n`` trials. The signal is the log odds."""

    def __init__(self, n: Any) -> None:
        super().__init__(n=n)
        self._above("n", 0, strictly=False)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        (n,) = arguments
        ways = ex.gammaln(n + 1) - ex.gammaln(y + 1) - ex.gammaln(n - y + 1)
        # The rarer outcome is counted, so that nothing cancels where all the trials agree.
        odds = ex.where(2 * y > n, -1.0, 1.0) * signal
        return ex.minimum(y, n - y) * odds - n * ex.softplus(odds) + ways

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        return Plain("Binomial", (arguments[0], ex.sigmoid(signal)), True)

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

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        (alpha,) = arguments
        ratio = ex.log(y) - signal
        # A large shape magnifies what cancels in each of these, so series take over.
        series = 1 + ratio / 3 * (1 + ratio / 4 * (1 + ratio / 5 * (1 + ratio / 6)))
        excess = ex.where(abs(ratio) < 0.005, ratio**2 / 2 * series, ex.exp(ratio) - 1 - ratio)
        stirling = 0.5 * ex.log(alpha) - _LOG_ROOT_TAU - (1 - 1 / (30 * alpha**2)) / (12 * alpha)
        constant = ex.where(alpha > 1e3, stirling, alpha * (ex.log(alpha) - 1) - ex.gammaln(alpha))
        return (constant - ex.log(y)) - alpha * excess

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        return Plain("Gamma", (arguments[0], ex.exp(signal) / arguments[0]))

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return [Rule(y <= 0, "observed is not positive", "Gamma is for positive values")]


class Skellam(Family):
    """The difference of two Poisson counts, with means ``exp(signal ± skew) / 2``.

    With no ``skew`` its mean is zero, and the signal is its log variance.
    """

    def __init__(self, skew: Any = 0.0) -> None:
        super().__init__(skew=skew)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        (skew,) = arguments
        size = ex.exp(signal)
        return (
            log_of(ex.apply("ive", abs(y), size)) - (ex.apply("cosh", skew) - 1) * size + y * skew
        )

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        up, down = (_mean_count(signal + sign * arguments[0], ex.ONE / 2) for sign in (1, -1))
        return Plain("Skellam", (up, down), True)

    def _rules(self, y: Tensor, *arguments: Any) -> list[Rule]:
        return [whole_numbers(y)]


class Normal(Family):
    """The signal plus Gaussian noise of standard deviation ``sigma``. This needs no simulation."""

    def __init__(self, sigma: Any) -> None:
        super().__init__(sigma=sigma)
        self._above("sigma", 0)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        (sigma,) = arguments
        # The Kalman filter has no nodes, and so can go below what is `resolvable`.
        sigma = ex.where(sigma > 0, ex.maximum(sigma, 2e-12 * abs(y)), np.nan)
        return (-0.5 / sigma**2) * (y - signal) ** 2 - (ex.log(sigma) + _LOG_ROOT_TAU)

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        return Plain("Normal", (signal, arguments[0]))


def _student_constant(nu: Expression, spread: Expression) -> Expression:
    return log_rising(nu / 2, 0.5) - 0.5 * ex.log(np.pi * spread)


class StudentT(Family):
    """The signal plus Student-t noise. As in PyMC, ``sigma`` is its scale, and not its sd."""

    def __init__(self, nu: Any, sigma: Any) -> None:
        super().__init__(nu=nu, sigma=sigma)
        self._above("nu", 0)
        self._above("sigma", 0)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        nu, sigma = arguments[0], resolvable(arguments[1], y)
        constant = _student_constant(nu, nu) - ex.log(sigma)
        return constant - (nu + 1) / 2 * ex.log1p((y - signal) ** 2 * (1 / (nu * sigma**2)))

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        return Plain("StudentT", (arguments[0], signal, arguments[1]))


class Volatility(Family):
    """Returns with mean ``mu`` and variance ``exp(signal)``.

    They are Gaussian, or Student-t with ``nu`` > 2 degrees of freedom.

    ``leverage`` is the correlation ρ of a return with the next change in its log variance. With e
    the return's standardised shock at t, the state's shock from t to t + 1 is
    sigma (ρ e + √(1 - ρ²) z), for an independent normal z. Where a return is missing, e is taken as
    normal. Leverage needs one series, and a signal with one state.
    """

    def __init__(self, nu: Any = None, mu: Any = 0.0, *, leverage: Any = None) -> None:
        super().__init__(mu=mu, **({} if nu is None else {"nu": nu}))
        self._above("nu", 2)
        self._leverage = (
            None if leverage is None else as_tensor(leverage, "leverage", ndim=range(3))
        )
        if isinstance(rho := self._leverage, Constant):
            remedy = "it is a correlation, between -1 and 1"
            refuse(abs(rho.data) >= 1, rho.data, "leverage is out of range", remedy)

    def _logp(self, y: Expression, signal: Expression, *arguments: Any) -> Expression:
        square, precision = (y - arguments[0]) ** 2, ex.exp(-signal)
        if len(arguments) == 1:
            return -0.5 * (signal + square * precision) - _LOG_ROOT_TAU
        nu = arguments[1]
        tail = (nu + 1) / 2 * ex.log1p(square * precision * (1 / (nu - 2)))
        return _student_constant(nu, nu - 2) - 0.5 * signal - tail

    def _law(self, signal: Expression, *arguments: Any) -> Plain:
        if len(arguments) == 1:
            return Plain("Normal", (arguments[0], ex.exp(signal / 2)))
        mu, nu = arguments
        return Plain("StudentT", (nu, mu, ex.exp(signal / 2) * ex.sqrt(1 - 2 / nu)))
