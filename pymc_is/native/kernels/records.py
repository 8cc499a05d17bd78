"""Calling a kernel whose arguments are records, from an Op that has only a flat list of inputs.

In machine code a record is passed as its fields, one after another, and is returned in the same
way. So the kernel can be called as if it took and returned the fields, with nothing more compiled.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias, get_type_hints

from numba import types

from pymc_is.native.kernels.interrupts import off_main_thread
from pymc_is.native.kernels.linking import load_callees

#: A field that holds the address of a row function. An Op fills it from its rows, not its inputs.
Address: TypeAlias = Annotated[int, types.int64, "address"]


class FlatKernel(NamedTuple):
    """The parts of numba's compiled overload that callers use, with each record as its fields."""

    signature: Any
    library: Any
    fndesc: Any
    entry_point: Callable[..., tuple[Any, ...]]


def address_places(kernel: Callable[..., Any]) -> tuple[int, ...]:
    """Return the places of the `Address` fields, among the fields of all a kernel's arguments."""
    hints: list[Any] = []
    for argument in inspect.signature(kernel).parameters.values():
        if hasattr(hint := argument.annotation, "_fields"):
            hints += get_type_hints(hint, include_extras=True).values()
        else:
            hints.append(hint)
    return tuple(place for place, hint in enumerate(hints) if hint == Address)


def compiled_for(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    """Return a `kernel`'s overload for some argument types."""
    load_callees(kernel.py_func)
    off_main_thread(kernel.dispatcher.compile, arguments)
    return kernel.dispatcher.overloads[arguments]


def compile_for_fields(kernel: Any, given: Sequence[Any]) -> Any:
    """Compile a `kernel` for these types, taking as many of them for a record as it has fields."""
    signature, rest = [], iter(given)
    for argument in inspect.signature(kernel.py_func).parameters.values():
        if fields := getattr(hint := argument.annotation, "_fields", None):
            signature.append(types.BaseTuple.from_types([next(rest) for _ in fields], hint))
        else:
            signature.append(next(rest))
    compiled = compiled_for(kernel, tuple(signature))
    return compiled if signature == list(given) else flattened(compiled, given)


def flattened(compiled: Any, given: Sequence[Any]) -> FlatKernel:
    """Present an overload as one that takes these types, and returns the fields of any record.

    Arrays may be given as read-only, so the kernel must not write to its arguments.
    """
    fields: list[Any] = []
    places: list[slice | int] = []
    for kind in compiled.signature.args:
        is_record = isinstance(kind, types.BaseTuple)
        places.append(slice(len(fields), len(fields) + len(kind)) if is_record else len(fields))
        fields += kind if is_record else [kind]
    # Nothing checks the types after this, and a wrong one would read arbitrary memory.
    if list(map(_writable, fields)) != list(map(_writable, given)):
        raise TypeError(f"{compiled.fndesc.qualname} takes {fields}, not {list(given)}")

    def entry_point(*arguments: Any) -> tuple[Any, ...]:
        return _opened(compiled.entry_point(*[arguments[place] for place in places]))

    result = types.BaseTuple.from_types(_opened(tuple(compiled.signature.return_type)))
    return FlatKernel(result(*given), compiled.library, compiled.fndesc, entry_point)


def _opened(results: tuple[Any, ...]) -> tuple[Any, ...]:
    *first, last = results
    return (*first, *last) if isinstance(last, tuple | types.BaseTuple) else results


def _writable(kind: Any) -> Any:
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind
