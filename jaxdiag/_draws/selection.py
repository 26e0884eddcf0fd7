"""Choose variables by name, and read only those."""

import difflib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.axes import Axes, sizes, to_chains_first
from jaxdiag._draws.draws import Draws
from jaxdiag._draws.slabs import SLAB_BYTES
from jaxdiag._util.labels import Labels
from jaxdiag._util.trees import as_matrix, common_float, holds_tracers, to_host
from jaxdiag._util.words import listed, printable, quoted

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[(]*[\])])")
_MOST_NAMES_COMPARED = 10_000


def matching(names: Sequence[str], patterns: Iterable[str]) -> np.ndarray:
    """The positions of the names that match any pattern. Each pattern must match something.

    A pattern is a name, a base name (`theta` for `theta[1]`), either with the wildcards `*` and
    `?`, or several of these joined by commas. Brackets are literal.
    """
    names = list(names)
    found: set[int] = set()
    for given in patterns:
        for pattern in [given] if given in names else _COMMA_OUTSIDE_BRACKETS.split(given):
            found.update(_matches(names, pattern if pattern in names else pattern.strip()))
    if not found:
        raise ValueError("No variable is chosen. Give at least one name.")
    return np.array(sorted(found))


def _matches(names: list[str], pattern: str) -> list[int]:
    literal = re.escape(pattern)
    if pattern not in names:
        literal = re.sub(r"(\\\*)+", ".*", literal).replace(r"\?", ".")
    fits = re.compile(rf"{literal}(\[.*)?", re.DOTALL).fullmatch
    if positions := [index for index, name in enumerate(names) if fits(name)]:
        return positions
    bases = dict.fromkeys(name.partition("[")[0] for name in names)
    close = difflib.get_close_matches(pattern, list(islice(bases, _MOST_NAMES_COMPARED)))
    remedy = f"Did you mean {listed(close)}?" if close else f"Choose from {listed(list(bases))}."
    raise ValueError(printable(f"No variable matches {quoted(pattern)}. {remedy}"))


def checked_patterns(variables: Any) -> tuple[str, ...] | None:
    """The option `variables`, in a form that is hashable."""
    if variables is None:
        return None
    patterns = tuple(variables) if isinstance(variables, list | tuple | set) else (variables,)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError(f"variables={variables!r} is unusable. Pass a name, or a list of names.")
    return patterns


def picked(tree: Any, patterns: Sequence[str] | None, num_leading: int = 0) -> Any:
    """A dict of the leaves that match whole, and of the single components of those that do not."""
    if patterns is None:
        return tree
    leaves = jax.tree.leaves(tree)
    return {
        name: leaves[leaf][..., *index] if index else leaves[leaf]
        for name, (leaf, index) in _places(tree, patterns, num_leading).items()
    }


def picked_draws(sample: Draws, patterns: tuple[str, ...] | None) -> Draws:
    """`picked` for draws of any layout. Those of a `Chains` stay one leaf with names."""
    if patterns is None:
        return sample
    if sample.names is not None:
        return selected(sample, patterns, sample.names)
    places = _places(_blanks(sample), patterns, 0)
    parts = [_part(sample.leaves[i], sample.axes[i], at) for _, (i, at) in sorted(places.items())]
    leaves, axes = map(list, zip(*parts, strict=True))
    treedef = jax.tree.structure(dict.fromkeys(places, 0))
    return replace(sample, leaves=leaves, axes=axes, treedef=treedef, patterns=patterns)


def _places(
    tree: Any, patterns: Sequence[str], num_leading: int
) -> dict[str, tuple[int, tuple[int, ...]]]:
    """For each name that matches, its leaf and its index within it.

    A leaf's components are named only if a pattern has an index for it, as it may have millions.
    """
    asked = [x.strip() for given in patterns for x in _COMMA_OUTSIDE_BRACKETS.split(given)]
    indexed = [x.partition("[")[0] for x in asked if "[" in x]
    stems = Labels(tree, num_leading).stems
    places: dict[str, tuple[int, tuple[int, ...]]] = {}
    for leaf, (stem, values) in enumerate(zip(stems, jax.tree.leaves(tree), strict=True)):
        shape = np.shape(values)[num_leading:]
        places[stem] = leaf, ()
        if shape and any(fnmatchcase(stem, x) for x in indexed):
            places |= {f"{stem}[{','.join(map(str, i))}]": (leaf, i) for i in np.ndindex(shape)}
    names = list(places)
    found = {names[i]: places[names[i]] for i in matching(names, patterns)}
    return {name: x for name, x in found.items() if not x[1] or stems[x[0]] not in found}


