"""Compiled programs that end with the user's functions in them.

`jax.jit` holds its static arguments for good, and with a closure all its data. Each program also
takes hundreds of the 65,530 memory maps that Linux gives a process.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache
from types import MethodType
from typing import Any

import jax

from jaxdiag._util.programs import signature
from jaxdiag._util.trees import holds_tracers

MOST_PROGRAMS = 16


def program(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """`jax.jit(function, static_argnums=0)`, for a first argument that holds users' functions."""

    def new_jit(*_: Any) -> Callable[..., Any]:
        # JAX's caches are keyed weakly by the function, so a new one takes its programs with it.
        def lent(loan: _Loan, *operands: Any) -> Any:
            return function(loan.static, *operands)

        lent.__name__ = function.__name__
        return jax.jit(lent, static_argnums=0, **jit_options)

    compiled_for = remembered(new_jit)

    def call(static: Any, *operands: Any) -> Any:
        loan = _Loan(static)
        try:
            return compiled_for(static, *operands)(loan, *operands)
        finally:
            loan.static = None

    return call


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the result for equal first arguments and further ones of equal shapes.

    It goes when a function in the first argument dies, or after `MOST_PROGRAMS` other results.
    """

    @lru_cache(MOST_PROGRAMS)
    def slot_for(*key: Hashable) -> dict[str, Any]:
        return {}

    def call(static: Any, *operands: Any) -> Any:
        mortal: list[Any] = []
        slot = slot_for(_fingerprint(static, mortal), hash(signature(operands)))
        if (result := slot.get("result")) is None:
            result = slot["result"] = function(static, *operands)
            slot["watched"] = [_watch(part, slot.clear) for part in mortal]
        return result

    return call


class _Loan:
    """A static argument that `jit` can keep, because it is emptied after the call."""

    def __init__(self, static: Any) -> None:
        self.static = static

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loan)


def _fingerprint(value: Any, mortal: list[Any]) -> Any:
    """Equal for equal values. Parts that equal only themselves go by address, and to `mortal`."""
    if isinstance(value, MethodType):
        parts: Any = value.__func__, value.__self__
        mortal += parts
        return MethodType, *map(id, parts)
    if type(value).__eq__ is object.__eq__ or isinstance(value, type) or not _can_hash(value):
        mortal.append(value)
        return id(value)
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        parts = tuple(vars(value).values())
    elif isinstance(value, tuple):
        parts = value
    else:
        return type(value), value
    return _fingerprint(type(value), mortal), *(_fingerprint(part, mortal) for part in parts)


def _can_hash(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _watch(part: Any, on_death: Callable[[], None]) -> Any:
    """A weak reference, or else `part` itself, so that no other object can take its address."""
    try:
        return weakref.ref(part, lambda _: on_death())
    except TypeError:
        return part


def cold_program(function: Callable[..., Any], optimise: bool = False) -> Callable[..., Any]:
    """A `program` that runs so briefly that on a CPU, a quick compilation matters more."""
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # its older generator of code takes half the time
        options["xla_cpu_use_fusion_emitters"] = False
    usual, quick = program(function), program(function, compiler_options=options)

    def call(static: Any, *operands: Any) -> Any:
        is_on_cpu = jax.default_backend() == "cpu" and is_eager(operands)
        return (quick if is_on_cpu else usual)(static, *operands)

    return call


def is_eager(operands: Any) -> bool:
    """Whether a program would run at once on `operands`, and on one device."""
    # Inside jit, even operands that are all concrete give a traced result.
    arrays = [x for x in jax.tree.leaves((operands, jax.device_put(0))) if isinstance(x, jax.Array)]
    return not holds_tracers(arrays) and all(len(x.sharding.device_set) == 1 for x in arrays)
