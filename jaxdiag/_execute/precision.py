"""Keep the digits of 64-bit host arrays when JAX is in its default 32-bit mode."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdiag._draws.sample import Sample
from jaxdiag._util.trees import holds_tracers

T = TypeVar("T")


def narrow(result: T) -> T:
    """`result` with each float64 array as float32."""

    def one(array: Any) -> Any:
        if array.dtype != np.float64:
            return array
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(array).astype(np.float32))

    return jax.tree.map(one, result)


def in_full_precision(
    sample: Sample, compute: Callable[[], T], *operands: Any, narrow: Callable[[T], T] = narrow
) -> T:
    """Call `compute`, in 64 bits if JAX would round the sample's host arrays, and narrow after.

    Rounding first would tie distinct draws, and erase unit noise around 1e9 altogether.
    """
    is_wide = any(not isinstance(x, jax.Array) and x.dtype.itemsize == 8 for x in sample.leaves)
    would_round = is_wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64
    if not would_round or holds_tracers((sample.leaves, sample.num_draws, operands)):
        return compute()
    lacks_float64 = jax.default_backend() == "tpu"
    device = jax.default_device(jax.devices("cpu")[0]) if lacks_float64 else nullcontext()
    # All three are local to this thread and this block. The last evaluates constants at once,
    # because an enclosing trace would be lowered in 32-bit mode.
    with jax.enable_x64(True), device, jax.core.eval_context():
        return narrow(compute())