def _part(leaf: Any, axes: Axes, index: tuple[int, ...]) -> tuple[Any, Axes]:
    """The component at `index` and its axes, or the whole leaf if there is no index."""
    if not index:
        return leaf, axes
    if not holds_tracers(leaf):
        shape = sizes(leaf, axes)[2:]
        values = _gather(leaf, axes, shape, np.ravel(np.ravel_multi_index(index, shape)))[:, :, 0]
    else:
        values = to_chains_first(leaf, axes)[:, :, *index]
    return (values[0], (None, 0)) if axes[0] is None else (values, (0, 1))


def _blanks(sample: Draws) -> Any:
    return sample.treedef.unflatten([np.broadcast_to(0, shape) for shape in sample.event_shapes])


def labels_of(sample: Draws, names: Sequence[str] | None) -> Labels:
    return Labels(_blanks(sample), names=names)


def flags_of(
    sample: Draws, patterns: Iterable[str] | None, names: Sequence[str] | None
) -> np.ndarray | None:
    """For each component, whether it matches. None without any pattern."""
    if not patterns:
        return None
    return np.isin(np.arange(sample.num_variables), matching(labels_of(sample, names), patterns))


def selected(sample: Draws, patterns: str | Iterable[str], names: Sequence[str] | None) -> Draws:
    """The components that match, as one leaf with names."""
    labels = labels_of(sample, names)
    positions = matching(labels, [patterns] if isinstance(patterns, str) else patterns)
    if holds_tracers((sample.leaves, sample.num_draws)):
        matrix = as_matrix(sample.chains_first(), 2, common_float(sample.leaves))[:, positions]
        values = matrix.reshape(sample.num_chains, sample.capacity, len(positions))
        chosen = Draws.of(values, sample.num_draws, 0)
    else:
        chosen = Draws.of(select(sample, positions), chain_axis=0)
    kept = {name: getattr(sample, name) for name in ("holder", "chain_lengths", "log_weights")}
    return replace(chosen, names=tuple(labels[i] for i in positions.tolist()), **kept)


def select(sample: Draws, positions: np.ndarray) -> Any:
    """The components at rising `positions`, as `(chain, draw, variable)`. Many are not copied."""
    columns = _Selection(sample, positions)
    return columns[:, :, :] if columns.size * columns.dtype.itemsize <= SLAB_BYTES else columns


class _Selection:
    """Some components of a sample, which diagnostics stream as they do an array on disk."""

    chunks = None
    ndim = 3

    def __init__(self, sample: Draws, positions: np.ndarray) -> None:
        self._sample, self._positions = sample, positions
        self.shape = (sample.num_chains, int(sample.length), len(positions))
        self.size = math.prod(self.shape)
        is_narrow = all(np.can_cast(leaf.dtype, np.float32) for leaf in sample.leaves)
        self.dtype = np.dtype(np.float32 if is_narrow else np.float64)

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        sample, wanted = self._sample, self._positions[key[2]]
        parts, start = [], 0
        for leaf, axes, shape in zip(sample.leaves, sample.axes, sample.event_shapes, strict=True):
            stop = start + math.prod(shape)
            if (own := wanted[(wanted >= start) & (wanted < stop)] - start).size:
                parts.append(_gather(leaf, axes, shape, own)[:, : self.shape[1]])
            start = stop
        return np.concatenate(parts, axis=2, dtype=self.dtype, casting="unsafe")[key[:2]]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[:, :, :]


def _gather(leaf: Any, axes: Axes, shape: tuple[int, ...], positions: np.ndarray) -> np.ndarray:
    if isinstance(leaf, jax.Array) and leaf.is_fully_addressable and leaf.nbytes <= SLAB_BYTES:
        leaf = np.asarray(leaf)  # indexing it in JAX would compile
    if not shape:
        return to_host(to_chains_first(leaf, axes))[:, :, None]
    if len(shape) == 1 and isinstance(leaf, np.ndarray) and np.all(np.diff(positions) == 1):
        return to_chains_first(leaf, axes)[:, :, positions[0] : positions[-1] + 1]
    places = np.unravel_index(positions, shape)
    if isinstance(leaf, np.ndarray | jax.Array):
        return to_host(to_chains_first(leaf, axes)[:, :, *places])

    def read_one(place: tuple[Any, ...]) -> np.ndarray:
        # Arrays on disk take only plain indexes.
        key = {axis: slice(i, i + 1) for axis, i in zip(axes[2:], place, strict=True)}
        column = leaf[tuple(key.get(axis, slice(None)) for axis in range(len(leaf.shape)))]
        column = to_chains_first(column, axes)
        return column.reshape(column.shape[:2])

    return np.stack(list(map(read_one, zip(*places, strict=True))), axis=2)
