"""Exact sorting of integer keys, in the form that each platform does fastest."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._core import platform


def to_keys(values: Array) -> Array:
    """Unsigned integers in the same order as `values`, with -0.0 equal to 0.0."""
    unsigned = np.dtype(f"u{values.dtype.itemsize}")
    bits, sign = lax.bitcast_convert_type(values, unsigned), _sign_bit(unsigned)
    if jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.where(bits >= sign, -bits, bits | sign)
    return bits ^ sign if jnp.issubdtype(values.dtype, jnp.signedinteger) else bits


def from_keys(keys: Array, dtype: np.dtype) -> Array:
    """The inverse of `to_keys`."""
    sign = _sign_bit(keys.dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return lax.bitcast_convert_type(jnp.where(keys >= sign, keys ^ sign, -keys), dtype)
    signed = jnp.issubdtype(dtype, jnp.signedinteger)
    return lax.bitcast_convert_type(keys ^ sign if signed else keys, dtype)


def largest_key(keys: Array) -> np.unsignedinteger:
    return keys.dtype.type(np.iinfo(keys.dtype).max)


def take(values: Array, indices: Array) -> Array:
    """`values[indices]` for indices known to be in range, which spares XLA the checks."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sort_with(keys: Array, payload: Array) -> tuple[Array, Array]:
    """Sort a vector of keys, and move a non-negative int32 `payload` along with them."""
    return platform.by_platform(keys, payload, cpu=_sort_packed, accelerator=_sort_plain)


def sort_valley_with(keys: Array, payload: Array) -> tuple[Array, Array]:
    """`sort_with` for keys that first fall and then rise, which need only a merge."""
    if keys.dtype.itemsize == 8:
        return sort_with(keys, payload)
    merge = partial(_on_words, _bitonic_merge)
    return platform.by_platform(keys, payload, cpu=merge, accelerator=_sort_plain)


def _sign_bit(unsigned: np.dtype) -> np.unsignedinteger:
    return unsigned.type(1 << (8 * unsigned.itemsize - 1))


def _sort_plain(keys: Array, payload: Array) -> tuple[Array, Array]:
    # Under `shard_map` the payload must be typed as varying, as it is after the packed sort.
    payload += jnp.zeros_like(keys, payload.dtype)
    return lax.sort_key_val(keys, payload, is_stable=False)


def _sort_packed(keys: Array, payload: Array) -> tuple[Array, Array]:
    """XLA's CPU sort is several times faster on a lone integer array that is sorted stably."""
    if keys.dtype.itemsize == 4:
        return _on_words(_sort_words, keys, payload)
    # Low half first: the position then breaks ties between high halves.
    positions = jnp.arange(keys.size, dtype=jnp.int32)
    _, by_low = _sort_packed(keys.astype(jnp.uint32), positions)
    _, by_high = _sort_packed((take(keys, by_low) >> 32).astype(jnp.uint32), positions)
    order = take(by_low, by_high)
    return take(keys, order), take(payload, order)


def _on_words(sort: Callable[[Array], Array], keys: Array, payload: Array) -> tuple[Array, Array]:
    """Apply `sort` to 64-bit words that hold each key above its payload."""
    with jax.enable_x64(True):  # local to this thread and this block
        half = np.uint64(32)
        words = sort(lax.shift_left(keys.astype(jnp.uint64), half) | payload.astype(jnp.uint64))
        return lax.shift_right_logical(words, half).astype(jnp.uint32), words.astype(jnp.int32)


def _sort_words(words: Array) -> Array:
    if not platform.IS_OLDER_XLA:
        return lax.sort(words, is_stable=True)
    # That sort keeps to one core, but two sorts that are independent get one each.
    first, second = (lax.sort(half, is_stable=True) for half in jnp.array_split(words, 2))
    return _bitonic_merge(jnp.concatenate([first[::-1], second]))


def _bitonic_merge(words: Array) -> Array:
    """Batcher's merge in Stone's perfect-shuffle form, whose stages are all the same."""

    def compare_and_shuffle(words: Array, _: None) -> tuple[Array, None]:
        first, second = words[: words.size // 2, None], words[words.size // 2 :, None]
        is_left = lax.iota(jnp.int32, 2)[None] == 0
        return jnp.where(is_left, lax.min(first, second), lax.max(first, second)).ravel(), None

    stages = (words.size - 1).bit_length()
    padded = lax.pad(
        platform.materialised(words), largest_key(words), [(0, 2**stages - words.size, 0)]
    )
    # Two stages per iteration alternate between two buffers, which saves a copy.
    return lax.scan(compare_and_shuffle, padded, length=stages, unroll=2)[0][: words.size]
