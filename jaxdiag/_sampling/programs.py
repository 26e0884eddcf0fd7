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
from jax.extend.core import get_opaque_trace_state

from jaxdiag._util.programs import signature

MOST_PROGRAMS = 16


class Program:
    """`jax.jit(function, static_argnums=0)`, for a first argument that holds users' functions."""

    def __init__(self, function: Callable[..., Any], **jit_options: Any) -> None:
        def new_jit(*_: Any) -> Callable[..., Any]:
            # JAX's caches are keyed weakly by the function, so a new one takes its programs along.
            def lent(loan: _Loan, *operands: Any) -> Any:
                return function(loan.static, *operands)

            lent.__name__ = function.__name__
            return jax.jit(lent, static_argnums=0, **jit_options)

        self._compiled_for = remembered(new_jit)

    def __call__(self, static: Any, *operands: Any) -> Any:
        return self.bound(static, *operands)(*operands)

    def bound(self, static: Any, *like: Any) -> Callable[..., Any]:
        """A function of operands such as `like`, which is quicker to call many times."""
        compiled = self._compiled_for(static, *like)

        def call(*operands: Any) -> Any:
            loan = _Loan(static)
            try:
                return compiled(loan, *operands)
            finally:
                loan.static = None

        return call


program = Program  # as a decorator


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


def hasty_program(function: Callable[..., Any], optimise: bool, **jit_options: Any) -> Program:
    """A program for the CPU that compiles sooner and may run slower."""
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # its older generator of code takes half the time
        options["xla_cpu_use_fusion_emitters"] = False
    return Program(function, compiler_options=options, **jit_options)


def cold_program(function: Callable[..., Any], optimise: bool = False) -> Callable[..., Any]:
    """A `program` that runs so briefly that on a CPU, a quick compilation matters more."""
    usual, hasty = Program(function), hasty_program(function, optimise)

    def call(static: Any, *operands: Any) -> Any:
        return (hasty if is_eager() and is_on_one_cpu(operands) else usual)(static, *operands)

    return call


def is_eager() -> bool:
    """Whether programs run at once. Operands do not tell, since a closure may hold the tracers."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


def is_sharded(operands: Any) -> bool:
    arrays = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.Array)]
    return any(len(x.sharding.device_set) > 1 for x in arrays)


def is_on_one_cpu(operands: Any) -> bool:
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return jax.default_backend() == "cpu" and not has_mesh and not is_sharded(operands)
