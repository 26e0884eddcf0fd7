"""Leaves that are measured together, and their results as trees again."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxdiag._ops import xp
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.trees import PyTree


class Grouping(NamedTuple):
    """Which leaves are measured together, so that compile time does not grow with their number.

    A group's results end in the event shape of its leaf, or in one flat axis if it has several.
    """

    treedef: Any
    event_shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    def pack(self, leaves: list[Array]) -> list[Array]:
        """Turn one value per component, leaf by leaf, into one array per group."""
        members = [[leaves[index] for index in group] for group in self.groups]
        return [xp.concatenate([x.ravel() for x in own]) if own[1:] else own[0] for own in members]

    def unpack(self, results: list[Any]) -> Any:
        """Turn one result per group into one result whose fields are trees like the draws."""
        return jax.tree.map(lambda *arrays: self._to_tree(arrays), *results)

    def _to_tree(self, arrays: tuple[Array, ...]) -> PyTree:
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            shapes = tuple(self.event_shapes[index] for index in group)
            parts = [array] if len(group) == 1 else _split(array, shapes)
            leaves.update(zip(group, parts, strict=True))
        return self.treedef.unflatten(leaves[index] for index in sorted(leaves))


def _split(flat: Any, shapes: tuple[tuple[int, ...], ...]) -> list[Any]:
    sizes = tuple(map(math.prod, shapes))
    if not isinstance(flat, np.ndarray):
        return run_compiled(_split_traced, (sizes, shapes), flat)
    return _reshaped(np.split(flat, np.cumsum(sizes[:-1]), axis=-1), shapes)


def _split_traced(sizes: tuple[int, ...], shapes: tuple[tuple[int, ...], ...], flat: Array) -> Any:
    # With their offsets hidden, slices of one size share a kernel and compile ten times as fast.
    starts = lax.optimization_barrier(list(np.cumsum([0, *sizes[:-1]], dtype=np.int32)))
    parts = [
        lax.dynamic_slice_in_dim(flat, start, size, -1, allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]
    return _reshaped(parts, shapes)


def _reshaped(parts: list[Any], shapes: tuple[tuple[int, ...], ...]) -> list[Any]:
    return [x.reshape((*x.shape[:-1], *shape)) for x, shape in zip(parts, shapes, strict=True)]
