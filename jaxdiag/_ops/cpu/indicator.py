"""The first lags of boolean chains, by counting bits."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdiag._ops.cpu import bits
from jaxdiag._ops.platform import materialised

# Counting bits wins for the first lags. If a long chain needs many more, an FFT has them sooner.
_LONGEST_WITHOUT_FFT = 2048
_WORDS_PER_FFT = 6


class PackedIndicator:
    """Boolean chains, whose lagged products are counts of set bits: far cheaper than an FFT."""

    def __init__(self, flags: Array, length: Array | int, dtype: DTypeLike) -> None:
        self.n = jnp.asarray(length).astype(dtype)
        words = bits.pack_rows(flags, length)
        self._num_left = length - bits.WORD * jnp.arange(words.shape[1], dtype=jnp.int32)
        in_use = bits.first_flags(self._num_left)[None]
        # The complement has the same autocovariance, and the rarer of the two does not cancel.
        is_common = 2 * bits.count(words).sum(dtype="i4") > length * len(flags)
        self._words = jnp.where(is_common, words ^ in_use, words)
        self.rare_shares = bits.count(self._words).sum(axis=1, dtype="i4").astype(dtype) / self.n
        self.most_words = _WORDS_PER_FFT if flags.shape[1] > _LONGEST_WITHOUT_FFT else None

    @property
    def variance(self) -> Array:
        """The autocovariance at lag 0."""
        return jnp.mean(self.rare_shares * (1 - self.rare_shares))

    def autocovariance(self, word: Array) -> Array:
        """The autocovariance at the 32 lags from `32 * word` on, averaged over chains."""
        earlier, later = self._words[..., None], bits.shifts(self._words, word)
        lags = bits.WORD * word + jnp.arange(bits.WORD, dtype="i4")
        has_partner = materialised(bits.first_flags(self._num_left[:, None] - lags[None]))
        singles = bits.count(earlier & has_partner[None]) + bits.count(later)
        both, singles = (
            x.astype(self.n.dtype) for x in _sums(bits.count(earlier & later), singles)
        )
        means = self.rare_shares[:, None]
        products = both - means * (singles - means * (self.n - lags[None].astype(self.n.dtype)))
        return materialised(products).mean(axis=0) / self.n


def _sums(first: Array, second: Array) -> tuple[Array, Array]:
    """Over the words, of two counts of at most 64 each. Small sums share an integer and a pass."""
    if 64 * first.shape[1] >= 2**15:
        return first.sum(axis=1, dtype="i4"), second.sum(axis=1, dtype="i4")
    both = jnp.sum(first + (second << 16), axis=1, dtype="i4")
    return both & 0xFFFF, both >> 16
