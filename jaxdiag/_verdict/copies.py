"""Chains with the same draws. They agree perfectly, which would pass for convergence.

Discrete draws also agree by chance, so an agreement counts by how unlikely it is, in bits.
"""

import math

import numpy as np
from jax import Array

from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp

_BITS_OF_PROOF = 30  # for one pair of chains
_MOST_NEIGHBOURS = 4  # on each side, so that up to nine chains are all compared with each other
_NUM_PROBES = 32
_NEARLY = 0.01  # of a step
_SHORTEST_STRETCH = 8


def has_copies(variable: Variable) -> Array:
    """Whether two chains have merged or nearly so, or one repeats another or itself at some lag."""
    series = variable.raw.with_values(xp.stop_gradient(variable.raw.values))

    def is_proven() -> Array:
        per_move = _bits_per_move(series)
        kinds = (_repeated,) + (_merged, _shifted, _in_lockstep) * (series.num_chains > 1)
        bits = xp.stack([evidence(series, per_move) for evidence in kinds]).max()
        return variable.varies & (bits > _BITS_OF_PROOF + 2 * math.log2(series.num_chains))

    no = xp.zeros_like(variable.is_finite)
    return xp.if_any(variable.varies & _is_suspect(series), is_proven, no)


def _is_suspect(series: Series) -> Array:
    """A quick look, which continuous draws hardly ever fail."""
    last = xp.maximum(series.length - 1, 0)
    late = xp.take(series.values, last - last // 4 * xp.arange(3, dtype=xp.int32))
    comes_back = (_arrivals_at_last(series).sum(axis=1, dtype=xp.int32) > 1).any()
    if series.num_chains == 1:
        return comes_back
    ends, late, shifts = xp.sort_where(late[:, 0], None), _as_floats(late), _shifts(series)
    gaps = xp.abs(late[None] - _neighbours(late, shifts)).sum(axis=2)
    is_close = gaps < 2 * _NEARLY * xp.abs(late[:, 1:] - late[:, :-1]).sum(axis=1)[None]
    is_met = (ends[1:] == ends[:-1]).any() | _holds_middle_of(series, shifts).any()
    return comes_back | is_close.any() | is_met


def _as_floats(values: Array) -> Array:
    return values.astype(f"f{values.dtype.itemsize}")


def _arrivals_at_last(series: Series) -> Array:
    """For each draw but the first, whether its chain has just moved to its last value."""
    last = xp.take(series.values, xp.maximum(series.length - 1, 0))[:, None]
    arrives = (series.values[:, 1:] == last) & (series.values[:, :-1] != last)
    return Series(arrives, series.length - 1).masked(False)


def _shifts(series: Series) -> range:
    return range(1, min(series.num_chains // 2, _MOST_NEIGHBOURS) + 1)


def _neighbours(per_chain: Array, shifts: range) -> Array:
    return xp.stack([xp.roll(per_chain, shift, axis=0) for shift in shifts])


def _holds_middle_of(series: Series, shifts: range) -> Array:
    """For each `(neighbour, chain, draw)`, whether that draw is the neighbour's middle one."""
    middles = _neighbours(xp.take(series.values, series.length // 2), shifts)
    return series.values[None] == middles[..., None]


def _bits_per_move(series: Series) -> Array:
    """What it proves that another chain lands on the same new value. For 0/1 draws, nothing."""
    halves = series.split()
    early, late = halves.values[::2, :-2], halves.values[1::2]
    # Two lags, because draws that alternate are never equal at an odd one. Neither is half the
    # chain, at which repeated blocks are.
    ties = Series((early == late[:, 1:-1]) | (early == late[:, 2:]), halves.length - 2)
    share = _count(ties.masked(False)) / xp.maximum(ties.size, 1)
    # Chains that are level and take small whole steps stay level about as often as one steps back.
    moved = Series(early[:, 2:] != early[:, 1:-1], halves.length - 4).masked(False)
    returns = moved & (early[:, 2:] == early[:, :-2])
    chance = share + (_count(returns) + 1) / (_count(moved) + 1)
    return xp.log2(xp.maximum(1 / chance - 1, 1))


def _count(flags: Array, axis: int | None = None) -> Array:
    return flags.sum(axis=axis, dtype=xp.int32).astype(xp.float32)


def _new_values(values: Array, agrees: Array) -> Array:
    """How often, along the last axis, a value that agrees is neither of the two before it."""
    is_new = (values[..., 2:] != values[..., 1:-1]) & (values[..., 2:] != values[..., :-2])
    return _count(is_new & agrees[..., 2:] & agrees[..., 1:-1], -1)


def _merged(series: Series, per_move: Array) -> Array:
    """The evidence from the best pair of chains that are equal from some draw to their end."""
    values, time = series.values, xp.arange(series.capacity, dtype=xp.int32)[None, None]
    if series.num_chains > 2 * _MOST_NEIGHBOURS + 1:
        values = xp.take(
            values.ravel(), _alike_together(Variable(series))[:, None] * time.size + time[0]
        )
    differs = (values[None] != _neighbours(values, _shifts(series))) & (time < series.length)
    parted = xp.where(differs, time, -1).max(axis=2, keepdims=True)
    agrees = (time > parted) & (time < series.length)
    is_shared = agrees[..., 1:] & agrees[..., :-1]
    moves = _count(is_shared & (values[None, :, 1:] != values[None, :, :-1]), 2)
    steps = _count(is_shared, 2)
    # When the moves came also tells. Half is counted, because a rare value is left at once.
    timing = sum(
        x * xp.log2(xp.maximum(steps, 1) / xp.maximum(x, 1)) for x in (moves, steps - moves)
    )
    return (timing / 2 + _new_values(values[None], agrees) * per_move).max()


def _alike_together(variable: Variable) -> Array:
    """An order of the chains in which those with the same last quarter are neighbours."""
    unit = variable.unit
    weights = np.random.default_rng(0).normal(size=(1, unit.capacity)).astype(variable.dtype)
    is_late = xp.arange(unit.capacity, dtype=xp.int32)[None] >= unit.length - unit.length // 4 - 1
    fingerprints = xp.where(is_late, unit.values * weights, 0).sum(axis=1)
    return xp.sort_draws(fingerprints[None], None)[1]


def _shifted(series: Series, per_move: Array) -> Array:
    """The evidence from the best pair that mostly agree, at the lag that lines up their middles."""
    shifts, length, capacity = _shifts(series), series.length, series.capacity
    time = xp.arange(capacity, dtype=xp.int32)[None, None]
    first = xp.where(_holds_middle_of(series, range(shifts.stop)), time, capacity).min(axis=2)
    probes = xp.arange(_NUM_PROBES, dtype=xp.int32) * xp.maximum(length // _NUM_PROBES, 1)
    probes = probes.astype(xp.int32)
    places = probes[None, None] + (first[1:] - _neighbours(first[0], shifts))[..., None]
    rows = capacity * xp.arange(series.num_chains, dtype=xp.int32)[None, :, None]
    own = xp.take(series.values.ravel(), rows + xp.clip(places, 0, capacity - 1))
    theirs = _neighbours(xp.take(series.values, xp.minimum(probes, capacity - 1)), shifts)
    agrees = (own == theirs) & (places >= 0) & (xp.maximum(places, probes[None, None]) < length)
    is_most = 2 * agrees.sum(axis=2, dtype=xp.int32) >= xp.minimum(length, _NUM_PROBES)
    return xp.where(is_most, _new_values(own, agrees), 0).max() * per_move


def _in_lockstep(series: Series, per_move: Array) -> Array:
    """The evidence from the best pair that stay far closer than a step in their later half."""
    values, time = _as_floats(series.values), xp.arange(1, series.capacity, dtype=xp.int32)
    steps = xp.abs(values[:, 1:] - values[:, :-1])[None]
    gaps = xp.abs(values[None] - _neighbours(values, _shifts(series)))[..., 1:]
    moves = (steps > 0) & ((time >= series.length // 2) & (time < series.length))[None, None]
    total, close = (
        x.sum(axis=2, dtype=xp.int32) for x in (moves, moves & (gaps < _NEARLY * steps))
    )
    most = xp.where(close >= total - total // 10, close, 0).max().astype(xp.float32)
    return most * xp.minimum(per_move, -math.log2(2 * _NEARLY))


def _repeated(series: Series, per_move: Array) -> Array:
    """The evidence from the best chain that goes through a stretch again."""
    time = xp.arange(1, series.capacity, dtype=xp.int32)[None]
    arrivals = xp.where(_arrivals_at_last(series), time, 0)
    latest = arrivals.max(axis=1, keepdims=True)
    lags = latest - xp.where(arrivals < latest, arrivals, 0).max(axis=1, keepdims=True)
    spacing = (series.length - lags) // _NUM_PROBES
    rows = series.capacity * xp.arange(series.num_chains, dtype=xp.int32)[:, None]
    places = rows + lags + spacing * xp.arange(_NUM_PROBES, dtype=xp.int32)[None]
    now, halfway, before = (
        xp.take(series.values.ravel(), places - k) for k in (0, lags // 2, lags)
    )
    # A chain that merely lingers would be there halfway too.
    again = (now == before) & (now != halfway) & (spacing > 0) & (lags >= _SHORTEST_STRETCH)
    return (
        xp.where(2 * _count(again, 1) >= _NUM_PROBES, _new_values(now, again), 0).max() * per_move
    )
