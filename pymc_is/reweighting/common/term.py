"""What `Reweighted` and `Moments` terms share when they have common parameters."""

import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray

from pymc_is.core.state import State
from pymc_is.core.term import Term
from pymc_is.inference.parameters import flatten
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.rounds import Round
from pymc_is.reweighting.common.coordinates import Coordinates
from pymc_is.reweighting.estimators.paths import PopulationOnDraws
from pymc_is.reweighting.estimators.tables import held

#: Solves the first n draws at some nodes δ (nodes, k), and yields the results a few nodes at a
#: time.
Solve: TypeAlias = Callable[[NDArray, int], Iterator[tuple[NDArray, NDArray]]]
_UNSOLVED = "the model is not solved at any value of its common parameters: call pmi.refine"


def among_nodes(k: int) -> float:
    """Return the squared distance, in standard errors, within which k parameters are among nodes.

    That is half a standard error in each, and one more in any direction.
    """
    return 1 + k / 4


class Frame(NamedTuple):
    """The map from steps δ to the coordinates y: warp(y − centre) = basis δ."""

    centre: NDArray
    basis: NDArray
    #: (d, k): the draws move by shear @ warp(y − centre).
    shear: NDArray
    #: Where this is c = ±1, the warp is expm1(c x) / c, which brings a boundary to a finite δ.
    warps: NDArray
    #: The information in y, by which distances from the centre are measured.
    metric: NDArray

    @staticmethod
    def warped(xp: Any, x: Any, c: Any) -> Any:
        """Return warp(x) for the warps c. ``xp`` is NumPy or PyTensor's tensor module."""
        exponent = xp.minimum(xp.where(c > 0, x, xp.where(c < 0, -x, 0.0)), 30.0)
        return xp.where(abs(c) > 0, c * xp.expm1(exponent), x)

    def at(self, steps: NDArray) -> NDArray:
        """Return y at steps (..., k)."""
        x, c = steps @ self.basis.T, self.warps
        return self.centre + np.where(c == 0, x, c * np.log1p(np.maximum(c * x, 1e-12 - 1)))


class Sensitivity(NamedTuple):
    """What some nodes show. Nodes are the first axis of each array."""

    #: The changes that they make, in standard errors.
    changes: NDArray
    #: The shifts of the draws that would undo most of those.
    shifts: NDArray
    #: Whether the solves jump, so that only a long step shows a slope.
    jumps: NDArray


class Nodes(NamedTuple):
    """Points u ([units,] n, d) to solve, and the function from their solves to a log-likelihood."""

    points: NDArray
    loglik: Callable[[NDArray], float]
    #: As far as the same solves show them: its error, and the most by which it could be too low.
    doubt: Callable[[NDArray], tuple[float, float]] = lambda _: (0.0, 0.0)


class Rule(NamedTuple):
    """A way to get the log-likelihood at any (value, *inputs) from ``size`` solves there."""

    #: Takes those arguments, the size and a generator. It gives None if they are impossible.
    nodes: Callable[[Sequence[NDArray], int, np.random.Generator], Nodes | None]
    size: int
    unbiased: bool
    #: The size up to which it may be doubled at a point where its nodes show too large an error.
    most: int = 0


