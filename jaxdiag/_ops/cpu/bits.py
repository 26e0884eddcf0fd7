"""Work on bits: mostly flags packed 32 to a word, so that one instruction handles 32 draws."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._ops.platform import materialised, spared

WORD = 32
_ALL_SET = np.uint32(0xFFFFFFFF)
# In NumPy, because XLA would compile a kernel for each.
_PLACES = np.arange(WORD, dtype=np.uint32)[None]
_BEFORE, _UP_TO = ~(_ALL_SET << _PLACES), _ALL_SET >> _PLACES[:, ::-1]


def pack(flags: Array) -> Array:
    """Pack a vector, first flag in the lowest bit. The last word holds what is left over."""

    def words(rows: Array) -> Array:
        return jnp.sum(
            rows.astype(jnp.uint32) << _PLACES[:, : rows.shape[1]], axis=1, dtype=jnp.uint32
        )

    # Without a pad in between, whatever computes the flags joins the same vectorised kernel.
    end = flags.size - flags.size % WORD
    whole = materialised(words(flags[:end].reshape(-1, WORD)))
    return jnp.concatenate([whole, words(flags[None, end:])])


def pack_rows(flags: Array, length: Array | int) -> Array:
    """The first `length` flags of each row, packed."""
    num_rows, capacity = flags.shape
    words = pack(flags.ravel())
    columns = WORD * jnp.arange(-(-capacity // WORD), dtype=jnp.int32)[None]
    starts = capacity * jnp.arange(num_rows, dtype=jnp.int32)[:, None] + columns
    this, following = (words.at[(starts >> 5) + i].get(mode="clip") for i in (0, 1))
    return _straddling(this, following, starts & (WORD - 1)) & first_flags(length - columns)


def unpack(words: Array) -> Array:
    """The flags, with a row for each word."""
    return words[:, None] >> _PLACES & 1 == 1


def first_flags(number: Array) -> Array:
    """Words in which the first `number` flags are set."""
    return ~(_ALL_SET << jnp.maximum(number, 0).astype(jnp.uint32))  # a long shift gives 0


def count(words: Array) -> Array:
    """How many flags are set in each word."""
    return lax.population_count(words).astype(jnp.int32)


def shifts(words: Array, whole_words: Array) -> Array:
    """Each row moved forward by `whole_words` and then by 0 to 31 flags, as 32 flat copies."""
    width = words.shape[1]
    padded = jnp.pad(words, ((0, 0), (0, width + 1)))
    moved = lax.dynamic_slice_in_dim(padded, whole_words, width + 1, axis=1)
    this, following = materialised((moved[:, :-1].ravel(), moved[:, 1:].ravel()))
    return _straddling(this[None], following[None], _PLACES.T)


def counts_before(words: Array) -> Array:
    """For each position, how many flags are set before it. There is a row for each word."""
    per_word = count(words)
    earlier = materialised(jnp.cumsum(per_word) - per_word)
    return earlier[:, None] + count(words[:, None] & _BEFORE)


def enclosing_runs(values: Array) -> tuple[Array, Array]:
    """For each position, where its run of equal values starts, and where it stops at the latest.

    There is a row for each 32 values. Counting zero bits finds the ends of runs within a word,
    which leaves a running maximum over words.
    """
    ends = pack(values[1:] != values[:-1])
    words = ends << 1 | jnp.append(np.uint32(1), ends[:-1] >> (WORD - 1))
    base, size = WORD * jnp.arange(words.size, dtype=jnp.int32), WORD * words.size
    last = jnp.where(words > 0, base + _highest_bit(words), 0)
    first = jnp.where(words > 0, base + _lowest_bit(words), size)
    running = jnp.stack([last, size - first[::-1]])
    # It rises already, unless some run fills a whole word.
    running = spared((words == 0).any(), partial(lax.cummax, axis=1), running)
    running = jnp.pad(running[:, :-1], ((0, 0), (1, 0)))
    words, before_word, after_word = materialised((words, running[0], size - running[1, ::-1]))

    below, above = words[:, None] & _UP_TO, words[:, None] & ~_UP_TO
    before = jnp.where(below > 0, base[:, None] + _highest_bit(below), before_word[:, None])
    after = jnp.where(above > 0, base[:, None] + _lowest_bit(above), after_word[:, None])
    return before, after


def power_of_two_below(size: Array) -> Array:
    """A float of about that `size`, which has a reciprocal and divides without rounding."""
    info = np.finfo(size.dtype)
    reach = jnp.clip(jnp.abs(lax.stop_gradient(size)), info.tiny, 1 / info.tiny)
    exponent = lax.bitcast_convert_type(reach, f"i{info.dtype.itemsize}") >> info.nmant
    return lax.bitcast_convert_type(exponent << info.nmant, info.dtype)


def _straddling(this: Array, following: Array, place: Array | np.ndarray) -> Array:
    """The 32 flags from `place` in one word on, which end in the following word."""
    shift = place.astype(np.uint32)
    return (this >> shift) | (following << 1 << (WORD - 1 - shift))


def _highest_bit(words: Array) -> Array:
    return WORD - 1 - lax.clz(words).astype(jnp.int32)


def _lowest_bit(words: Array) -> Array:
    return _highest_bit(words & -words)
