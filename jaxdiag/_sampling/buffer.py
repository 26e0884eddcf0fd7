"""A store of fixed size that thins itself as a run grows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._util.trees import PyTree
from jaxdiag.criteria._base import Criterion

_SHARED_DRAWS, _FEWEST, _MOST = 8000, 100, 4000


class Buffer(NamedTuple):
    """Slot `j` of each chain holds the draw after `(j + 1) * thin` steps."""

    draws: PyTree
    thin: Array

    @classmethod
    def empty(cls, draw: PyTree, capacity: int) -> "Buffer":
        """Room for `capacity` draws per chain, from the shapes of one."""
        zeros = jax.tree.map(
            lambda x: jnp.zeros((x.shape[0], capacity, *x.shape[1:]), x.dtype), draw
        )
        return cls(zeros, jnp.int32(1))

    @property
    def capacity(self) -> int:
        return jax.tree.leaves(self.draws)[0].shape[1]

    def steps_until_full(self, num_steps: Array) -> Array:
        # Counted in slots first, because capacity times thin can overflow.
        free = jnp.minimum(self.capacity - num_steps // self.thin, (2**31 - 1) // self.thin)
        return free * self.thin - num_steps % self.thin

    def halved(self) -> "Buffer":
        """Every second draw, which makes room."""
        kept = jax.tree.map(lambda x: x.at[:, : x.shape[1] // 2].set(x[:, 1::2]), self.draws)
        return Buffer(kept, 2 * self.thin)

    def write(self, step_index: Array, draw: PyTree) -> "Buffer":
        """Each step overwrites its slot, so the last of every `thin` stays, without a branch."""

        def put(stored: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(stored, new, step_index // self.thin, axis=1)

        return Buffer(jax.tree.map(put, self.draws, draw), self.thin)

    def enlarged(self, capacity: int, unknown: float) -> "Buffer":
        """The new slots of floats hold `unknown`."""

        def pad(stored: Array) -> Array:
            more = [(0, 0), (0, capacity - stored.shape[1]), *[(0, 0)] * (stored.ndim - 2)]
            is_float = jnp.issubdtype(stored.dtype, jnp.floating)
            return jnp.pad(stored, more, constant_values=unknown if is_float else 0)

        return Buffer(jax.tree.map(pad, self.draws), self.thin)


def rotated(stored: PyTree, first: Array) -> PyTree:
    """The draws from slot `first` on, followed by those before, so that none is lost."""
    return jax.tree.map(lambda x: jnp.roll(x, -first, axis=1), stored)


def require_room(stored: PyTree, draw: PyTree) -> None:
    """Raise unless a run's buffer holds such draws, in either of JAX's two modes."""

    def kind(leaf: Any) -> str:
        return leaf.dtype.name.removesuffix("32").removesuffix("64")

    held = jax.tree.map(lambda x: f"{kind(x)}{[x.shape[0], *x.shape[2:]]}", stored)
    new = jax.tree.map(lambda x: f"{kind(x)}{list(x.shape)}", draw)
    # By name, since a file may give stand-ins for the user's classes.
    if _by_name(held) != _by_name(new):
        raise ValueError(
            f"The run being continued stored {held} at each step, but this call stores {new}. "
            "Pass the same step and observe as before."
        )


def _by_name(tree: PyTree) -> list[tuple[str, Any]]:
    return [(jax.tree_util.keystr(at, simple=True), x) for at, x in jax.tree.leaves_with_path(tree)]


def choose_capacity(
    asked: int | None, criterion: Criterion, discard: float, draw: PyTree, earlier: int
) -> int:
    """The draws to store per chain. `earlier` is the capacity of a resumed run, or 0."""
    leaves = jax.tree.leaves(draw)
    num_chains, num_variables = leaves[0].shape[0], sum(math.prod(x.shape[1:]) for x in leaves)
    needed = max(rule._draws_needed(num_chains, num_variables) for rule in criterion._rules)
    needed /= 1 - discard
    if 2 * needed * num_chains >= 2**30:
        raise ValueError(
            f"{criterion!r} needs {needed:.3g} draws per chain, which cannot be stored. Relax it, "
            "or use a Monitor, which stores none."
        )
    if asked is None:
        default = min(max(_SHARED_DRAWS // num_chains, _FEWEST), _MOST)
        # Just after thinning the buffer is half full.
        return max(earlier or default, math.ceil(2 * needed - 1e-6))
    if asked < needed - 1e-6:
        raise ValueError(
            f"capacity={asked} draws for each of {num_chains} chains cannot meet {criterion!r}. "
            f"Pass {math.ceil(2 * needed - 1e-6)} or more, or leave capacity out."
        )
    if asked < earlier:
        raise ValueError(
            f"capacity={asked} is less than the {earlier} of the run being continued, whose draws "
            "would be lost. Leave capacity out, or raise it."
        )
    return asked
