"""Small leaves side by side, so that a run's programs do not grow with their number."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from jaxdiag._execute.grouping import Grouping
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree, common_float

_LARGEST_JOINED = 1024  # a larger leaf is worth its own code, and may be sharded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """A tree of `(chain, draw, *event)` leaves, with small neighbours of one type joined.

    Attributes:
        arrays: a list of blocks, or the tree itself if there is nothing to join.
    """

    arrays: PyTree
    grouping: Grouping = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, may_join: bool) -> "Blocks":
        leaves, structure = jax.tree.flatten(tree)
        groups: list[tuple[int, ...]] = []
        open_type = None
        for index, leaf in enumerate(leaves):
            is_small = may_join and math.prod(leaf.shape[2:]) <= _LARGEST_JOINED
            joins = is_small and open_type == leaf.dtype.name
            groups.append((*groups.pop(), index) if joins else (index,))
            open_type = leaf.dtype.name if is_small else None
        grouping = Grouping(structure, tuple(x.shape[2:] for x in leaves), tuple(groups))
        return cls(None, grouping).join(tree)

    def join(self, tree: PyTree) -> "Blocks":
        """Other draws of the same leaves."""
        leaves, (structure, _, groups) = jax.tree.leaves(tree), self.grouping
        if not self._is_joined:
            return Blocks(structure.unflatten(leaves), self.grouping)
        members = ([leaves[index] for index in group] for group in groups)
        return Blocks([_joined(x) if x[1:] else x[0] for x in members], self.grouping)

    def split(self, result: PyTree) -> PyTree:
        """`result` with each list like `arrays` as the user's tree."""

        def split(node: Any) -> PyTree:
            return self.grouping.unpack(node) if isinstance(node, list) else node

        if not self._is_joined:
            return result
        return jax.tree.map(split, result, is_leaf=lambda node: isinstance(node, list))

    @property
    def matrix(self) -> Array:
        """`(chain, draw, component)` floats."""
        leaves = jax.tree.leaves(self.arrays)
        return _joined([x.astype(common_float(leaves), copy=False) for x in leaves])

    @property
    def _is_joined(self) -> bool:
        return len(self.grouping.groups) < len(self.grouping.event_shapes)


def flat(tree: PyTree) -> Array:
    """The components of a tree such as a verdict's `status`, in the order of its leaves."""
    return xp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])


def shaped_like(tree: PyTree, components: Any) -> PyTree:
    """The inverse of `flat`."""
    leaves, structure = jax.tree.flatten(tree)
    grouping = Grouping(structure, tuple(x.shape for x in leaves), (tuple(range(len(leaves))),))
    return grouping.unpack([components if leaves[1:] else components.reshape(leaves[0].shape)])


def _joined(leaves: list[Array]) -> Array:
    parts = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves]
    return xp.concatenate(parts, axis=2) if parts[1:] else parts[0]
