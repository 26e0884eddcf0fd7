"""Autocovariances with divisor `n`, each chain centred on its own mean."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdiag._core import bits
from jaxdiag._core.series import Series


def autocovariance(series: Series, num_lags: int | None = None) -> Array:
    """The autocovariance at lags 0 to `num_lags - 1`, by default all, averaged over chains."""
    num_lags = series.capacity if num_lags is None else num_lags
    size = _fast_length(series.capacity + num_lags)
    spectra = jnp.fft.rfft(series.deviations, size)
    power = series.sum_over_chains(spectra.real**2 + spectra.imag**2)
    return jnp.fft.irfft(power, size)[:num_lags] / series.size


def indicator_moments(flags: Series, num_words: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """The chain means of boolean draws, and their `autocovariance` at `32 * num_words` lags.

    A lagged product of flags is a count of set bits, which is far cheaper than an FFT.
    """
    n, lags = jnp.asarray(flags.length).astype(dtype), jnp.arange(bits.WORD * num_words, dtype="i4")
    in_use = bits.pack(flags.with_values(jnp.ones((1, flags.capacity), bool)).masked(False))
    words = bits.pack(flags.values) & in_use
    # The complement has the same autocovariance, and the rarer of the two does not cancel.
    is_common = 2 * bits.count(words).sum(dtype="i4") > flags.length * flags.num_chains
    words = jnp.where(is_common, words ^ in_use, words)
    means = bits.count(words).sum(axis=1, dtype="i4").astype(dtype) / n

    pairs = [
        bits.count(words[..., None] & bits.shifts(words, word)).sum(axis=(0, 1), dtype="i4")
        for word in range(num_words)
    ]
    # Centring needs the draws that have no partner at each lag: the first and the last ones.
    ends = sum(bits.read(words, at).astype(dtype) for at in (lags - 1, flags.length - lags))
    unpaired = lax.cumsum(jnp.sum(means[:, None] * ends, axis=0))
    sums = jnp.concatenate(pairs).astype(dtype) + unpaired
    sums -= (n + lags.astype(dtype)) * jnp.sum(means**2)
    return jnp.where(is_common, 1 - means, means), sums / (n * flags.num_chains)


def _fast_length(minimum: int) -> int:
    """The first even length from `minimum` on that is a power of two times 1, 3 or 5."""
    return min(odd << max(1, (-(-minimum // odd) - 1).bit_length()) for odd in (1, 3, 5))
