"""Machine code for a scalar program, run along a row in explicit SIMD vectors.

Going straight to LLVM takes milliseconds where numba takes a second, and the loop is vectorised
whatever its length and however many rows it reads and writes.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import pytensor.scalar as ps
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from pymc_is.native.kernels.incomplete import SPECIALS
from pymc_is.native.kernels.instructions import Maths
from pymc_is.native.kernels.symbols import ROW_TYPE
from pymc_is.native.scalar.expressions import OPS

_WIDTH = 8
# Numbers of a row that go through all the stages of a program together.
_TILE = 128
_LONG = {"exp", "expm1", "log", "log1p", "softplus", "sigmoid"}
_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR, _MASK = ir.VectorType(_DOUBLE, _WIDTH), ir.VectorType(ir.IntType(1), _WIDTH)
_RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "neq": "!="}
_NATIVE = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil", "trunc": "trunc"}


class Instruction(NamedTuple):
    """An expression's operation on earlier registers, filling the next register.

    A "literal" has a number as its value, and a "table" the place of one in the table of constants.
    """

    op: Any
    operands: tuple[int, ...] = ()
    value: float = 0


class Program(NamedTuple):
    """Straight-line code. The lanes and then the fixed values are the first registers."""

    lanes: int
    fixed: int
    steps: tuple[Instruction, ...]
    outputs: tuple[int, ...]


class Code(NamedTuple):
    """A program's machine code, which is freed with its engine."""

    address: int
    engine: llvm.ExecutionEngine


class _Emitter(Maths):
    """Turns the operations of expressions into vector instructions."""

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

    def expm1(self, x: Any) -> ir.Value:
        x = self.number(x)
        # Below a half the series is exact to rounding, and above it the difference nearly so.
        series = self._polynomial(x, [0.0, *(1 / math.factorial(n) for n in range(1, 16))])
        is_small = self.test(self.unary("fabs", x), "<", 0.5)
        return self.where(is_small, series, self.sub(self.exp(x), 1))

    def decay(self, x: Any) -> ir.Value:
        return self.exp(self.mul(-1, self.unary("fabs", x)))

    def extreme(self, relation: str, x: Any, y: Any) -> ir.Value:
        keep = self.builder.or_(self.test(x, relation, y), self.test(x, "!=", x))
        return self.where(keep, x, y)

    def lane_by_lane(self, op: Any, operands: list[Any]) -> ir.Value:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        compiled = SPECIALS.get(op) or _scalar_function(OPS.get(op, op), len(operands))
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
        if op in _RELATIONS:
            return self.test(operands[0], _RELATIONS[op], operands[1])
        if op in _NATIVE:
            return self.unary(_NATIVE[op], operands[0])
        if op in _RULES:
            return _RULES[op](self, *operands)
        return self.lane_by_lane(op, operands)


_RULES: dict[str, Callable[..., Any]] = {
    "add": _Emitter.add,
    "sub": _Emitter.sub,
    "mul": _Emitter.mul,
    "true_div": lambda e, x, y: e.builder.fdiv(
        e.number(x), e.number(y), flags=("arcp", "contract")
    ),
    "neg": lambda e, x: e.mul(-1, x),
    "sqr": lambda e, x: e.mul(x, x),
    "exp": lambda e, x: e.exp(e.number(x)),
    "expm1": _Emitter.expm1,
    "log": lambda e, x: e.log(e.number(x)),
    "log1p": lambda e, x: e.log1p(e.number(x)),
    "softplus": lambda e, x: e.add(e.extreme(">", x, 0), e.log1p(e.decay(x))),
    "sigmoid": lambda e, x: e.div(
        e.where(e.test(x, ">", 0), 1, decay := e.decay(x)), e.add(1, decay)
    ),
    "sign": lambda e, x: e.where(e.test(x, ">", 0), 1, e.where(e.test(x, "<", 0), -1, x)),
    "maximum": lambda e, x, y: e.extreme(">", x, y),
    "minimum": lambda e, x, y: e.extreme("<", x, y),
    "switch": lambda e, condition, x, y: e.where(e.truth(condition), x, y),
    "and_": lambda e, x, y: e.builder.and_(e.truth(x), e.truth(y)),
    "or_": lambda e, x, y: e.builder.or_(e.truth(x), e.truth(y)),
    "invert": lambda e, x: e.builder.not_(e.truth(x)),
    "isnan": lambda e, x: e.test(x, "!=", x),
    "isinf": lambda e, x: e.test(e.unary("fabs", x), "==", math.inf),
}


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
        # A cached function imports this module by name, so the key must change if that does.
        cache_key=key and f"{__name__.replace('.', '_')}_{key}",
    )
    signature = numba.float64(*[numba.float64] * arity)
    return numba.cfunc(signature, cache=key is not None, error_model="numpy")(wrapper)


