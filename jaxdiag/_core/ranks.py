"""Ranks of pooled draws, exact on ties, and their normal scores."""

from dataclasses import dataclass

from jax import Array
from jax.typing import DTypeLike

from jaxdiag._core.series import Count, Series
from jaxdiag._ops import xp


def normal_score(below: Array, above: Array, count: Array) -> Array:
    """Blom's score of a draw with so many of `count` draws below and above it. Ties count half."""
    lower = xp.ndtri((xp.where(below < above, below, above) + 0.625) / (count + 0.25))
    return xp.where(below < above, lower, -lower)  # from the nearer end, where floats are dense


@dataclass(frozen=True, eq=False)
class Ranking:
    """The pooled draws of `series` in `rising` order. Draws not in use come last.

    Attributes:
        order: where each came from in the flattened series.
    """

    series: Series
    rising: Array
    order: Array

    @classmethod
    def of(cls, series: Series) -> "Ranking":
        return cls(series, *xp.sort_draws(xp.stop_gradient(series.values), series.in_use))

    @property
    def count(self) -> Count:
        return self.series.count

    def folded(self, below: Array, above: Array) -> "Ranking":
        """The ranking by distance from the median, which is halfway from `below` to `above`."""
        values = self.rising
        if not xp.issubdtype(values.dtype, xp.floating):
            up, down = xp.integer_distance(above, values), xp.integer_distance(values, below)
            distances = xp.where(values >= above, up, down)
        elif values.dtype == xp.float64:
            # Rounds as R does, which decides the ties in decimal data.
            distances = xp.abs(values - (below / 2 + above / 2))
        else:
            # The median itself would round, and part the two middle draws that it should tie.
            distances = xp.maximum(values - above, below - values)
        in_use = xp.arange(values.size, dtype=xp.int32) < self.count
        return Ranking(self.series, *xp.sort_valley(distances, values >= above, in_use, self.order))

    def normal_scores(self, dtype: DTypeLike) -> Series:
        """The normal scores of the average ranks, back in time order."""
        table = xp.table(_score_of_each_rank, 2 * self.rising.size, self.count, dtype)
        scores = xp.take(table, xp.doubled_ranks(self.rising, self.count))
        return self.series.with_values(xp.put(scores, self.order).reshape(self.series.values.shape))


def _score_of_each_rank(size: int, count: Count, dtype: DTypeLike) -> Array:
    doubled = xp.arange(size, dtype=xp.int32)
    below, above = (xp.maximum(x - 1, 0).astype(dtype) / 2 for x in (doubled, 2 * count - doubled))
    return normal_score(below, above, xp.asarray(count).astype(dtype))
