"""Ranks of pooled draws, exact on ties, and their normal scores."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from jaxdiag._core import bits
from jaxdiag._core.platform import materialised
from jaxdiag._core.series import Count, Series
from jaxdiag._core.sorting import (
    from_keys,
    largest_key,
    sort_valley_with,
    sort_with,
    take,
    to_keys,
)


@dataclass(frozen=True, eq=False)
class Ranking:
    """The pooled draws of `series` in rising order. Draws not in use come last.

    Attributes:
        keys: the sorted draws, as the integers of `to_keys`.
        order: where each came from in the flattened series.
    """

    series: Series
    keys: Array
    order: Array

    @classmethod
    def of(cls, series: Series) -> "Ranking":
        keys = to_keys(series.values)
        keys = series.with_values(keys).masked(largest_key(keys)).ravel()
        return cls(series, *sort_with(keys, jnp.arange(keys.size, dtype=jnp.int32)))

    @property
    def count(self) -> Count:
        return self.series.length * self.series.num_chains

    def folded(self, below: Array, above: Array) -> "Ranking":
        """The ranking by distance from the median, which is halfway from `below` to `above`."""
        dtype = self.series.values.dtype
        values = from_keys(self.keys, dtype)
        if dtype == jnp.float64:
            # Rounds as R does, which decides the ties in decimal data.
            keys = to_keys(jnp.abs(values - (below / 2 + above / 2)))
        elif dtype == jnp.float32:
            # The median itself would round, and part the two middle draws that it should tie.
            keys = to_keys(jnp.maximum(values - above, below - values))
        else:
            keys = jnp.where(
                values >= above, self.keys - to_keys(above), to_keys(below) - self.keys
            )
        in_use = jnp.arange(keys.size, dtype=jnp.int32) < self.count
        keys = jnp.where(in_use, keys, largest_key(keys))
        return Ranking(self.series, *sort_valley_with(keys, self.order))

    def normal_scores(self, dtype: DTypeLike) -> Series:
        """Blom's normal scores of the average ranks, back in time order."""
        starts_run = jnp.append(True, self.keys[1:] != self.keys[:-1])
        starts_run = jnp.pad(starts_run, (0, -starts_run.size % bits.WORD))
        run_start, run_stop = bits.enclosing_flags(starts_run)
        # Twice the average rank, less 1: an integer, so exact at any size.
        doubled = materialised(run_start + jnp.minimum(run_stop, self.count))
        scores = take(self._score_table(dtype), doubled.ravel()[: self.keys.size])
        in_time = (
            jnp.zeros_like(scores)
            .at[self.order]
            .set(scores, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
        )
        return self.series.with_values(in_time.reshape(self.series.values.shape))

    def _score_table(self, dtype: DTypeLike) -> Array:
        """The score of each doubled rank, taken from the lower tail, where floats are dense."""
        doubled = jnp.arange(2 * self.keys.size, dtype=jnp.int32)
        to_end = jnp.maximum(jnp.minimum(doubled, 2 * self.count - doubled), 0).astype(dtype)
        lower = ndtri((to_end + 0.25) / (2 * jnp.asarray(self.count).astype(dtype) + 0.5))
        return jnp.where(doubled > self.count, -lower, lower)
