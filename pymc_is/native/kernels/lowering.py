"""Turning numba's typed code into fewer LLVM instructions than numba itself would write.

numba keeps each variable in memory, and counts a reference to every array in it at each use. For a
record of a dozen arrays that is most of the code, and LLVM takes seconds to remove it again. But a
caller keeps its arguments alive, so a variable that only ever holds parts of them needs no count.
"""

from collections import defaultdict
from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering
from numba.core.analysis import compute_cfg_from_blocks


def _items(kind: Any) -> tuple[Any, ...]:
    return tuple(kind) if isinstance(kind, types.BaseTuple) else (kind,)


class LeanLower(lowering.Lower):
    """numba's lowering, without its needless counts and copies."""

    context: Any

    def init(self) -> None:
        super().init()
        self._counting, self._not_counting = self.context, self.context.subtarget(enable_nrt=False)
        assignments = defaultdict(list)
        for label, block in self.blocks.items():
            for assignment in block.find_insts(ir.Assign):
                assignments[assignment.target.name].append((label, assignment.value))
        manager = self.context.data_model_manager
        plain = {x for x in assignments if not manager[self.typeof(x)].contains_nrt_meminfo()}
        self._borrowed = self._find_borrowed(assignments, plain)
        self._uncounted = plain | self._borrowed
        self._singly_assigned_vars |= self._find_registers(assignments)

    def _find_borrowed(self, assignments: dict[str, list[Any]], plain: set[str]) -> set[str]:
        """Return the variables that hold no arrays but the arguments and views of them."""
        sources = {
            name: set().union(*(self._viewed(name, value) for _, value in each))
            for name, each in assignments.items()
            if name not in plain
        }
        borrowed = set(sources)
        while owners := {x for x in borrowed if sources[x] - plain - borrowed}:
            borrowed -= owners
        return borrowed

    def _viewed(self, name: str, value: Any) -> set[str | None]:
        """Return the variables whose arrays a value shares, or None for any that it may make."""
        if isinstance(value, ir.Arg):
            return set()
        if isinstance(value, ir.Var):
            return {value.name}
        operation = getattr(value, "op", None)
        if operation == "build_tuple":
            return {item.name for item in value.items}
        if operation in ("getattr", "getitem", "static_getitem", "exhaust_iter"):
            whole, index = self.typeof(value.value.name), self.fndesc.calltypes.get(value)
            is_basic = index and all(
                isinstance(x, types.Integer | types.SliceType) for x in _items(index.args[-1])
            )
            is_view = isinstance(whole, types.Array) and operation.endswith("item") and is_basic
            if is_view or isinstance(whole, types.BaseTuple):
                return {value.value.name}
        return {None}

    def _find_registers(self, assignments: dict[str, list[Any]]) -> set[str]:
        """Return the uncounted variables that are set once, and before every use."""
        dominators = compute_cfg_from_blocks(self.func_ir.blocks).dominators()
        homes = {x: assignments[x][0][0] for x in self._uncounted if len(assignments[x]) == 1}
        registers, seen = set(homes), set()
        for label, block in self.blocks.items():
            before = dominators.get(label, ())
            for statement in block.body:
                target = statement.target if isinstance(statement, ir.Assign) else None
                for x in (x.name for x in statement.list_vars() if x is not target):
                    if x in registers and not (x in seen and homes[x] in before):
                        registers.remove(x)
                seen.add(target and target.name)
        return registers

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        if self.flags.no_compile and not self.flags.forceinline:
            # A copy in each caller would be optimised again.
            self.function.attributes.add("noinline")

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Del) and statement.value in self._uncounted:
            return
        is_borrowed = isinstance(statement, ir.Assign) and statement.target.name in self._borrowed
        self.context = self._not_counting if is_borrowed else self._counting
        super().lower_inst(statement)
        self.context = self._counting

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if (place := self._element(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, call)
        whole = self.typeof(array.name)
        value = self.context.unpack_value(self.builder, whole.dtype, place)
        return self.context.cast(self.builder, value, whole.dtype, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> Any:
        if (place := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, call)
        whole, given = self.typeof(array.name), self.loadvar(value.name)
        item = self.context.cast(self.builder, given, self.typeof(value.name), whole.dtype)
        return self.context.pack_value(self.builder, whole.dtype, item, place)

    def _element(self, array: Any, index: Any) -> Any:
        """Emit the address of one element of a contiguous array, or return None for other items."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        axes = _items(index_kind)
        if not (
            isinstance(kind, types.Array)
            and not self.context.enable_boundscheck
            and (kind.layout, kind.ndim, kind.aligned) == ("C", len(axes), True)
            and all(isinstance(x, types.Integer) and x.bitwidth == 64 for x in axes)
        ):
            return None
        whole, given = self.loadvar(array.name), self.loadvar(index.name)
        field = self.context.data_model_manager[kind].get_field_position
        is_tuple = isinstance(index_kind, types.BaseTuple)
        offset = None
        for k, axis in enumerate(axes):
            length = builder.extract_value(whole, [field("shape"), k])
            at = builder.extract_value(given, k) if is_tuple else given
            if axis.signed and getattr(axis, "literal_value", -1) < 0:
                at = builder.select(cgutils.is_neg_int(builder, at), builder.add(at, length), at)
            offset = builder.add(builder.mul(offset, length), at) if k else at
        return builder.gep(builder.extract_value(whole, field("data")), [offset])
