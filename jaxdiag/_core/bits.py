"""Boolean vectors packed 32 to a word, so that one instruction handles 32 draws."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32
_ALL_SET = np.uint32(0xFFFFFFFF)


def pack(flags: Array) -> Array:
    """Pack the last axis, first flag in the lowest bit, padding with False."""
    padding = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % WORD)]
    rows = jnp.pad(flags, padding).reshape(*flags.shape[:-1], -1, WORD).astype(jnp.uint32)
    places = lax.broadcasted_iota(jnp.uint32, rows.shape, rows.ndim - 1)
    return jnp.sum(rows << places, axis=-1, dtype=jnp.uint32)


def count(words: Array) -> Array:
    """How many flags are set in each word."""
    return lax.population_count(words).astype(jnp.int32)


def read(words: Array, positions: Array) -> Array:
    """The flags at `positions` in each row of `words`, as 0 or 1, and 0 beyond either end."""
    holders = words.at[:, positions // WORD].get(
        mode="fill", fill_value=0, wrap_negative_indices=False
    )
    return (holders >> (positions % WORD).astype(jnp.uint32)[None]) & 1


def shifts(words: Array, whole_words: int) -> Array:
    """Each row moved forward by `whole_words` and then by 0 to 31 flags, along a new last axis."""
    padded = jnp.pad(words, ((0, 0), (0, whole_words + 1)))[..., None]
    this, following = padded[:, whole_words:-1], padded[:, whole_words + 1 :]
    places = jnp.arange(WORD, dtype=jnp.uint32)[None, None]
    return (this >> places) | (following << 1 << (WORD - 1 - places))


def enclosing_flags(flags: Array) -> tuple[Array, Array]:
    """For each position, the last flag at or before it and the first one after it.

    The first flag must be set, and the end of the vector counts as a flag. Counting zero bits
    finds the flags within a word, which leaves a running maximum over a 32nd of the positions.
    """
    words = pack(jnp.append(flags, True))
    base = WORD * jnp.arange(words.size, dtype=jnp.int32)
    last = jnp.where(words > 0, base + _highest_bit(words), 0)
    first = jnp.where(words > 0, base + _lowest_bit(words), flags.size)
    before_word = lax.cummax(jnp.roll(last, 1).at[0].set(0))
    after_word = lax.cummin(jnp.roll(first, -1).at[-1].set(flags.size), reverse=True)

    so_far = (_ALL_SET >> jnp.arange(WORD - 1, -1, -1, dtype=jnp.uint32))[None]
    below, above = words[:, None] & so_far, words[:, None] & ~so_far
    before = jnp.where(below > 0, base[:, None] + _highest_bit(below), before_word[:, None])
    after = jnp.where(above > 0, base[:, None] + _lowest_bit(above), after_word[:, None])
    return before.ravel()[: flags.size], after.ravel()[: flags.size]


def _highest_bit(words: Array) -> Array:
    return WORD - 1 - lax.clz(words).astype(jnp.int32)


def _lowest_bit(words: Array) -> Array:
    return _highest_bit(words & -words)
