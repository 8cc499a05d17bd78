"""The protocol between a likelihood term and the code that fits, samples and diagnoses it.

A term's *inputs* are the tensors through which it depends on the model. Symbolic methods get them
as tensors, and numeric ones as arrays, always after the observed *value*. A term keeps no copy of
either, so that it follows ``pm.set_data``. Its random numbers and its resolution live in shared
variables, which fits and samplers never set: they pass a `State` instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_is.core.state import Adjustable, State
from pymc_is.core.turns import Turns

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from pytensor.tensor import TensorVariable

#: The `Term.method` of a value that is no density of the data, and so has no AIC or evidence.
QUASI = "quasi-likelihood"
#: The most times that a fit lets a term `refine` itself.
REFINEMENTS = 4


@dataclass(frozen=True)
class Estimate:
    """A log-likelihood with its simulation error.

    Attributes
    ----------
    value : float
        The estimate.
    se : float
        Its root mean square error from simulation.
    discretisation_error : float
        The estimated size of the error that more draws would not remove.
    """

    value: float
    se: float
    discretisation_error: float = 0.0

    def __float__(self) -> float:
        return float(self.value)


@dataclass(frozen=True)
class Replicas:
    """Other states of a term's random numbers, whose spread measures its simulation error.

    If a statistic is s_r in state r and s in the term's own state, its variance is taken as
    ``variance_factor`` Σ (s_r − s̄)², and its bias as ``bias_factor`` (s̄ − s). R fresh seeds have
    factors 1 / (R − 1) and 0; a jackknife over R groups has (R − 1) / R and R − 1. If the
    groups are runs of quasi-random points, ``fastest_decay`` is as `quasi_random_share` takes it.

    ``biases`` maps the term's inputs to states that each magnify a bias which the others do not
    show, with a factor for each. If the statistic is s_b there, factor × (s_b − s) is that bias.
    """

    states: Iterable[State]
    variance_factor: float
    bias_factor: float = 0.0
    fastest_decay: float = 0.0
    biases: Callable[[Sequence[NDArray]], Iterable[tuple[State, float]]] | None = None


@dataclass(frozen=True)
class Problem:
    """Something wrong with a simulation: a short name, and a sentence on what to change."""

    name: str
    advice: str
    #: Whether the value is known to be off, by what `Term.estimate` gives as its error. A fit then
    #: measures how far that moves its estimates, and is refused if it matters.
    is_bias: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"{self.name}: {self.advice}"


#: The name of the problem that fresh unbiased estimates cure.
TOO_FEW_DRAWS = "too few draws"
#: The name of the problem of weights whose variance may be infinite.
LIGHT_TAILS = "a proposal with tails too light"


@dataclass(frozen=True)
class Health:
    """A term's report on its simulation at one set of inputs.

    Attributes
    ----------
    draws
        The number of draws (or evaluations) behind the estimate.
    effective_draws
        One figure for each set of weights: a unit's, a transition's, or the whole series'.
    pareto_k
        Gives the tail shapes of the weights, for every set or only the worst few. NaN where
        unknown. It is a function because fits do not read it, and ArviZ is slow to import.
    variance_shares
        For each unit or time point, its part in the simulation error, on any scale.
    labels
        The names of the entries of ``variance_shares``, if they have any.
    problems
        What is wrong, worst first. Empty when the simulation can be trusted.
    remedy
        How to cut the simulation error, with ``{draws}`` standing for the number needed.
    """

    draws: int
    effective_draws: NDArray[np.float64]
    pareto_k: Callable[[], ArrayLike]
    variance_shares: NDArray[np.float64]
    labels: Sequence[Any] | None = None
    problems: list[Problem] = field(default_factory=list)
    remedy: str = "raise draws to about {draws}"


class PointSolver(Protocol):
    """The log-likelihood of a term that is `Term.expanded`, from solves at each point."""

    #: The solves that one point takes.
    cost: int
    #: Whether the values owe nothing to the term's fixed random numbers.
    unbiased: bool

    def allowance(self) -> float:
        """Return the solves that the cap left when it was first given."""

    def __call__(self, points: Sequence[Sequence[NDArray]], seeds: NDArray) -> NDArray:
        """Return a value for each (value, *inputs), or for as many of the first as a cap allows."""


class HasUnits(ABC):
    """A term whose likelihood is a product over units."""

    @abstractmethod
    def by_unit(self, value: NDArray, *inputs: NDArray) -> "pd.Series":
        """Return each unit's log-likelihood, under its label."""


