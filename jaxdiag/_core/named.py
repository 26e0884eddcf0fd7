"""Results that remember the names of their variables."""

from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class NamedArray(np.ndarray):
    """A NumPy array over the variables of a `Chains`, whose last axis can be indexed by name."""

    names: tuple[str, ...] | None = None  # arrays derived from this one have none

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return np.asarray(self)[index]
        if index not in (self.names or ()):
            raise KeyError(index)
        return np.asarray(self)[..., (self.names or ()).index(index)][()]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_names(result: T, names: tuple[str, ...] | None) -> T:
    """`result` with `names` attached to each array that has one value per variable."""

    def attach(array: Any) -> Any:
        if isinstance(array, jax.core.Tracer) or array.shape[-1:] != (len(names or ()),):
            return array
        named = np.asarray(array).view(NamedArray)
        named.names = names
        return named

    return result if names is None else jax.tree.map(attach, result)
