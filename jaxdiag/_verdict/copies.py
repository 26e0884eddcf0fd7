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


def has_copies(variable: Variable) -> Array:
    """Whether two chains have merged, or one repeats another some draws later."""
    series = variable.raw.with_values(xp.stop_gradient(variable.raw.values))
    no = xp.zeros_like(variable.is_finite)
    if series.num_chains == 1:
        return no

    def is_proven() -> Array:
        per_move = _bits_per_move(series)
        bits = xp.maximum(_merged(series, per_move), _shifted(series, per_move))
        return variable.varies & (bits > _BITS_OF_PROOF + 2 * math.log2(series.num_chains))

    # Continuous draws hardly ever get past this.
    ends = xp.sort_where(xp.take(series.values, xp.maximum(series.length - 1, 0)), None)
    is_suspect = (ends[1:] == ends[:-1]).any() | _holds_middle_of(series, _shifts(series)).any()
    return xp.if_any(variable.varies & is_suspect, is_proven, no)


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
    early, late = halves.values[::2, :-1], halves.values[1::2]
    # Two lags, because draws that alternate are never equal at an odd one.
    ties = Series((early == late[:, :-1]) | (early == late[:, 1:]), halves.length - 1)
    num_ties = ties.masked(False).sum(dtype=xp.int32).astype(xp.float32)
    return xp.log2(xp.maximum((ties.size - num_ties) / (num_ties + 1), 1))


def _merged(series: Series, per_move: Array) -> Array:
    """The evidence from the best pair of chains that are equal from some draw to their end."""
    values, time = series.values, xp.arange(series.capacity, dtype=xp.int32)[None, None]
    if series.num_chains > 2 * _MOST_NEIGHBOURS + 1:
        values = xp.take(
            values.ravel(), _alike_together(Variable(series))[:, None] * time.size + time[0]
        )
    differs = (values[None] != _neighbours(values, _shifts(series))) & (time < series.length)
    parted = xp.where(differs, time, -1).max(axis=2, keepdims=True)
    is_shared = (time[..., :-1] > parted) & (time[..., 1:] < series.length)
    moves, steps = (
        x.sum(axis=2, dtype=xp.int32).astype(xp.float32)
        for x in (is_shared & (values[None, :, 1:] != values[None, :, :-1]), is_shared)
    )
    # When the moves came also tells. Half is counted, because a rare value is left at once.
    timing = sum(
        x * xp.log2(xp.maximum(steps, 1) / xp.maximum(x, 1)) for x in (moves, steps - moves)
    )
    return (timing / 2 + moves * per_move).max()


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
    moves = agrees[..., 1:] & agrees[..., :-1] & (own[..., 1:] != own[..., :-1])
    is_most = 2 * agrees.sum(axis=2, dtype=xp.int32) >= xp.minimum(length, _NUM_PROBES)
    return (
        xp.where(is_most, moves.sum(axis=2, dtype=xp.int32), 0).max().astype(xp.float32) * per_move
    )
