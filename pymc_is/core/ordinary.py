"""A model written with `pymc.dims`, as an ordinary model with the same names and the same data.

Every public function passes its model through `ordinary`, so nothing else meets a named dimension.
A term is built on the ordinary model too, and `in_users_model` then carries it back.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from pymc.util import treedict
from pytensor.graph.basic import Constant

from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.named_dims import is_named, lowered, rebuilt, twin_of, with_dims

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LISTS = "free_RVs", "observed_RVs", "potentials", "deterministics", "data_vars"
# Attributes of the user's model, and of its ordinary one.
_ORDINARY, _SOURCE = "_pymc_is_ordinary", "_pymc_is_source"


def ordinary(model: pm.Model | None) -> pm.Model:
    """Return a model, by default the one in context, or its twin if it has named dimensions."""
    model = pm.modelcontext(model)
    variables = model.root.named_vars.values()
    if _SOURCE in vars(model) or not any(is_named(x) or twin_of(x) is not None for x in variables):
        return model
    return _twin(model)


def outermost(model: pm.Model) -> pm.Model:
    """Return the `ordinary` model that holds this one, as it is now. A term may read all of it."""
    return ordinary(vars(model).get(_SOURCE, [model])[0].root)


def takes_dims(build: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make the function that builds a term see its arguments and its model as `ordinary` ones."""

    @wraps(build)
    def with_twins(*arguments: Any, **options: Any) -> _Result:
        observed: Any = options.get("observed")
        if is_named(observed):
            options["dims"] = options.get("dims") or observed.type.dims
            options["observed"] = observed.data if isinstance(observed, Constant) else observed
        given = _all_lowered(arguments), _all_lowered(options)
        return build(*given[0], **given[1] | {"model": ordinary(options.get("model"))})

    return with_twins


def in_users_model(model: pm.Model, tensors: Sequence[Any]) -> tuple[pm.Model, list[Any]]:
    """Undo `ordinary` for a model and some of its tensors."""
    if _SOURCE not in vars(model):
        return model, list(tensors)
    source = vars(model)[_SOURCE][0]
    pairs = [(lowered(x), x) for x in source.root.named_vars.values()]
    given = {twin: x.values if is_named(x) else x for twin, x in pairs if twin is not x}
    return source, rebuilt(tensors, given)


def _all_lowered(x: Any) -> Any:
    if type(x) is dict:
        return {key: _all_lowered(value) for key, value in x.items()}
    return type(x)(map(_all_lowered, x)) if type(x) in (list, tuple) else lowered(x)


@builds_graphs
def _twin(model: pm.Model) -> pm.Model:
    """Return the one twin of a model, brought up to date. It shares the model's coordinates."""
    tables = model.named_vars, model.rvs_to_transforms, model.rvs_to_initial_values
    contents = [x for table in tables for x in table.values()]
    twin = vars(model).setdefault(_ORDINARY, object.__new__(type(model)))
    if list(map(id, vars(twin).get(_SOURCE, (None, []))[1])) == list(map(id, contents)):
        return twin
    own = {name: [lowered(x) for x in getattr(model, name)] for name in _LISTS}
    values, maps, starts = {}, {}, {}
    for rv in model.basic_RVs:
        new, value = lowered(rv), model.rvs_to_values[rv]
        maps[new], values[new] = model.rvs_to_transforms[rv], lowered(value)
        if is_named(rv) and maps[new] is not None:
            maps[new] = _transform(maps[new], rv.type.dims)
            values[new] = maps[new].forward(new, *new.owner.inputs).type(value.name)
        if rv in model.rvs_to_initial_values:
            start = model.rvs_to_initial_values[rv]
            is_labelled = is_named(rv) and hasattr(start, "dims")
            starts[new] = lowered(start.transpose(*rv.type.dims) if is_labelled else start)
    vars(twin).update(
        {key: x for key, x in vars(model).items() if not key.startswith("_pymc_is")},
        **own,
        named_vars=treedict({name: lowered(x) for name, x in model.named_vars.items()}),
        rvs_to_values=values,
        values_to_rvs={value: rv for rv, value in values.items()},
        rvs_to_transforms=maps,
        rvs_to_initial_values=starts,
    )
    vars(twin)[_SOURCE] = model, contents
    return twin


def _transform(named: Any, dims: tuple[str, ...]) -> Transform:
    """Return PyMC's ordinary transform if it is one that fits and integrals know."""
    from pymc.dims.distributions import transforms as of_dims

    match type(named):
        case of_dims.LogTransform:
            return transforms.log
        case of_dims.LogOddsTransform:
            return transforms.logodds
        case of_dims.IntervalTransform if not (named.lower.ndim or named.upper.ndim):
            bounds = [float(x.data) for x in (named.lower, named.upper)]
            if np.isfinite(bounds).any():
                return transforms.Interval(*(x if np.isfinite(x) else None for x in bounds))
    return _Lowered(named, dims)


class _Lowered(Transform):
    """Any other transform of `pymc.dims`, for tensors whose axes are ``dims``."""

    def __init__(self, named: Any, dims: tuple[str, ...]) -> None:
        self.name, self._named, self._dims = named.name, named, dims

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._named.forward, value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._named.backward, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._named.log_jac_det, value)

    def _apply(self, function: Callable[[Any], Any], value: Any) -> Any:
        result = function(with_dims(value, self._dims))
        return lowered(result.transpose(*(dim for dim in self._dims if dim in result.dims)))
