"""One variable's draws, and the transforms that diagnostics share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._core.ranks import Ranking
from jaxdiag._core.series import Count, Series
from jaxdiag._ops.cpu.bits import power_of_two_below
from jaxdiag._ops.cpu.indexing import take
from jaxdiag._ops.cpu.keys import from_keys, largest_key, to_keys
from jaxdiag._ops.platform import materialised

T = TypeVar("T")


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
        values = lax.stop_gradient(self.raw.values)
        limits: tuple[Any, Any] = (-np.inf, np.inf)
        if jnp.issubdtype(values.dtype, jnp.integer):
            limits = (np.iinfo(values.dtype).min, np.iinfo(values.dtype).max)
        series = self.raw.with_values(values)
        lowest = series.gather(series.masked(limits[1]).min()[None]).min()
        return lowest, series.gather(series.masked(limits[0]).max()[None]).max()

    @cached_property
    def is_finite(self) -> Array:
        # The range cannot tell, because XLA's CPU `min` and `max` may drop a NaN.
        finite = self.raw.with_values(jnp.isfinite(self.raw.values)).masked(True)
        return self.raw.gather(finite.all()[None]).all()

    @cached_property
    def varies(self) -> Array:
        """Whether the draws are finite and not all the same, so that diagnostics are defined."""
        lowest, highest = self.range
        return self.is_finite & (lowest < highest)

    @property
    def is_constant(self) -> Array:
        """Whether there are several draws, all the same."""
        return self.is_finite & ~self.varies & (self.count > 1)

    def where_defined(self, result: T) -> T:
        """The NaN rule: numbers become NaN and flags False, unless the variable varies."""

        def blank(value: Array) -> Array:
            return jnp.where(self.varies, value, False if value.dtype == bool else jnp.nan)

        return jax.tree.map(blank, result)

    def each_chain(self, statistic: Callable[["Variable"], T]) -> T:
        """A statistic of each chain alone, stacked, with the NaN rule applied chain by chain."""

        def one(values: Array) -> T:
            chain = Variable(Series(values[None], self.raw.length))
            return chain.where_defined(statistic(chain))

        return jax.tree.map(self.raw.gather, jax.vmap(one)(self.raw.values))

    # Moments are taken of `unit`, where squares neither overflow nor cancel.

    @cached_property
    def _origin(self) -> Array:
        # The point of the range nearest to zero: subtracting it never makes a draw coarser.
        return jnp.clip(jnp.zeros_like(self.range[0]), *self.range)

    @cached_property
    def scale(self) -> Array:
        """The power of two that turns a difference of `unit` draws back into the user's units."""
        lowest, highest = ((end - self._origin).astype(self.dtype) for end in self.range)
        return jnp.where(self.varies, power_of_two_below(jnp.maximum(highest, -lowest)), 1)

    @cached_property
    def unit(self) -> Series:
        """The draws, shifted and scaled to a size of about 1. All 0 unless the variable varies."""
        # Masking the input keeps junk out of the gradients as well as the values.
        shifted = jnp.where(self.varies, self.raw.values - self._origin, 0).astype(self.dtype)
        return self.raw.with_values(self.raw.with_values(shifted).masked() * (1 / self.scale))

    def from_unit(self, location: Array) -> Array:
        """A location among the `unit` draws, in the user's units."""
        return self._origin.astype(self.dtype) + self.scale * location

    # Ranks and quantiles come from `raw`, where no rounding has made ties.

    @cached_property
    def scores(self) -> Series:
        """The normal scores of the split chains."""
        return self._ranking.normal_scores(self.dtype)

    @cached_property
    def folded_scores(self) -> Series:
        """The normal scores of the split chains' distances from the median."""
        return self._ranking.folded(*self._middle).normal_scores(self.dtype)

    @property
    def count(self) -> Count:
        """The draws of all chains, as an exact integer."""
        return self.raw.length * self.raw.num_chains

    def prepare_quantiles(self) -> None:
        """Sort now, so that the sort is shared although quantiles are taken in a nested trace."""
        _ = self._ranking

    def order_statistic(self, index: Count) -> Array:
        """The draw that has `index` draws before it in rising order."""
        keys, raw = self._ranking.keys, self.raw
        index = jnp.clip(jnp.asarray(index, jnp.int32), 0, self.count - 1)
        if isinstance(raw.length, int) and raw.length % 2 == 0:
            return from_keys(take(keys, index), raw.values.dtype)
        # The sort lacks each odd chain's middle draw, and those shift an index by at most one each.
        unused = largest_key(keys)
        middles = jnp.where(raw.length % 2 == 1, to_keys(raw.values[:, raw.length // 2]), unused)
        near = index + jnp.arange(-raw.num_chains, 1, dtype=jnp.int32)
        window = jnp.where(near < keys.size, take(keys, jnp.clip(near, 0, keys.size - 1)), unused)
        candidates = lax.sort(jnp.append(jnp.where(near < 0, 0, window), middles))
        return from_keys(candidates[raw.num_chains], raw.values.dtype)

    def quantile(self, prob: Array | float) -> Array:
        """The quantile of all draws, interpolated linearly."""
        index, share = self._quantile_position(prob)
        below, above = (self.order_statistic(i).astype(self.dtype) for i in (index, index + 1))
        return jnp.clip((1 - share) * below + share * above, below, above)

    def at_most_quantile(self, prob: Array | float, split: bool = False) -> Series:
        """Which draws are at most the quantile. At `prob` 1 that leaves out the highest draw."""
        index, _ = self._quantile_position(prob)
        limit = materialised(self.order_statistic(jnp.minimum(index, self.count - 2)))
        draws = self._ranking.series if split else self.raw
        return draws.with_values(draws.values <= limit)

    def half_distance(self, below: Array, above: Array) -> Array:
        """Half the distance between two draws, without overflow or the rounding of integers."""
        if jnp.issubdtype(below.dtype, jnp.integer):
            return (to_keys(above) - to_keys(below)).astype(self.dtype) / 2
        return above / 2 - below / 2

    @cached_property
    def _ranking(self) -> Ranking:
        return Ranking.of(self.raw.with_values(lax.stop_gradient(self.raw.values)).split())

    @cached_property
    def _middle(self) -> tuple[Array, Array]:
        return self.order_statistic((self.count - 1) // 2), self.order_statistic(self.count // 2)

    def _quantile_position(self, prob: Array | float) -> tuple[Array, Array]:
        position = jnp.asarray(prob, self.dtype) * jnp.asarray(self.count - 1).astype(self.dtype)
        # 0.05 has no exact float, so a position that should be whole can land just below.
        whole = jnp.round(position)
        is_whole = jnp.abs(position - whole) <= np.finfo(self.dtype).eps * position
        position = jnp.where(is_whole, whole, position)
        return jnp.floor(position).astype(jnp.int32), position - jnp.floor(position)


def shared(statistic: Callable[[Variable], T]) -> Callable[[Variable], T]:
    """`statistic`, computed once for each variable, however many others are built on it."""

    @wraps(statistic)
    def once(variable: Variable) -> T:
        if statistic not in variable.results:
            variable.results[statistic] = statistic(variable)
        return variable.results[statistic]

    return once
