"""The search for copied chains. They agree perfectly, which would pass for convergence.

Discrete draws also agree by chance, so an agreement counts by how unlikely it is, in bits.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdiag._core.series import Count, Series
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp
from jaxdiag._util.sizes import fast_size

_BITS_OF_PROOF = 30  # for one pair of chains
_FEW_CHAINS = 9  # are all compared with each other. Among more, each has two partners
_NEARLY = 0.01  # of the distance between draws, in the quick look
_ROUNDING = 0.04  # of a typical move
_BITS_OF_A_NEAR_MATCH = 4  # of a move that is 20 times the rounding
_FEWEST_MOVES_IN_A_STRETCH = 8  # at a shorter lag, a chain that lingers agrees with itself
_FEWEST_SHARED_VALUES = 12
_BITS_IF_CONTINUOUS = 5  # in a new value, at least
_PATTERN = 64  # steps


class Copy(NamedTuple):
    """The two chains that are most alike, which may be one, and the bits of evidence to spare."""

    margin: Array
    chain: Array
    other: Array

    @classmethod
    def best(cls, margins: Array, chains: Array, others: Array) -> "Copy":
        index = xp.argmax(margins.ravel())
        return cls(*(xp.take(x.ravel(), index) for x in (margins, chains, others)))


def has_copies(variable: Variable) -> Array:
    """Whether `find_copy` proves one. A quick look spares sound continuous draws the search."""
    series = variable.raw.with_values(xp.stop_gradient(variable.raw.values))
    is_suspect = variable.varies & _is_suspect(series)

    def is_proven() -> Array:
        return is_suspect & (find_copy(series).margin > 0)

    return xp.if_any(is_suspect, is_proven, xp.zeros_like(is_suspect))


def find_copy(series: Series, reach: int | None = None) -> Copy:
    """A chain that has merged with another, or repeats one: shifted, reversed, rounded or shuffled.

    Args:
        reach: with how many of the chains before it each is aligned. By default with a few, and
            discrete chains only if a pattern of their steps recurs.
    """
    m = series.num_chains
    move_rate, per_match = _movement(series)
    partners = xp.asarray(_before(m, _reach(m) if reach is None else reach))
    if m > _FEW_CHAINS:
        partners = xp.concatenate([partners, _next_lower(_peaks(series)[0])[None]])
    zero, is_continuous = xp.zeros_like(per_match, xp.int32), per_match > _BITS_IF_CONTINUOUS

    def if_due(is_due: Array, search: Callable[[], Copy]) -> Copy:
        copy = xp.if_any(is_due, search, Copy(xp.zeros_like(per_match), zero, zero))
        return copy._replace(margin=xp.where(is_due, copy.margin, 0))

    is_due = is_continuous | (reach is not None or _repeats_a_pattern(series, partners))
    found = [if_due(is_due, lambda: _shared_stretch(series, partners, move_rate, per_match))]
    if m > 1:
        found += [_merged(series, per_match), if_due(is_continuous, lambda: _shared_values(series))]
    return Copy.best(*map(xp.stack, zip(*found, strict=True)))


def _reach(num_chains: int) -> int:
    return num_chains // 2 if num_chains <= _FEW_CHAINS else 1


def _before(num_chains: int, reach: int) -> np.ndarray:
    """Row `k` has for each chain the one that is `k` before it."""
    return ((np.arange(num_chains) - np.arange(reach + 1)[:, None]) % num_chains).astype(np.int32)


def _next_lower(keys: Array) -> Array:
    """For each chain, the one before it in the order of `keys`."""
    order = xp.argsort(keys).astype(xp.int32)
    return xp.take(xp.roll(order, 1), xp.argsort(order).astype(xp.int32))


def _lengths(series: Series) -> Array:
    return xp.zeros(series.num_chains, xp.int32) + getattr(series, "lengths", series.length)


def _floats(values: Array) -> Array:
    return values.astype(f"f{values.dtype.itemsize}")


def _at(values: Array, chains: Any, times: Any) -> Array:
    capacity = values.shape[1]
    return xp.take(values.ravel(), chains[..., None] * capacity + xp.clip(times, 0, capacity - 1))


def _anchor(series: Series) -> Count:
    return series.length // 8 * 5  # late enough to lie in the second of two blocks


def _is_suspect(series: Series) -> Array:
    """A quick look, which continuous draws hardly ever fail."""
    x, last, m = series.values, xp.maximum(series.length - 1, 0), series.num_chains
    # A shorter chain can lie within a longer one, which shows from one side only.
    is_one_sided = hasattr(series, "lengths") and m <= _FEW_CHAINS
    partners = _before(m, m - 1 if is_one_sided else _reach(m))
    few = xp.take(x, xp.stack([_anchor(series) + 0 * last, last // 2, last // 4, last]))
    marks = xp.take(few[:, 0], partners)
    # A chain arrives once at its own mark, and never meets a partner's.
    arrives = (x[:, 1:] != x[:, :-1]) & (x[:, 1:] == marks[0][:, None])
    meets = (2 * (x[:, 1:] == own[:, None]).astype(xp.int32) for own in marks[1:])
    counts = xp.total(sum(meets, arrives.astype(xp.int32)), axis=1)
    ends, near = xp.sort_where(few[:, -1], None), _floats(few)
    tolerance = 2 * _NEARLY * abs(near[:, 1:] - near[:, :-1]).sum(axis=1)
    gaps = (abs(near - xp.roll(near, k, axis=0)).sum(axis=1) for k in range(1, _reach(m) + 1))
    is_suspect = reduce(or_, (gap < tolerance for gap in gaps), counts > 1).any()
    return is_suspect | (ends[1:] == ends[:-1]).any() | (m > 1 and _have_one_peak(series))


def _peaks(series: Series) -> tuple[Array, Array]:
    """Each chain's highest draw, and when it first comes."""
    x = series.with_values(_floats(series.values)).masked(-math.inf)
    highest, time = x.max(axis=1), xp.arange(series.capacity, dtype=xp.int32)[None]
    return highest, xp.where(x == highest[:, None], time, series.capacity).min(axis=1)


