"""Soft ranks, in which one draw exceeds another by a Laplace distribution function of their gap.

That kernel factorises along sorted draws, so all pairs cost `S log S` and not `S^2`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxdiag._core.series import Series

_NEWTON_STEPS = 8  # each flattens the kinks of the hard median by the number of draws near it


def soft_scores(series: Series, softness: Array) -> Series:
    """Blom's normal scores of the soft ranks. Tied draws get their average rank."""
    order = jnp.argsort(lax.stop_gradient(series.masked(jnp.inf)).ravel())
    rising = series.masked().ravel()[order]
    index = jnp.arange(rising.size, dtype=jnp.int32)
    count = series.length * series.num_chains
    in_use = index < count
    from_below, from_above = jax.vmap(_closeness_to_earlier, (0, 0, None))(
        jnp.stack([rising, -rising[::-1]]), jnp.stack([in_use, in_use[::-1]]), softness
    )
    shift = (from_above[::-1] - from_below) / 2
    below = index.astype(shift.dtype) + shift
    above = (count - 1 - index).astype(shift.dtype) - shift
    # From the nearer end, where floats are dense.
    to_end = jnp.where(in_use, jnp.where(below < above, below, above), 0)
    lower = ndtri((to_end + 0.625) / (series.size + 0.25))
    scores = jnp.zeros_like(rising).at[order].set(jnp.where(below < above, lower, -lower))
    return series.with_values(scores.reshape(series.values.shape))


def soft_median(series: Series, softness: Array) -> Array:
    """The point whose soft rank is about the middle one, which no single draw decides."""
    rising = jnp.sort(series.masked(jnp.inf).ravel())
    count = series.length * series.num_chains

    def newton_step(centre: Array, _: None) -> tuple[Array, None]:
        gap = (series.masked() - centre) / softness
        side = jnp.where(gap < 0, -jnp.ones_like(gap), 1)
        closeness = jnp.exp(-side * gap)
        excess, slope = (
            series.with_values(x).masked().sum() for x in (side * (1 - closeness), closeness)
        )
        # The 1 keeps it in place where no draw is near.
        return centre + softness * excess / (slope + 1), None

    median = (rising[(count - 1) // 2] + rising[count // 2]) / 2
    return lax.scan(newton_step, median, length=_NEWTON_STEPS)[0]


def _closeness_to_earlier(rising: Array, in_use: Array, softness: Array) -> Array:
    """For each value, the sum of `exp(-gap / softness)` over itself and those before it."""
    index = jnp.arange(rising.size, dtype=jnp.int32)

    @jax.checkpoint
    def double_reach(total: Array, reach: Array) -> tuple[Array, None]:
        is_pair = in_use & jnp.roll(in_use, reach) & (index >= reach)
        gap = jnp.where(is_pair, rising - jnp.roll(rising, reach), 0)
        return total + jnp.where(
            is_pair, jnp.exp(-gap / softness) * jnp.roll(total, reach), 0
        ), None

    reaches = 1 << jnp.arange((rising.size - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(double_reach, jnp.ones_like(rising), reaches)[0]
