"""Read draws that may be larger than memory, some whole variables at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.axes import Axes, sizes, to_chains_first
from jaxdiag._draws.draws import Draws

SLAB_BYTES = 2**26


def is_out_of_core(leaf: Any) -> bool:
    """Whether `leaf` is on disk (memmap, h5py, zarr), or a host array too large to copy at once."""
    if isinstance(leaf, np.ndarray):
        return isinstance(leaf, np.memmap) or leaf.nbytes > 2 * SLAB_BYTES
    return not isinstance(leaf, jax.Array)


def slab_width(sample: Draws) -> int:
    """The most variables that are read at once."""
    return max(1, SLAB_BYTES // max(1, sample.num_chains * sample.capacity * sample.dtype.itemsize))


def pieces(sample: Draws, width: int) -> Iterator[list[np.ndarray]]:
    """`(chain, draw, variable)` views that make `width` variables, or at the end fewer."""
    views: list[np.ndarray] = []
    room, limit = width, slab_width(sample)
    for leaf, axes in zip(sample.leaves, sample.axes, strict=True):
        for slab in _slabs(leaf, axes, limit):
            while slab.shape[2]:
                if not room:
                    yield views
                    views, room = [], width
                views.append(slab[:, :, :room])
                slab, room = slab[:, :, room:], room - views[-1].shape[2]
    yield views


def _slabs(leaf: Any, axes: Axes, limit: int) -> Iterator[np.ndarray]:
    leaf = np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
    for slices in _covering(sizes(leaf, axes)[2:], limit):
        chosen = dict(zip(axes[2:], slices, strict=True))
        key = tuple(chosen.get(axis, slice(None)) for axis in range(len(leaf.shape)))
        slab = to_chains_first(leaf[key], axes)
        yield slab.reshape(*slab.shape[:2], math.prod(slab.shape[2:]))


def _covering(event: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Slices that cover `event` in row-major order, each with at most `limit` variables."""
    if math.prod(event) <= limit:
        yield (slice(None),) * len(event)
        return
    rows = max(1, limit // math.prod(event[1:]))
    for start in range(0, event[0], rows):
        for rest in _covering(event[1:], limit):
            yield (slice(start, start + rows), *rest)