class LeftOut(NamedTuple):
    """Each observation given all the others. The first axis is that of the points."""

    #: Log densities, which are NaN where the others predict nothing.
    densities: NDArray
    #: None if the distribution cannot be drawn from.
    draws: NDArray | None


class LeavesOut(ABC):
    """A term that can predict each observation from all the others."""

    @abstractmethod
    def left_out(self, points: Iterable[Sequence[NDArray]], rng: np.random.Generator) -> LeftOut:
        """Return those predictions at each of some (value, *inputs)."""


class Term(Adjustable, ABC):
    """A simulated likelihood. `register` makes one an observed variable of a model."""

    #: Whether the `contributions` are independent, as a sandwich needs.
    independent: bool = True
    #: Whether `log_unbiased` draws afresh, so that weighting by it removes the simulation error.
    unbiased: bool = False
    #: Whether an error remains however many draws there are.
    discretised: bool = False
    #: Whether those entries carry sampling weights, which make the sandwich a fit's default.
    weighted: bool = False
    #: At how many draws of a posterior `diagnose` is called. A problem counts if three show it.
    examined_draws: int = 12
    #: The turns at the bank that it reads, if it has one.
    turns: Turns | None = None
    #: Whether `total` is an expansion that only proposes, so that results come from `solver`. Any
    #: use of such a term may add solves to that bank, and so needs the bank to itself.
    expanded: bool = False
    #: Whether its graph does so little beside its kernel that compiling it never repays the wait.
    has_minor_graph: bool = False
    #: Whether it has `coefficients`.
    has_coefficients: bool = False
    #: How many threads a fit may use to evaluate it at several points at once.
    cores: int = 1
    #: The names of the model's variables that it integrates out, and of those that depend on them.
    integrated: tuple[str, ...] = ()
    #: By observed variable, the contribution that each element is in, if those hold several.
    members: Mapping[str, NDArray] = MappingProxyType({})

    @property
    def method(self) -> str | None:
        """What a fit calls the term's estimator, if the term has a choice of them."""
        return None

    @property
    def is_refinable(self) -> bool:
        """Whether it has a resolution that the user left open."""
        return self.discretised and bool(self.set_by_fits())

    @abstractmethod
    def logp(self, value: "TensorVariable", *inputs: "TensorVariable") -> "TensorVariable":
        """Return the pointwise log-likelihood on the term's fixed random numbers."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        """Simulate the observed variable."""

    @abstractmethod
    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        """Return the total log-likelihood, which is -inf out of range. Thread-safe.

        Without ``rng`` it is on the fixed random numbers and equals the model's own total. With
        it, it is on fresh ones if the term can draw them.
        """

    @abstractmethod
    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        """Report on the simulation with the fixed random numbers. Fits call this too."""

    @abstractmethod
    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        """Return 10 to 30 other states of the random numbers, or None if there are none."""

    def total(self, value: "TensorVariable", *inputs: "TensorVariable") -> "TensorVariable":
        """Return the sum of `logp`, which is all that a fit needs."""
        return self.logp(value, *inputs).sum()

    def contributions(self, value: "TensorVariable", *inputs: "TensorVariable") -> "TensorVariable":
        """Return the parts of the log-likelihood that are `independent`, for a sandwich."""
        return self.logp(value, *inputs)

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        """Return the log of a fresh likelihood estimate, to weight a posterior draw. Thread-safe.

        Unlike `estimate` it has no correction for the bias of the logarithm, needs no error, and
        uses draws even if the term has none.
        """
        return self.estimate(value, *inputs, rng=rng).value

    def draw_effects(
        self, params: Mapping[str, Any], rng: np.random.Generator
    ) -> tuple[float, list[NDArray]]:
        """Return `log_unbiased`, and a draw of each of `integrated`. Only if there are any."""
        raise NotImplementedError

    def why_impossible(self, value: NDArray, *inputs: NDArray) -> str | None:
        """Give the cause and the remedy of a likelihood that is zero here, if they are known."""
        return None

    def why_unbounded(self, value: NDArray, *inputs: NDArray) -> str | None:
        """Give the cause and the remedy if the likelihood is on its way to infinity here."""
        return None

    def warm_up(self) -> State:
        """Return a state that is cheaper or safer far from the optimum, for a fit's first steps."""
        return {}

    def check_new_data(self, model: Any) -> None:
        """Raise a `ValueError` if data set since the term was built are unusable."""
        return None

    def fit(self, model: Any, **options: Any) -> Any:
        """Make the whole fit for `fit_ml` or `fit_map` if it takes new solves, or return None."""
        return None

    def mode(self, model: Any, initvals: Mapping[Any, Any] | None, solves: float) -> Any:
        """Return the `Optimum` of the posterior, expanding round it. Only if `expanded`."""
        raise NotImplementedError

    def solver(
        self, probes: Sequence[Sequence[NDArray]], tolerance: float, solves: float
    ) -> PointSolver:
        """Return a solver whose error at some points is within a tolerance. Only if `expanded`."""
        raise NotImplementedError

    def sampled(self, model: Any, points: Iterable[Sequence[NDArray]]) -> NDArray:
        """Return the sum of `logp` in a model at some (value, *inputs). Only if `expanded`."""
        raise NotImplementedError

    def refine(self, value: NDArray, *inputs: NDArray) -> State:
        """Return a finer state if the term `is_refinable` and too coarse here, or else no state.

        A fit asks at its optimum, and searches again if any term gives one.
        """
        return {}

    def refined(self, value: NDArray, *inputs: NDArray) -> Self:
        """Return the term at a resolution that is fine enough for these inputs."""
        term = self
        for _ in range(REFINEMENTS * self.is_refinable):
            if not (finer := term.refine(value, *inputs)):
                break
            term = term.given(finer)
        return term

    def sampling_state(self, model: Any) -> State:
        """Return the state in which PyMC gets the term's `logp`, as part of a model's density."""
        return {}

    def restore(self, value: NDArray, *inputs: NDArray) -> bool:
        """Get ready for a saved fit's estimate, or return False if that would take new solves."""
        return True

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        """Return the number of observations, as the BIC counts them."""
        return int(np.count_nonzero(~np.isnan(value)))

    def unit_count(self, value: "TensorVariable") -> int:
        """Return the present number of units, if each may have parameters of its own."""
        return 0

    def entry_labels(self, value: NDArray, *inputs: NDArray) -> Sequence[Any] | None:
        """Return the names of the `contributions`, if its ``dims`` do not give them."""
        return None

    def coefficients(self, value: NDArray, *inputs: NDArray) -> "pd.DataFrame":
        """Return its rows of `Fit.coefficients`. Only if it `has_coefficients`."""
        raise NotImplementedError

    def labelled_by(self, model: Any) -> Self:
        """Return the term with a model's present coordinates, for labelling a result.

        The copies of a model that ``pm.do`` and ``pm.observe`` make all share the one term.
        """
        return self

    def forecast(
        self,
        points: Sequence[Sequence[NDArray]],
        *,
        steps: int,
        rng: np.random.Generator,
        **options: Any,
    ) -> "xr.Dataset":
        """Forecast from (value, *inputs) at one estimate, or at each of some posterior draws."""
        raise TypeError("only StateSpace and Diffusion terms can be forecast")
