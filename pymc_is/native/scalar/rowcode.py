"""Machine code for a scalar program, run along a row in explicit SIMD vectors.

Going straight to LLVM takes milliseconds where numba takes a second, and the loop is vectorised
whatever its length and however many rows it reads and writes.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import pytensor.scalar as ps
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from pymc_is.native.kernels.incomplete import Special
from pymc_is.native.kernels.instructions import Maths
from pymc_is.native.kernels.symbols import ROW_TYPE

_WIDTH = 8
# Numbers of a row that go through all the stages of a program together.
_TILE = 128
_LONG = {"Exp", "Log", "Log1p", "Softplus", "Sigmoid"}
_LIBRARIES: dict[str, Any] = {}
_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR, _MASK = ir.VectorType(_DOUBLE, _WIDTH), ir.VectorType(ir.IntType(1), _WIDTH)
_RELATIONS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NEQ": "!="}
_NATIVE = {"Sqrt": "sqrt", "Abs": "fabs", "Floor": "floor", "Ceil": "ceil", "Trunc": "trunc"}


class Instruction(NamedTuple):
    """A scalar Op on earlier registers (ints) and constants (floats), filling the next register."""

    op: Any
    operands: tuple[int | float, ...]
    is_bool: bool


class Program(NamedTuple):
    """Straight-line code. The lanes and then the fixed values are the first registers."""

    lanes: int
    fixed: int
    steps: tuple[Instruction, ...]
    outputs: tuple[int | float, ...]


class _Emitter(Maths):
    """Turns PyTensor's scalar Ops into vector instructions."""

    #: Whether all the lanes of a vector are known to be equal, so that one call serves them.
    is_uniform = False

    def number(self, x: Any) -> ir.Value:
        x = super().number(x)
        return self.builder.uitofp(x, _VECTOR) if x.type == _MASK else x

    def truth(self, x: Any) -> ir.Value:
        return x if isinstance(x, ir.Value) and x.type == _MASK else self.test(x, "!=", 0)

    def native(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)

    def unary(self, name: str, x: Any) -> ir.Value:
        return self.native(f"{name}.v{_WIDTH}f64", _VECTOR, self.number(x))

    def splat(self, x: ir.Value) -> ir.Value:
        blank = ir.VectorType(x.type, _WIDTH)(ir.Undefined)
        first = self.builder.insert_element(blank, x, _LANE(0))
        return self.builder.shuffle_vector(first, blank, ir.VectorType(_LANE, _WIDTH)(0))

    def power(self, x: Any, p: Any) -> ir.Value:
        if isinstance(p, float) and (2 * p).is_integer() and abs(p) <= 8:
            factors = [x] * int(abs(p)) + ([] if p.is_integer() else [self.unary("sqrt", x)])
            product = reduce(self.mul, factors) if factors else 1
            return self.div(1, product) if p < 0 else self.number(product)
        size = self.exp(self.mul(p, self.log(self.unary("fabs", x))))
        # A negative base has a power only if that is whole. The sign is hoisted out of the loop.
        parity = self.sub(p, self.mul(2, self.unary("floor", self.mul(p, 0.5))))
        odd = self.where(self.test(parity, "==", 1), -1, math.nan)
        sign = self.where(self.test(parity, "==", 0), 1, odd)
        result = self.where(self.test(x, "<", 0), self.mul(sign, size), size)
        return self.where(self.test(p, "==", 0), 1, result)

    def decay(self, x: Any) -> ir.Value:
        return self.exp(self.mul(-1, self.unary("fabs", x)))

    def extreme(self, relation: str, x: Any, y: Any) -> ir.Value:
        keep = self.builder.or_(self.test(x, relation, y), self.test(x, "!=", x))
        return self.where(keep, x, y)

    def lane_by_lane(self, op: Any, operands: list[Any]) -> ir.Value:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        compiled = op if isinstance(op, Special) else _scalar_function(op, len(operands))
        address = _INDEX(compiled.address)
        function = self.builder.inttoptr(address, kind.as_pointer())
        vectors, result = [self.number(x) for x in operands], _VECTOR(ir.Undefined)
        for lane in map(_LANE, range(_WIDTH)):
            scalars = [self.builder.extract_element(vector, lane) for vector in vectors]
            value = self.builder.call(function, scalars)
            if self.is_uniform:
                return self.splat(value)
            result = self.builder.insert_element(result, value, lane)
        return result

    def apply(self, op: Any, operands: list[Any]) -> Any:
        name = type(op).__name__
        if name in _RELATIONS:
            return self.test(operands[0], _RELATIONS[name], operands[1])
        if name in _NATIVE:
            return self.unary(_NATIVE[name], operands[0])
        if name == "Cast":
            return self.unary("trunc", operands[0]) if "int" in op.o_type.dtype else operands[0]
        if name in _RULES:
            return _RULES[name](self, *operands)
        return self.lane_by_lane(op, operands)


