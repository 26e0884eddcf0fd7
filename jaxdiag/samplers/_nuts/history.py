"""The latest draws of the warm-up, in a store of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag.samplers._nuts.transition import Point

_FEWEST_DRAWS, _FEWEST_SLOTS = 256, 32


def draws_for(rank: int) -> int:
    """How many draws, over all chains, serve to estimate a metric of this rank."""
    return max(_FEWEST_DRAWS, 4 * rank)


class Window(NamedTuple):
    """Draws as `(slot, chain, ...)`, newest first. Only `length` slots are in use: the rest are 0.

    Each chain's `offsets` and `gradients` are from its own means, so that separate modes do not
    inflate the metric.
    """

    offsets: Array
    gradients: Array
    logdensity: Array
    mean_position: Array
    mean_gradient: Array
    length: Array

    def mean(self, values: Array) -> Array:
        """Each chain's mean of values that are 0 in the unused slots."""
        return values.sum(axis=0) / self.length.astype(values.dtype)

    def only(self, first: Array | int, end: Array, values: Array) -> Array:
        """`values` with zeros outside those slots."""
        slots = jnp.arange(len(values), dtype=jnp.int32).reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where((slots >= first) & (slots < end), values, 0)


class History(NamedTuple):
    """A ring of `(slot, chain, ...)` points, thinned so that it spans half of the steps so far."""

    points: Point
    steps: Array
    latest: Array

    @classmethod
    def empty(cls, points: Point, rank: int) -> "History":
        num_slots = max(_FEWEST_SLOTS, -(-draws_for(rank) // len(points.position)))
        slots = jax.tree.map(lambda x: jnp.zeros((num_slots, *x.shape), x.dtype), points)
        return cls(slots, jnp.full(num_slots, -1, jnp.int32), jnp.int32(0))

    def add(self, step: Array, points: Point) -> "History":
        num_slots = len(self.steps)
        stride = 1 + lax.div(step, jnp.int32(2 * num_slots))
        slot = lax.rem(self.latest + jnp.int32(lax.rem(step, stride) == 0), jnp.int32(num_slots))

        def put(ring: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(ring, new, slot, 0)

        return History(jax.tree.map(put, self.points, points), put(self.steps, step), slot)

    def since(self, step: Array) -> Window:
        order = (self.latest - jnp.arange(len(self.steps), dtype=jnp.int32)) % len(self.steps)
        points, steps = jax.tree.map(lambda ring: ring[order], (self.points, self.steps))
        is_in = (steps >= step)[:, None, None]
        count = is_in.sum(dtype=jnp.int32)

        def centred(values: Array) -> tuple[Array, Array]:
            # Measured from one of them, equal values have no spread, however a mean is rounded.
            offsets = jnp.where(is_in, values - values[:1], 0)
            mean = offsets.sum(axis=0, keepdims=True) / count.astype(values.dtype)
            return jnp.where(is_in, offsets - mean, 0), values[0] + mean[0]

        offsets, mean_position = centred(points.position)
        gradients, mean_gradient = centred(points.gradient)
        return Window(offsets, gradients, points.logdensity, mean_position, mean_gradient, count)
