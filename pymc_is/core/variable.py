"""A term as an observed variable of a PyMC model."""

import copy
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.ordinary import in_users_model, ordinary
from pymc_is.core.state import State
from pymc_is.core.term import Term
from pymc_is.native.graphs.backends import BACKENDS, run_in_python
from pymc_is.native.graphs.internals import (
    CheckAndRaise,
    RNGConsumerOp,
    SharedVariable,
    substituted,
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Draw(TensorVariable):
    """Its shape is known without a draw, which may be slow or impossible.

    PyMC's graphs of a model evaluate shapes with no rewrites, so ``infer_shape`` is not enough.
    """

    @property
    def shape(self) -> TensorVariable:
        is_drawn = self.owner is not None and isinstance(self.owner.op, TermVariable)
        return self.owner.inputs[1] if is_drawn else super().shape


class TermVariable(MeasurableOp, RNGConsumerOp):
    """A term's random variable. Its node's inputs are a generator, a shape, then the term's."""

    default_output = 1
    ndim_supp = 0

    def __init__(self, term: Term, kind: str, ndim: int) -> None:
        self.term, self.name, self.ndim = term, kind, ndim
        self._print_name = (kind, rf"\operatorname{{{kind}}}")
        self._backends = BACKENDS

    def __str__(self) -> str:
        return self.name

    def make_node(self, rng: Any, shape: TensorVariable, *inputs: TensorVariable) -> Apply:
        draw = _Draw(pt.TensorType("float64", (None,) * self.ndim), None)
        return Apply(self, [rng, shape, *inputs], [rng.type(), draw])

    def update(self, node: Apply) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shape = arguments[-2].inputs[1]
        return [None, [shape[k] for k in range(self.ndim)]]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        rng, shape = copy.deepcopy(inputs[0]), tuple(map(int, inputs[1]))
        draw = np.array(self.term.draw(rng, shape, *inputs[2:]), dtype=np.float64)
        if draw.shape != shape:
            raise ValueError(f"{self.name} simulated shape {draw.shape}, but its data has {shape}")
        storage[0][0], storage[1][0] = rng, draw


run_in_python(TermVariable)


@_logprob.register(TermVariable)
def _term_logp(op: TermVariable, values: Any, rng: Any, shape: Any, *inputs: Any, **_: Any) -> Any:
    if not _is_debugging():
        return _in_sampling_state(op.term, values[0], inputs)
    logp = op.term.logp(values[0], *inputs)
    # `model.debug` lists each value beside its logp, and fails unless there is one for each.
    is_listed = pt.eq(logp.shape[:1].sum(), values[0].shape[0])
    message = f"{op.name} must have a finite log-likelihood (pmi.diagnose may say why it has not)"
    return check_parameters(logp, is_listed | (abs(logp.sum()) < np.inf), msg=message)


def _in_sampling_state(term: Term, value: Any, inputs: Sequence[Any]) -> TensorVariable:
    with turn_at(model := _asking_model()):
        state = {} if model is None else term.sampling_state(ordinary(model))
        logp = term.given(state).logp(value, *inputs)
    own = {shared: pytensor.shared(x) for shared, x in state.items()}
    return substituted([logp], own)[0] if own else logp


def _asking_model() -> pm.Model | None:
    """Return the model whose ``logp`` is being built. PyMC does not tell a distribution that."""
    for frame, _ in traceback.walk_stack(None):
        module = frame.f_globals.get("__name__", "")
        if frame.f_code is pm.Model.logp.__code__:
            return frame.f_locals["self"].root
        if module.startswith("pymc_is.") and module != __name__:
            # This package's own graphs are given their state when they are called.
            break
    return None


def _is_debugging() -> bool:
    return any(frame.f_code is pm.Model.debug.__code__ for frame, _ in traceback.walk_stack(None))


@_support_point.register(TermVariable)
def _term_support_point(op: TermVariable, variable: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.zeros([inputs[1][k] for k in range(op.ndim)])


class BoundTerm(NamedTuple):
    """A term of a model, with the tensors that its methods take: its value, then its inputs."""

    name: str
    term: Term
    arguments: list[TensorVariable]

    def given(self, state: State) -> "BoundTerm":
        """Return the same with its term `given` a state."""
        return self._replace(term=self.term.given(state))


def register(
    name: str,
    term: Term,
    inputs: Sequence[Any],
    observed: NDArray | TensorVariable,
    *,
    kind: str,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
    after: TensorVariable | None = None,
) -> TensorVariable:
    """Add a term to a model as an observed variable, printed as ``name ~ kind``.

    ``observed`` is a checked array (NaN stays a missing value, and is not imputed), or ``pm.Data``.
    A term draws from a generator of its own, or from the one that the term ``after`` leaves.
    """
    model = ordinary(model)
    if not isinstance(name, str):
        raise TypeError(f"name must be a string and come first, not {type(name).__name__}")
    if isinstance(observed, np.ndarray):
        # Shared, since a large constant turns PyTensor's compile cache off.
        observed = pytensor.shared(observed.astype(float), name=f"{model.name_for(name)}_observed")
    model, (observed, *inputs) = in_users_model(model, [observed, *map(pt.as_tensor, inputs)])
    refuse_strays(inputs, model.root.basic_RVs, repr(name))
    op = TermVariable(term, kind, observed.ndim)
    rng = pytensor.shared(np.random.default_rng()) if after is None else after.owner.outputs[0]
    variable = op.make_node(rng, observed.shape, *inputs).outputs[1]
    dims = (dims,) if isinstance(dims, str) else dims
    variable = model.register_rv(variable, name, observed=observed, dims=dims)
    variable.str_repr = lambda *args, **kwargs: f"{variable.name} ~ {kind}"
    return variable


def refuse_strays(tensors: Sequence[Any], known: Collection[Any], what: str) -> None:
    """Refuse a random variable that is not a model's own, which every evaluation would draw."""
    for x in ancestors(tensors, blockers=known):
        if x.owner and isinstance(x.owner.op, MeasurableOp) and x not in known:
            raise ValueError(
                f"{repr(x.name) if x.name else 'a .dist()'} in {what} is not a variable of this "
                "model: define it with a name, inside the model's own with block"
            )


def unchanged(logp: TensorVariable, value: Any, first: Any, message: str) -> TensorVariable:
    """Return the logp of a term that cannot follow its data, refusing any value but the first.

    ``first`` is a shared variable. ``pm.observe`` is refused at once, and ``pm.set_data`` at the
    next evaluation.
    """
    # A copy of a model has copies of its shared variables, with the same contents.
    if getattr(value, "container", None) is first.container:
        return logp
    if isinstance(value, Constant | SharedVariable):
        present = value.data if isinstance(value, Constant) else value.get_value(borrow=True)
        if not np.array_equal(present, first.get_value(borrow=True), equal_nan=True):
            raise ValueError(message)
    old, new = first.ravel(), value.ravel()
    both = pt.minimum(old.size, new.size)
    same = pt.eq(old[:both], new[:both]) | (pt.isnan(old[:both]) & pt.isnan(new[:both]))
    return CheckAndRaise(ValueError, message)(logp, pt.eq(old.size, new.size) & same.all())


def observed_variables(model: pm.Model) -> list[TensorVariable]:
    """Return each observed variable once: PyMC 5.28's predictive sampling lists them twice."""
    return list(dict.fromkeys(model.observed_RVs))


def find_terms(model: pm.Model, kind: type[Term] = Term) -> list[BoundTerm]:
    """Return a model's terms of a class, in the order they were added."""
    return [
        BoundTerm(rv.name, op.term, [model.rvs_to_values[rv], *rv.owner.inputs[2:]])
        for rv in observed_variables(model)
        if isinstance(op := rv.owner.op, TermVariable) and isinstance(op.term, kind)
    ]


@contextmanager
def turn_at(model: pm.Model | None, *, alone: bool = False) -> Iterator[None]:
    """Keep other threads from growing a model's banks or, if ``alone``, from using them at all."""
    terms = [] if model is None else [bound.term for bound in find_terms(model)]
    alone = alone or any(term.expanded for term in terms)
    with ExitStack() as stack:
        # Always in one order, so that two threads never wait for each other.
        for turns in sorted({term.turns for term in terms if term.turns}, key=id):
            stack.enter_context(turns.take(alone=alone))
        yield


def takes_turns(
    function: Callable[_Arguments, _Result], *, alone: bool = False
) -> Callable[_Arguments, _Result]:
    """Run a public function in `turn_at` its ``model``, its fit's, or the one in context."""

    @wraps(function)
    def in_turn(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        given = [options.get("model")]
        given += [getattr(x, "model", None) for x in (*arguments[:1], options.get("result"))]
        given.append(pm.Model.get_context(error_if_none=False))
        with turn_at(next((x for x in given if isinstance(x, pm.Model)), None), alone=alone):
            return function(*arguments, **options)

    return in_turn


def one_term(
    model: pm.Model, name: str | None, kind: type[Term] = Term, *, what: str = "pymc_is"
) -> BoundTerm:
    """Return the term called ``name``, or the only one of its class, which ``what`` names."""
    terms = find_terms(model, kind)
    names = [bound.name for bound in terms]
    if not terms:
        raise ValueError(f"the model has no {what} term")
    if name is None and len(terms) > 1:
        raise ValueError(f"the model has several {what} terms: pass name=, one of {names}")
    if name is not None and name not in names:
        raise ValueError(f"name={name!r} is not a {what} term of the model, which has {names}")
    return terms[0 if name is None else names.index(name)]
