"""Feed draws that are larger than memory to the device, a slab of variables at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxdiag._core.progress import ProgressBar

SLAB_BYTES = 2**26


def is_streamed(leaf: Any) -> bool:
    """Whether `leaf` is on disk (memmap, h5py, zarr), or a host array too large to copy at once."""
    if isinstance(leaf, np.ndarray):
        return isinstance(leaf, np.memmap) or leaf.nbytes > 2 * SLAB_BYTES
    return not isinstance(leaf, jax.Array)


def stream(
    measure: Callable[[np.ndarray], Any], leaf: Any, axes: Sequence[int | None], progress: bool
) -> Any:
    """Apply `measure` to `(chain, draw, variable)` slabs of `leaf`, and join the results.

    `axes` lists the chain, draw and event axes of `leaf`. Results end in its event shape.
    """
    order = [axis for axis in axes if axis is not None]
    chains, draws, *event = (1 if axis is None else leaf.shape[axis] for axis in axes)
    per_slab = max(1, SLAB_BYTES // max(1, chains * draws * leaf.dtype.itemsize))
    total, done, width = math.prod(event), 0, 0
    bar = ProgressBar()
    pieces: list[Any] = []
    for slices in _slabs(event, per_slab):
        chosen = dict(zip(axes[2:], slices, strict=True))
        slab = np.asarray(leaf[tuple(chosen.get(axis, slice(None)) for axis in range(len(order)))])
        slab = slab.transpose(order)
        count = math.prod(slab.shape[len(order) - len(event) :])
        width = max(width, count)
        # A short slab is padded, so that all share one compiled program.
        padded = np.zeros((chains, draws, width), leaf.dtype.newbyteorder("="))
        padded[:, :, :count] = slab.reshape(chains, draws, count)
        # Waiting for the slab before lets reading overlap computing, with two slabs in memory.
        jax.block_until_ready(pieces[-1:])
        pieces.append((measure(padded), count))
        done += count
        if progress:
            bar.show(done / max(total, 1), f"{done:,} of {total:,} variables")
    bar.close()

    def join(*parts: Any) -> Any:
        xp = jax.numpy if isinstance(parts[0], jax.core.Tracer) else np
        kept = [xp.asarray(part)[..., :n] for part, (_, n) in zip(parts, pieces, strict=True)]
        return jax.device_put(xp.concatenate(kept, axis=-1).reshape((*parts[0].shape[:-1], *event)))

    return jax.tree.map(join, *(result for result, _ in pieces))


def _slabs(event: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Slices that cover `event` in row-major order, each with at most `limit` variables."""
    if math.prod(event) <= limit:
        yield (slice(None),) * len(event)
        return
    most_rows = max(1, limit // math.prod(event[1:]))
    rows = math.ceil(event[0] / math.ceil(event[0] / most_rows))  # even, so that little is padded
    for start in range(0, event[0], rows):
        for rest in _slabs(event[1:], limit):
            yield (slice(start, start + rows), *rest)
