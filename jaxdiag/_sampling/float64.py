"""Sampling in float64 while JAX is in 32-bit mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdiag._sampling.reports import named_position
from jaxdiag._util.trees import is_key, to_host

T = TypeVar("T")


def in_float64(work: Callable[..., T], *args: Any) -> T:
    """`work(*args)` in 64-bit mode."""
    with jax.enable_x64(True):
        return in_numpy(work(*args))


def in_numpy(result: T) -> T:
    """In 32-bit mode, JAX cannot work on its own 64-bit arrays."""
    return jax.tree.map(lambda x: x if is_key(x) else to_host(x), result)


def is_float64(state: Any) -> bool:
    """Whether a sampler's own position is."""
    return any(x.dtype == np.float64 for x in jax.tree.leaves(named_position(state)))
