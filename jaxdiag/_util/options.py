"""Checks of users' options. Each error names the argument, its value and the remedy."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxdiag._util.trees import holds_tracers

_KINDS = {bool: "b", int: "i", float: "f"}


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float from `low` to `high`, ends included."""
    result = float(_concrete(name, value, "fiu", "a number"))
    if not low <= result <= high:
        raise ValueError(f"{name}={value!r} is out of range. Pass a number from {low} to {high}.")
    return result


def inside(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    result = float(_concrete(name, value, "fiu", "a number"))
    if not low < result < high:
        limits = f"above {low}" if high == math.inf else f"strictly between {low} and {high}"
        raise ValueError(f"{name}={value!r} is out of range. Pass a number {limits}.")
    return result


def share(name: str, value: Any) -> float:
    """`value` as a float from 0 up to, but short of, 1."""
    result = float(_concrete(name, value, "fiu", "a number"))
    if not 0 <= result < 1:
        raise ValueError(f"{name}={value!r} is not a share. Pass a number from 0 to under 1.")
    return result


def integer(name: str, value: Any, low: int = 0) -> int:
    """`value` as an int of at least `low`."""
    result = int(_concrete(name, value, "iu", "an integer"))
    if result < low:
        raise ValueError(f"{name}={value!r} is too small. Pass an integer of at least {low}.")
    return result


def key(value: Any) -> Any:
    """A PRNG key, which may be given as an integer seed."""
    is_seed = isinstance(value, numbers.Integral) or (
        getattr(value, "shape", None) == () and jax.dtypes.issubdtype(value.dtype, np.integer)
    )
    if not is_seed and not hasattr(value, "dtype"):
        raise TypeError(f"key is a {type(value).__name__}. Pass an integer or a JAX key first.")
    return jax.random.key(value) if is_seed else value


def flag(name: str, value: Any) -> bool:
    return bool(_concrete(name, value, "biu", "True or False"))


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is unknown. Pass one of {', '.join(map(repr, choices))}."
        )
    return value


def probabilities(name: str, value: Any) -> Any:
    """`value` as an array of one or several probabilities. A traced one cannot be checked."""
    is_traced = holds_tracers(value)
    probs = jax.numpy.asarray(value) if is_traced else np.asarray(value)
    if probs.dtype.kind not in "fiu" or probs.ndim > 1:
        raise TypeError(f"{name}={value!r} is unusable. Pass a probability, or a sequence of them.")
    if not is_traced and not np.all((probs >= 0) & (probs <= 1)):
        raise ValueError(f"{name}={value!r} lies outside [0, 1]. Pass 0.05 for 5%, for example.")
    return probs.astype(float)


def _concrete(name: str, value: Any, kinds: str, wanted: str) -> Any:
    if _KINDS.get(type(value), "?") in kinds:  # the usual case needs no array
        return value
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but must be {wanted} known at compile time. Close over it, or "
            "list it in static_argnames."
        )
    is_scalar = isinstance(value, numbers.Real | np.generic) or getattr(value, "shape", None) == ()
    if not is_scalar or np.asarray(value).dtype.kind not in kinds:
        raise TypeError(f"{name}={value!r} is unusable. Pass {wanted}.")
    return value
