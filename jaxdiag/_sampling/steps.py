"""The step contract: `step(key, state[, params]) -> (state, info)` advances all chains."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxdiag._sampling import reports, scores
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._util.trees import PyTree, count_chains, restructured

Step = Callable[..., tuple[Any, Any]]
Observe = Callable[[Any, Any], PyTree]


def vmap_chains(step: Step) -> Step:
    """Lift a one-chain `step(key, state)` or `step(key, state, params)` to all chains.

    Each chain gets its own key. `state` and `params` have chains first.

    >>> step = jd.vmap_chains(lambda key, x: (x + jax.random.normal(key), None))
    >>> step(jax.random.key(0), jnp.arange(4.0))[0].shape
    (4,)
    """
    return partial(_all_chains, step)


def _all_chains(step: Step, key: Array, state: Any, *params: Any) -> tuple[Any, Any]:
    keys = jax.random.split(key, count_chains(state, "state"))
    placed = jax.typeof(jax.tree.leaves(state)[0]).sharding
    if placed.spec[0]:  # with Explicit axes, vmap wants the keys sharded as the chains are
        keys = jax.sharding.reshard(keys, placed.update(spec=PartitionSpec(placed.spec[0])))
    return jax.vmap(step)(keys, state, *params)


def state_and_info(result: Any, name: str) -> tuple[Any, Any]:
    """What the user's function called `name` returned, if it keeps the contract."""
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(
            f"{name} returned a {type(result).__name__}, not the pair (state, info). Return "
            "(state, None) if there is nothing to report."
        )
    return result[0], result[1]


class Outcome(NamedTuple):
    """What one step leaves behind, with chains first.

    Attributes:
        info, stats: scalar fields, to average over all steps and to keep with the draw.
        moved: whether each coordinate of the sampler's own position has changed, in `Blocks`.
        scores: the position and its gradient, if they are to be tested.
    """

    draw: PyTree
    info: dict[str, Array]
    stats: dict[str, Array]
    moved: PyTree
    scores: Array | None


StepOfRun = Callable[[Array, Any, Any], tuple[Any, Outcome]]  # a `Sampler`, or its trace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """The user's step, and what to store of it.

    Attributes:
        tests_gradient: whether to store the scores, if the state holds them.
        logdensity_fn: gives the scores in their place.
    """

    step: Step
    observe: Observe | None
    tests_gradient: bool = False
    logdensity_fn: Callable[[PyTree], Array] | None = None

    def __call__(self, key: Array, state: Any, params: Any) -> tuple[Any, Outcome]:
        earlier = jax.tree.map(lambda leaf: leaf, state)  # a step may change a dict in place
        with jax.default_matmul_precision("highest"):  # an accelerator's own keeps 10 bits
            result = self.step(key, state) if params is None else self.step(key, state, params)
        state, info = state_and_info(result, "step")
        draw = (
            getattr(state, "position", state) if self.observe is None else self.observe(state, info)
        )
        num_chains = count_chains(draw, "observe(state, info)" if self.observe else "position")
        return state, Outcome(
            jax.tree.map(jnp.asarray, draw),
            reports.scalar_fields(info, num_chains),
            reports.stats_of(state, info, num_chains),
            self._moved(earlier, state, num_chains),
            self._scores(state, draw, num_chains),
        )

    def _scores(self, state: Any, draw: PyTree, num_chains: int) -> Array | None:
        if self.logdensity_fn is not None:
            return scores.computed_scores(self.logdensity_fn, state, draw)
        return scores.held_scores(state, num_chains) if self.tests_gradient else None

    def _moved(self, earlier: Any, state: Any, num_chains: int) -> PyTree:
        old, new = (reports.coordinates(x, (num_chains,)) for x in (earlier, state))
        join = Blocks.of(new, 1).join
        if list(map(jnp.shape, jax.tree.leaves(old))) != list(map(jnp.shape, jax.tree.leaves(new))):
            return jax.tree.map(jnp.isfinite, join(new))  # the loop will refuse such a step
        is_same = jax.tree.map(operator.is_, restructured(old, new), new)
        # In a state that names no position, what is handed on untouched is a setting.
        has_settings = (
            self.observe is not None
            and reports.named_position(state) is None
            and not all(jax.tree.leaves(is_same))
        )
        is_setting = jax.tree.map(
            lambda own, x: np.full((1, *x.shape[1:]), has_settings and own), is_same, new
        )
        return jax.tree.map(
            lambda x, y, own: (x != y) | own if own.any() else x != y,
            *map(join, (old, new, is_setting)),
        )
