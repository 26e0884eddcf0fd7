"""Names and numbers as text. A user's names stay text in the terminal and in spreadsheets."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import numpy as np

from jaxdiag._core.named import checked_names
from jaxdiag._core.sharding import to_host
from jaxdiag._core.trees import PyTree
from jaxdiag._core.words import printable

_LONGEST_NAME = 48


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


def flatten(tree: PyTree, num_leading: int = 0) -> np.ndarray:
    """The components of all leaves side by side, behind `num_leading` axes."""
    arrays = map(to_host, jax.tree.leaves(tree))
    flat = [x.reshape(*x.shape[:num_leading], math.prod(x.shape[num_leading:])) for x in arrays]
    return np.concatenate(flat, axis=-1)


def short_name(name: str) -> str:
    """`name` for the terminal. The end is kept, because it holds the index."""
    name, half = printable(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 3]}...{name[-half:]}"


def inert(cell: str) -> str:
    """`cell` for a CSV file. A leading apostrophe stops a spreadsheet from running it."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def significant(value: float, digits: int = 3) -> str:
    """`value` to `digits` digits, with an exponent only if it is very large or small."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    order = math.floor(math.log10(abs(value)))
    if -5 < order < max(digits, 7):
        return f"{value:.{max(0, digits - 1 - order)}f}"
    return f"{value:.{digits - 1}e}"


def _stem(path: tuple[Any, ...]) -> str:
    """`a.b` for nested keys and fields. An array without a key is `x`."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    is_unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
    return ".".join(filter(None, ("x", name))) if is_unnamed else name
