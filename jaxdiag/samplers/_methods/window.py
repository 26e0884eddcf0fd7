"""The latest draws of the warm-up, in a store of fixed size."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling.buffer import empty_buffer
from jaxdiag._sampling.control import write
from jaxdiag.samplers._targets.centring import Priors
from jaxdiag.samplers._targets.density import Point

_FEWEST_DRAWS, _FEWEST_SLOTS = 256, 32


def draws_for(rank: int) -> int:
    """How many draws, over all chains, serve to estimate a metric of this rank."""
    return max(_FEWEST_DRAWS, 4 * rank)


class Window(NamedTuple):
    """Draws as `(slot, chain, ...)`, newest first. Only `length` slots are in use: the rest are 0.

    Each chain's `offsets` and `gradients` are from its own means, so that separate modes do not
    inflate the metric. The log density and the `Priors` of any group effects are as they were.
    """

    offsets: Array
    gradients: Array
    logdensity: Array
    mean_position: Array
    mean_gradient: Array
    length: Array
    priors: Any = None

    @classmethod
    def of(cls, points: Point, priors: Any, length: Array | None = None) -> "Window":
        """From `(slot, chain, ...)` points, of which all are in use by default."""
        absent: Any = None
        length = xp.int32(len(points.position)) if length is None else length
        window = cls(absent, absent, points.logdensity, absent, absent, length, priors)
        return window.with_points(points.position, points.gradient)

    def mean(self, values: Array) -> Array:
        """Each chain's mean of values that are 0 in the unused slots."""
        return values.sum(axis=0) / self.length.astype(values.dtype)

    def only(self, first: Array | int, end: Array, values: Array) -> Array:
        """`values` with zeros outside those slots."""
        slots = xp.arange(len(values), dtype=np.int32).reshape(-1, *[1] * (values.ndim - 1))
        return xp.where((slots >= first) & (slots < end), values, 0)

    def in_use(self, values: Array) -> Array:
        return self.only(0, self.length, values)

    def with_points(self, positions: Array, gradients: Array) -> "Window":
        def centred(values: Array) -> tuple[Array, Array]:
            # Measured from one of them, equal values have no spread, however a mean is rounded.
            offsets = self.in_use(values - values[:1])
            mean = self.mean(offsets)
            return self.in_use(offsets - mean[None]), values[0] + mean

        (offsets, position), (gradients, gradient) = centred(positions), centred(gradients)
        return self._replace(
            offsets=offsets, gradients=gradients, mean_position=position, mean_gradient=gradient
        )

    def of_first_chains(self, count: int) -> "Window":
        def few(x: Array) -> Array:
            return x[:, :count]

        means = self.mean_position[:count], self.mean_gradient[:count]
        points = few(self.offsets), few(self.gradients), few(self.logdensity)
        return Window(*points, *means, self.length, jax.tree.map(few, self.priors))


class History(NamedTuple):
    """A ring of `(chain, slot, ...)` points, thinned so that it spans half of the steps so far."""

    points: Point
    steps: Array
    latest: Array
    priors: Priors | None = None

    @classmethod
    def empty(cls, points: Point, rank: int, priors: Priors | None = None) -> "History":
        num_slots = max(_FEWEST_SLOTS, -(-draws_for(rank) // len(points.position)))
        points, priors = empty_buffer((points, priors), num_slots)
        return cls(points, xp.full((1, num_slots), -1, np.int32), xp.int32(0), priors)

    def add(self, step: Array, points: Point, priors: Priors | None = None) -> "History":
        stride = 1 + step // (2 * self.steps.size)
        slot = (self.latest + (step % stride == 0).astype(np.int32)) % self.steps.size

        def put(ring: Array, new: Array) -> Array:
            return write(ring, slot[None], new[:, None])

        points, priors = jax.tree.map(put, (self.points, self.priors), (points, priors))
        return History(points, put(self.steps, step[None]), slot, priors)

    def since(self, step: Array) -> Window:
        order = (self.latest - np.arange(self.steps.size, dtype=np.int32)) % self.steps.size
        rings = self.points, self.priors
        points, priors = jax.tree.map(lambda ring: ring.swapaxes(0, 1)[order], rings)
        return Window.of(points, priors, (self.steps[0, order] >= step).sum(dtype=np.int32))
