"""The components of a tree, by name and side by side."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import numpy as np

from jaxdiag._util.named import checked_names
from jaxdiag._util.trees import PyTree, to_host


class Labels(Sequence[str]):
    """Names like `theta[0]` for the components of a tree, made only when they are asked for."""

    def __init__(
        self, tree: PyTree, num_leading: int = 0, names: Sequence[str] | None = None
    ) -> None:
        """`names` has one entry per component or per leaf. Leading axes are not components."""
        with_paths = jax.tree.leaves_with_path(tree)
        self._shapes = [np.shape(leaf)[num_leading:] for _, leaf in with_paths]
        self._starts = [0, *accumulate(map(math.prod, self._shapes))]
        self.stems = [_stem(path) for path, _ in with_paths]
        self._given = getattr(with_paths[0][1], "names", None) if len(with_paths) == 1 else None
        if names is not None:
            names = checked_names(names, len(self), len(self.stems))
            self._given = names if len(names) == len(self) else None
            self.stems = self.stems if self._given else list(names)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index < len(self):
            raise IndexError(index)
        if self._given is not None and len(self._given) == len(self):
            return self._given[index]
        leaf = bisect_right(self._starts, index) - 1
        place = np.unravel_index(index - self._starts[leaf], self._shapes[leaf])
        if self._given is not None:  # named variables behind an axis of lags or probabilities
            return f"{self._given[place[-1]]} ({','.join(map(str, place[:-1]))})"
        return self.stems[leaf] + (f"[{','.join(map(str, place))}]" if place else "")


def parameters(labels: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The names without their indices, and for each label the position of its own."""
    if isinstance(labels, Labels) and labels._given is None:
        return labels.stems, np.repeat(np.arange(len(labels.stems)), np.diff(labels._starts))
    positions: dict[str, int] = {}
    owners = [positions.setdefault(x.partition("[")[0], len(positions)) for x in labels]
    return list(positions), np.array(owners)


def flatten(tree: PyTree, num_leading: int = 0) -> np.ndarray:
    """The components of all leaves side by side, behind `num_leading` axes."""
    arrays = map(to_host, jax.tree.leaves(tree))
    flat = [x.reshape(*x.shape[:num_leading], math.prod(x.shape[num_leading:])) for x in arrays]
    return np.concatenate(flat, axis=-1)


def _stem(path: tuple[Any, ...]) -> str:
    """`a.b` for nested keys and fields. An array without a key is `x`."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    is_unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
    return ".".join(filter(None, ("x", name))) if is_unnamed else name
