"""Feed draws on the host to one compiled program, a piece at a time.

Draws on disk need this. Those in memory gain from it too: XLA shares each small kernel among the
cores, which wait for each other, while here every core has its own variables.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._draws.slabs import Source

T = TypeVar("T")

# In draws. A thread's block stays in its own core's cache, and a piece is worth a call.
_BLOCK = 2**16
_PIECE = 2**20
_MOST_AT_ONCE = 2**24
_FEW_VARIABLES = 64
_MOST_THREADS = 16


class _Plan(NamedTuple):
    width: int
    num_threads: int
    block_size: int | None


def is_on_cpu(leaf: Any) -> bool:
    """Whether `leaf` lies in the host's memory in one piece, and would be diagnosed there."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, jax.Array):
        devices: Any = leaf.sharding.device_set
        return leaf.is_fully_addressable and [x.platform for x in devices] == ["cpu"]
    return _default_device().platform == "cpu"


def stream(
    measure: Callable[[np.ndarray, int | None], Any],
    source: Source,
    is_traced: bool,
    advance: Callable[[int], None] | None,
) -> Any:
    """Apply `measure` to `(chain, draw, variable)` pieces. Results end in the event shape.

    Args:
        measure: also gets the size of block to work in, or None to leave that to the platform.
        is_traced: whether `measure` holds tracers, which must stay in this thread.
        advance: gets the number of variables in each piece that is done.
    """
    homes = (next(iter(x.devices())) for x in source.leaves if getattr(x, "committed", False))
    home = next(homes, None)
    device, is_x64 = home or _default_device(), jax.dtypes.canonicalize_dtype(float) == np.float64
    plan = _plan(source, runs_on_cpu=not is_traced and device.platform == "cpu")

    def one_piece(views: list[np.ndarray]) -> tuple[Any, int]:
        count = sum(view.shape[2] for view in views)
        padding = np.zeros((*source.matrix_shape, plan.width - count), source.dtype)
        piece = np.empty((*source.matrix_shape, plan.width), source.dtype)
        np.concatenate([*views, padding], axis=2, out=piece, casting="unsafe")
        with jax.enable_x64(is_x64), jax.default_device(device):  # each thread has its own
            results = measure(piece, plan.block_size)
        # A view of a result would keep the piece alive.
        return results if is_traced else jax.tree.map(np.array, results), count

    def join(*parts: Any) -> Any:
        flat = (jnp if is_traced else np).concatenate(parts, axis=-1)
        whole = flat[..., : math.prod(source.event_shape)]
        return jax.device_put(whole.reshape((*flat.shape[:-1], *source.event_shape)), home)

    parts = []
    each: Any = map if is_traced else partial(_in_threads, plan.num_threads)
    for results, count in each(one_piece, source.pieces(plan.width)):
        parts.append(results)
        if advance:
            advance(count)
    return jax.tree.map(join, *parts)


def _plan(source: Source, runs_on_cpu: bool) -> _Plan:
    size, total = max(1, math.prod(source.matrix_shape)), math.prod(source.event_shape)
    if not runs_on_cpu:
        return _Plan(_even_width(total, source.slab_width, 1), 1, None)
    num_threads = max(1, min(_num_cores(), _MOST_THREADS, _MOST_AT_ONCE // size))
    # One variable at a time compiles soonest, and the program serves any small model.
    most = 1 if total <= _FEW_VARIABLES else min(_PIECE // size, source.slab_width)
    return _Plan(_even_width(total, most, num_threads), num_threads, _BLOCK)


def _even_width(total: int, most: int, num_threads: int) -> int:
    """A width up to `most` that gives each thread as many pieces, and leaves little to pad."""
    rounds = max(1, math.ceil(total / (max(most, 1) * num_threads)))
    return max(1, math.ceil(total / (rounds * num_threads)))


def _in_threads(
    num_threads: int, function: Callable[[T], Any], items: Iterable[T]
) -> Iterator[Any]:
    """`map` that reads only a few items ahead, while the threads are at work."""
    pending: deque[Future[Any]] = deque()
    pool = ThreadPoolExecutor(num_threads)
    try:
        for item in items:
            if len(pending) > 2 * num_threads:
                yield pending.popleft().result()
            pending.append(pool.submit(function, item))
        yield from (future.result() for future in pending)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def _num_cores() -> int:
    # A batch job may be given a few of the machine's many cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
