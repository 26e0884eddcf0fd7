"""The step contract: `step(key, state[, params]) -> (state, info)` advances all chains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from jaxdiag._core.sample import PyTree

Step = Callable[..., tuple[Any, Any]]
Observe = Callable[[Any, Any], PyTree]


def vmap_chains(step: Step) -> Step:
    """Lift a one-chain `step(key, state)` or `step(key, state, params)` to all chains.

    Each chain gets its own key. `state` and `params` have chains first.

    >>> step = jd.vmap_chains(lambda key, x: (x + jax.random.normal(key), None))
    >>> step(jax.random.key(0), jnp.zeros(4))[0].shape
    (4,)
    """
    return _AllChains(hashable(step))


@dataclass(frozen=True)
class _AllChains:
    """Equal for equal steps, so that lifting a step again does not compile it again."""

    step: Step

    def __call__(self, key: Array, state: Any, *params: Any) -> tuple[Any, Any]:
        keys = jax.random.split(key, count_chains(state, "state"))
        placed = jax.typeof(jax.tree.leaves(state)[0]).sharding
        if placed.spec[0]:  # with Explicit axes, vmap wants the keys sharded as the chains are
            keys = jax.sharding.reshard(keys, placed.update(spec=PartitionSpec(placed.spec[0])))
        return jax.vmap(self.step)(keys, state, *params)


@dataclass(frozen=True, eq=False)
class _ByIdentity:
    function: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a static argument of `jit`, even if it is an object that holds arrays."""
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function


def count_chains(tree: PyTree, name: str) -> int:
    """The length of the first axis, on which all leaves must agree."""
    shapes = {
        name + jax.tree_util.keystr(path): jnp.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    if not shapes:
        raise ValueError(f"{name} holds no arrays. It needs at least one, with chains first.")
    first, first_shape = next(iter(shapes.items()))
    for label, shape in shapes.items():
        if not shape or shape[:1] != first_shape[:1] or not shape[0]:
            other = "" if label == first else f", and {first} has shape {first_shape}"
            raise ValueError(
                f"{label} has shape {shape}{other}. Every leaf needs the chains on its first "
                "axis: stack the chains, or make them with jax.vmap."
            )
    return first_shape[0]


@dataclass(frozen=True)
class Sampler:
    """The user's step, and what to store of it."""

    step: Step
    observe: Observe | None

    def __call__(self, key: Array, state: Any, params: Any) -> tuple[Any, PyTree, Any]:
        """The new state, the draw and the sampler's `info`."""
        result = self.step(key, state) if params is None else self.step(key, state, params)
        if type(result) not in (tuple, list) or len(result) != 2:
            raise TypeError(
                f"step returned a {type(result).__name__}, not the pair (state, info). Return "
                "(state, None) if there is nothing to report."
            )
        state, info = result
        draw = (
            getattr(state, "position", state) if self.observe is None else self.observe(state, info)
        )
        count_chains(draw, "observe(state, info)" if self.observe else "position")
        return state, jax.tree.map(jnp.asarray, draw), info
