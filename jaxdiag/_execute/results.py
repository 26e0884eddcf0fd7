"""Results get the same types on every route, and 64-bit host draws keep their digits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdiag._draws.draws import Draws
from jaxdiag._util.trees import PyTree, holds_tracers

T = TypeVar("T")


def narrow(result: T) -> T:
    """`result` with each float64 array as float32."""

    def one(array: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.asarray(array).astype(np.float32) if array.dtype == np.float64 else array

    return jax.tree.map(one, result)


def in_full_precision(
    sample: Draws, compute: Callable[[], T], *operands: Any, narrow: Callable[[T], T] = narrow
) -> T:
    """Call `compute`, in 64 bits if JAX would round the sample's host arrays, and narrow after.

    Rounding first would tie distinct draws, and erase unit noise around 1e9 altogether.
    """
    if holds_tracers((sample.leaves, sample.settings, operands)):
        return as_jax(compute(), ())
    is_wide = any(not isinstance(x, jax.Array) and x.dtype.itemsize == 8 for x in sample.leaves)
    with without_guards():
        if not is_wide or jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
            return as_jax(compute(), sample.leaves)
        # A TPU has no float64, and JAX may have no CPU back end beside it. NumPy needs neither.
        on_numpy = jax.disable_jit() if jax.default_backend() == "tpu" else nullcontext()
        # All three are local to this thread and this block. The last evaluates constants at once,
        # because an enclosing trace would be lowered in 32-bit mode.
        with jax.enable_x64(True), on_numpy, jax.core.eval_context():
            result = narrow(compute())
        return as_jax(result, sample.leaves)


def as_jax(result: T, inputs: PyTree = ()) -> T:
    """`result` in JAX arrays, on the device of `inputs`. Those it would round stay NumPy's."""
    leaves, treedef = jax.tree.flatten(result)
    places = [
        index
        for index, x in enumerate(leaves)
        if isinstance(x, np.ndarray | np.generic)
        and jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype
    ]
    if not places:
        return result
    with jax.core.eval_context():  # they are known, also within a trace
        moved = jax.device_put([leaves[index] for index in places], home_of(inputs))
    for index, array in zip(places, moved, strict=True):
        leaves[index] = array
    return jax.tree.unflatten(treedef, leaves)


def home_of(inputs: PyTree) -> Any:
    """The one device that `inputs` are committed to, or None."""
    if holds_tracers(inputs):
        return None
    committed = (x.devices() for x in jax.tree.leaves(inputs) if getattr(x, "committed", False))
    devices = set().union(*committed)
    return devices.pop() if len(devices) == 1 else None


@contextmanager
def without_guards() -> Iterator[None]:
    """NaN and infinity are proper results here, and options and small results have to travel."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield
