"""Soft ranks, in which one draw exceeds another by a Laplace distribution function of their gap.

That kernel factorises along sorted draws, so all pairs cost `S log S` and not `S^2`.
"""

from functools import partial

from jax import Array

from jaxdiag._core.ranks import normal_score
from jaxdiag._core.series import Series
from jaxdiag._ops import xp

_NEWTON_STEPS = 8  # each flattens the kinks of the hard median by the number of draws near it


def soft_scores(series: Series, softness: Array) -> Series:
    """Blom's normal scores of the soft ranks. Tied draws get their average rank."""
    order = xp.argsort(xp.stop_gradient(series.masked(xp.inf)).ravel())
    rising = xp.take(series.masked().ravel(), order)
    index = xp.arange(rising.size, dtype=xp.int32)
    count = series.length * series.num_chains
    in_use = index < count
    from_below, from_above = xp.vmap(partial(_closeness_to_earlier, softness=softness))(
        xp.stack([rising, -rising[::-1]]), xp.stack([in_use, in_use[::-1]])
    )
    shift = (from_above[::-1] - from_below) / 2
    below = index.astype(shift.dtype) + shift
    above = (count - 1 - index).astype(shift.dtype) - shift
    scores = normal_score(xp.where(in_use, below, 0), xp.where(in_use, above, 0), series.size)
    scores = xp.take(scores, xp.put(index, order))
    return series.with_values(scores.reshape(series.values.shape))


def soft_median(series: Series, softness: Array) -> Array:
    """The point whose soft rank is about the middle one, which no single draw decides."""
    rising = xp.sort(series.masked(xp.inf).ravel())
    count = series.length * series.num_chains

    def newton_step(centre: Array, _: None) -> tuple[Array, None]:
        gap = (series.masked() - centre) / softness
        side = xp.where(gap < 0, -xp.ones_like(gap), 1)
        closeness = xp.exp(-side * gap)
        excess, slope = (
            series.with_values(x).masked().sum() for x in (side * (1 - closeness), closeness)
        )
        # The 1 keeps it in place where no draw is near.
        return centre + softness * excess / (slope + 1), None

    median = (rising[(count - 1) // 2] + rising[count // 2]) / 2
    return xp.scan(newton_step, median, length=_NEWTON_STEPS)[0]


def _closeness_to_earlier(rising: Array, in_use: Array, softness: Array) -> Array:
    """For each value, the sum of `exp(-gap / softness)` over itself and those before it."""
    index = xp.arange(rising.size, dtype=xp.int32)

    @xp.checkpoint
    def double_reach(total: Array, reach: Array) -> tuple[Array, None]:
        is_pair = in_use & xp.roll(in_use, reach) & (index >= reach)
        gap = xp.where(is_pair, rising - xp.roll(rising, reach), 0)
        return total + xp.where(is_pair, xp.exp(-gap / softness) * xp.roll(total, reach), 0), None

    reaches = 1 << xp.arange((rising.size - 1).bit_length(), dtype=xp.int32)
    return xp.scan(double_reach, xp.ones_like(rising), reaches)[0]
