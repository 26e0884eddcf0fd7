"""Read draws that may be larger than memory, some whole variables at a time."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._draws.sample import Axes, sizes, to_chains_first

SLAB_BYTES = 2**26


def is_out_of_core(leaf: Any) -> bool:
    """Whether `leaf` is on disk (memmap, h5py, zarr), or a host array too large to copy at once."""
    if isinstance(leaf, np.ndarray):
        return isinstance(leaf, np.memmap) or leaf.nbytes > 2 * SLAB_BYTES
    return not isinstance(leaf, jax.Array)


class Source(NamedTuple):
    """Leaves on the host whose components are read in order, as `dtype`."""

    leaves: Sequence[Any]
    axes: Sequence[Axes]
    dtype: np.dtype

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        """The numbers of chains and draws."""
        return sizes(self.leaves[0], self.axes[0])[:2]

    @property
    def event_shape(self) -> tuple[int, ...]:
        """That of a lone leaf, or else one axis for all components."""
        shapes = [sizes(*pair)[2:] for pair in zip(self.leaves, self.axes, strict=True)]
        return (sum(map(math.prod, shapes)),) if shapes[1:] else shapes[0]

    @property
    def slab_width(self) -> int:
        """The most variables that are read at once."""
        return max(1, SLAB_BYTES // max(1, math.prod(self.matrix_shape) * self.dtype.itemsize))

    def pieces(self, width: int) -> Iterator[list[np.ndarray]]:
        """`(chain, draw, variable)` views that make `width` variables, or at the end fewer."""
        views: list[np.ndarray] = []
        room = width
        for slab in chain.from_iterable(map(self._slabs, self.leaves, self.axes)):
            while slab.shape[2]:
                if not room:
                    yield views
                    views, room = [], width
                views.append(slab[:, :, :room])
                slab, room = slab[:, :, room:], room - views[-1].shape[2]
        yield views

    def _slabs(self, leaf: Any, axes: Axes) -> Iterator[np.ndarray]:
        leaf = np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
        for slices in _covering(sizes(leaf, axes)[2:], self.slab_width):
            chosen = dict(zip(axes[2:], slices, strict=True))
            key = tuple(chosen.get(axis, slice(None)) for axis in range(len(leaf.shape)))
            slab = to_chains_first(leaf[key], axes)
            yield slab.reshape(*self.matrix_shape, math.prod(slab.shape[2:]))


def _covering(event: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Slices that cover `event` in row-major order, each with at most `limit` variables."""
    if math.prod(event) <= limit:
        yield (slice(None),) * len(event)
        return
    rows = max(1, limit // math.prod(event[1:]))
    for start in range(0, event[0], rows):
        for rest in _covering(event[1:], limit):
            yield (slice(start, start + rows), *rest)
