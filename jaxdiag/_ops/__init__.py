"""The array functions that formulas are written in, with two back ends.

`xp` is `_ops/jax.py`, except within `on_host()`, where it is `_ops/numpy.py` and compiles nothing.
Each defines the same few primitives, and passes other names on to `jax.numpy` or to NumPy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

import jaxdiag._ops.jax as jax_form
import jaxdiag._ops.numpy as numpy_form

_back_end: ContextVar[Any] = ContextVar("back_end", default=jax_form)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_back_end.get(), name)


xp: Any = _Namespace()


def is_on_host() -> bool:
    return _back_end.get() is numpy_form


@contextmanager
def on_host(is_wanted: bool = True) -> Iterator[None]:
    """Run formulas on NumPy, in this thread. As in JAX, NaN and overflow are no faults."""
    token = _back_end.set(numpy_form if is_wanted else jax_form)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _back_end.reset(token)
