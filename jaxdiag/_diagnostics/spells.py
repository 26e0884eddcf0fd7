"""Spells that are too short to move R-hat: a chain that sticks, or one that flies off."""

from typing import Any, NamedTuple

from jax import Array

from jaxdiag._core.places import EVERY_CHAIN, Located
from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp

_TAIL = 0.025
_FAR = 2.5  # times the range of the middle 80%: 6.4 sds of a normal
_LEAST_STUCK = 0.05  # of a chain
# A spell that has lasted is likelier to go on than a new one. This root allows for that.
_PERSISTENCE = 0.4


class _Spell(NamedTuple):
    """The longest run of flags in any chain, and how likely one so long is among these runs."""

    pvalue: Array
    chain: Array
    first: Array
    length: Array

    @classmethod
    def of(cls, starts: Array, goes_on: Array, dtype: Any) -> "_Spell":
        """From `(chain, draw)` flags for a spell's first draw, and for each further one."""
        seconds = xp.total(starts[:, :-1] & goes_on[:, 1:]).astype(dtype)
        count = xp.maximum(xp.total(starts), 1).astype(dtype)
        first, further = xp.longest_run(goes_on.ravel())
        staying = xp.minimum((seconds + 1) / count, 1) ** _PERSISTENCE
        pvalue = xp.minimum(count * staying ** further.astype(dtype), 1)
        return cls(pvalue, first // starts.shape[1], first % starts.shape[1] - 1, further + 1)

    def covers(self, draws: Array) -> Array:
        chains, times = (xp.arange(size, dtype=xp.int32) for size in draws.shape)
        is_during = (times >= self.first) & (times < self.first + self.length)
        return (chains == self.chain)[:, None] & is_during[None]

    def located(self, matters: Array, chain: Array) -> Located:
        pvalue = xp.where(matters, self.pvalue, 1)
        return Located.at(pvalue, chain, self.first, self.first + self.length - 1)


def _delayed(flags: Array) -> Array:
    return xp.pad(flags[:, :-1], ((0, 0), (1, 0)))


def located_repeat(variable: Variable) -> Located:
    """The longest stay at one value, against how often the chains stay at all."""
    raw = variable.raw
    is_same = xp.pad(raw.values[:, 1:] == raw.values[:, :-1], ((0, 0), (1, 0)))
    starts, goes_on = (raw.with_values(x).masked(False) for x in (~is_same, is_same))
    spell = _Spell.of(starts, goes_on, variable.dtype)
    value = xp.take(raw.values.ravel(), spell.chain * raw.capacity + xp.maximum(spell.first, 0))
    # A value that the chains keep returning to is an atom of the posterior.
    in_all = xp.total(raw.with_values(raw.values == value).masked(False))
    is_long = spell.length.astype(variable.dtype) >= _LEAST_STUCK * raw.n.astype(variable.dtype)
    return spell.located(is_long & (4 * in_all < 5 * spell.length), spell.chain)


def located_outburst(variable: Variable) -> Located:
    """The longest stay in the tails, if it leads far beyond the other draws."""
    raw, dtype = variable.raw, variable.dtype
    low, bottom, middle, top, high = map(variable.quantile, (_TAIL, 0.1, 0.5, 0.9, 1 - _TAIL))
    values = raw.values.astype(dtype)
    is_out = raw.with_values((values < low) | (values > high)).masked(False)
    # A chain that swings ever wider passes through the middle now and then.
    is_out |= _delayed(is_out) & xp.pad(is_out[:, 1:], ((0, 0), (0, 1)))
    spell = _Spell.of(is_out & ~_delayed(is_out), is_out & _delayed(is_out), dtype)
    is_far = abs(values / 2 - middle / 2) > _FAR * (top / 2 - bottom / 2)
    is_everywhere = (spell.first == 0) & is_far[:, :2].any(axis=1).all()
    chain = xp.where(is_everywhere, EVERY_CHAIN, spell.chain)
    return spell.located((is_far & spell.covers(values)).any(), chain)
