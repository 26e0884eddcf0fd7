"""A user's function as the computation that it traces to now.

A function's identity says nothing of the globals, attributes and arrays that it reads. Its trace
does: the operations are the model, and the constants among them are its data.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdiag._util.programs import compiled
from jaxdiag._util.trees import is_key, to_host

# Options of an operation that do not change its result.
_INCIDENTAL = {"name", "inline", "donated_invars", "keep_unused", "symbolic_zeros"}


class Computation:
    """Operations without their array constants. It equals another that computes the same."""

    def __init__(self, trace: Any, result_tree: Any) -> None:
        jaxpr, digests = trace.jaxpr, _Digests()
        # Newer versions of JAX keep the values with the operations, and they are users' data.
        self.jaxpr = jaxpr.with_consts([None] * len(trace.consts)) if jaxpr is trace else jaxpr
        self.result_tree = result_tree
        types = [f"constant {index} {var.aval}" for index, var in enumerate(jaxpr.constvars)]
        inputs = [str(var.aval) for var in jaxpr.invars]
        self._key = hashed(*digests.of(jaxpr, types), *types, *inputs)
        self.opaque = digests.opaque

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Computation) or self._key != other._key:
            return False
        try:
            return self.result_tree == other.result_tree and self.opaque == other.opaque
        except ValueError:  # objects that compare their arrays
            return False


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """It is called as the function was. As a pytree its leaves are the arrays that it closed over.

    So a program that takes it compiles again exactly when the computation has changed. Trace a
    gradient along with its function, because custom derivative rules are not compared.
    """

    constants: list[Any]
    computation: Computation = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *like: Any) -> "Traced":
        """`function` as it acts now on arguments such as `like`."""
        # JAX remembers traces by the function's identity, so it must get a new one.
        trace, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*like)
        with jax.core.eval_context():  # a copy, which later changes in place do not reach
            constants = list(map(on_device, trace.consts))
        return cls(constants, Computation(trace, jax.tree.structure(shapes)))

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.computation.jaxpr
        pairs = zip(jax.tree.leaves(args), jaxpr.invars, strict=True)
        results = jax.core.eval_jaxpr(jaxpr, self.constants, *(_as(x, y.aval) for x, y in pairs))
        return jax.tree.unflatten(self.computation.result_tree, results)

    @property
    def result_types(self) -> Any:
        return self.computation.result_tree.unflatten(
            x.aval for x in self.computation.jaxpr.outvars
        )

    def fingerprint(self, with_constants: bool = True, num_results: int | None = None) -> str:
        """Of the first results, and the same in every process. The constants must be concrete."""
        names = [digest(x) if with_constants else str(np.shape(x)) for x in self.constants]
        digests = _Digests(with_constants, with_precision=False)
        return hashed(*digests.of(self.computation.jaxpr, names)[0][:num_results])


def is_opaque(tree: Any) -> bool:
    """Whether a trace in `tree` calls code that it does not show, as a callback does."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return any(isinstance(node, Traced) and node.computation.opaque for node in nodes)


def run_traced(function: Callable[..., Any], *operands: Any, is_quick: bool = False) -> Any:
    """`function` as it is now. It is traced each time, and compiled when the trace is new."""
    operands = Traced.of(function, *operands), *operands
    return compiled(Traced.__call__, (), operands, is_quick=is_quick)(*operands)


def on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.array(leaf))


def digest(value: Any) -> str:
    """The same in every process for values that JAX would see as equal."""
    if isinstance(value, str):
        return hashed(value)
    array = to_host(jax.random.key_data(value) if is_key(value) else value)
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), order="C", copy=False)
    return hashed(array.shape, array.dtype, hashlib.sha256(array.tobytes()).hexdigest())


def hashed(*parts: Any) -> str:
    return "#" + hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()[:16]


class _Digests:
    """Each result is named by how it was computed, so the order of the operations is no matter.

    Attributes:
        opaque: the objects met on the way that only Python can compare.
    """

    def __init__(self, with_values: bool = True, with_precision: bool = True) -> None:
        self._with_values, self._with_precision = with_values, with_precision
        self.opaque: list[Any] = []
        self._nested: dict[int, str] = {}

    def of(self, jaxpr: Any, constants: Sequence[str]) -> tuple[list[str], list[str]]:
        """The names of the results, and of the operations that have an effect."""

        def name_of(atom: Any) -> str:
            return self._constant(atom.val) if isinstance(atom, Literal) else names[atom]

        names = {
            var: f"{index}{getattr(var.aval, 'shape', '')}{getattr(var.aval, 'dtype', '')}"
            for index, var in enumerate(jaxpr.invars)
        }
        names |= zip(jaxpr.constvars, constants, strict=False)
        effects = []
        for operation in jaxpr.eqns:
            kind, inputs = operation.primitive.name, list(map(name_of, operation.invars))
            settings = [x for key, x in sorted(operation.params.items()) if key not in _INCIDENTAL]
            name = hashed(kind, *inputs, *self._options(settings, kind.startswith("custom_")))
            if kind == "convert_element_type" and _keeps_dtype(operation):
                name = inputs[0]  # a Python number in the state needs it, and a stored one does not
            names |= {var: name + "+" * index for index, var in enumerate(operation.outvars)}
            effects += [name] * bool(operation.effects)
        return list(map(name_of, jaxpr.outvars)), effects

    def _constant(self, value: Any) -> str:
        if isinstance(value, jax.core.Tracer):
            self.opaque.append(object())
            return ""
        return digest(value) if self._with_values else str(np.shape(value))

    def _options(self, value: Any, has_rules: bool) -> Iterator[Any]:
        """With `has_rules`, functions are rules for transformations, new in each trace."""
        if hasattr(value, "eqns"):
            if id(value) not in self._nested:
                constants = list(map(self._constant, getattr(value, "consts", ())))
                self._nested[id(value)] = hashed(
                    *self.of(getattr(value, "jaxpr", value), constants)
                )
            yield self._nested[id(value)]
        elif hasattr(value, "random_bits"):  # a kind of key
            yield value.name
        elif isinstance(value, jax.sharding.Mesh | jax.sharding.AbstractMesh):
            yield repr(value)
        elif value is jax.lax.Precision.DEFAULT and not self._with_precision:
            yield repr(jax.lax.Precision.HIGHEST)  # `matmul_precision` gives either for one target
        elif isinstance(value, tuple | list):
            yield from ("(", *(x for item in value for x in self._options(item, has_rules)), ")")
        elif isinstance(value, np.ndarray | jax.Array):
            yield self._constant(value)
        elif not (callable(value) or hasattr(value, "call_wrapped") or " at 0x" in repr(value)):
            yield repr(value)
        elif isinstance(value, type):
            yield value.__name__
        elif not has_rules:
            self.opaque.append(value)


def _as(leaf: Any, like: Any) -> Any:
    return (
        leaf
        if jax.typeof(leaf).dtype == like.dtype
        else jax.lax.convert_element_type(leaf, like.dtype)
    )


def _keeps_dtype(operation: Any) -> bool:
    return operation.invars[0].aval.dtype == operation.outvars[0].aval.dtype
