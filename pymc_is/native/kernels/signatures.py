"""A kernel's types, read from its annotations."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from numba import types
from numba.core.datamodel import models
from numba.extending import lower_cast, register_model

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}


def signature_of(function: Callable[..., Any]) -> Any:
    """Return numba's signature for a function whose arguments and result are all annotated."""
    declared = inspect.signature(function)
    arguments = (_numba_type(each.annotation) for each in declared.parameters.values())
    return _numba_type(declared.return_annotation)(*arguments)


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(item) for item in get_args(hint)])
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


class Unnamed(types.Tuple):
    """A result whose records reach Python as plain tuples. In machine code nothing differs.

    numba crashes if a signal's handler raises while it makes a named tuple.
    """

    def __new__(cls, named: Any) -> "Unnamed":
        return object.__new__(cls)

    def __init__(self, named: Any) -> None:
        super().__init__([unnamed(item) for item in named])
        self.named, self.name = named, f"Unnamed({named})"

    @property
    def key(self) -> Any:
        return self.named

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return context.can_convert(other, self.named)


@register_model(Unnamed)
def _model(manager: Any, kind: Unnamed) -> Any:
    is_uniform = isinstance(kind.named, types.UniTuple | types.NamedUniTuple)
    if is_uniform:
        return models.UniTupleModel(manager, types.UniTuple(kind[0], len(kind)))
    return models.TupleModel(manager, kind)


@lower_cast(types.BaseTuple, Unnamed)
def _forget_names(context: Any, builder: Any, given: Any, wanted: Unnamed, value: Any) -> Any:
    return context.cast(builder, value, given, wanted.named)


def unnamed(kind: Any) -> Any:
    """Return a result's type, with no records in it."""
    return Unnamed(kind) if isinstance(kind, types.BaseTuple) else kind


def named(kind: Any, result: Any) -> Any:
    """Give a result of the type ``unnamed(kind)`` its records back."""
    if not isinstance(kind, types.BaseTuple):
        return result
    items = map(named, kind.types, result)
    return kind.instance_class(*items) if isinstance(kind, types.BaseNamedTuple) else tuple(items)
