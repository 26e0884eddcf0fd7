"""Small leaves side by side, so that a run's programs do not grow with their number."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.results import as_jax
from jaxdiag._util.trees import PyTree, holds_tracers

_LARGEST_JOINED = 1024  # a larger leaf is worth its own code, and may be sharded


@dataclass(frozen=True)
class Blocks:
    """Between a tree and a list of blocks, which end in an axis for the components of their leaves.

    If there is nothing to join, the tree stands for itself.
    """

    grouping: Grouping

    @classmethod
    def of(cls, tree: PyTree, num_leading: int, may_join: bool = True) -> "Blocks":
        """Components of one type keep their order, on which tests of the whole model depend."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(x.shape[num_leading:] for x in leaves)
        groups: list[list[int]] = []
        open_groups: dict[Any, list[int]] = {}
        for index, (leaf, shape) in enumerate(zip(leaves, shapes, strict=True)):
            group = open_groups.pop(leaf.dtype, None)
            is_small = may_join and math.prod(shape) <= _LARGEST_JOINED
            if group is None or not is_small:
                groups.append(group := [])
            group.append(index)
            if is_small:
                open_groups[leaf.dtype] = group
        return cls(Grouping(structure, shapes, tuple(map(tuple, groups))))

    @property
    def is_joined(self) -> bool:
        return len(self.grouping.groups) < len(self.grouping.event_shapes)

    def join(self, tree: PyTree) -> PyTree:
        """For leaves that end in their event shapes. NumPy's arrays stay NumPy's."""
        leaves, shapes = jax.tree.leaves(tree), self.grouping.event_shapes
        if not self.is_joined:
            return self.grouping.treedef.unflatten(leaves)
        arrays = np if all(isinstance(x, np.ndarray) for x in leaves) else jnp

        def flat(index: int) -> Any:
            leaf, event = leaves[index], shapes[index]
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(event)], math.prod(event))

        return [
            arrays.concatenate(list(map(flat, group)), axis=-1) if group[1:] else leaves[group[0]]
            for group in self.grouping.groups
        ]

    def split(self, blocks: PyTree) -> PyTree:
        if not self.is_joined:
            return blocks
        if holds_tracers(blocks) or not any(map(_is_on_one_cpu, blocks)):
            return self.grouping.unpack(blocks)
        pairs = zip(blocks, self.grouping.groups, strict=True)  # in NumPy it compiles nothing
        return as_jax(
            self.grouping.unpack([np.asarray(x) if own[1:] else x for x, own in pairs]), blocks
        )

    def split_within(self, result: PyTree) -> PyTree:
        """`result` with each list of blocks as a tree."""

        def split(node: Any) -> PyTree:
            return self.split(node) if isinstance(node, list) else node

        if not self.is_joined:
            return result
        return jax.tree.map(split, result, is_leaf=lambda node: isinstance(node, list))


def _is_on_one_cpu(block: Any) -> bool:
    return isinstance(block, jax.Array) and [x.platform for x in block.devices()] == ["cpu"]
