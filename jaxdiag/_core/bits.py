"""Work on bits: mostly flags packed 32 to a word, so that one instruction handles 32 draws."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._core.platform import materialised

WORD = 32
_ALL_SET = np.uint32(0xFFFFFFFF)


def pack(flags: Array) -> Array:
    """Pack the last axis, first flag in the lowest bit, padding with False."""
    padding = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % WORD)]
    padded = materialised(jnp.pad(materialised(flags), padding))
    rows = padded.reshape(*flags.shape[:-1], -1, WORD).astype(jnp.uint32)
    places = lax.broadcasted_iota(jnp.uint32, rows.shape, rows.ndim - 1)
    return jnp.sum(rows << places, axis=-1, dtype=jnp.uint32)


def count(words: Array) -> Array:
    """How many flags are set in each word."""
    return lax.population_count(words).astype(jnp.int32)


def shifts(words: Array, whole_words: Array) -> Array:
    """Each row moved forward by `whole_words` and then by 0 to 31 flags, along a new last axis."""
    width = words.shape[1]
    padded = jnp.pad(words, ((0, 0), (0, width + 1)))
    moved = lax.dynamic_slice_in_dim(padded, whole_words, width + 1, axis=1)
    this, following = moved[:, :-1, None], moved[:, 1:, None]
    places = jnp.arange(WORD, dtype=jnp.uint32)[None, None]
    return (this >> places) | (following << 1 << (WORD - 1 - places))


def enclosing_flags(flags: Array) -> tuple[Array, Array]:
    """For each position, the last flag at or before it and the first one after it.

    The first flag must be set, and the length is a multiple of 32 that counts as a last flag.
    Counting zero bits finds the flags within a word, which leaves a running maximum over words.
    """
    words = pack(flags)
    base = WORD * jnp.arange(words.size, dtype=jnp.int32)
    last = jnp.where(words > 0, base + _highest_bit(words), 0)
    first = jnp.where(words > 0, base + _lowest_bit(words), flags.size)
    running = lax.cummax(jnp.stack([last, flags.size - first[::-1]]), axis=1)
    running = jnp.pad(running[:, :-1], ((0, 0), (1, 0)))
    before_word, after_word = running[0], flags.size - running[1, ::-1]

    so_far = (_ALL_SET >> jnp.arange(WORD - 1, -1, -1, dtype=jnp.uint32))[None]
    below, above = words[:, None] & so_far, words[:, None] & ~so_far
    before = jnp.where(below > 0, base[:, None] + _highest_bit(below), before_word[:, None])
    after = jnp.where(above > 0, base[:, None] + _lowest_bit(above), after_word[:, None])
    return before, after


def power_of_two_below(size: Array) -> Array:
    """A float of about that `size`, which has a reciprocal and divides without rounding."""
    info = np.finfo(size.dtype)
    reach = jnp.clip(jnp.abs(lax.stop_gradient(size)), info.tiny, 1 / info.tiny)
    exponent = lax.bitcast_convert_type(reach, f"i{info.dtype.itemsize}") >> info.nmant
    return lax.bitcast_convert_type(exponent << info.nmant, info.dtype)


def _highest_bit(words: Array) -> Array:
    return WORD - 1 - lax.clz(words).astype(jnp.int32)


def _lowest_bit(words: Array) -> Array:
    return _highest_bit(words & -words)
