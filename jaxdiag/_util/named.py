"""Results that remember the names of their variables."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class NamedArray(np.ndarray):
    """A NumPy array over the variables of a `Chains`, whose last axis can be indexed by name."""

    names: tuple[str, ...] | None = None  # arrays computed from this one have none
    per_chain = False  # whether the first axis is that of the chains

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return np.asarray(self)[index]
        names = self.names or ()
        if index in names:
            return np.asarray(self)[..., names.index(index)][()]
        if components := [i for i, name in enumerate(names) if name.startswith(f"{index}[")]:
            return np.asarray(self)[..., components]
        raise KeyError(index)

    def copy(self, order: Any = "C") -> Any:
        return _named(np.array(self, order=order), self.names, self.per_chain)

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _named, (np.asarray(self), self.names, self.per_chain)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _named(array: Any, names: tuple[str, ...] | None, per_chain: bool) -> NamedArray:
    named = np.asarray(array).view(NamedArray)
    named.names, named.per_chain = names, per_chain
    return named


def with_names(result: T, names: tuple[str, ...] | None, per_chain: bool = False) -> T:
    """`result` with `names` attached to each array that has one value per variable."""

    def attach(array: Any) -> Any:
        if isinstance(array, jax.core.Tracer) or array.shape[-1:] != (len(names or ()),):
            return array
        return _named(array, names, per_chain)

    return result if names is None else jax.tree.map(attach, result)


def checked_names(names: Sequence[str], num_components: int, num_leaves: int) -> tuple[str, ...]:
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) not in (num_components, num_leaves):
        raise ValueError(
            f"names has {len(labels)} entries. Pass one for each of the {num_components} "
            f"components, or one for each of the {num_leaves} leaves."
        )
    return labels
