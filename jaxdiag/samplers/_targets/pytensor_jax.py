"""A PyTensor graph as a function that JAX can trace.

PyTensor's own translation traces the arithmetic on shapes, which JAX needs concrete, and drops the
checks of parameters. So we walk the graph ourselves: what depends on no JAX array is computed at
once with NumPy, and the other operations take PyTensor's JAX forms one by one.
"""

import functools
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._util.words import quoted
from jaxdiag.samplers._targets.pytensor_graphs import (
    is_generator,
    nodes_of,
    pytensor,
    roots_of,
    substituted,
    without_compiler,
)
from jaxdiag.samplers._targets.pytensor_scalars import scalar_form


class NoJaxForm(ValueError):
    """The graph has an operation that cannot be traced."""


class Graph:
    """Named outputs as a function of named inputs, which may lie anywhere in the graph."""

    def __init__(
        self, inputs: Mapping[Any, Any], outputs: Mapping[Any, Any], rewrite: bool = True
    ) -> None:
        """Rewriting makes expressions such as `log(sigmoid(x))` stable."""
        results, known = list(outputs.values()), set(inputs.values())
        generators = [x for x in roots_of(results, known) if is_generator(x)]
        roots = {x: x.type() for x in [*inputs.values(), *generators]}
        results = substituted(results, roots)
        if rewrite and any(x.owner for x in results):
            results = _rewritten(list(roots.values()), results)
        self._inputs = {name: roots[x] for name, x in inputs.items()}
        self._generators = [roots[x] for x in generators]
        self._outputs = dict(zip(outputs, results, strict=True))
        self._forms: dict[Any, Callable[..., Any]] = {}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._outputs

    def __call__(
        self, inputs: Mapping[Any, Any], names: Sequence[Any] | None = None, key: Any = None
    ) -> dict[Any, Any]:
        """Some or all outputs, from the inputs that those need. Random draws need a `key`."""
        values = {self._inputs[name]: x for name, x in inputs.items() if name in self._inputs}
        for index, generator in enumerate(self._generators):
            values[generator] = None if key is None else jax.random.fold_in(key, index)
        results = {}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Explicitly requested dtype")  # in 32-bit mode
            for name in self._outputs if names is None else names:
                try:
                    results[name] = self._evaluate(self._outputs[name], values)
                except NotImplementedError as error:
                    if isinstance(name, int):  # an inner graph, whose outputs mean nothing to users
                        raise
                    site = name if isinstance(name, str) else name[0]
                    raise NoJaxForm(f"{quoted(site)} {error}") from error
        return results

    def _evaluate(self, output: Any, values: dict[Any, Any]) -> Any:
        def value_of(variable: Any) -> Any:
            is_constant = variable not in values
            return variable.data if is_constant else values[variable]

        for node in nodes_of([output], values):
            results = self._apply(node, list(map(value_of, node.inputs)))
            is_single = len(node.outputs) == 1 and not isinstance(results, list)
            values.update(zip(node.outputs, [results] if is_single else results, strict=True))
        return value_of(output)

    def _apply(self, node: Any, inputs: list[Any]) -> Any:
        own = _own_form(node.op)
        if own is None and not any(isinstance(x, jax.Array) for x in inputs):
            return _in_numpy(node, inputs)
        if node not in self._forms:
            self._forms[node] = (own or _pytensors_form)(node)
        return self._forms[node](*inputs)


@functools.cache
def _dispatch() -> Any:
    """Importing it sets JAX's precision for the whole process, which is the user's to choose."""
    before = jax.enable_x64.get_global()
    try:
        return pytensor("link.jax.dispatch")
    finally:
        jax.config.update("jax_enable_x64", before)


def _rewritten(inputs: list[Any], outputs: list[Any]) -> list[Any]:
    _dispatch()  # some rewrites import it
    mode = pytensor("compile.mode").JAX.including("local_check_parameter_to_ninf_switch")
    graph = pytensor("graph.fg").FunctionGraph(inputs, outputs, clone=False)
    with without_compiler():
        mode.excluding("fusion", "scan").optimizer.rewrite(graph)  # XLA does both
    return list(graph.outputs)


def _in_numpy(node: Any, inputs: list[Any]) -> list[Any]:
    storage = {x: [value] for x, value in zip(node.inputs, inputs, strict=True)}
    storage |= {x: [None] for x in node.outputs}
    is_computed = {x: [x not in node.outputs] for x in storage}
    with without_compiler():
        node.op.make_thunk(node, storage, is_computed, [], impl="py")()
    return [storage[x][0] for x in node.outputs]


def _no_form(op: Any) -> NotImplementedError:
    return NotImplementedError(
        f"uses the operation {op}, which has no JAX form. Write it with other operations, or "
        "register one with pytensor.link.jax.dispatch.jax_funcify."
    )


def _pytensors_form(node: Any) -> Callable[..., Any]:
    op, dispatch = node.op, _dispatch()
    kind, scalar_kind = type(op).__name__, type(getattr(op, "scalar_op", None)).__name__
    try:
        function = scalar_form(scalar_kind, lambda: dispatch.jax_funcify(op, node=node))
    except NotImplementedError as error:
        raise _no_form(op) from error

    def typed(x: Any) -> Any:
        return x if isinstance(x, jax.Array) or (np.ndim(x) and hasattr(x, "flat")) else typify(x)

    def form(*inputs: Any) -> Any:
        first, *others = map(typed, inputs)
        if "Subtensor" in kind:
            first = jnp.asarray(first)
        if kind in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
            first = _Bounded(first)
        try:
            return function(first, *others)
        except NotImplementedError as error:
            raise _no_form(op) from error

    typify = dispatch.jax_typify
    return form


