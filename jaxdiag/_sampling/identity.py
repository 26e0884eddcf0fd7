"""What makes a call the same call in another process, so that it may take up a checkpoint.

A closure does not tell what it holds, but its trace does: the operations are the model, and the
constants among them are its data.
"""

import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.stages import one_step
from jaxdiag._sampling.steps import Sampler
from jaxdiag._util.trees import PyTree, is_key, to_host
from jaxdiag._util.words import quoted

_CHAINS, _VERSION = "the number of chains", "the version of JAX"
_MODEL = "the model (or its sampler, its shapes or its types)"
_CONSTANTS = "the data or a constant that the model closes over"
_START = "the starting point"
_INCIDENTAL = {"name", "inline", "donated_invars", "keep_unused"}  # among an operation's options


def of_call(
    sampler: Sampler, key: Array, state: Any, params: Any, facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Short descriptions by name, the most telling first."""

    def step(key: Array, params: Any, state: Any) -> Any:
        return one_step(sampler, key, params, jnp.int32(0), state)

    trace, (_, outcome) = jax.make_jaxpr(partial(with_auto_axes, step), return_shape=True)(
        key, params, state
    )
    return {
        _CHAINS: len(jax.tree.leaves(outcome.draw)[0]),
        "the key": digest(key),
        **{name: x for name, x in facts.items() if name != _START},
        _MODEL: _digest_of_trace(trace, with_values=False),
        _CONSTANTS: _digest_of_trace(trace, with_values=True),
        **{name: x for name, x in facts.items() if name == _START},
        _VERSION: jax.__version__,
    }


def of_data(name: str, tree: PyTree) -> dict[str, str]:
    paths = jax.tree.leaves_with_path(tree)
    return {f"the data in {quoted(name + jax.tree_util.keystr(at))}": digest(x) for at, x in paths}


def of_start(positions: PyTree) -> dict[str, str]:
    return {_START: _hashed(*map(digest, jax.tree.leaves(positions)))}


def difference(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """The first thing that differs, in words. What only one of them knows is no difference."""
    for name, value in now.items():
        if name == _VERSION or then.get(name, value) == value:
            continue
        if name in (_MODEL, _CONSTANTS) and then.get(_VERSION) != now[_VERSION]:
            return f"{name} differs, or only JAX does: {then.get(_VERSION)} wrote it"
        if isinstance(value, str) and value.startswith("#"):
            return f"{name} differs"
        return f"{name} was {then[name]}, and is now {value}"
    return None


def digest(value: Any) -> str:
    """The same in every process for values that JAX would see as equal."""
    if isinstance(value, str):
        return _hashed(value)
    array = to_host(jax.random.key_data(value) if is_key(value) else value)
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), order="C", copy=False)
    return _hashed(array.shape, array.dtype, hashlib.sha256(array.tobytes()).hexdigest())


def _hashed(*parts: Any) -> str:
    return "#" + hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()[:16]


def _digest_of_trace(trace: Any, with_values: bool) -> str:
    """Each result is named by how it was computed, so the order of the operations is no matter."""
    jaxpr = getattr(trace, "jaxpr", trace)

    def constant(value: Any) -> str:
        return digest(value) if with_values else str(np.shape(value))

    def name_of(atom: Any) -> str:
        return constant(atom.val) if isinstance(atom, Literal) else names[atom]

    def options(value: Any) -> Iterator[Any]:
        if hasattr(value, "eqns"):
            yield _digest_of_trace(value, with_values)
        elif isinstance(value, tuple | list):
            yield from (part for item in value for part in options(item))
        elif isinstance(value, int | float | str | np.dtype):  # the rest may print an address
            yield value

    names = {
        var: f"{index}{getattr(var.aval, 'shape', '')}{getattr(var.aval, 'dtype', '')}"
        for index, var in enumerate(jaxpr.invars)
    }
    names |= zip(jaxpr.constvars, map(constant, getattr(trace, "consts", ())), strict=False)
    for operation in jaxpr.eqns:
        inputs = list(map(name_of, operation.invars))
        settings = [x for key, x in sorted(operation.params.items()) if key not in _INCIDENTAL]
        name = _hashed(operation.primitive.name, *inputs, *options(settings))
        if operation.primitive.name == "convert_element_type" and _keeps_dtype(operation):
            name = inputs[0]  # a Python number in the state needs it, and a stored one does not
        names |= {var: name + "+" * index for index, var in enumerate(operation.outvars)}
    return _hashed(*map(name_of, jaxpr.outvars))


def _keeps_dtype(operation: Any) -> bool:
    return operation.invars[0].aval.dtype == operation.outvars[0].aval.dtype
