"""Chains with the same draws. They agree perfectly, which would pass for convergence.

Discrete draws also agree by chance, so an agreement counts by how unlikely it is, in bits.
"""

import math
from functools import reduce
from operator import or_

import numpy as np
from jax import Array

from jaxdiag._core.series import Count, Series
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp

_BITS_OF_PROOF = 30  # for one pair of chains
_FEW_CHAINS = 9  # are all compared with each other. Among more, each has one partner
_NUM_PROBES = 32
_NEARLY = 0.01  # of the distance to the next probes
_FEWEST_MOVES_IN_A_STRETCH = 8  # at a shorter lag, a chain that lingers agrees with itself


def has_copies(variable: Variable) -> Array:
    """Whether two chains have merged, or one repeats another or itself at some lag, or nearly."""
    series = variable.raw.with_values(xp.stop_gradient(variable.raw.values))
    m = series.num_chains
    # Row `k` has for each chain the one that is `k` before it.
    reach = m // 2 if m <= _FEW_CHAINS else 1
    partners = (np.arange(m) - np.arange(reach + 1)[:, None]) % m

    def is_proven() -> Array:
        lags, (move_rate, per_match) = _lags(series, partners), _movement(series)
        is_far = abs(lags).astype(xp.float32) * move_rate >= _FEWEST_MOVES_IN_A_STRETCH
        matches = _matching_probes(series, partners, lags)
        counted = xp.where(is_far | (partners != partners[:1]), matches, 0).max()
        bits = counted * xp.minimum(per_match, -math.log2(2 * _NEARLY))
        if m > 1:
            bits = xp.maximum(bits, _merged(series, reach, per_match))
        return variable.varies & (bits > _BITS_OF_PROOF + 2 * math.log2(m))

    is_suspect = variable.varies & _is_suspect(series, partners)
    return xp.if_any(is_suspect, is_proven, xp.zeros_like(is_suspect))


def _anchor(series: Series) -> Count:
    return series.length // 8 * 5  # late enough to lie in the second of two blocks


