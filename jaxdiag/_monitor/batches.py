"""Running sums of a stream of draws: a table of batch means, and the spread within batches."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._ops.cpu.bits import power_of_two_below
from jaxdiag._ops.platform import materialised


class Draw(NamedTuple):
    """One draw per chain as `high + low`, which holds integers that a single float would round."""

    high: Array
    low: Array

    def less(self, other: "Draw") -> Array:
        return (self.high - other.high) + (self.low - other.low)

    def differs(self, other: "Draw") -> Array:
        """By their bits, because a comparison of floats takes subnormal ones for zero."""

        def bits(x: Array) -> Array:
            raw = lax.bitcast_convert_type(lax.stop_gradient(x), f"i{x.dtype.itemsize}")
            return jnp.where(raw << 1 == 0, 0, raw)  # either zero

        return (bits(self.high) != bits(other.high)) | (bits(self.low) != bits(other.low))


def least_scale(like: Array) -> Array:
    """The scale of a chain that has never moved."""
    return jnp.asarray(np.finfo(like.dtype).tiny)


def batch_size(count: Array, num_slots: int) -> Array:
    """The smallest power of two at which `count` draws fit in `num_slots` batches."""
    return 1 << (32 - lax.clz(jnp.maximum(count - 1, 0) // num_slots))


class Batches(NamedTuple):
    """Arrays shaped `(chain, slot, *event)`. Only `means` has more than one slot.

    Users store these, so the fields and their order must stay as they are.

    Attributes:
        origin_high, origin_low: the first draw. All else is measured from it, so nothing cancels.
        scale: a power of two near the largest distance so far, so that squares stay in range.
        means: the mean of each batch. The last one in use may be incomplete.
        total, total_excess: the compensated sum of that last batch, in units of `scale`.
        squares, squares_excess: the same for the squared distances of all draws from their batch's
            mean. It stays NaN or infinite after any such draw.
    """

    origin_high: Array
    origin_low: Array
    scale: Array
    means: Array
    total: Array
    total_excess: Array
    squares: Array
    squares_excess: Array

    @property
    def origin(self) -> Draw:
        return Draw(self.origin_high, self.origin_low)

    def add(self, count: Array, draw: Draw) -> "Batches":
        """Take in the draw that follows `count` others. At 0, all that went before is forgotten."""
        num_slots, dtype = self.means.shape[1], self.means.dtype
        size, earlier_size = batch_size(count + 1, num_slots), batch_size(count, num_slots)
        means, squares = self._merged(size > earlier_size, earlier_size.astype(dtype))
        is_first, place = count == 0, (count % size).astype(dtype)

        origin = Draw(*(jnp.where(is_first, *pair) for pair in zip(draw, self.origin, strict=True)))
        distance = draw.less(origin)
        scale = jnp.maximum(jnp.where(is_first, 0, self.scale), power_of_two_below(distance))
        # XLA subtracts subnormal numbers as zeros. A scale above the least records that they moved.
        scale = jnp.maximum(scale, jnp.where(draw.differs(origin), 2 * least_scale(scale), 0))
        shrink, unit = self.scale / scale, distance / scale
        total = CompensatedSum(
            *(jnp.where(place == 0, 0, x * shrink) for x in (self.total, self.total_excess))
        )
        squares = CompensatedSum(*(jnp.where(is_first, 0, x * shrink**2) for x in squares))

        surprise = unit - total.total / jnp.maximum(place, 1)
        squares = squares.add(surprise**2 * (place / (place + 1)))  # Welford's update
        total = total.add(unit)
        means = _with_slot(means, count // size, total.total / (place + 1) * scale)
        return Batches(*origin, scale, means, *total, *squares)

    def _merged(self, is_full: Array, size: Array) -> tuple[Array, CompensatedSum]:
        """The means and the squares after joining neighbouring batches, if the table is full."""

        def join(slot: Array, carry: tuple[Array, CompensatedSum]) -> tuple[Array, CompensatedSum]:
            means, squares = carry
            # Were these reads fused into the write, XLA would copy the table to keep them safe.
            read = jnp.hstack([_slot(means, at) for at in (slot, 2 * slot, 2 * slot + 1)])
            kept, early, late = jnp.split(materialised(read), 3, axis=1)
            gained = squares.add(size / 2 * ((late - early) / self.scale) ** 2)
            squares = CompensatedSum(
                *(jnp.where(is_full, *pair) for pair in zip(gained, squares, strict=True))
            )
            joined = jnp.where(is_full, early / 2 + late / 2, kept)
            return _with_slot(means, slot, joined), squares

        # A loop of no steps leaves the table in place, where a cond would copy it.
        num_pairs = any_in_batch(is_full).astype(jnp.int32) * (self.means.shape[1] // 2)
        start = (self.means, CompensatedSum(self.squares, self.squares_excess))
        return lax.fori_loop(np.int32(0), num_pairs, join, start)


def _slot(means: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(means, index, axis=1, allow_negative_indices=False)


def _with_slot(means: Array, index: Array, mean: Array) -> Array:
    return lax.dynamic_update_index_in_dim(means, mean, index, 1, allow_negative_indices=False)