class Common(Term):
    """A term whose last input is y, with its sample and expansion in shared variables."""

    expanded = True
    #: Whether control variates speak for a population that has left the draws.
    extrapolates = False
    #: Whether, far from the top, all the parameters must take their limited steps together.
    steps_jointly = False
    #: The weights of the units.
    weights: NDArray
    #: The share of a standard error that its simulation error is to be brought down to.
    aim: float
    #: The length of this expansion's steps and of the next one's, in standard errors.
    step = next_step = 1.0
    #: The size, in standard errors, of the third derivatives that matter to its expansion.
    skewness = 0.0

    def __init__(self, bank: Bank, coordinates: Coordinates, model: pm.Model) -> None:
        self.bank, self.coordinates = bank, coordinates
        self.k, self.d = coordinates.start.size, bank.draws.shape[-1]
        self.sample: Bank | None = None
        self.shared: dict[str, Any] = {}
        #: Whether a search is under way.
        self.searching = False
        self._kept: dict[str, NDArray] = {}
        self._model: Callable[[], pm.Model | None] = weakref.ref(model)
        #: The model whose posterior was last checked.
        self._last_model = self._model
        self._value_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
        self.aimed = np.empty(0)
        #: The effective draws that the median unit needs in a rough sample.
        self.wanted = max(self.d * (self.d + 3), 20)
        k = self.k
        self.place(
            Frame(coordinates.start, np.eye(k), np.zeros((self.d, k)), np.zeros(k), np.eye(k))
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_model": type(None), "_last_model": type(None)}

    @property
    @abstractmethod
    def bounds(self) -> NDArray:
        """The bounds (2, d) that set the scale on which the draws are sheared."""

    @abstractmethod
    def load(self, sample: Bank) -> None:
        """Take in draws solved at the centre, with an expansion in which nothing changes."""

    @abstractmethod
    def proposals(self, inputs: Sequence[NDArray], **options: Any) -> list[tuple[Any, float]]:
        """Return the proposals for a new sample, with their shares."""

    @abstractmethod
    def population_at(self, inputs: Sequence[NDArray]) -> PopulationOnDraws:
        """Return the population on the draws."""

    @abstractmethod
    def effective_draws(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return each unit's effective number of draws."""

    @abstractmethod
    def sensitivity_to(self, inputs: Sequence[NDArray], solved: NDArray) -> Sensitivity:
        """Say what some nodes, solved at the first draws, show."""

    @abstractmethod
    def expand(
        self, inputs: Sequence[NDArray], solve: Solve, n: int, few: int, is_final: bool
    ) -> Sensitivity:
        """Expand from ``n`` draws on the axes and ``few`` off them."""

    @abstractmethod
    def expansion(self, value: NDArray, *inputs: NDArray) -> float:
        """Return `total` for arrays."""

    @abstractmethod
    def rules(self, probes: Sequence[Sequence[NDArray]]) -> list[Rule]:
        """Return the rules that suit some points, the preferred first. The last has no noise."""

    def outcomes(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return a vector that moves by 1 for each standard error that the population does.

        A constant will do if the expansion hardly depends on the population.
        """
        return np.zeros(1)

    def residuals(self, value: NDArray, *inputs: NDArray) -> NDArray:
        """Return a vector whose squares sum to the misfit. Only if it `steps_jointly`."""
        raise NotImplementedError

    def node_error(self, cov: NDArray) -> float | None:
        """Return the error, in standard errors, from the nodes' draws alone.

        ``cov`` is that of y. None says that the nodes need all the draws.
        """
        return None

    def approach_state(self, value: NDArray, *inputs: NDArray) -> State:
        """Return the state in which to take the first steps."""
        return {}

    def centred_state(self) -> State:
        """Return a state in which fits are quicker, but right only while y is at the centre."""
        return {}

    def given(self, state: State) -> Self:
        """Take only the settings. A fit's state holds an expansion too, which may be outdated."""
        return super().given({x: state[x] for x in self.set_by_fits().values() if x in state})

    def restore(self, value: NDArray, *inputs: NDArray) -> bool:
        return not self.must_solve(inputs[-1])

    def require_solves(self) -> None:
        """Take up what the bank has kept if there is no expansion yet, or else refuse."""
        if self.sample is None and not self.searching and not self.resume():
            raise ValueError(_UNSOLVED)

    def must_solve(self, y: NDArray) -> bool:
        """Tell whether a fresh estimate at y needs solves, being away from the nodes."""
        if self.sample is None:
            self.resume()
        return not self.is_near(y)

    def solver_setting(self, y: NDArray) -> dict[str, Any]:
        """Return the solver's keywords at y, or say that there is no solver to take them."""
        if self.bank._solver is None:
            raise ValueError(
                f"the likelihood at these values of {self.coordinates.keywords} needs solves, and "
                "the bank has no solver: give it back by load_bank(path, loglik)"
            )
        return self.coordinates.setting(y)

    def put(self, **arrays: NDArray) -> None:
        """Set some shared variables, making any that are new."""
        for name, array in arrays.items():
            if name not in self.shared:
                self.shared[name] = pytensor.shared(array, name=f"common_{name}")
            self.shared[name].set_value(np.array(array, np.float64), borrow=True)

    def place(self, frame: Frame) -> None:
        """Set the frame."""
        self.frame = frame
        inverse, shear = np.linalg.inv(frame.basis), frame.shear @ frame.basis
        self.put(centre=frame.centre, warps=frame.warps, inverse=inverse, shear=shear)
        self.put(identified=np.eye(self.k))
        self.measure_by(frame.metric)

    def measure_by(self, metric: NDArray) -> None:
        """Set the information in y by which distances from the centre are measured."""
        self.frame, basis = self.frame._replace(metric=metric), self.frame.basis
        # The small addition keeps a sampler near the solves where the data do not.
        self.put(metric=basis.T @ metric @ basis + 0.02 * self.step**2 * np.eye(self.k))

    def flatten_ridges(self, changes: NDArray, idle: NDArray[np.bool_]) -> None:
        """Make the expansion exactly flat along any direction in which the likelihood is.

        ``changes`` (k, units) are those of each step. Collinear parameters give such a ridge. The
        expansion's own small errors would otherwise pass for information about it. ``idle`` marks
        the coordinates that had no effect at the start.
        """
        frame = self.frame
        scaled = 10 * changes @ changes.T + frame.basis.T @ frame.metric @ frame.basis
        sizes, axes = np.linalg.eigh(scaled + np.diag(abs(frame.warps)))
        kept = axes[:, sizes > 0.1 * self.step**2]
        inverse = np.linalg.inv(frame.basis)
        # Rounding must not give a slope to a number that has no effect, as on a column of zeros.
        effects = np.linalg.norm(inverse.T @ changes, axis=1) / np.linalg.norm(inverse, axis=0)
        self.put(identified=kept @ kept.T, inverse=inverse * ((effects > 1e-2) | ~idle))

    def steps(self, xp: Any, y: Any) -> tuple[Any, Any, Any]:
        """Return δ, a δ that stays within reach of the solves, and their squared distances' gap.

        ``xp`` is NumPy or PyTensor's tensor module. The two are equal out to `reach`.
        """
        get = self.getter(xp)
        steps = get("inverse") @ Frame.warped(xp, y - get("centre"), get("warps"))
        identified = get("identified") @ steps
        squared = (identified * (get("metric") @ identified)).sum()
        share = 1 / (1 + xp.maximum(squared / self.reach**2 - 1, 0.0) ** 2 / 4)
        return steps, share * identified, squared * (1 - share**2)

    def getter(self, xp: Any) -> Callable[[str], Any]:
        """Return the function from a name to a shared variable, or for NumPy to its value."""
        return (lambda name: held(self.shared[name])) if xp is np else self.shared.__getitem__

    @property
    def reach(self) -> float:
        """How many standard errors from the centre the expansion is used, past any posterior."""
        return float(np.sqrt(self.k) + 4.5)

    def squared_distance(self, y: NDArray) -> float:
        """Return that of y from the centre, in standard errors."""
        with np.errstate(all="ignore"):
            steps = held(self.shared["identified"]) @ self.steps(np, y)[0]
            return float(steps @ held(self.shared["metric"]) @ steps)

    def is_near(self, y: NDArray, times: float = 1.0) -> bool:
        """Tell whether y is among the nodes, or within some ``times`` that distance."""
        return self.sample is not None and self.squared_distance(y) <= times**2 * among_nodes(
            self.k
        )

    def keep(self) -> None:
        """Keep the sample and the expansion with the bank, as docs/bank-format.md describes."""
        assert self.sample is not None
        sample = self.sample
        arrays = {
            "draws": sample.draws,
            "log_density": sample.log_proposal,
            "values": sample.values,
        }
        arrays |= {f"frame_{name}": x for name, x in self.frame._asdict().items()}
        arrays |= {f"note_{name}": x for name, x in sample._notes.items()}
        arrays |= {f"term_{name}": held(x) for name, x in self.shared.items()}
        self._kept = arrays | {"aimed": self.aimed, "identity": self._identity(self.frame)}
        solves = self.bank._trials.solves
        self.bank._trials.finish(self._kept)
        self.bank._count(solves - self.bank._trials.solves)

    def resume(self) -> bool:
        """Go back to what was last kept, unless that was for other expressions or weights."""
        state = self._kept or self.bank._trials.kept

        def part(prefix: str) -> dict[str, NDArray]:
            return {
                key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)
            }

        # The earliest files lack two arrays, whose neutral values then serve, and have a cubic.
        arrays = {name: x for name, x in part("term_").items() if name != "cubes"}
        names = set(arrays) | ({"identified", "shapes"} & set(self.shared))
        if names != set(self.shared) or state["frame_centre"].size != self.k:
            return False
        frame = Frame(**part("frame_"))
        ours, theirs = self._identity(frame), state["identity"]
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-10, 0, equal_nan=True):
            return False
        drawn = Round(state["draws"], state["log_density"], None, None, True, mixed=True)
        self.load(self.bank._with(drawn, state["values"], part("note_")))
        self.place(frame)
        self.put(**arrays)
        self.aimed = state["aimed"]
        return True

    def _identity(self, frame: Frame) -> NDArray:
        """Return numbers that are the same only if the same solves serve the same term."""
        settings = map(
            self.coordinates.setting, frame.at(np.tri(self.k + 1, self.k, -1) / (self.k + 1))
        )
        names = list(" ".join([type(self).__name__, *self.coordinates.keywords]).encode())
        return flatten([names, self.bounds, self.weights, *(flatten(x.values()) for x in settings)])
