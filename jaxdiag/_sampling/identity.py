"""What makes a call the same call in another process, so that it may take up a checkpoint.

Checkpoints hold these names, so they must not be reworded. The model is in `resume.py`.
"""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from jaxdiag._util.traced import digest, hashed
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import quoted

_START = "the starting point"


def of_call(key: Array, num_chains: int, facts: Mapping[str, Any]) -> dict[str, Any]:
    """Short descriptions by name, the most telling first."""
    return {"the number of chains": num_chains, "the key": digest(key), **facts}


def of_data(name: str, tree: PyTree) -> dict[str, str]:
    paths = jax.tree.leaves_with_path(tree)
    return {f"the data in {quoted(name + jax.tree_util.keystr(at))}": digest(x) for at, x in paths}


def of_start(positions: PyTree) -> dict[str, str]:
    return {_START: hashed(*map(digest, jax.tree.leaves(positions)))}


def difference(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """The first thing that differs, in words. What only one of them knows is no difference."""
    for name, value in now.items():
        if then.get(name, value) == value:
            continue
        if isinstance(value, str) and value.startswith("#"):
            return f"{name} differs"
        return f"{name} was {then[name]}, and is now {value}"
    return None
