"""Work through draws on the host a piece at a time, with every core on its own variables."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._draws import slabs
from jaxdiag._draws.draws import Draws

Advance = Callable[[int], None]  # gets the number of variables that have just been done

_MOST_AT_ONCE = 2**24  # draws
_MOST_THREADS = 16


def in_pieces(
    measure: Callable[[list[np.ndarray]], Any],
    sample: Draws,
    width: int,
    advance: Advance,
    use_threads: bool = True,
) -> Any:
    """Apply `measure` to `(chain, draw, variable)` views that make `width` variables, or fewer.

    Its results end in an axis for at least those variables. Ours end in the sample's event shape.
    """

    def one_piece(views: list[np.ndarray]) -> tuple[Any, int]:
        return measure(views), sum(view.shape[2] for view in views)

    def join(*parts: Any) -> Any:
        flat = (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts, axis=-1)
        event = sample.event_shapes[0] if len(sample.leaves) == 1 else (sample.num_variables,)
        return flat[..., : sample.num_variables].reshape((*flat.shape[:-1], *event))

    num_threads = threads_for(sample, width) if use_threads else 1
    pieces, parts = slabs.pieces(sample, width), []
    for results, count in in_threads(num_threads, one_piece, pieces):
        parts.append(results)
        advance(count)
    return jax.tree.map(join, *parts)


def width_for(size: int, sample: Draws, capacity: int) -> int:
    """The variables in a piece of about `size` draws."""
    return max(1, min(size // max(1, sample.num_chains * capacity), slabs.slab_width(sample)))


def threads_for(sample: Draws, width: int) -> int:
    affordable = _MOST_AT_ONCE // max(1, sample.num_chains * sample.capacity * width)
    return min(num_cores(), _MOST_THREADS, affordable, -(-sample.num_variables // width))


def num_cores() -> int:
    # A batch job may be given a few of the machine's many cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    num_threads: int, function: Callable[..., Any], items: Iterable[Any]
) -> Iterator[Any]:
    """`map` that reads only a few items ahead, while the threads are at work."""
    if num_threads <= 1:
        yield from map(function, items)
        return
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
