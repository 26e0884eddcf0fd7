"""The latest draws of the warm-up, in a store of fixed size."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling.buffer import empty_buffer
from jaxdiag._sampling.control import write
from jaxdiag.samplers._targets.density import Point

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
        slots = xp.arange(len(values), dtype=np.int32).reshape(-1, *[1] * (values.ndim - 1))
        return xp.where((slots >= first) & (slots < end), values, 0)


class History(NamedTuple):
    """A ring of `(chain, slot, ...)` points, thinned so that it spans half of the steps so far."""

    points: Point
    steps: Array
    latest: Array

    @classmethod
    def empty(cls, points: Point, rank: int) -> "History":
        num_slots = max(_FEWEST_SLOTS, -(-draws_for(rank) // len(points.position)))
        slots = empty_buffer(points, num_slots)
        return cls(slots, xp.full((1, num_slots), -1, np.int32), xp.int32(0))

    def add(self, step: Array, points: Point) -> "History":
        stride = 1 + step // (2 * self.steps.size)
        slot = (self.latest + (step % stride == 0).astype(np.int32)) % self.steps.size

        def put(ring: Array, new: Array) -> Array:
            return write(ring, slot[None], new[:, None])

        return History(jax.tree.map(put, self.points, points), put(self.steps, step[None]), slot)

    def since(self, step: Array) -> Window:
        order = (self.latest - np.arange(self.steps.size, dtype=np.int32)) % self.steps.size
        points = jax.tree.map(lambda ring: ring.swapaxes(0, 1)[order], self.points)
        steps = self.steps[0, order]
        is_in = (steps >= step)[:, None, None]
        count = is_in.sum(dtype=np.int32)

        def centred(values: Array) -> tuple[Array, Array]:
            # Measured from one of them, equal values have no spread, however a mean is rounded.
            offsets = xp.where(is_in, values - values[:1], 0)
            mean = offsets.sum(axis=0, keepdims=True) / count.astype(values.dtype)
            return xp.where(is_in, offsets - mean, 0), values[0] + mean[0]

        offsets, mean_position = centred(points.position)
        gradients, mean_gradient = centred(points.gradient)
        return Window(offsets, gradients, points.logdensity, mean_position, mean_gradient, count)
