"""Exact sorting of integer keys, in the form that each platform does fastest."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._ops import platform
from jaxdiag._ops.cpu import bits
from jaxdiag._ops.cpu.indexing import take
from jaxdiag._ops.cpu.keys import largest_key, sign_bit
from jaxdiag._util.sizes import fast_size

_SHORTEST_RADIX_SORT = 2**10
# Below these sizes padding costs more than it saves. Above them a guess is left too few bits.
_GUESSED_SIZES = range(700, 2**16 + 1)
_DRAWS_FOR_A_GUESS = 32


def sort_with(keys: Array, payload: Array) -> tuple[Array, Array]:
    """Sort a vector of keys, and move a non-negative int32 `payload` along with them."""
    return platform.by_platform(keys, payload, cpu=_sort_packed, accelerator=_sort_plain)


def sort_guessing(keys: Array, draws: Array, in_use: Array | None) -> tuple[Array, Array]:
    """The sorted keys of the pooled `(chain, draw)` matrix, and where each came from."""
    positions = jnp.arange(keys.size, dtype=jnp.int32)
    if platform.IS_OLDER_XLA or keys.size not in _GUESSED_SIZES:
        return sort_with(keys, positions)
    return platform.by_platform(
        keys,
        _guess_places(keys, draws, in_use),
        cpu=_sort_roughly_then_exactly,
        accelerator=lambda keys, _: _sort_plain(keys, positions),
    )


def sort_valley_with(keys: Array, is_rising: Array, payload: Array) -> tuple[Array, Array]:
    """`sort_with` for keys that first fall and then rise, and whose highest bit is set."""
    return platform.by_platform(
        keys,
        is_rising,
        payload,
        cpu=_merge_slopes,
        accelerator=lambda keys, _, payload: _sort_plain(keys, payload),
    )


def _sort_plain(keys: Array, payload: Array) -> tuple[Array, Array]:
    # Under `shard_map` the payload must be typed as varying, as it is after the packed sort.
    payload += jnp.zeros_like(keys, payload.dtype)
    return lax.sort_key_val(keys, payload, is_stable=False)


def _guess_places(keys: Array, draws: Array, in_use: Array | None) -> Array:
    """From 0 to 1, about where each draw lies among all. A poor guess costs only time.

    One half spreads the middle of a distribution. The other, like a logarithm, spreads the rest.
    """
    values, step = draws.astype(f"f{draws.dtype.itemsize}"), draws.size // _DRAWS_FOR_A_GUESS
    few, counts = values[:, ::step], None if in_use is None else in_use[:, ::step]
    centre = few.mean(where=counts)
    spread = 1.5 * jnp.abs(few - centre).mean(where=counts)
    squashed = (values - centre) / (spread + jnp.abs(values - centre))
    squashed = squashed if in_use is None else jnp.where(in_use, squashed, 1)
    leading = (keys >> (8 * keys.dtype.itemsize - 24)).astype(jnp.int32).astype(jnp.float32)
    return (squashed.ravel().astype(jnp.float32) + 1) / 4 + leading / 2**25


def _sort_roughly_then_exactly(keys: Array, guesses: Array) -> tuple[Array, Array]:
    """A radix sort of 32 bits does nearly all the work, and leaves little for comparisons to do."""
    num_bits = (keys.size - 1).bit_length()
    levels = (guesses * (2.0 ** (32 - num_bits) - 1)).astype(jnp.int32).astype(jnp.uint32)
    words = levels << num_bits | lax.iota(jnp.uint32, keys.size)
    padding = [(0, max(0, _SHORTEST_RADIX_SORT - keys.size), 0)]
    words = lax.sort(lax.pad(words, largest_key(words), padding), is_stable=True)[: keys.size]
    order = platform.materialised((words & (2**num_bits - 1)).astype(jnp.int32))
    return _sort_plain(take(platform.materialised(keys), order), order)


def _merge_slopes(keys: Array, is_rising: Array, payload: Array) -> tuple[Array, Array]:
    """Each key takes along one bit for its slope. Counting those bits shows where it came from."""
    merged = _bitonic_merge(keys << 1 | is_rising.astype(keys.dtype))
    words = bits.pack(merged & 1 == 1)
    bottom = keys.size - bits.count(words).sum(dtype=jnp.int32)
    was_rising, num_rising = bits.unpack(words), bits.counts_before(words)
    num_seen = jnp.arange(1, was_rising.size + 1, dtype=jnp.int32).reshape(was_rising.shape)
    origins = platform.materialised(bottom + num_rising - jnp.where(was_rising, 0, num_seen))
    payload = platform.materialised(take(payload, origins.ravel()[: keys.size]))
    return merged >> 1 | sign_bit(keys.dtype), payload


def _sort_packed(keys: Array, payload: Array) -> tuple[Array, Array]:
    """XLA's CPU sort is several times faster on a lone integer array that is sorted stably."""
    if keys.dtype.itemsize == 4:
        with jax.enable_x64(True):  # local to this thread and this block
            half = np.uint64(32)
            words = lax.shift_left(keys.astype(jnp.uint64), half) | payload.astype(jnp.uint64)
            words = _sort_words(words)
            return lax.shift_right_logical(words, half).astype(jnp.uint32), words.astype(jnp.int32)
    if not platform.IS_OLDER_XLA:
        return _sort_plain(keys, payload)
    # Low half first: the position then breaks ties between high halves.
    positions = jnp.arange(keys.size, dtype=jnp.int32)
    _, by_low = _sort_packed(keys.astype(jnp.uint32), positions)
    _, by_high = _sort_packed((take(keys, by_low) >> 32).astype(jnp.uint32), positions)
    order = take(by_low, by_high)
    return take(keys, order), take(payload, order)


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

    # Halving ends at groups of 1, 3 or 5, whichever needs the least padding.
    group, stages = fast_size(words.size)
    padded = platform.padded(platform.materialised(words), group << stages, largest_key(words))
    # Two stages per iteration alternate between two buffers, which saves a copy.
    halved = lax.scan(compare_and_shuffle, padded, length=stages, unroll=2)[0] if stages else padded
    rows = list(halved.reshape(group, -1))
    for i, j in combinations(range(group), 2):
        rows[i], rows[j] = lax.min(rows[i], rows[j]), lax.max(rows[i], rows[j])
    merged = platform.materialised(jnp.stack(rows, axis=1)) if group > 1 else halved
    return merged.ravel()[: words.size]