_RULES: dict[str, Callable[..., Any]] = {
    "Add": lambda e, *xs: reduce(e.add, xs),
    "Mul": lambda e, *xs: reduce(e.mul, xs),
    "Sub": _Emitter.sub,
    "TrueDiv": lambda e, x, y: e.builder.fdiv(e.number(x), e.number(y), flags=("arcp", "contract")),
    "Pow": _Emitter.power,
    "Neg": lambda e, x: e.mul(-1, x),
    "Sqr": lambda e, x: e.mul(x, x),
    "Reciprocal": lambda e, x: e.div(1, x),
    "Exp": lambda e, x: e.exp(e.number(x)),
    "Log": lambda e, x: e.log(e.number(x)),
    "Log1p": lambda e, x: e.log1p(e.number(x)),
    "Softplus": lambda e, x: e.add(e.extreme(">", x, 0), e.log1p(e.decay(x))),
    "Sigmoid": lambda e, x: e.div(
        e.where(e.test(x, ">", 0), 1, decay := e.decay(x)), e.add(1, decay)
    ),
    "Sign": lambda e, x: e.where(e.test(x, ">", 0), 1, e.where(e.test(x, "<", 0), -1, x)),
    "Maximum": lambda e, x, y: e.extreme(">", x, y),
    "Minimum": lambda e, x, y: e.extreme("<", x, y),
    "Clip": lambda e, x, low, high: e.extreme("<", e.extreme(">", x, low), high),
    "Switch": lambda e, condition, x, y: e.where(e.truth(condition), x, y),
    "Second": lambda e, x, y: y,
    "Identity": lambda e, x: x,
    "AND": lambda e, *xs: reduce(e.builder.and_, map(e.truth, xs)),
    "OR": lambda e, *xs: reduce(e.builder.or_, map(e.truth, xs)),
    "Invert": lambda e, x: e.builder.not_(e.truth(x)),
    "IsNan": lambda e, x: e.test(x, "!=", x),
    "IsInf": lambda e, x: e.test(e.unary("fabs", x), "==", math.inf),
}
_RULES |= {"ScalarMaximum": _RULES["Maximum"], "ScalarMinimum": _RULES["Minimum"]}


@cache
def _scalar_function(op: Any, arity: int) -> Any:
    """PyTensor's own numba version of a special function, as a C function of doubles."""
    from pytensor.link.numba.cache import compile_numba_function_src
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

    node = op.make_node(*(ps.float64() for _ in range(arity)))
    function, key = numba_funcify_and_cache_key(op, node=node)
    names = ", ".join(f"x{k}" for k in range(arity))
    wrapper = compile_numba_function_src(
        f"def scalar({names}): return function({names})",
        "scalar",
        global_env=globals() | {"function": function},
        cache_key=key and f"pymc_is_scalar_{key}",
    )
    signature = numba.float64(*[numba.float64] * arity)
    return numba.cfunc(signature, cache=key is not None, error_model="numpy")(wrapper)


def _stages(program: Program) -> list[int]:
    """Return each register's stage: -1 if no lane moves it, else the long steps that precede it.

    Each stage is a loop of its own, because the processor overlaps the turns of a short loop.
    """
    depths = [0] * program.lanes + [-1] * program.fixed
    for step in program.steps:
        depth = max((depths[x] for x in step.operands if isinstance(x, int)), default=-1)
        depths.append(depth + (depth >= 0 and type(step.op).__name__ in _LONG))
    return [depth - (depth > 0) for depth in depths]


