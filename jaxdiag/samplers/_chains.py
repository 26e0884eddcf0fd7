"""How a sampler's step is spread over the chains."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

_MOST_IN_TURN = 8


def each_chain(function: Callable[[Any], Any], chains: Any) -> Any:
    """On a CPU a few chains take turns: that compiles faster, and none waits for a deeper tree."""
    leaves = jax.tree.leaves(chains)
    is_on_one_device = all(jax.typeof(x).sharding.mesh.empty for x in leaves)
    if len(leaves[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], chains)))
    if jax.default_backend() == "cpu" and is_on_one_device and len(leaves[0]) <= _MOST_IN_TURN:
        return lax.map(function, chains)
    return jax.vmap(function)(chains)
