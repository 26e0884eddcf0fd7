"""Means and variances of many variables, from one pass over the draws as they lie.

`Series` is right for any draws, but needs a transposed copy and several passes. This is enough for
ordinary ones, and says when it is not.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._ops import platform
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._ops.cpu.keys import sign_bit, to_keys
from jaxdiag._ops.platform import materialised

Count = int | Array

# Draws that one kernel adds up. Fewer leave more to add afterwards, and more spill registers.
_GROUP = 25
_MOST_CANCELLATION = 64
_SMALLEST, _LARGEST = 1e-20, 1e20  # of a variance, far from where float32 ends
_TRACE = 1e-37  # added to a square, so that only equal draws sum to 0


class Moments(NamedTuple):
    """Of chains of `n` draws, as `(variable, chain)` arrays. Means share an arbitrary origin."""

    chain_means: Array
    chain_variances: Array
    n: Array


def chain_moments(draws: Array, length: Count, split: bool) -> tuple[Moments, Array]:
    """The moments of `(chain, draw, variable)` draws, and whether they can be relied on.

    They can unless a variable is not finite, of extreme scale, stuck, or drifts by many sd.
    """
    half = length // 2
    origin = materialised(lax.dynamic_slice_in_dim(draws, half, 1, axis=1))
    offsets = origin[:, 0] - origin[0]
    counts = (half, length - half, length) if split else (length,)
    *earlier, whole = _running_sums(draws, origin, counts)
    sums = whole
    if split:
        sums = jnp.concatenate([earlier[0], whole - earlier[1]])
        offsets, length = jnp.concatenate([offsets, offsets]), half
    n = jnp.asarray(length).astype(draws.dtype)
    means = sums.real / n
    variances = (sums.imag - sums.real * means) / (n - 1)

    within, squares = variances.mean(axis=0), whole.imag.sum(axis=0)
    is_ordinary = (within > _SMALLEST) & (within < _LARGEST) & (offsets**2 < _LARGEST).all(axis=0)
    is_precise = squares < _MOST_CANCELLATION * len(sums) * n * within
    # Close to 0, XLA would have flushed any differences.
    level = to_keys(origin[0, 0])
    is_clear = (jnp.abs(origin[0, 0]) > _SMALLEST) | (level == sign_bit(level.dtype))
    is_constant = (squares == 0) & (offsets == 0).all(axis=0) & is_clear
    is_sound = (is_ordinary & is_precise | is_constant).all()
    return Moments((offsets + means).T, variances.T, n), is_sound


def with_shortcut(
    formula: Callable[..., Array],
    split: bool,
    careful: Callable[[Array | None, Array], Array],
    num_draws: Array | None,
    draws: Array,
) -> Array:
    """`formula` of the one-pass moments if they can be relied on, and else `careful`."""
    if draws.shape[1] < _GROUP or draws.dtype not in (jnp.float32, jnp.float64):
        return careful(num_draws, draws)

    @jax.custom_jvp
    def either(num_draws: Array | None, draws: Array) -> Array:
        length = draws.shape[1] if num_draws is None else num_draws
        moments, is_sound = chain_moments(draws, length, split)
        value = formula(*moments)
        return lax.cond(any_in_batch(~is_sound), careful, lambda *_: value, num_draws, draws)

    # The shortcut does not mask its input, so even unused it would put NaN in the gradient.
    either.defjvp(partial(jax.jvp, careful))
    return platform.by_platform(num_draws, draws, cpu=either, accelerator=careful)


def _running_sums(draws: Array, origin: Array, counts: Sequence[Count]) -> Iterator[Array]:
    """For rising `counts`, the sums of that many draws' distances from `origin`, and their squares.

    They are the two parts of a complex number, because XLA's CPU kernels have one output each.
    """

    def square(distance: Array) -> Array:
        return distance**2 + jnp.where(distance == 0, 0, _TRACE).astype(distance.dtype)

    def terms(distance: Array) -> Array:
        return lax.complex(distance, square(distance))

    end = draws.shape[1] // _GROUP * _GROUP
    rows = [terms(lax.slice_in_dim(draws, i, end, _GROUP, axis=1) - origin) for i in range(_GROUP)]
    groups = materialised(sum(rows[1:], rows[0]))
    total = jnp.zeros_like(groups[:, 0])
    for previous, count in pairwise((0, *counts)):
        total += _between(groups, previous // _GROUP, count // _GROUP).sum(axis=1)
        # The draws that are left over from whole groups are the last of these.
        start = max(count - _GROUP, 0) if isinstance(count, int) else jnp.maximum(count - _GROUP, 0)
        last = lax.dynamic_slice_in_dim(draws, start, _GROUP, axis=1) - origin
        last = _between(last, count - count % _GROUP - start, count - start)
        yield total + lax.complex(*(x.sum(axis=1) for x in materialised((last, square(last)))))


def _between(array: Array, start: Count, stop: Count) -> Array:
    """The entries from `start` to `stop` on the second axis, among zeros if those are traced."""
    if isinstance(start, int) and isinstance(stop, int):
        return array[:, start:stop]
    places = lax.broadcasted_iota(jnp.int32, (1, array.shape[1], 1), 1)
    return jnp.where((places >= start) & (places < stop), array, 0)