class _Row:
    """Emits a program's function. Its output may overwrite its lanes."""

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.module, self.stages = program, ir.Module(), _stages(program)
        self.first = program.lanes + program.fixed
        function = ir.Function(self.module, ROW_TYPE, name)
        self.arguments, self.builder = function.args, ir.IRBuilder(function.append_basic_block())
        self.emit = _Emitter(self.builder, _VECTOR)
        self.buffers: dict[int, ir.Value] = {}
        build, fixed, length = self.builder, function.args[2], function.args[5]
        # What no lane moves goes before the loops: LLVM would not hoist a special function's call.
        self.constants = {
            program.lanes + k: self.emit.splat(build.load(build.gep(fixed, [_INDEX(k)])))
            for k in range(program.fixed)
        }
        self._run(-1, self.constants, self.constants.__getitem__)
        last = max([0, *self.stages])
        tile = _INDEX(_TILE) if last else length
        with cgutils.for_range_slice(build, _INDEX(0), length, tile) as (begin, _):
            end = build.add(begin, tile)
            end = build.select(build.icmp_signed("<", end, length), end, length)
            for stage in range(last + 1):
                with cgutils.for_range_slice(build, begin, end, _INDEX(_WIDTH)) as (start, turn):
                    self._turn(stage, last, start, turn)
        build.ret_void()

    def _run(self, stage: int, registers: dict[int, Any], read: Callable[[int], Any]) -> None:
        self.emit.is_uniform = stage < 0
        for k, step in enumerate(self.program.steps, self.first):
            if self.stages[k] == stage:
                operands = [read(x) if isinstance(x, int) else x for x in step.operands]
                result = self.emit.apply(step.op, operands)
                registers[k] = self.emit.truth(result) if step.is_bool else result

    def _turn(self, stage: int, last: int, start: ir.Value, turn: ir.Value) -> None:
        build, emit, program = self.builder, self.emit, self.program
        lanes, lane_stride, _, out, out_stride, length = self.arguments
        offsets = ir.VectorType(_INDEX, _WIDTH)(list(range(_WIDTH)))
        live = build.icmp_signed("<", offsets, emit.splat(build.sub(length, start)))
        load, store = (f"masked.{verb}.v{_WIDTH}f64.p0" for verb in ("load", "store"))
        registers = dict(self.constants)

        def place(base: ir.Value, stride: ir.Value, row: int) -> ir.Value:
            pointer = build.gep(base, [build.add(build.mul(stride, _INDEX(row)), start)])
            return build.bitcast(pointer, _VECTOR.as_pointer())

        def read(k: int) -> Any:
            if k not in registers and k < program.lanes:
                source = place(lanes, lane_stride, k)
                registers[k] = emit.native(load, _VECTOR, source, _LANE(8), live, _VECTOR(1.0))
            elif k not in registers:
                registers[k] = build.load(build.gep(self.buffers[k], [turn]))
            return registers[k]

        self._run(stage, registers, read)
        if stage == last:
            results = [emit.number(read(x) if isinstance(x, int) else x) for x in program.outputs]
            for k, value in enumerate(results):
                emit.native(store, ir.VoidType(), value, place(out, out_stride, k), _LANE(8), live)
            return
        steps = enumerate(program.steps, self.first)
        later = [x for k, step in steps if self.stages[k] > stage for x in step.operands]
        for k in sorted({x for x in [*later, *program.outputs] if isinstance(x, int)}):
            if k >= self.first and self.stages[k] == stage:
                self.buffers[k] = cgutils.alloca_once(build, _VECTOR, _TILE // _WIDTH)
                build.store(emit.number(registers[k]), build.gep(self.buffers[k], [turn]))


def compile_program(key: str, program: Program) -> int:
    """Return the address of a program's row function, compiling it once a process."""
    name = f"pymc_is_row_{key}"
    with global_compiler_lock:
        if name not in _LIBRARIES:
            codegen = cpu_target.target_context.codegen()
            source = _Row(program, name).module
            source.triple = llvm.get_process_triple()
            source.data_layout = str(codegen.target_data)
            library = codegen.create_library(name)
            library.add_ir_module(source)
            _LIBRARIES[name] = library
        return _LIBRARIES[name].get_pointer_to_function(name)
