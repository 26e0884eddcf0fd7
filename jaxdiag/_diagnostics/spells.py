"""Spells that are too short to move R-hat: a chain that sticks, or one that flies off."""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxdiag._core.places import EVERY_CHAIN, Located, if_suspect
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp

_TAIL, _FLANK = 0.025, 0.1
_FAR = 2.5  # times the range of the middle 80%: 6.4 sds of a normal
_LEAST_STUCK = 20  # as a divisor of the shortest chain
# A spell that has lasted is likelier to go on than a new one. This root allows for that.
_PERSISTENCE = 0.4
_HEAVIER = 1.5  # than they look, the tails may be further out
_FEWEST_FAR = 3


class _Spells(NamedTuple):
    """How many runs of flags the chains have, and how likely one is to go on for another draw."""

    number: Array
    staying: Array

    @classmethod
    def of(cls, starts: Array, goes_on: Array, dtype: Any) -> "_Spells":
        """From `(chain, draw)` flags for a spell's first draw, and for each further one."""
        seconds = xp.total(starts[:, :-1] & goes_on[:, 1:]).astype(dtype)
        count = xp.maximum(xp.total(starts), 1).astype(dtype)
        return cls(count, xp.minimum((seconds + 1) / count, 1) ** _PERSISTENCE)

    def chance(self, spell: "_Spell") -> Array:
        """That a given one lasts so long."""
        return self.staying ** (spell.length - 1).astype(self.staying.dtype)


