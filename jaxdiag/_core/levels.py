"""Draws as coarse ranks, from -2 to 2, which take no sort and whose sums are exact.

Tests of the whole model are built on them. They keep nine tenths of a normal variable's variance.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdiag._core.series import Series
from jaxdiag._core.uneven import RaggedSeries
from jaxdiag._ops import xp

_MOST_DRAWS, _FEWEST_PER_CHAIN = 2**17, 64  # longer chains are thinned, which bounds the memory
_NUM_PROBES = 64
_BELOW, _ABOVE = (7, 22), (41, 56)  # the ranks among the probes at which the level changes
_SCATTER = np.arange(_NUM_PROBES, dtype=np.int32) * 39 % _NUM_PROBES  # near the golden ratio


class Layout(NamedTuple):
    """Which draws are used.

    Attributes:
        times: for each half-chain, where its draws lie in their chain.
        lengths, kept: a column with the draws of each chain, or of all, before and after thinning.
    """

    times: Series
    lengths: Array
    kept: Array

    @classmethod
    def of(cls, num_chains: int, capacity: int, lengths: Array) -> "Layout":
        """`lengths` is one number for all chains, or one for each."""
        most = max(_MOST_DRAWS // num_chains, _FEWEST_PER_CHAIN)
        lengths = xp.asarray(lengths, xp.int32).reshape(-1, 1)
        strides = xp.maximum((lengths + most - 1) // most, 1)
        steps, kept = xp.arange(max(min(capacity, most), 8), dtype=xp.int32), lengths // strides
        times = xp.broadcast_to(steps[None] * strides, (num_chains, len(steps)))
        times = xp.clip(times, 0, xp.maximum(lengths - 1, 0))
        if len(lengths) == 1:
            return cls(Series(times, kept[0, 0]).split(), lengths, kept)
        return cls(RaggedSeries(times, kept.min(), lengths=kept[:, 0]).split(), lengths, kept)

    def series(self, values: Array) -> Series:
        return self.times.with_values(values)

    @property
    def in_use(self) -> Array:
        return xp.broadcast_to(self.times.in_use, self.times.values.shape)

    def levels(self, draws: Array) -> Array:
        """Of `(chain, draw, variable)` draws, by half-chain, and 0 where none is in use."""
        num_halves, ends = self.times.num_chains, self.times.ends[:, 0]
        chains = xp.arange(num_halves, dtype=xp.int32)[:, None] // 2
        halves = xp.asarray(draws)[chains, self.times.values]
        halves = xp.materialised(halves.astype(xp.float32) if halves.itemsize < 4 else halves)
        rows = np.arange(_NUM_PROBES, dtype=np.int32) * num_halves // _NUM_PROBES
        probes = halves[rows, xp.take(ends, rows % len(ends)) * _SCATTER // _NUM_PROBES]
        edges = xp.materialised(xp.sort_where(probes.T, None).T)[:, None, None]
        ups = (xp.is_less(edges[rank], halves).astype(xp.int8) for rank in _ABOVE)
        downs = (xp.is_less(halves, edges[rank]).astype(xp.int8) for rank in _BELOW)
        levels = next(ups) + next(ups) - next(downs) - next(downs)
        return xp.materialised((levels * self.in_use[..., None].astype(xp.int8)).astype(xp.float32))
