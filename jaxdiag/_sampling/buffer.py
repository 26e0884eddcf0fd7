"""The draws of a run, in a store of fixed size that thins itself as the run grows.

Its leaves are `(chain, capacity, ...)`, and slot `j` holds the draw after `(j + 1) * thin` steps.
"""

import math
from typing import Any

import jax
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree
from jaxdiag.criteria._base import Criterion

_SHARED_DRAWS, _FEWEST, _MOST = 8000, 100, 4000


def capacity_of(buffer: PyTree) -> int:
    return jax.tree.leaves(buffer)[0].shape[1]


def empty_buffer(draw: PyTree, capacity: int) -> PyTree:
    """Room for draws of these shapes."""
    return jax.tree.map(lambda x: xp.zeros((x.shape[0], capacity, *x.shape[1:]), x.dtype), draw)


def steps_until_full(buffer: PyTree, num_steps: Array, thin: Array) -> Array:
    # Counted in slots first, because capacity times thin can overflow.
    free = xp.minimum(capacity_of(buffer) - num_steps // thin, (2**31 - 1) // thin)
    return free * thin - num_steps % thin


def with_front(buffer: PyTree, front: PyTree) -> PyTree:
    """A copy of `buffer` whose first slots are those of `front`."""

    def one(whole: Array, part: Array) -> Array:
        return xp.concatenate([part.astype(whole.dtype), whole[:, part.shape[1] :]], axis=1)

    return jax.tree.map(one, buffer, front)


def halved(buffer: PyTree) -> PyTree:
    """Every second draw, which makes room."""
    return with_front(buffer, jax.tree.map(lambda x: x[:, 1::2], buffer))


def rotated(buffer: PyTree, first: Array) -> PyTree:
    """The draws from slot `first` on, followed by those before, so that none is lost."""
    return jax.tree.map(lambda x: xp.roll(x, -first, axis=1), buffer)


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
