"""A `(chain, draw)` matrix whose leading draws are in use, and its moments."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jax import Array

from jaxdiag._ops import xp

Count = int | Array


def sample_variance(values: Array) -> Array:
    """Variance over the last axis: exactly 0 for equal values, NaN for a single one."""
    offsets = values - values[..., :1]
    deviations = offsets - offsets.mean(axis=-1, keepdims=True)
    return xp.sum(deviations**2, axis=-1) / (values.shape[-1] - 1)


@dataclass(frozen=True, eq=False)
class Series:
    """Chains of one scalar. Whatever lies beyond `length` is ignored.

    When the chains are spread over the devices of `mesh_axes`, `values` holds the local ones and
    the moments describe them all.
    """

    values: Array
    length: Count
    mesh_axes: tuple[str, ...] = ()

    @property
    def capacity(self) -> int:
        return self.values.shape[1]

    @property
    def num_chains(self) -> int:
        return self.values.shape[0] * (xp.axis_size(self.mesh_axes) if self.mesh_axes else 1)

    @property
    def count(self) -> Count:
        """The draws of all chains, as an exact integer."""
        return self.length * self.num_chains

    @property
    def shortest(self) -> Array:
        """`length` as a number to compute with."""
        is_float = xp.issubdtype(self.values.dtype, xp.floating)
        return xp.asarray(self.length).astype(self.values.dtype if is_float else xp.float32)

    # These differ from `shortest` only for a `RaggedSeries`.

    @property
    def n(self) -> Array:
        """The draws per chain."""
        return self.shortest

    @property
    def chain_lengths(self) -> Array:
        return self.shortest

    @property
    def ends(self) -> Array:
        """A column with the exact length of each chain, or with one for all."""
        return xp.asarray(self.length, xp.int32).reshape(1, 1)

    @property
    def size(self) -> Array:
        """The draws of all chains, as a number to compute with."""
        return self.n * self.num_chains

    def with_values(self, values: Array) -> "Series":
        return replace(self, values=values)

    @property
    def in_use(self) -> Array | None:
        """A row of flags, or None if all draws are known to be in use."""
        if isinstance(self.length, int) and self.length == self.capacity:
            return None
        return xp.arange(self.capacity, dtype=xp.int32)[None] < self.length

    def masked(self, fill: Any = 0) -> Array:
        """The values, with `fill` beyond `length`."""
        if (in_use := self.in_use) is None:
            return self.values
        return xp.where(in_use, self.values, xp.asarray(fill, self.values.dtype))

    def window(self, start: Count, length: Count, capacity: int) -> "Series":
        """The `length` draws from `start` on, in a buffer of `capacity` draws."""
        if isinstance(start, int) and isinstance(length, int) and length > 0:
            return replace(self, values=self.values[:, start : start + length], length=length)
        padded = xp.pad(xp.materialised(self.values), ((0, 0), (0, capacity)))
        values = xp.materialised(xp.window(padded, start, capacity))
        return replace(self, values=values, length=length)

    def split(self) -> "Series":
        """Each chain as two. An odd chain loses its middle draw."""
        half, room = self.length // 2, self.capacity // 2
        halves = self.values
        if not (isinstance(self.length, int) and self.length == 2 * room):
            late = xp.window(self.values, self.length - half, room)
            halves = xp.concatenate([self.values[:, :room], late], axis=1)
        return replace(self, values=halves.reshape(-1, room), length=half)

    def one_side(self, values: Array) -> "Series":
        """Of split chains, a series like the first halves, or the second, with these values."""
        return self.with_values(values)

    def middles(self) -> tuple[Array, Array]:
        """Each chain's middle draw, and whether `split` loses it."""
        return self.values[:, self.length // 2], xp.full(len(self.values), self.length % 2 == 1)

    def alongside(self, per_draw: Array) -> Array:
        """Another `(chain, draw)` matrix, cut or padded to this one's capacity."""
        missing = max(self.capacity - per_draw.shape[1], 0)
        return xp.pad(per_draw[:, : self.capacity], ((0, 0), (0, missing)))

    def gather(self, per_chain: Array) -> Array:
        """A statistic of the local chains, extended to all chains."""
        return xp.all_gather(per_chain, self.mesh_axes, tiled=True) if self.mesh_axes else per_chain

    def sum_over_chains(self, per_chain: Array) -> Array:
        total = per_chain.sum(axis=0)
        return xp.psum(total, self.mesh_axes) if self.mesh_axes else total

    def per_draw(self, sums: Array) -> Array:
        """Each chain's row of `sums` over its length, averaged over chains."""
        return self.sum_over_chains(sums) / self.size

    @cached_property
    def _offsets(self) -> Array:
        # Measuring from the first draw makes the variance of a stuck chain exactly 0.
        return self.with_values(self.values - self.values[:, :1]).masked()

    @cached_property
    def _mean_offsets(self) -> Array:
        return self._offsets.sum(axis=1) / self.chain_lengths

    @cached_property
    def deviations(self) -> Array:
        """Each draw less the mean of its chain, and 0 beyond `length`."""
        return xp.materialised(
            self.with_values(self._offsets - self._mean_offsets[:, None]).masked()
        )

    @cached_property
    def chain_means(self) -> Array:
        return self.gather(self.values[:, 0] + self._mean_offsets)

    @cached_property
    def chain_variances(self) -> Array:
        return self.gather(xp.sum(self.deviations**2, axis=1) / (self.chain_lengths - 1))

    @property
    def between_chains(self) -> Array:
        """The mean square between chains, as in an analysis of variance."""
        offsets = self.chain_means - self.chain_means[0]
        centre = xp.sum(offsets * self.chain_lengths) / self.size
        return xp.sum((offsets - centre) ** 2 * self.chain_lengths) / (self.num_chains - 1)

    @cached_property
    def mean(self) -> Array:
        return self.sum_over_chains(self.masked().sum(axis=1)) / self.size

    @cached_property
    def squares(self) -> "Series":
        """The squared distances from the pooled mean."""
        return self.with_values(
            xp.materialised(self.with_values(self.values - self.mean).masked() ** 2)
        )

    @property
    def variance(self) -> Array:
        """The variance of the pooled draws."""
        return self.squares.mean * self.size / (self.size - 1)
