"""The first lags of boolean chains, by counting bits."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdiag._ops.cpu import bits
from jaxdiag._ops.cpu.reductions import total
from jaxdiag._ops.platform import materialised

# Counting bits wins for the first lags. If a long chain needs many more, an FFT has them sooner.
_LONGEST_WITHOUT_FFT = 2048
_WORDS_PER_FFT = 6


class PackedIndicator:
    """Boolean chains, whose lagged products are counts of set bits: far cheaper than an FFT."""

    def __init__(self, flags: Array, length: Array | int, dtype: DTypeLike) -> None:
        self.n = jnp.asarray(length).astype(dtype)
        words = bits.pack_rows(flags, length)
        num_left = length - bits.WORD * jnp.arange(words.shape[1], dtype=jnp.int32)
        in_use = bits.first_flags(num_left)[None]
        # The complement has the same autocovariance, and the rarer of the two does not cancel.
        is_common = 2 * bits.count(words).sum(dtype="i4") > length * len(flags)
        self._words = jnp.where(is_common, words ^ in_use, words)
        self._totals = bits.count(self._words).sum(axis=1, dtype="i4", keepdims=True)
        self.rare_shares, self._length = self._totals[:, 0].astype(dtype) / self.n, length
        self.most_words = _WORDS_PER_FFT if flags.shape[1] > _LONGEST_WITHOUT_FFT else None

    @property
    def variance(self) -> Array:
        """The autocovariance at lag 0."""
        return jnp.mean(self.rare_shares * (1 - self.rare_shares))

    def autocovariance(self, word: Array) -> Array:
        """The autocovariance at the 32 lags from `32 * word` on, averaged over chains."""
        lags = bits.WORD * word + jnp.arange(bits.WORD, dtype="i4")
        both = total(bits.count(self._words.ravel()[None] & bits.shifts(self._words, word)), 1)
        # All flags count twice, but for those at either end that have no partner at this lag.
        tail = self._length - lags
        ends = self._count_before(tail, tail[-1] >> 5) - self._count_before(lags, word)
        both, singles = (materialised(x).astype(self.n.dtype) for x in (both, self._totals + ends))
        means = self.rare_shares[:, None]
        expected = means * (singles - means * (self.n - lags[None].astype(self.n.dtype)))
        return (both - materialised(expected).sum(axis=0)) / (self.n * len(means))

    def _count_before(self, places: Array, word: Array) -> Array:
        """For each chain, the flags before `places`, which lie in this word or the next."""
        columns, word = jnp.arange(self._words.shape[1], dtype="i4")[None], jnp.maximum(word, 0)
        kept = [jnp.where(columns < word, bits.count(self._words), 0)]
        kept += [jnp.where(columns == word + i, self._words, 0) for i in (0, 1)]
        whole, this, following = materialised([x.sum(1, x.dtype, keepdims=True) for x in kept])
        left = places[None] - bits.WORD * word
        parts = this & bits.first_flags(left), following & bits.first_flags(left - bits.WORD)
        return whole + bits.count(parts[0]) + bits.count(parts[1])
