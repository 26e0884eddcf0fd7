"""A model's arguments, parted into data to trace and settings to compile in."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Arguments:
    """The structure of `(args, kwargs)` and the leaves that are not traced. Pickles hold it."""

    treedef: Any
    settings: tuple[tuple[type, Any] | None, ...]

    @classmethod
    def of(
        cls, args: Sequence[Any], kwargs: Mapping[str, Any], *, trace_arrays: bool
    ) -> tuple["Arguments", list[Any]]:
        """The static part, and the arrays that `restore` needs."""

        def is_data(leaf: Any) -> bool:
            is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
            is_array = is_numeric or isinstance(leaf, jax.Array)
            return isinstance(leaf, jax.core.Tracer) or (is_array and trace_arrays)

        leaves, treedef = jax.tree.flatten(_in_order((tuple(args), dict(kwargs))))
        # With their types, because 1, 1.0 and True are equal.
        settings = tuple(None if is_data(x) else (type(x), x) for x in leaves)
        return cls(treedef, settings), list(filter(is_data, leaves))

    def restore(self, data: list[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arrays = iter(data)
        leaves = (next(arrays) if own is None else own[1] for own in self.settings)
        args, kwargs = self.treedef.unflatten(leaves)
        return args, dict(kwargs)


def _in_order(tree: Any) -> Any:
    """JAX sorts the keys of a plain dict, but a model may depend on their order."""

    def keep_order(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return OrderedDict((name, _in_order(value)) for name, value in node.items())

    return jax.tree.map(keep_order, tree, is_leaf=lambda node: type(node) is dict)