def _have_one_peak(series: Series) -> Array:
    """Whether two chains look alike around their highest draws, which any shift or turn keeps."""
    (highest, when), chains = _peaks(series), xp.arange(series.num_chains, dtype=xp.int32)
    stride = series.capacity // 100 + 3
    steps, last = np.array([[1, 2, stride, 2 * stride]], np.int32), _lengths(series)[:, None] - 1
    before, after = (
        _floats(_at(series.values, chains, xp.minimum(when[:, None] + x, last)))
        for x in (-steps, steps)
    )
    drops, partners = 2 * highest[:, None] - before - after, _next_lower(highest)
    rise = abs(highest - xp.take(highest, partners))
    gaps = rise + abs(drops - _at(drops, partners, np.arange(4, dtype=np.int32)[None])).sum(axis=1)
    is_alike = gaps < _NEARLY * drops.mean(axis=1)
    if series.num_chains > _FEW_CHAINS:  # for a shuffled copy, which no partner's mark will show
        lowest = series.with_values(_floats(series.values)).masked(math.inf).min(axis=1)
        is_alike |= (rise == 0) & (lowest == xp.take(lowest, partners))
    return is_alike.any()


def _movement(series: Series) -> tuple[Array, Array]:
    """The share of steps that move, and the bits in a new value that another chain has too.

    Chains meet by chance about as often as one comes back to a value: for 0/1 draws, always.
    """
    x, in_use = series.values, xp.arange(2, series.capacity, dtype=xp.int32)[None] < series.length
    moves = (x[:, 2:] != x[:, 1:-1]) & in_use
    twice = moves & (x[:, 1:-1] != x[:, :-2])
    flags = (moves, twice, twice & (x[:, 2:] == x[:, :-2]))
    num_moves, num_twice, num_returns = _counts(*(own.ravel() for own in flags))
    odds = (num_twice - num_returns) / (num_returns + 1)
    size = xp.asarray(series.length * series.num_chains).astype(xp.float32)
    return num_moves / size, xp.log2(xp.maximum(odds, 1))


def _repeats_a_pattern(series: Series, partners: Array) -> Array | bool:
    """Whether some ups and downs in the middle of a chain recur in a partner, either way round."""
    if series.capacity <= 2 * _PATTERN:
        return True

    def patterns(x: Array) -> Array:
        codes = (x[:, 1:] > x[:, :-1]).astype(xp.uint32) + 2 * (x[:, 1:] < x[:, :-1]).astype(
            xp.uint32
        )
        for level in range(_PATTERN.bit_length() - 1):
            factor = np.uint32(pow(0x9E3779B1, 2**level, 2**32))
            codes = codes[:, : -(2**level)] * factor + codes[:, 2**level :]
        return codes

    x, span = series.values, xp.arange(_PATTERN + 1, dtype=xp.int32)
    window = xp.take(x, xp.maximum(_anchor(series) - _PATTERN, 0) + span)
    marks = xp.stack([xp.take(patterns(own)[:, 0], partners) for own in (window, window[:, ::-1])])
    return xp.total(patterns(x)[None, None] == marks[..., None]) > series.num_chains


