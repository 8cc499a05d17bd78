"""How PyTensor's numba and JAX backends call a `ValueGradOp`'s kernel."""

from collections.abc import Callable
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_is.native.kernels.cache import sources_of
from pymc_is.native.kernels.symbols import address_by_symbol, by_symbol

# PyTensor caches the callers that `by_symbol` writes, so its source is part of their key.
_CALLING = sources_of(Path(by_symbol.__code__.co_filename))


def import_kernel(name: str) -> Any:
    """Return the kernel named ``module:function``."""
    module, _, function = name.partition(":")
    return getattr(import_module(module), function)


def _numba_function(op: Any, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], Any]:
    from pytensor.link.numba.cache import compile_numba_function_src
    from pytensor.link.numba.dispatch.basic import numba_njit

    if op.needs_python:
        return _through_python(op, node), None
    compiled = op.compiled(node.inputs)
    # The kernel's body is not linked in, so cached callers depend only on its name and types.
    identity = (_CALLING, op.kernel_name, str(compiled.signature), [row.key for row in op.rows])
    key = sha256(repr(identity).encode()).hexdigest()
    scope = {"np": np, "kernel": by_symbol(compiled, f"pymc_is_kernel_{key}")}
    for k, row in enumerate(op.rows):
        scope[f"row{k}"] = address_by_symbol(row.address, f"pymc_is_address_{row.key}")
    names = [f"x{k}" for k in range(len(node.inputs))]
    inputs = [
        f"np.ascontiguousarray({name})" if x.ndim else f"np.asarray({name}).item()"
        for name, x in zip(names, node.inputs, strict=True)
    ]
    arguments = op.arguments([f"row{k}()" for k in range(len(op.rows))], inputs)
    results = [f"out[{k}]" if y.ndim else f"np.array(out[{k}])" for k, y in enumerate(node.outputs)]
    source = (
        f"def value_and_gradient({', '.join(names)}):\n"
        f"    out = kernel(({', '.join(arguments)},))\n"
        f"    return {', '.join(results)}\n"
    )
    function = compile_numba_function_src(source, "value_and_gradient", globals() | scope)
    return numba_njit(function), sha256((key + source).encode()).hexdigest()


def _jax_function(op: Any, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp

    def run(*inputs: Any) -> tuple[Any, ...]:
        # JAX differentiates after PyTensor's rewrites, so the gradients are always wanted.
        moving = [jnp.shape(x) for x in inputs[: op.n_diff]]
        shapes = [moving[0][: op.value_ndim], *moving]
        return jax.pure_callback(
            # An empty gradient may come in any shape.
            lambda *arrays: tuple(map(np.reshape, op.evaluate(*arrays, gradient=True), shapes)),
            tuple(jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes),
            *inputs,
            vmap_method="sequential",
        )

    @jax.custom_jvp
    def value(*inputs: Any) -> Any:
        return run(*inputs)[0]

    @value.defjvp
    def value_and_tangent(inputs: Any, tangents: Any) -> tuple[Any, Any]:
        result, *gradients = run(*inputs)
        products = (g * t for g, t in zip(gradients, tangents, strict=False))
        return result, sum(p.sum(axis=tuple(range(op.value_ndim, p.ndim))) for p in products)

    def outputs(*inputs: Any) -> tuple[Any, ...]:
        if node.inputs[-1].data:
            return run(*inputs[:-1])
        return value(*inputs[:-1]), *[None] * op.n_diff

    return outputs


class _Backends:
    """Teaches numba's or JAX's backend our Ops, once a graph that holds one is rewritten for it.

    numba's is slow to import, and importing JAX's switches the whole process's JAX to 64 bits. A
    function that is unpickled, as in a spawned chain, is linked with no rewriting. So each Op holds
    this object, whose pickle teaches the same backends in the new process.
    """

    def __init__(self) -> None:
        self._lessons: list[tuple[str, Callable[[], None]]] = []
        self._used: set[str] = set()

    def add(self, backend: str, op_type: type, lesson: Callable[[], None]) -> None:
        self._lessons.append((backend, lesson))
        if backend in self._used:
            lesson()
        rewrite = node_rewriter([op_type])(lambda fgraph, node: self.use(backend))
        name = f"pymc_is_{backend}_{op_type.__name__}"
        optdb.register(name, in2out(rewrite), backend, position=100)

    def use(self, backend: str) -> None:
        if backend not in self._used:
            for lesson in (lesson for name, lesson in self._lessons if name == backend):
                lesson()
            self._used.add(backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return _using, tuple(sorted(self._used))


BACKENDS = _Backends()


def _using(*backends: str) -> _Backends:
    for backend in backends:
        BACKENDS.use(backend)
    return BACKENDS


def register_numba(op_type: type) -> None:
    """Teach the numba backend a `ValueGradOp`."""

    def lesson() -> None:
        from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

        register_funcify_and_cache_key(op_type)(_numba_function)

    BACKENDS.add("numba", op_type, lesson)


def run_in_python(op_type: type) -> None:
    """Let the numba backend call an Op's Python without a warning. Not for a logp's gradient."""

    def lesson() -> None:
        from pytensor.link.numba.dispatch.basic import numba_funcify

        numba_funcify.register(op_type)(_through_python)

    BACKENDS.add("numba", op_type, lesson)


def _through_python(op: Any, node: Apply, **kwargs: Any) -> Any:
    """Do as the backend does for an Op that it does not know, but without its warning."""
    from pytensor.link.numba.dispatch.basic import get_numba_type, numba_njit

    kinds = numba.types.Tuple([get_numba_type(y.type) for y in node.outputs])

    def perform(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, inputs, storage)
        return tuple(cell[0] for cell in storage)

    @numba_njit
    def call(*inputs: Any) -> Any:
        with numba.objmode(outputs=kinds):
            outputs = perform(inputs)
        return outputs

    return call if len(node.outputs) > 1 else numba_njit(lambda *inputs: call(*inputs)[0])


def jax_through_python(op: Any, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    """Call an Op's Python from JAX. Its one output is like its first input."""
    import jax

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None]]
        pairs = zip(inputs, node.inputs, strict=True)
        op.perform(node, [np.asarray(x, y.dtype) for x, y in pairs], storage)
        return storage[0][0]

    def call(*inputs: Any) -> Any:
        result = jax.ShapeDtypeStruct(inputs[0].shape, np.float64)
        return jax.pure_callback(perform, result, *inputs, vmap_method="sequential")

    return call


def register_jax_lazily(op_type: type, function: Callable[..., Any] = _jax_function) -> None:
    """Teach the JAX backend an Op."""

    def lesson() -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(op_type)(function)

    BACKENDS.add("jax", op_type, lesson)
