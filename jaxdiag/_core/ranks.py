"""Ranks of pooled draws, exact on ties, and their normal scores."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from jaxdiag._core.series import Count, Series
from jaxdiag._ops.cpu import bits
from jaxdiag._ops.cpu.indexing import put, take
from jaxdiag._ops.cpu.keys import from_keys, largest_key, to_keys
from jaxdiag._ops.cpu.sorting import sort_guessing, sort_valley_with, sort_with
from jaxdiag._ops.platform import materialised

_DRAWS_FOR_A_GUESS = 32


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
        return cls(series, *sort_guessing(keys, lambda: _guess_places(series, keys)))

    @property
    def count(self) -> Count:
        return self.series.length * self.series.num_chains

    def folded(self, below: Array, above: Array) -> "Ranking":
        """The ranking by distance from the median, which is halfway from `below` to `above`."""
        dtype = self.series.values.dtype
        values = from_keys(self.keys, dtype)
        in_use = jnp.arange(values.size, dtype=jnp.int32) < self.count
        if not jnp.issubdtype(dtype, jnp.floating):
            up, down = self.keys - to_keys(above), to_keys(below) - self.keys
            keys = jnp.where(in_use, jnp.where(values >= above, up, down), largest_key(up))
            return Ranking(self.series, *sort_with(keys, self.order))
        if dtype == jnp.float64:
            # Rounds as R does, which decides the ties in decimal data.
            distances = jnp.abs(values - (below / 2 + above / 2))
        else:
            # The median itself would round, and part the two middle draws that it should tie.
            distances = jnp.maximum(values - above, below - values)
        keys = jnp.where(in_use, to_keys(distances), largest_key(self.keys))
        is_rising = ~in_use | (values >= above)
        return Ranking(self.series, *sort_valley_with(keys, is_rising, self.order))

    def normal_scores(self, dtype: DTypeLike) -> Series:
        """Blom's normal scores of the average ranks, back in time order."""
        run_start, run_stop = bits.enclosing_runs(self.keys)
        # Twice the average rank, less 1: an integer, so exact at any size.
        doubled = materialised(run_start + jnp.minimum(run_stop, self.count))
        scores = take(self._score_table(dtype), doubled.ravel()[: self.keys.size])
        return self.series.with_values(put(scores, self.order).reshape(self.series.values.shape))

    def _score_table(self, dtype: DTypeLike) -> Array:
        """The score of each doubled rank, taken from the lower tail, where floats are dense."""
        doubled = jnp.arange(2 * self.keys.size, dtype=jnp.int32)
        to_end = jnp.maximum(jnp.minimum(doubled, 2 * self.count - doubled), 0).astype(dtype)
        lower = ndtri((to_end + 0.25) / (2 * jnp.asarray(self.count).astype(dtype) + 0.5))
        return materialised(jnp.where(doubled > self.count, -lower, lower))


def _guess_places(series: Series, keys: Array) -> Array:
    """From 0 to 1, about where each draw lies among all.

    One half spreads the middle of a distribution. The other, like a logarithm, spreads the rest.
    """
    values = series.values.astype(f"f{series.values.dtype.itemsize}")
    step = series.values.size // _DRAWS_FOR_A_GUESS
    few = Series(values[:, ::step], (series.length + step - 1) // step)
    spread = 1.5 * few.with_values(jnp.abs(few.values - few.mean)).mean
    distances = values - few.mean
    squashed = series.with_values(distances / (spread + jnp.abs(distances))).masked(1).ravel()
    leading = (keys >> (8 * keys.dtype.itemsize - 24)).astype(jnp.int32).astype(jnp.float32)
    return (squashed.astype(jnp.float32) + 1) / 4 + leading / 2**25