def _alignments(series: Series, partners: Array, move_rate: Array) -> tuple[Array, Array]:
    """For each chain, the partner whose ups and downs match best, and its times for the chain's."""
    x, m, capacity = series.values, series.num_chains, series.capacity
    rises, falls = xp.is_less(x[:, :-1], x[:, 1:]), xp.is_less(x[:, 1:], x[:, :-1])
    signs = rises.astype(xp.float32) - falls.astype(xp.float32)
    signs = series.with_values(xp.pad(signs, ((0, 0), (1, 0)))).masked()
    odd, shift = fast_size(capacity, (1, 3, 5))
    size = 2 * odd << shift
    spectra, places = xp.rfft(signs, size), xp.arange(size, dtype=xp.int32)
    theirs = _at(spectra, xp.stack(list(partners), axis=1), places[None, None, : size // 2 + 1])
    products = xp.stack([xp.conjugate(spectra)[:, None] * theirs, -spectra[:, None] * theirs], 2)
    matches = xp.fft.irfft(products, size)  # by chain, partner, direction and lag
    moves_apart = xp.minimum(places, size - places).astype(xp.float32) * move_rate
    is_own = (np.arange(2 * len(partners)) == 0).reshape(1, -1, 2, 1)
    is_trivial = is_own & (moves_apart < _FEWEST_MOVES_IN_A_STRETCH)[None, None, None]
    best = xp.vmap(xp.argmax)(xp.where(is_trivial, -1, matches).reshape(m, is_own.size * size))
    row, is_reversed, lag = best // (2 * size), best // size % 2 == 1, (best % size)[:, None]
    time = places[None, :capacity]
    forwards = time + xp.where(lag < size // 2, lag, lag - size)
    others = xp.take(partners.ravel(), row * m + xp.arange(m, dtype=xp.int32))
    return others, xp.where(is_reversed[:, None], lag - 1 - time, forwards).astype(xp.int32)


def _shared_stretch(series: Series, partners: Array, move_rate: Array, per_match: Array) -> Copy:
    """The longest stretch in which a chain follows its partner, up to rounding."""
    x, lengths, m = series.values, _lengths(series), series.num_chains
    chains, time = xp.arange(m, dtype=xp.int32), xp.arange(series.capacity, dtype=xp.int32)[None]
    others, times = _alignments(series, partners, move_rate)
    y, in_use = _at(x, others, times), time < lengths[:, None]
    overlaps = in_use & (times >= 0) & (times < xp.take(lengths, others)[:, None])
    # A chain that is its own reverse has each pair of draws twice.
    turns_back = (others == chains) & (times[:, 0] > times[:, 1])
    overlaps &= (
        (others != chains)[:, None] | (times > time) | ((times < time) & ~turns_back[:, None])
    )
    own = _floats(x)
    # The nearer of the last two draws, since antithetic chains come back close to the older one.
    moves = xp.minimum(abs(own[:, 2:] - own[:, 1:-1]), abs(own[:, 2:] - own[:, :-2]))
    is_new = _is_new(x) & in_use[:, 2:] & (moves > 0)
    logs = xp.log(xp.where(is_new, moves, 1)).sum() / xp.maximum(is_new.sum(dtype=own.dtype), 1)
    rounding = xp.where(is_new.any(), _ROUNDING * xp.exp(logs), 0)
    moved = x[:, 2:] != x[:, 1:-1]
    follows = ((x == y) | (abs(own - _floats(y)) < rounding)) & overlaps
    follows = follows[:, 2:] & follows[:, 1:-1] & (moved == (y[:, 2:] != y[:, 1:-1]))
    first, length = xp.vmap(xp.longest_run)(follows)
    within = (time[:, :-2] >= first[:, None]) & (time[:, :-2] < (first + length)[:, None])
    is_equal = (x == y)[:, 2:]
    is_near = ~is_equal & (moves > 20 * rounding)
    steps, num_moves, equal, near = _counts(
        within, within & moved, within & is_new & is_equal, within & is_near
    )
    bits = equal * per_match + near * xp.minimum(per_match, _BITS_OF_A_NEAR_MATCH)
    bits += _timing(steps, num_moves) / 2  # regular moves tell little, and some shift fits them
    choices = 2 * xp.log2(m * lengths.astype(xp.float32))  # of the partner, the lag and the start
    is_long = xp.where(turns_back, 3, 10) * length >= xp.minimum(lengths, xp.take(lengths, others))
    return Copy.best(xp.where(is_long, bits, 0) - _BITS_OF_PROOF - choices, chains, others)


def _merged(series: Series, per_match: Array) -> Copy:
    """The best pair of chains that are equal from some draw to their end."""
    m, time = series.num_chains, xp.arange(series.capacity, dtype=xp.int32)[None, None]
    x = series.values
    partners: Any = (
        _next_lower(_late_sums(series))[None] if m > _FEW_CHAINS else _before(m, _reach(m))[1:]
    )
    others = _at(x, partners, time)
    parted = xp.where((x[None] != others) & (time < series.length), time, -1).max(2, keepdims=True)
    is_shared = (time[..., :-2] > parted) & (time[..., 2:] < series.length)
    moved = (x[:, 2:] != x[:, 1:-1])[None]
    steps, moves, new = _counts(is_shared, is_shared & moved, is_shared & _is_new(x)[None])
    bits = _timing(steps, moves) + new * per_match - _BITS_OF_PROOF - 2 * math.log2(m)
    return Copy.best(bits, 0 * partners + xp.arange(m, dtype=xp.int32)[None], partners)


def _shared_values(series: Series) -> Copy:
    """The pair of chains with most values in common, in any order, as after a shuffle."""
    x, m = series.values, series.num_chains
    arrives = series.with_values(~xp.pad(x[:, 1:] == x[:, :-1], ((0, 0), (1, 0)))).masked(False)
    keys = xp.where(arrives, _floats(x), math.inf).ravel()
    order = xp.argsort(keys).astype(xp.int32)
    rising, owners = xp.take(keys, order), order // series.capacity
    is_tie = ~xp.is_less(rising[:-1], rising[1:]) & (rising[1:] < math.inf)
    is_first = is_tie & ~xp.pad(is_tie[:-1], (1, 0))  # each value counts once
    low, high = xp.minimum(owners[1:], owners[:-1]), xp.maximum(owners[1:], owners[:-1])
    pairs = xp.sort(xp.where(is_first & (low != high), low * m + high, -1))
    start, repeats = xp.longest_run((pairs[1:] == pairs[:-1]) & (pairs[1:] >= 0))
    # Chains that come back to their own values also meet each other's.
    by_chance = 4 * (is_first & (low == high)).sum(dtype=xp.int32)
    by_chance += arrives.sum(axis=1, dtype=xp.int32).min() // 10
    pair, margin = xp.take(pairs, start), repeats + 1 - by_chance - _FEWEST_SHARED_VALUES
    return Copy(margin.astype(xp.float32), pair // m, pair % m)


def _late_sums(series: Series) -> Array:
    """A number for each chain, which those with the same last quarter share."""
    values = _floats(series.values)
    weights = np.random.default_rng(0).normal(size=(1, series.capacity)) / series.capacity
    time = xp.arange(series.capacity, dtype=xp.int32)[None]
    is_late = (time >= series.length // 4 * 3) & (time < series.length)
    return xp.where(is_late, (values - values[:1, :1]) * weights.astype(values.dtype), 0).sum(1)


def _timing(steps: Array, moves: Array) -> Array:
    """The bits in when the moves came. Half is counted, because a rare value is left at once."""
    moving, staying = (k * xp.log2((steps + 1) / (k + 1)) for k in (moves, steps - moves))
    return (moving + staying) / 2


def _is_new(values: Array) -> Array:
    """From the third on, whether each value along the last axis is neither of the two before."""
    return (values[..., 2:] != values[..., 1:-1]) & (values[..., 2:] != values[..., :-2])


def _counts(*flags: Array) -> Array:
    """How many of each are set along the last axis. One sum for all compiles sooner."""
    return xp.stack(flags).sum(axis=-1, dtype=xp.int32).astype(xp.float32)
