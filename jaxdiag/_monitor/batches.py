"""Running sums of a stream of draws: the mean and sd of each batch, and a few of the draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._ops.cpu.bits import power_of_two_below
from jaxdiag._ops.platform import materialised

_FIRST = np.int32(0)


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
            # Minus zero by name: a test for either zero may be compiled to one of floats.
            return jnp.where(raw == np.iinfo(raw.dtype).min, 0, raw)

        return (bits(self.high) != bits(other.high)) | (bits(self.low) != bits(other.low))


def least_scale(like: Array) -> Array:
    """The scale of a chain that has never moved."""
    return jnp.asarray(np.finfo(like.dtype).tiny)


def batch_size(count: Array, num_slots: int) -> Array:
    """The smallest power of two at which `count` draws fit in `num_slots` batches."""
    return 1 << (32 - lax.clz(jnp.maximum(count - 1, 0) // num_slots))


class Recent(NamedTuple):
    """What is followed from draw to draw, beside the sums. Distances are from the origin.

    Attributes:
        last, before_last: the distances of the last two draws.
        reach: the largest distance that three draws in a row have kept.
        squares: those of the last batch alone, in units of the scale.
        precision: 0 while all draws are NaN. Then 1 if they came as single floats, and else 2.
    """

    last: Array
    before_last: Array
    reach: Array
    squares: Array
    precision: Array


class Batches(NamedTuple):
    """Arrays shaped `(chain, row, *event)`. Only `means` has rows that are all alike.

    Users store these, so the fields and their order must stay as they are. Three of them have
    further rows after the one that is described first. A state of an earlier release lacks those.

    Attributes:
        origin_high, origin_low: the first draw. All else is measured from it, so nothing cancels.
            After it in `origin_high` come the `kept` draws.
        scale: a power of two near the largest distance so far, so that squares stay in range.
        means: the mean of each batch. The last one in use may be incomplete.
        total, total_excess: the compensated sum of that last batch, in units of `scale`. After it
            in `total` comes `recent`.
        squares, squares_excess: the same for the squared distances of all draws from their batch's
            mean. It stays NaN or infinite after any such draw. After it in `squares` come `sds`.
    """

    origin_high: Array
    origin_low: Array
    scale: Array
    means: Array
    total: Array
    total_excess: Array
    squares: Array
    squares_excess: Array

    @classmethod
    def empty(cls, zeros: Callable[[int], Array], num_slots: int) -> "Batches":
        """`zeros` makes an array of so many rows."""
        rows = {
            "origin_high": 1 + 2 * num_slots,
            "means": num_slots,
            "total": 1 + len(Recent._fields),
            "squares": 1 + num_slots,
        }
        return cls(*(zeros(rows.get(name, 1)) for name in cls._fields))

    @property
    def has_only_means(self) -> bool:
        return self.squares.shape[1] == 1

    @property
    def origin(self) -> Draw:
        return Draw(self.origin_high[:, :1], self.origin_low)

    @property
    def kept(self) -> Array:
        """One draw from each half of a batch, or all draws while they fit."""
        return self.origin_high[:, 1:]

    @property
    def sds(self) -> Array:
        """The root mean square of each batch about its mean."""
        return self.squares[:, 1:]

    @property
    def recent(self) -> Recent:
        return Recent(*(self.total[:, row : row + 1] for row in range(1, self.total.shape[1])))

    def add(self, count: Array, draw: Draw, precision: Array) -> "Batches":
        """Take in the draw that follows `count` others. At 0, all that went before is forgotten."""
        num_slots, dtype = self.means.shape[1], self.means.dtype
        size, earlier_size = batch_size(count + 1, num_slots), batch_size(count, num_slots)
        old, squares = self._merged(size > earlier_size, earlier_size)
        is_first, place = count == 0, (count % size).astype(dtype)
        old_origin = materialised(old.origin)  # as in `_rows`

        origin = Draw(*(jnp.where(is_first, *pair) for pair in zip(draw, old_origin, strict=True)))
        distance = draw.less(origin)
        scale = jnp.maximum(jnp.where(is_first, 0, old.scale), power_of_two_below(distance))
        # XLA subtracts subnormal numbers as zeros. A scale above the least records that they moved.
        scale = jnp.maximum(scale, jnp.where(draw.differs(origin), 2 * least_scale(scale), 0))
        shrink, unit = old.scale / scale, distance / scale
        total = CompensatedSum(
            *(jnp.where(place == 0, 0, x * shrink) for x in (old.total[:, :1], old.total_excess))
        )
        squares = CompensatedSum(*(jnp.where(is_first, 0, x * shrink**2) for x in squares))

        surprise = unit - total.total / jnp.maximum(place, 1)
        gain = surprise**2 * (place / (place + 1))  # Welford's update
        squares, total = squares.add(gain), total.add(unit)
        means = _with_rows(old.means, count // size, total.total / (place + 1) * scale)
        if self.has_only_means:
            return Batches(*origin, scale, means, *total, *squares)

        before = Recent(*(jnp.where(is_first, 0, x) for x in old.recent))
        held = jnp.minimum(abs(distance), jnp.minimum(before.last, before.before_last))
        recent = Recent(
            last=abs(distance),
            before_last=before.last,
            reach=jnp.maximum(before.reach, held),
            squares=jnp.where(place == 0, 0, before.squares * shrink**2) + gain,
            precision=jnp.where(jnp.isnan(draw.high), before.precision, precision),
        )
        sd = lax.stop_gradient(jnp.sqrt(recent.squares / (place + 1)) * scale)
        stride = batch_size(count + 1, 2 * num_slots)
        is_kept = count % stride == _delay(count // stride, stride > 1)
        row = jnp.where(is_kept, 1 + count // stride, 0)
        kept = jnp.where(is_kept, draw.high + draw.low, origin.high)
        return Batches(
            _with_rows(_with_rows(old.origin_high, _FIRST, origin.high), row, kept),
            origin.low,
            scale,
            means,
            jnp.hstack([total.total, *recent]),
            total.excess,
            _with_rows(_with_rows(old.squares, _FIRST, squares.total), 1 + count // size, sd),
            squares.excess,
        )

    def _merged(self, is_full: Array, size: Array) -> tuple["Batches", CompensatedSum]:
        """The tables and the squares after joining neighbouring batches, if the table is full."""

        def join(slot: Array, carry: tuple[Batches, CompensatedSum]) -> Any:
            old, squares = carry
            kept, early, late = _rows(old.means, slot, 2 * slot, 2 * slot + 1)
            gained = squares.add(size.astype(early.dtype) / 2 * ((late - early) / old.scale) ** 2)
            squares = CompensatedSum(
                *(jnp.where(is_full, *pair) for pair in zip(gained, squares, strict=True))
            )
            mean = jnp.where(is_full, early / 2 + late / 2, kept)
            new = old._replace(means=_with_rows(old.means, slot, mean))
            if old.has_only_means:
                return new, squares
            unchanged, *sds = _rows(old.squares, 1 + slot, 1 + 2 * slot, 2 + 2 * slot)
            sd = jnp.hypot(jnp.hypot(*sds) * 0.5**0.5, late / 2 - early / 2)
            sd = lax.stop_gradient(jnp.where(is_full, sd, unchanged))
            # While a batch is one draw, all draws are kept and there is room for as many again.
            sources = (
                1 + jnp.where(is_full & (size > 1), 2 * at + _delay(at, size == 2), at)
                for at in (2 * slot, 2 * slot + 1)
            )
            draws = jnp.hstack(_rows(old.origin_high, *sources))
            return new._replace(
                origin_high=_with_rows(old.origin_high, 1 + 2 * slot, draws),
                squares=_with_rows(old.squares, 1 + slot, sd),
            ), squares

        # A loop of no steps leaves the tables in place, where a cond would copy them.
        num_pairs = any_in_batch(is_full).astype(jnp.int32) * (self.means.shape[1] // 2)
        squares = CompensatedSum(materialised(self.squares[:, :1]), self.squares_excess)
        return lax.fori_loop(np.int32(0), num_pairs, join, (self, squares))


def _delay(index: Array, has_choice: Array) -> Array:
    """1 if the second draw of this stride is kept, and 0 if the first.

    At even steps an antithetic chain would look slow. This sequence, of Thue and Morse, is the same
    at every second index, so halving the kept draws leaves it as it is.
    """
    return jnp.where(has_choice, lax.population_count(index) & 1, 0)


def _rows(table: Array, *indices: Array) -> list[Array]:
    """Were these reads fused into a write, XLA would copy the table to keep them safe."""
    read = [lax.dynamic_index_in_dim(table, at, 1, allow_negative_indices=False) for at in indices]
    return jnp.split(materialised(jnp.hstack(read)), len(indices), axis=1)


def _with_rows(table: Array, index: Array | np.int32, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, rows, index, 1, allow_negative_indices=False)
