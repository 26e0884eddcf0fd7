"""Compiled programs that end with the user's functions in them.

`jax.jit` holds its static arguments for good, and with a closure all its data. Each program also
takes hundreds of the 65,530 memory maps that Linux gives a process.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import MethodType
from typing import Any

import jax
import numpy as np

MOST_PROGRAMS = 32


def program(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """`jax.jit(function, static_argnums=0)`, for a first argument that holds users' functions.

    Equal first arguments share a program until one of those functions dies, or until
    `MOST_PROGRAMS` others have been used since.
    """

    def call(static: Any, *operands: Any) -> Any:
        mortal: list[Any] = []
        shapes = tuple((np.shape(x), getattr(x, "dtype", None)) for x in jax.tree.leaves(operands))
        slot = _slot(call, _fingerprint(static, mortal), shapes)
        if (compiled := slot.get("compiled")) is None:
            compiled = slot["compiled"] = _new_jit(function, jit_options)
            slot["watched"] = [_watch(part, slot.clear) for part in mortal]
        loan = _Loan(static)
        try:
            return compiled(loan, *operands)
        finally:
            loan.static = None

    return call


@contextmanager
def without_debug_guards() -> Iterator[None]:
    """A verdict holds NaN and infinite limits by design, and our small constants must travel."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield


class _Loan:
    """A static argument that `jit` can keep, because it is emptied after the call."""

    def __init__(self, static: Any) -> None:
        self.static = static

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loan)


@lru_cache(MOST_PROGRAMS)
def _slot(*key: Hashable) -> dict[str, Any]:
    return {}


def _new_jit(function: Callable[..., Any], jit_options: dict[str, Any]) -> Callable[..., Any]:
    """JAX's caches are keyed weakly by the function, so a new one takes its programs with it."""

    def lent(loan: _Loan, *operands: Any) -> Any:
        return function(loan.static, *operands)

    lent.__name__ = function.__name__
    return jax.jit(lent, static_argnums=0, **jit_options)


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