def _is_suspect(series: Series, partners: np.ndarray) -> Array:
    """A quick look, which continuous draws hardly ever fail."""
    x, last = series.values, xp.maximum(series.length - 1, 0)
    few = xp.take(x, xp.stack([_anchor(series) + 0 * last, last // 2, last // 4, last]))
    marks = xp.take(few[:, 0], partners)
    # A chain arrives once at its own mark, and never meets a partner's.
    arrives = (x[:, 1:] != x[:, :-1]) & (x[:, 1:] == marks[0][:, None])
    meets = (2 * (x[:, 1:] == own[:, None]).astype(xp.int32) for own in marks[1:])
    counts = xp.total(sum(meets, arrives.astype(xp.int32)), axis=1)
    ends, near = xp.sort_where(few[:, -1], None), few.astype(f"f{x.dtype.itemsize}")
    tolerance = 2 * _NEARLY * abs(near[:, 1:] - near[:, :-1]).sum(axis=1)
    gaps = (abs(near - xp.roll(near, k, axis=0)).sum(axis=1) for k in range(1, len(partners)))
    is_suspect = reduce(or_, (gap < tolerance for gap in gaps), counts > 1)
    return is_suspect.any() | (ends[1:] == ends[:-1]).any()


def _lags(series: Series, partners: np.ndarray) -> Array:
    """How much sooner each chain reaches a certain draw of its partner, or 0 if it never does."""
    time = xp.arange(series.capacity, dtype=xp.int32)[None]
    anchor = _anchor(series)
    marks = xp.take(series.values, anchor)
    arrivals = xp.where((series.values != marks[:, None]) & (time < anchor), time + 1, 0).max(
        axis=1
    )
    is_there = series.values[None] == xp.take(marks, partners)[..., None]
    first = xp.where(is_there, time[None], series.capacity).min(axis=2)
    return xp.where(first < series.length, xp.take(arrivals, partners) - first, 0)


def _matching_probes(series: Series, partners: np.ndarray, lags: Array) -> Array:
    """For each pair that mostly agrees at its lag, on how many new values of a few draws."""
    lags, order = lags[..., None], np.arange(_NUM_PROBES, dtype=np.int32)[None, None]
    overlap = series.length - abs(lags)
    offsets = xp.minimum(order * xp.maximum(overlap // _NUM_PROBES, 1), xp.maximum(overlap - 1, 0))
    rows = (series.capacity * partners[..., None]).astype(np.int32)
    starts = xp.stack([rows[:1] + xp.maximum(-lags, 0), rows + xp.maximum(lags, 0)])
    probes = xp.take(series.values.ravel(), starts + offsets[None])
    own, theirs = probes.astype(f"f{probes.dtype.itemsize}")
    steps = abs(own[..., 1:] - own[..., :-1])
    is_near = abs(own - theirs)[..., 2:-1] < _NEARLY * xp.minimum(steps[..., 2:], steps[..., 1:-1])
    is_compared = (order[..., 2:-1] < overlap) & ((lags != 0) | (rows != rows[:1]))
    agrees = (is_near | (own == theirs)[..., 2:-1]) & is_compared
    # Two in a row, because one could be an atom, such as the 0 of a spike and slab.
    is_new = agrees & _is_new(own[..., :-1])
    num_agreeing, num_new = _counts(agrees[..., 1:], is_new[..., 1:] & is_new[..., :-1])
    is_most = 2 * num_agreeing + 4 >= xp.minimum(overlap[..., 0], _NUM_PROBES).astype(xp.float32)
    return xp.where(is_most, num_new, 0)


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
    return num_moves / series.size.astype(xp.float32), xp.log2(xp.maximum(odds, 1))


def _merged(series: Series, reach: int, per_match: Array) -> Array:
    """The evidence from the best pair of chains that are equal from some draw to their end."""
    x, time = series.values, xp.arange(series.capacity, dtype=xp.int32)[None, None]
    if series.num_chains > _FEW_CHAINS:
        x = xp.take(x.ravel(), _alike_together(series)[:, None] * series.capacity + time[0])
    others = xp.stack([xp.roll(x, k + 1, axis=0) for k in range(reach)])
    parted = xp.where((x[None] != others) & (time < series.length), time, -1).max(2, keepdims=True)
    is_shared = (time[..., :-2] > parted) & (time[..., 2:] < series.length)
    moved = (x[:, 2:] != x[:, 1:-1])[None]
    steps, moves, new = _counts(is_shared, is_shared & moved, is_shared & _is_new(x)[None])
    # When the moves came also tells. Half is counted, because a rare value is left at once.
    timing = sum(k * xp.log2((steps + 1) / (k + 1)) for k in (moves, steps - moves)) / 2
    return (timing + new * per_match).max()


def _alike_together(series: Series) -> Array:
    """An order of the chains in which those with the same last quarter are neighbours."""
    values = series.values.astype(f"f{series.values.dtype.itemsize}")
    weights = np.random.default_rng(0).normal(size=(1, series.capacity)) / series.capacity
    is_late = xp.arange(series.capacity, dtype=xp.int32)[None] >= series.length // 4 * 3
    terms = xp.where(is_late, (values - values[:1, :1]) * weights.astype(values.dtype), 0)
    return xp.argsort(series.with_values(terms).masked().sum(axis=1)).astype(xp.int32)


def _is_new(values: Array) -> Array:
    """From the third on, whether each value along the last axis is neither of the two before."""
    return (values[..., 2:] != values[..., 1:-1]) & (values[..., 2:] != values[..., :-2])


def _counts(*flags: Array) -> Array:
    """How many of each are set along the last axis. One sum for all compiles sooner."""
    return xp.stack(flags).sum(axis=-1, dtype=xp.int32).astype(xp.float32)
