"""One variable's draws, and the transforms that diagnostics share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxdiag._core.ranks import Ranking
from jaxdiag._core.series import Count, Series
from jaxdiag._ops import xp

T = TypeVar("T")

_MAGNIFICATION = 64  # as a power of two


@dataclass(frozen=True, eq=False)
class Variable:
    """What every diagnostic is a function of.

    `raw` holds 32- or 64-bit numbers as the user gave them. Each transform is computed when first
    asked for, so statistics of the same variable share one sort.
    """

    raw: Series
    results: dict[Callable[..., Any], Any] = field(default_factory=dict)

    @property
    def dtype(self) -> np.dtype:
        """The type that results have."""
        return np.dtype(f"f{self.raw.values.dtype.itemsize}")

    @cached_property
    def range(self) -> tuple[Array, Array]:
        """The lowest and the highest draw, if all are finite."""
        ends = xp.extremes(xp.stop_gradient(self.raw.values), self.raw.in_use)
        return xp.extremes(self.raw.gather(xp.stack(ends)), None) if self.raw.mesh_axes else ends

    @cached_property
    def is_finite(self) -> Array:
        return xp.isfinite(self.range[0]) & xp.isfinite(self.range[1])

    @cached_property
    def is_all_nan(self) -> Array:
        """Whether there are several draws, and every one is NaN."""
        raw = self.raw

        def has_no_number() -> Array:
            has_number = raw.with_values(~xp.isnan(raw.values)).masked(False).any(axis=1)
            return ~raw.gather(has_number).any() & (self.count > 1)

        return xp.if_any(~self.is_finite, has_no_number, xp.zeros_like(self.is_finite))

    @cached_property
    def varies(self) -> Array:
        """Whether the draws are finite and not all the same, so that diagnostics are defined."""
        return self.is_finite & xp.is_less(*self.range)

    @property
    def is_constant(self) -> Array:
        """Whether there are several draws, all the same."""
        return self.is_finite & ~self.varies & (self.count > 1)

    def where_defined(self, result: T) -> T:
        """The NaN rule: numbers become NaN and flags False, unless the variable varies."""

        def blank(value: Array) -> Array:
            return xp.where(self.varies, value, False if value.dtype == bool else xp.nan)

        return jax.tree.map(blank, result)

    def each_chain(self, statistic: Callable[["Variable"], T]) -> T:
        """A statistic of each chain alone, stacked, with the NaN rule applied chain by chain."""

        def one(values: Array) -> T:
            chain = Variable(Series(values[None], self.raw.length))
            return chain.where_defined(statistic(chain))

        return jax.tree.map(self.raw.gather, xp.vmap(one)(self.raw.values))

    # XLA takes subnormal numbers for 0, so tiny draws are magnified before they are subtracted.

    @cached_property
    def _is_tiny(self) -> Array:
        lowest, highest = (end.astype(self.dtype) for end in self.range)
        return xp.maximum(highest, -lowest) < float(np.finfo(self.dtype).tiny) * 2.0**_MAGNIFICATION

    def _magnified(self, values: Array) -> Array:
        is_float = xp.issubdtype(values.dtype, xp.floating)
        return xp.magnified(values, _MAGNIFICATION, self._is_tiny) if is_float else values

    def _reduced(self, values: Array) -> Array:
        is_float = xp.issubdtype(self.raw.values.dtype, xp.floating)
        return xp.where(self._is_tiny & is_float, values * 2.0**-_MAGNIFICATION, values)

    # Moments are taken of `unit`, where squares neither overflow nor cancel.

    @cached_property
    def _origin_and_scale(self) -> tuple[Array, Array]:
        lowest, highest = map(self._magnified, self.range)
        # The point of the range nearest to zero: subtracting it never makes a draw coarser.
        origin = xp.clip(xp.zeros_like(lowest), lowest, highest)
        down, up = ((end - origin).astype(self.dtype) for end in (lowest, highest))
        return origin, xp.where(self.varies, xp.power_of_two_below(xp.maximum(up, -down)), 1)

    @cached_property
    def scale(self) -> Array:
        """The power of two that turns a difference of `unit` draws back into the user's units."""
        return self._reduced(self._origin_and_scale[1])

    @cached_property
    def unit(self) -> Series:
        """The draws, shifted and scaled to a size of about 1. All 0 unless the variable varies."""
        origin, scale = self._origin_and_scale
        # Masking the input keeps junk out of the gradients as well as the values.
        shifted = xp.where(self.varies, self._magnified(self.raw.values) - origin, 0)
        masked = self.raw.with_values(shifted.astype(self.dtype)).masked()
        return self.raw.with_values(masked * (1 / scale))

    def from_unit(self, location: Array) -> Array:
        """A location among the `unit` draws, in the user's units."""
        origin, scale = self._origin_and_scale
        return self._reduced(origin.astype(self.dtype) + scale * location)

    # Ranks and quantiles come from `raw`, where no rounding has made ties.

    @cached_property
    def scores(self) -> Series:
        """The normal scores of the split chains."""
        return self._ranking.normal_scores(self.dtype)

    @cached_property
    def folded_scores(self) -> Series:
        """The normal scores of the split chains' distances from the median."""
        middle = (self.order_statistic(index // 2) for index in (self.count - 1, self.count))
        ranking = replace(self._ranking, rising=self._magnified(self._ranking.rising))
        return ranking.folded(*map(self._magnified, middle)).normal_scores(self.dtype)

    @cached_property
    def whole_ranking(self) -> Ranking:
        """That of the chains as they are. If splitting loses no draw, no second sort is needed."""
        raw = self.raw
        if raw.in_use is None and raw.capacity % 2 == 0:
            return replace(self._ranking, series=raw)
        return Ranking.of(raw)

    @property
    def count(self) -> Count:
        """The draws of all chains, as an exact integer."""
        return self.raw.count

    def prepare_quantiles(self) -> None:
        """Sort now, so that the sort is shared although quantiles are taken in a nested trace."""
        _ = self._ranking

    def order_statistic(self, index: Count) -> Array:
        """The draw that has `index` draws before it in rising order."""
        rising, raw = self._ranking.rising, self.raw
        index = xp.clip(xp.asarray(index, xp.int32), 0, self.count - 1)
        if isinstance(raw.length, int) and raw.length % 2 == 0:
            return xp.take(rising, index)
        # The sort lacks each odd chain's middle draw, and those shift an index by at most one each.
        first = xp.maximum(index - raw.num_chains, 0)
        near = first + xp.arange(raw.num_chains + 1, dtype=xp.int32)
        middles, has_middles = raw.with_values(xp.stop_gradient(raw.values)).middles()
        candidates = xp.concatenate([xp.take(rising, xp.minimum(near, rising.size - 1)), middles])
        in_use = xp.concatenate([near < self._ranking.count, has_middles])
        return xp.take(xp.sort_where(candidates, in_use), index - first)

    def quantile(self, prob: Array | float) -> Array:
        """The quantile of all draws, interpolated linearly."""
        index, share = self._quantile_position(prob)
        below, above = (self.order_statistic(i).astype(self.dtype) for i in (index, index + 1))
        return xp.clip((1 - share) * below + share * above, below, above)

    def at_most_quantile(self, prob: Array | float, split: bool = False) -> Series:
        """Which draws are at most the quantile. At `prob` 1 that leaves out the highest draw."""
        index, _ = self._quantile_position(prob)
        limit = xp.materialised(self.order_statistic(xp.minimum(index, self.count - 2)))
        draws = self._ranking.series if split else self.raw
        return draws.with_values(~xp.is_less(limit, draws.values))

    def draws_below(self, shares: Array) -> Array:
        """How many of the lowest draws make up each of these `shares` of all."""
        return self.unit.size * shares

    def half_distance(self, below: Array, above: Array) -> Array:
        """Half the distance between two draws, without overflow or the rounding of integers."""
        if xp.issubdtype(below.dtype, xp.integer):
            return xp.integer_distance(below, above).astype(self.dtype) / 2
        return above / 2 - below / 2

    @cached_property
    def _ranking(self) -> Ranking:
        return Ranking.of(self.raw.split())

    def _position_of(self, prob: Array) -> Array:
        return prob * xp.asarray(self.count - 1).astype(self.dtype)

    def _quantile_position(self, prob: Array | float) -> tuple[Array, Array]:
        position = self._position_of(xp.asarray(prob, self.dtype))
        # 0.05 has no exact float, so a position that should be whole can land just below.
        whole = xp.round(position)
        is_whole = xp.abs(position - whole) <= np.finfo(self.dtype).eps * position
        position = xp.where(is_whole, whole, position)
        return xp.floor(position).astype(xp.int32), position - xp.floor(position)


def shared(statistic: Callable[[Variable], T]) -> Callable[[Variable], T]:
    """`statistic`, computed once for each variable, however many others are built on it."""

    @wraps(statistic)
    def once(variable: Variable) -> T:
        if statistic not in variable.results:
            variable.results[statistic] = statistic(variable)
        return variable.results[statistic]

    return once