class _Bounded:
    """An index out of range raises, or if traced gives NaN. JAX would take the last entry."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __getitem__(self, index: Any) -> Array:
        if any(isinstance(x, jax.Array) for x in jax.tree.leaves(index)):
            return self._array.at[index].get(mode="fill")
        np.broadcast_to(False, self._array.shape)[index]
        return self._array[index]


def _own_form(op: Any) -> Callable[[Any], Callable[..., Any]] | None:
    """What makes the function of a node, for the operations that we translate ourselves."""
    return next((form for kind, form in _own_forms().items() if isinstance(op, kind)), None)


@functools.cache
def _own_forms() -> dict[type, Callable[[Any], Callable[..., Any]]]:
    shape, basic = pytensor("tensor.shape"), pytensor("tensor.basic")

    def reshape(x: Any, lengths: Any) -> Any:
        return (x if isinstance(x, jax.Array) else np.asarray(x)).reshape(np.asarray(lengths))

    return {
        shape.Shape: lambda node: lambda x: np.array(np.shape(x), np.int64),
        shape.Shape_i: lambda node: lambda x: np.array(np.shape(x)[node.op.i], np.int64),
        shape.Reshape: lambda node: reshape,
        _dispatch().shape.JAXShapeTuple: lambda node: lambda *lengths: np.array(lengths, np.int64),
        basic.AllocEmpty: lambda node: lambda *lengths: np.zeros(lengths, node.op.dtype),
        basic.ARange: lambda node: lambda *ends: _in_numpy(node, list(map(np.asarray, ends))),
        pytensor("raise_op").CheckAndRaise: _check,
        pytensor("compile.builders").OpFromGraph: lambda node: _inner_function(node.op),
        pytensor("scan.op").Scan: _scan,
        pytensor("tensor.random.op").RandomVariable: _random,
    }


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _check(node: Any) -> Callable[..., Any]:
    def check(value: Any, *conditions: Any) -> Any:
        traced = [x for x in conditions if isinstance(x, jax.Array)]
        if not all(x for x in conditions if not isinstance(x, jax.Array)):
            raise node.op.exc_type(node.op.msg)
        if not traced or not _is_float(value):
            return value
        return jnp.where(jnp.stack(traced).all(), value, np.nan)

    return check


def _inner_function(op: Any) -> Callable[..., list[Any]]:
    # A subclass, such as Softmax, is written with care, and a rewrite could turn it into itself.
    rewrite = type(op).__name__ in ("Scan", "OpFromGraph")
    graph = Graph(dict(enumerate(op.inner_inputs)), dict(enumerate(op.inner_outputs)), rewrite)
    return lambda *inputs: list(graph(dict(enumerate(inputs))).values())


def _random(node: Any) -> Callable[..., Any]:
    def draw(key: Array | None, size: Any, *parameters: Any) -> list[Any]:
        if key is None:
            raise NotImplementedError(
                f"depends on a random draw ({node.op.name}) that is no variable of the model, as "
                "from a Minibatch or a .dist(). Use all the data, and give every draw a name."
            )
        key, own = jax.random.split(key)
        shape = None if size is None else tuple(np.asarray(size).tolist())
        dtype = jax.dtypes.canonicalize_dtype(node.outputs[1].dtype)
        sampler = _dispatch().random.jax_sample_fn(node.op, node=node)
        wide = (jnp.asarray(x, float) for x in parameters)  # PyTensor holds a literal 2 as int8
        return [key, sampler(own, shape, dtype, *wide)]

    return draw


def _scan(node: Any) -> Callable[..., Any]:
    op, info = node.op, node.op.info
    if info.as_while or info.n_mit_mot:
        raise _no_form(f"{op} (a scan with `until`, or the gradient of a scan)")
    inner, taps = _inner_function(op), [*info.mit_sot_in_slices, *info.sit_sot_in_slices]

    def scan(*outer: Any) -> list[Any]:
        inputs, length = list(outer), int(np.asarray(outer[0]))
        buffers = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
        firsts = [jnp.asarray(x[: -min(own)]) for x, own in zip(buffers, taps, strict=True)]

        def step(carry: Any, entries: list[Array]) -> tuple[Any, list[Array]]:
            pasts, others = carry
            lagged = [past[tap] for past, own in zip(pasts, taps, strict=True) for tap in own]
            results = inner(*entries, *lagged, *others, *op.outer_non_seqs(inputs))
            kept = [jnp.asarray(x) for x in results[: len(taps) + info.n_nit_sot]]
            pairs = zip(pasts, kept, strict=False)
            pasts = [jnp.concatenate([past[1:], x[None]], dtype=past.dtype) for past, x in pairs]
            return (pasts, results[len(kept) :]), kept

        start = firsts, list(op.outer_untraced_sit_sot(inputs))
        entries = [x[:length] for x in op.outer_seqs(inputs)]
        (_, others), kept = lax.scan(step, start, entries, length=length)
        series = [jnp.concatenate(pair) for pair in zip(firsts, kept, strict=False)]
        return [*series, *kept[len(taps) :], *others]

    return scan
