"""The primitives in JAX, in whichever form is fastest. `numpy.py` says what each one means."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._ops import blocks, platform
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._ops.cpu import bits, indexing, indicator, reductions, sorting
from jaxdiag._ops.cpu.keys import from_keys, largest_key, to_keys


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


stop_gradient, materialised, checkpoint = lax.stop_gradient, platform.materialised, jax.checkpoint

# Only JAX has devices to spread chains over.
all_gather, psum, axis_size = lax.all_gather, lax.psum, lax.axis_size

# Control flow

vmap, scan, map_variables = jax.vmap, lax.scan, blocks.map_variables
has_much_work = blocks.has_much_work


def map_rows(function: Callable[..., Array], arrays: tuple[Array, ...], work: int) -> Array:
    def in_blocks(block_size: int, *arrays: Array) -> Array:
        at_once = min(len(arrays[0]), max(1, block_size // work))
        # Whole blocks spare compiling a remainder.
        rows = tuple(jnp.pad(x, ((0, -len(x) % at_once), (0, 0))) for x in arrays)
        return lax.map(lambda row: function(*row), rows, batch_size=at_once)[: len(arrays[0])]

    on_cpu, elsewhere = (partial(in_blocks, x) for x in (2**20, blocks.ACCELERATOR_BLOCK))
    return platform.by_platform(*arrays, cpu=on_cpu, accelerator=elsewhere)


def while_any(is_open: Callable[[Any], Array], step: Callable[[Any], Any], carry: Any) -> Any:
    return lax.while_loop(lambda carry: any_in_batch(is_open(carry)), step, carry)


def if_any(is_needed: Array | bool, compute: Callable[[], Any], otherwise: Any) -> Any:
    if isinstance(is_needed, bool):
        return compute() if is_needed else otherwise
    return lax.cond(any_in_batch(is_needed), compute, lambda: otherwise)


def shortcut(quick: Callable[[], tuple[Array, Any]], thorough: Callable[[], Array]) -> Array:
    def quick_first() -> Array:
        value, falls_short = quick()
        return if_any(falls_short, lambda: jnp.where(falls_short, thorough(), value), value)

    # An accelerator would stop and tell the host which way to go.
    return platform.by_platform(cpu=quick_first, accelerator=thorough)


# Indexing

take, put = indexing.take, indexing.put


def window(values: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, size, axis=-1)


def segment_sum(values: Array, segments: Array, num_segments: int) -> Array:
    return jax.ops.segment_sum(values, segments, num_segments)


def count_codes(codes: Array, num_codes: int) -> Array:
    is_code = materialised(codes)[None] == jnp.arange(num_codes, dtype=jnp.int32)[:, None]
    return total(is_code, 1)


def table(function: Callable[..., Array], size: int, *arguments: Any) -> Array:
    return materialised(function(size, *arguments))


# Order. It is that of integer keys, because XLA compares subnormal numbers as zero.


def is_less(left: Array, right: Array) -> Array:
    return to_keys(left) < to_keys(right)


def extremes(values: Array, in_use: Array | None) -> tuple[Array, Array]:
    keys = to_keys(values)
    if in_use is not None:
        keys = jnp.where(
            in_use, keys, jnp.where(in_use.any(), keys[:1, :1], to_keys(_zero(values)))
        )
    lowest, highest = reductions.lowest_and_highest(keys)
    return from_keys(lowest, values.dtype), from_keys(highest, values.dtype)


def highest(values: Array, axis: tuple[int, ...] | None = None) -> Array:
    # XLA's CPU `max` drops NaN from large arrays in JAX 0.10.
    return jnp.where(jnp.isnan(values).any(axis), jnp.nan, values.max(axis))


def sort_where(values: Array, in_use: Array | None) -> Array:
    return from_keys(lax.sort(_unused_last(values, in_use)), values.dtype)


def sort_draws(draws: Array, in_use: Array | None) -> tuple[Array, Array]:
    keys, order = sorting.sort_guessing(_unused_last(draws, in_use).ravel(), draws, in_use)
    return from_keys(keys, draws.dtype), order


def sort_valley(
    values: Array, is_rising: Array, in_use: Array, payload: Array
) -> tuple[Array, ...]:
    keys = _unused_last(values, in_use)
    if jnp.issubdtype(values.dtype, jnp.floating):
        keys, payload = sorting.sort_valley_with(keys, ~in_use | is_rising, payload)
    else:  # integers have no bit to spare
        keys, payload = sorting.sort_with(keys, payload)
    return from_keys(keys, values.dtype), payload


def flagged_first(flags: Array) -> Array:
    return jnp.argsort(~flags, dtype=jnp.int32)


def largest(values: Array, count: int) -> Array:
    def take_highest(left: Array, _: None) -> tuple[Array, Array]:
        index = argmax(left)
        return jnp.where(jnp.arange(left.size, dtype=jnp.int32) == index, -jnp.inf, left), index

    return lax.scan(take_highest, values, length=count)[1]  # `top_k` is a custom call


def doubled_ranks(rising: Array, count: Array | int) -> Array:
    run_start, run_stop = bits.enclosing_runs(to_keys(rising))
    return materialised(run_start + jnp.minimum(run_stop, count)).ravel()[: rising.size]


def longest_run(flags: Array) -> tuple[Array, Array]:
    start, stop = (x.ravel()[: flags.size] for x in bits.enclosing_runs(flags))
    lengths = jnp.where(flags, jnp.minimum(stop, flags.size) - start, 0)
    first = argmax(materialised(lengths))
    return jnp.where(flags[first], first, 1), lengths[first]


def integer_distance(below: Array, above: Array) -> Array:
    return to_keys(above) - to_keys(below)


def _unused_last(values: Array, in_use: Array | None) -> Array:
    keys = to_keys(values)
    return keys if in_use is None else jnp.where(in_use, keys, largest_key(keys))


def _zero(like: Array) -> Array:
    return jnp.zeros((), like.dtype)


# Arithmetic

matmul, eigh, cummin, rsqrt = platform.matmul, jnp.linalg.eigh, lax.cummin, lax.rsqrt
sigmoid, logsumexp, softmax = jax.nn.sigmoid, jax.nn.logsumexp, jax.nn.softmax
power_of_two_below, packed_indicator = bits.power_of_two_below, indicator.PackedIndicator
total = reductions.total


def inner_over_draws(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=1)


def running_count(flags: Array) -> Array:
    before = materialised(bits.counts_before(bits.pack(flags))).ravel()[: flags.size]
    return before + flags.astype(jnp.int32)


def rfft(values: Array, size: int) -> Array:
    return jnp.fft.rfft(platform.padded(values, size, 0))


def argmin(values: Array) -> Array:
    return lax.argmin(values, 0, jnp.int32)


def argmax(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)


def sums_to_end(values: Array) -> Array:
    return lax.cumsum(values, reverse=True)


def magnified(values: Array, exponent: int, is_wanted: Array) -> Array:
    compute = partial(_magnified, exponent=exponent, is_wanted=is_wanted)
    # XLA would repeat all that for every reader of a large array.
    return platform.spared(is_wanted, compute, values) if values.ndim > 1 else compute(values)


def _magnified(values: Array, exponent: int, is_wanted: Array) -> Array:
    # The bits of a subnormal number count multiples of the smallest one.
    info = np.finfo(values.dtype)
    raw = lax.bitcast_convert_type(values, f"i{info.dtype.itemsize}")
    steps = raw & np.iinfo(raw.dtype).max
    step = 2.0 ** (exponent + info.minexp - info.nmant)
    small = jnp.where(raw < 0, -steps, steps).astype(values.dtype) * step
    factor = jnp.where(is_wanted, 2.0**exponent, 1).astype(values.dtype)
    return jnp.where(is_wanted & (steps < 1 << info.nmant), small, values * factor)


def gammaln(value: Array) -> Array:
    return lax.lgamma(value)


def ndtri(probs: Array) -> Array:
    return jax.scipy.special.ndtri(probs)
