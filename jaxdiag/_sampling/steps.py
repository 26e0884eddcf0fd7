"""The step contract: `step(key, state[, params]) -> (state, info)` advances all chains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from jaxdiag._util.trees import PyTree, count_chains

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


def state_and_info(result: Any, name: str) -> tuple[Any, Any]:
    """What the user's function called `name` returned, if it keeps the contract."""
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(
            f"{name} returned a {type(result).__name__}, not the pair (state, info). Return "
            "(state, None) if there is nothing to report."
        )
    return result[0], result[1]


@dataclass(frozen=True)
class Sampler:
    """The user's step, and what to store of it."""

    step: Step
    observe: Observe | None

    def __call__(self, key: Array, state: Any, params: Any) -> tuple[Any, PyTree, Any]:
        """The new state, the draw and the sampler's `info`."""
        result = self.step(key, state) if params is None else self.step(key, state, params)
        state, info = state_and_info(result, "step")
        draw = (
            getattr(state, "position", state) if self.observe is None else self.observe(state, info)
        )
        count_chains(draw, "observe(state, info)" if self.observe else "position")
        return state, jax.tree.map(jnp.asarray, draw), info
