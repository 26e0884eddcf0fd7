"""The primitives in plain NumPy: their definitions, and the oracle for the tricks of `jax.py`."""

import builtins
import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from jaxdiag._ops.numpy_vmap import Batch, data_of, gather, scatter, vmap

_WORTH_SCIPY = 2**17  # values that the standard library takes as long for as SciPy takes to load


def __getattr__(name: str) -> Any:
    # Kept for speed, unless it would hide a built-in such as `max` from the functions below.
    found = getattr(np, name)
    return found if hasattr(builtins, name) else globals().setdefault(name, found)


def _unchanged(value: Any) -> Any:
    return value


# These only speak to the compiler.
stop_gradient = materialised = checkpoint = _unchanged


def asarray(value: Any, dtype: Any = None) -> Any:
    if isinstance(value, Batch):
        return value if dtype is None else value.astype(dtype)
    return np.asarray(value, dtype)


# Control flow


def map_variables(function: Callable[[Any], Any], draws: np.ndarray) -> Any:
    """Apply `function` to each `(chain, draw)` matrix. Variables come first in the results."""
    return vmap(function)(np.ascontiguousarray(np.moveaxis(draws, 2, 0)))


def map_rows(function: Callable[..., Any], arrays: tuple[Any, ...], work: int) -> np.ndarray:
    """`vmap`, for only so many rows at a time."""
    at_once = max(1, 2**20 // work)
    starts = range(0, len(arrays[0]), at_once)
    return np.concatenate([vmap(function)(*(x[i : i + at_once] for x in arrays)) for i in starts])


def scan(step: Callable[..., Any], carry: Any, inputs: Any = None, length: int = 0) -> Any:
    outputs = []
    for value in [None] * length if inputs is None else inputs:
        carry, output = step(carry, value)
        outputs.append(output)
    return carry, jax.tree.map(lambda *x: np.stack(x), *outputs) if outputs else None


def while_any(is_open: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
    """Step all members of a batch for as long as any is open."""
    while data_of(is_open(carry)).any():
        carry = step(carry)
    return carry


def if_any(is_needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` for all members of a batch if any needs it."""
    return compute() if data_of(is_needed).any() else otherwise


def has_much_work() -> bool:
    """Whether there are enough draws to repay compiling a `shortcut`."""
    return True


def shortcut(quick: Callable[[], tuple[Any, Any]], thorough: Callable[[], Any]) -> Any:
    """The value of `thorough`. `quick` gives it sooner, with a flag for when it falls short."""
    value, falls_short = quick()
    return if_any(falls_short, lambda: np.where(falls_short, thorough(), value), value)


# Indexing

take = gather


def put(values: Any, order: Any) -> Any:
    """The vector that `take` turns into `values`, for a permutation `order`."""
    return scatter(values, order, values.size, add=False)


def window(values: Any, start: Any, size: int) -> Any:
    """The `size` entries from `start` on, along the last axis."""
    return gather(values, start + np.arange(size))


def segment_sum(values: Any, segments: Any, num_segments: int) -> Any:
    """The sum of the values of each segment. Those of segment `num_segments` are dropped."""
    return scatter(values, segments, num_segments + 1, add=True)[:-1]


def count_codes(codes: Any, num_codes: int) -> Any:
    """How often each of 0 to `num_codes - 1` occurs."""
    return (codes[None] == np.arange(num_codes, dtype=np.int32)[:, None]).sum(1, dtype=np.int32)


def table(function: Callable[..., Any], size: int, *arguments: Hashable) -> Any:
    """`function(size, *arguments)`, which does not depend on the draws and is worth keeping."""
    return (_remembered if size < _WORTH_SCIPY else _remembered.__wrapped__)(
        function, size, *arguments
    )


@lru_cache(8)
def _remembered(function: Callable[..., Any], *arguments: Hashable) -> Any:
    return function(*arguments)


# Order

is_less = np.less


def extremes(values: Any, in_use: Any) -> tuple[Any, Any]:
    """The lowest and the highest value in use. One of them is not finite if any value is not."""
    if in_use is not None:
        values = np.where(in_use, values, np.where(in_use.any(), values[:1, :1], 0))
    return values.min(), values.max()


def highest(values: Any, axis: tuple[int, ...] | None = None) -> Any:
    """The maximum, or NaN if there is one."""
    return values.max(axis)


def sort_where(values: Any, in_use: Any) -> Any:
    """The values in use in rising order, followed by filler."""
    return np.sort(_unused_last(values, in_use))


def sort_draws(draws: Any, in_use: Any) -> tuple[Any, Any]:
    """`sort_where` for the pooled `(chain, draw)` matrix, and where each came from."""
    values = _unused_last(draws, in_use).ravel()
    order = np.argsort(values)
    return take(values, order), order


def sort_valley(values: Any, is_rising: Any, in_use: Any, payload: Any) -> tuple[Any, Any]:
    """`sort_where` for values that first fall and then rise, with `payload` in the same order."""
    values = _unused_last(values, in_use)
    order = np.argsort(values)
    return take(values, order), take(payload, order)


def flagged_first(flags: np.ndarray) -> np.ndarray:
    """The positions of the flags that are set, and then of the rest."""
    return np.argsort(~flags, stable=True)


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of so many of the highest values, from the top down."""
    return np.argsort(-values, stable=True)[:count].astype(np.int32)


def doubled_ranks(rising: Any, count: Any) -> Any:
    """Twice the average rank, less 1, of the first `count` sorted values: an exact integer."""
    places, end = np.arange(1, rising.size, dtype=np.int32), np.full(1, count, np.int32)
    differs = rising[1:] != rising[:-1]
    starts = np.concatenate([0 * end, differs * places])
    gaps_to_end = np.concatenate([0 * end, (differs * (end - places))[::-1]])
    return np.maximum.accumulate(starts) + end - np.maximum.accumulate(gaps_to_end)[::-1]


def longest_run(flags: Any) -> tuple[Any, Any]:
    """Where the first of the longest runs of flags starts, and its length."""
    places = np.arange(1, flags.size + 1, dtype=np.int32)
    lengths = places - np.maximum.accumulate(np.where(flags, 0, places))
    return np.argmax(lengths).astype(np.int32) + 1 - lengths.max(), lengths.max()


def integer_distance(below: Any, above: Any) -> Any:
    """`above - below` as an unsigned integer, which cannot overflow."""
    unsigned = f"u{below.dtype.itemsize}"
    return above.astype(unsigned) - below.astype(unsigned)


def _unused_last(values: Any, in_use: Any) -> Any:
    if in_use is None:
        return values
    largest = np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    return np.where(in_use, values, values.dtype.type(largest))


# Arithmetic


def matmul(left: Any, right: Any) -> Any:
    return (left * right).sum(-1) if right.ndim == 1 else left @ right


def inner_over_draws(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of `(chain, draw, variable)` arrays, the sums of their products for each chain."""
    return np.einsum("cdv,cdv->cv", left, right)


def total(values: Any, axis: int | None = None) -> Any:
    """The sum of many flags or small integers."""
    return values.sum(axis, dtype=np.int32)


def running_count(flags: Any) -> Any:
    """How many flags of a vector are set up to each."""
    return np.cumsum(flags, dtype=np.int32)


def rfft(values: Any, size: int) -> Any:
    """The spectrum of each row, padded to `size`."""
    padded = np.pad(values * size, ((0, 0), (0, size - values.shape[1])))
    return np.fft.rfft(padded, norm="forward")  # without a norm, NumPy widens float32


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of a symmetric matrix, or NaN unless it is finite."""
    if np.isfinite(matrix).all():
        return np.linalg.eigh(matrix)
    return np.full_like(matrix[0], np.nan), np.full_like(matrix, np.nan)


def cummin(values: Any) -> Any:
    return np.minimum.accumulate(values)


def sums_to_end(values: Any) -> Any:
    return np.cumsum(values[::-1].astype(float))[::-1].astype(values.dtype)


def power_of_two_below(size: Any) -> Any:
    """A float of about that `size`, which has a reciprocal and divides without rounding."""
    tiny = np.finfo(size.dtype).tiny
    return np.exp2(np.floor(np.log2(np.clip(abs(size), tiny, 1 / tiny).astype(float)))).astype(
        size.dtype
    )


def magnified(values: Any, exponent: int, is_wanted: Any) -> Any:
    """`values` times `2**exponent` if that is wanted: exactly, for subnormal numbers too."""
    return if_any(is_wanted, lambda: np.where(is_wanted, values * 2.0**exponent, values), values)


def rsqrt(values: Any) -> Any:
    return 1 / np.sqrt(values)


def sigmoid(values: Any) -> Any:
    return 1 / (1 + np.exp(-values))


def logsumexp(values: Any) -> Any:
    return values.max() + np.log(np.exp(values - values.max()).sum())


def softmax(values: Any) -> Any:
    weights = np.exp(values - values.max())
    return weights / weights.sum()


def gammaln(value: Any) -> Any:
    return value.dtype.type(math.lgamma(value))


def ndtri(probs: Any) -> Any:
    """The normal quantile function."""
    if data_of(probs).size >= _WORTH_SCIPY:
        from scipy import special

        return special.ndtri(probs)
    inside = np.where((probs > 0) & (probs < 1), probs, np.nan)
    each: Any = np.frompyfunc(NormalDist().inv_cdf, 1, 1)
    return each(inside).astype(probs.dtype)


packed_indicator = None  # on NumPy an FFT is faster than counting bits