class _Spell(NamedTuple):
    chain: Array
    first: Array
    length: Array

    @classmethod
    def longest(cls, goes_on: Array) -> "_Spell":
        first, further = xp.longest_run(goes_on.ravel())
        return cls(first // goes_on.shape[1], first % goes_on.shape[1] - 1, further + 1)

    @classmethod
    def around(cls, index: Array, flags: Array) -> "_Spell":
        """The run that holds this place of the flattened flags."""
        capacity, places = flags.shape[1], xp.arange(flags.size, dtype=xp.int32)
        start, is_off = index // capacity * capacity, ~flags.ravel()
        first = xp.maximum(xp.where(is_off & (places < index), places + 1, 0).max(), start)
        stop = xp.where(is_off & (places > index), places, flags.size).min()
        return cls(index // capacity, first - start, xp.minimum(stop, start + capacity) - first)

    def during(self, draws: Array, margin: Array | int = 0) -> Array:
        times = xp.arange(draws.shape[1], dtype=xp.int32)[None]
        return (times >= self.first - margin) & (times < self.first + self.length + margin)

    def covers(self, draws: Array) -> Array:
        return (xp.arange(len(draws), dtype=xp.int32) == self.chain)[:, None] & self.during(draws)

    def located(self, pvalue: Array) -> Located:
        last = self.first + self.length - 1
        return Located.at(xp.minimum(pvalue, 1), self.chain, self.first, last)


def _delayed(flags: Array) -> Array:
    return xp.pad(flags[:, :-1], ((0, 0), (1, 0)))


def located_repeat(variable: Variable) -> Located:
    """The longest stay at one value, against how often the chains stay at all."""
    raw = variable.raw
    least = (raw.length + _LEAST_STUCK - 1) // _LEAST_STUCK

    def test() -> Located:
        is_same = xp.pad(raw.values[:, 1:] == raw.values[:, :-1], ((0, 0), (1, 0)))
        starts, goes_on = (raw.with_values(x).masked(False) for x in (~is_same, is_same))
        spells, spell = _Spells.of(starts, goes_on, variable.dtype), _Spell.longest(goes_on)
        value = xp.take(raw.values.ravel(), spell.chain * raw.capacity + xp.maximum(spell.first, 0))
        # A value that the chains keep returning to is an atom of the posterior.
        in_all = xp.total(raw.with_values(raw.values == value).masked(False))
        matters = (spell.length >= least) & (4 * in_all < 5 * spell.length)
        return spell.located(xp.where(matters, spells.number * spells.chance(spell), 1))

    comes_back = raw.with_values(raw.values == xp.roll(raw.values, least - 1, axis=1)).masked(False)
    return if_suspect(variable.varies & (xp.total(comes_back) > 0), test, variable.dtype)


def located_outburst(variable: Variable) -> Located:
    """A stay in the tails that leads far beyond the other draws, by its length and its height."""
    raw, dtype = variable.raw, variable.dtype
    variable.prepare_quantiles()
    probs = xp.array([_TAIL, _FLANK, 0.5, 1 - _FLANK, 1 - _TAIL], dtype)
    low, bottom, middle, top, high = xp.vmap(variable.quantile)(probs) / 2  # no gap overflows
    far = _FAR * (top - bottom)

    def test() -> Located:
        values = raw.values.astype(dtype) / 2
        distances = raw.with_values(abs(values - middle)).masked()
        is_far = distances > far
        is_out = raw.with_values((values < low) | (values > high)).masked(False) | is_far
        # A chain that swings ever wider passes through the middle now and then.
        is_out |= _delayed(is_out) & xp.pad(is_out[:, 1:], ((0, 0), (0, 1)))
        goes_on = is_out & _delayed(is_out)
        spells, longest = _Spells.of(is_out & ~goes_on, goes_on, dtype), _Spell.longest(goes_on)
        leads_far = (is_far & longest.covers(values)).any()
        by_length = xp.where(leads_far, spells.number * spells.chance(longest), 1)

        highest = _Spell.around(xp.argmax(distances.ravel()).astype(xp.int32), is_out)
        tail, flank = (xp.maximum(b - middle, middle - a) for a, b in ((low, high), (bottom, top)))
        is_lasting = xp.total(is_far & highest.covers(values)) >= _FEWEST_FAR
        rivals = xp.where(is_lasting, spells.number, xp.inf)
        height = _chance_of_height(raw.with_values(distances), highest, tail, flank, rivals)
        both = xp.maximum(height * spells.chance(highest), 1e-36)
        by_both = both * (1 - xp.log(both))  # Fisher's combination

        is_higher = by_both < by_length
        spell = _Spell(*(xp.where(is_higher, *x) for x in zip(highest, longest, strict=True)))
        is_everywhere = (spell.first == 0) & is_far[:, :2].any(axis=1).all()
        spell = spell._replace(chain=xp.where(is_everywhere, EVERY_CHAIN, spell.chain))
        return spell.located(xp.fmin(by_both, by_length))

    lowest, highest = (end.astype(dtype) / 2 for end in variable.range)
    is_suspect = variable.varies & (xp.maximum(highest - middle, middle - lowest) > far)
    return if_suspect(is_suspect, test, dtype)


def _chance_of_height(
    distances: Series, spell: _Spell, tail: Array, flank: Array, rivals: Array
) -> Array:
    """That a Pareto tail, at least as heavy as Cauchy's, gives a peak so far above the rest.

    The rest is the draws at other times. Those may hold explosions too, so it is also the `tail`
    quantile, from which any of so many `rivals` might have risen.
    """
    values = distances.values
    peak = xp.log(values.max())
    rest = xp.log(xp.where(spell.during(values, spell.length), 0, values).max())
    tail, num_in_tail = xp.log(tail), _TAIL * distances.size.astype(values.dtype)
    near_shape = (tail - xp.log(flank)) / math.log(_FLANK / _TAIL)
    far_shape = xp.maximum(near_shape, (rest - tail) / xp.log(xp.maximum(num_in_tail, 2)))
    over_rest, over_tail = (
        xp.exp((base - peak) / xp.maximum(_HEAVIER * shape, 1))
        for base, shape in ((xp.maximum(rest, tail), far_shape), (tail, near_shape))
    )
    return xp.fmin(xp.fmin(over_rest, rivals * over_tail), 1)