def _stages(program: Program) -> list[int]:
    """Return each register's stage: -1 if no lane moves it, else the long steps that precede it.

    Each stage is a loop of its own, because the processor overlaps the turns of a short loop.
    """
    depths = [0] * program.lanes + [-1] * program.fixed
    for step in program.steps:
        depth = max((depths[x] for x in step.operands), default=-1)
        depths.append(depth + (depth >= 0 and step.op in _LONG))
    return [depth - (depth > 0) for depth in depths]


class _Row:
    """Emits a program's function. Its output may overwrite its lanes."""

    def __init__(self, program: Program) -> None:
        self.program, self.module, self.stages = program, ir.Module(), _stages(program)
        self.first = program.lanes + program.fixed
        function = ir.Function(self.module, ROW_TYPE, "row")
        self.arguments, self.builder = function.args, ir.IRBuilder(function.append_basic_block())
        self.emit = _Emitter(self.builder, _VECTOR)
        self.buffers: dict[int, ir.Value] = {}
        build, fixed, length = self.builder, function.args[2], function.args[5]
        # What no lane moves is computed once, before the loops.
        self.constants = {program.lanes + k: self._load(fixed, k) for k in range(program.fixed)}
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

    def _load(self, numbers: ir.Value, k: int) -> ir.Value:
        return self.emit.splat(self.builder.load(self.builder.gep(numbers, [_INDEX(k)])))

    def _run(self, stage: int, registers: dict[int, Any], read: Callable[[int], Any]) -> None:
        self.emit.is_uniform = stage < 0
        for k, step in enumerate(self.program.steps, self.first):
            if self.stages[k] != stage:
                continue
            if step.op == "literal":
                registers[k] = step.value
            elif step.op == "table":
                registers[k] = self._load(self.arguments[-1], int(step.value))
            else:
                registers[k] = self.emit.apply(step.op, [read(x) for x in step.operands])

    def _turn(self, stage: int, last: int, start: ir.Value, turn: ir.Value) -> None:
        build, emit, program = self.builder, self.emit, self.program
        lanes, lane_stride, _, out, out_stride, length, _ = self.arguments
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
                value = build.load(build.gep(self.buffers[k], [turn]))
                is_mask = value.type == emit.word
                registers[k] = build.icmp_signed("<", value, emit.word(0)) if is_mask else value
            return registers[k]

        self._run(stage, registers, read)
        if stage == last:
            results = [emit.number(read(x)) for x in program.outputs]
            for k, value in enumerate(results):
                emit.native(store, ir.VoidType(), value, place(out, out_stride, k), _LANE(8), live)
            return
        steps = enumerate(program.steps, self.first)
        later = [x for k, step in steps if self.stages[k] > stage for x in step.operands]
        for k in sorted({*later, *program.outputs}):
            if k >= self.first and self.stages[k] == stage:
                # The processor holds a mask as whole words.
                value = registers[k]
                value = build.sext(value, emit.word) if value.type == _MASK else value
                self.buffers[k] = cgutils.alloca_once(build, value.type, _TILE // _WIDTH)
                build.store(value, build.gep(self.buffers[k], [turn]))


@cache
def _machines() -> tuple[llvm.TargetMachine, Callable[[], llvm.TargetMachine]]:
    """Return a target machine like numba's own, and the function that makes more of them."""
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    make = partial(llvm.Target.from_triple(triple).create_target_machine, cpu, features, jit=True)
    return make(), make


# The latest are kept for the next model of the same form.
@lru_cache(maxsize=128)
def compile_program(program: Program) -> Code:
    """Return a program's machine code."""
    source = _Row(program).module
    with global_compiler_lock:
        compiler, new_machine = _machines()
        source.triple, source.data_layout = compiler.triple, str(compiler.target_data)
        with llvm.parse_assembly(str(source)) as module:
            module.verify()
            # The other passes find little to do here, and llvmlite never frees a pipeline of them.
            passes = llvm.create_new_module_pass_manager()
            passes.add_instruction_combine_pass()
            options = llvm.create_pipeline_tuning_options()
            passes.run(module, llvm.create_pass_builder(compiler, options))
            compiled = llvm.ObjectFileRef.from_data(compiler.emit_object(module))
        # An engine of its own, because numba's never frees code. It takes its machine with it.
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), new_machine())
        engine.add_object_file(compiled)
        engine.finalize_object()
        return Code(engine.get_function_address("row"), engine)
