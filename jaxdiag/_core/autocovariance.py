"""Autocovariances with divisor `n`, each chain centred on its own mean."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdiag._core import bits
from jaxdiag._core.platform import materialised
from jaxdiag._core.series import Series


def autocovariance(series: Series, num_lags: int | None = None) -> Array:
    """The autocovariance at lags 0 to `num_lags - 1`, by default all, averaged over chains."""
    num_lags = series.capacity if num_lags is None else num_lags
    size = _fast_length(series.capacity + num_lags)
    spectra = jnp.fft.rfft(series.deviations, size)
    power = series.sum_over_chains(materialised(spectra.real**2 + spectra.imag**2))
    return jnp.fft.irfft(power, size)[:num_lags] / series.size


class PackedIndicator:
    """Boolean chains, whose lagged products are counts of set bits: far cheaper than an FFT."""

    LONGEST = 2048  # beyond this an FFT wins when the chains mix badly and all lags are needed

    def __init__(self, flags: Series, dtype: DTypeLike) -> None:
        self.n = jnp.asarray(flags.length).astype(dtype)
        self._in_use = bits.pack(
            flags.with_values(jnp.ones((1, flags.capacity), bool)).masked(False)
        )
        words = bits.pack(flags.values) & self._in_use
        # The complement has the same autocovariance, and the rarer of the two does not cancel.
        is_common = 2 * bits.count(words).sum(dtype="i4") > flags.length * flags.num_chains
        self._words = jnp.where(is_common, words ^ self._in_use, words)
        self.rare_shares = bits.count(self._words).sum(axis=1, dtype="i4").astype(dtype) / self.n

    @property
    def variance(self) -> Array:
        """The autocovariance at lag 0."""
        return jnp.mean(self.rare_shares * (1 - self.rare_shares))

    def autocovariance(self, word: Array) -> Array:
        """The autocovariance at the 32 lags from `32 * word` on, averaged over chains."""
        earlier, later = self._words[..., None], bits.shifts(self._words, word)
        singles = bits.count(earlier & bits.shifts(self._in_use, word)) + bits.count(later)
        # Two counts share an integer, so that one pass sums both.
        counts = jnp.sum(bits.count(earlier & later) + (singles << 16), axis=1, dtype="i4")
        both, singles = (x.astype(self.n.dtype) for x in (counts & 0xFFFF, counts >> 16))
        lags = (bits.WORD * word + jnp.arange(bits.WORD, dtype="i4")).astype(self.n.dtype)
        means = self.rare_shares[:, None]
        products = both - means * (singles - means * (self.n - lags[None]))
        return materialised(products).mean(axis=0) / self.n


def _fast_length(minimum: int) -> int:
    """The first even length from `minimum` on that is a power of two times 1, 3 or 5."""
    return min(odd << max(1, (-(-minimum // odd) - 1).bit_length()) for odd in (1, 3, 5))
