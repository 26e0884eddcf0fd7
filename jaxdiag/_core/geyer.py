"""Geyer's initial monotone sequence estimator of the autocorrelation time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdiag._core.autocovariance import PackedIndicator, autocovariance
from jaxdiag._core.series import Series, sample_variance
from jaxdiag._ops.batching import any_in_batch

# Counting bits wins for the first lags. If a long chain needs many more, an FFT has them sooner.
_LONGEST_WITHOUT_FFT = 2048
_WORDS_PER_FFT = 6


class GeyerSum(NamedTuple):
    """A sum of autocorrelations that runs, in pairs of lags, while the pairs are positive."""

    total: Array
    lowest_pair: Array
    num_pairs: Array
    is_open: Array

    @classmethod
    def start(cls, variance: Array) -> "GeyerSum":
        """An empty sum, which is NaN unless `variance` is positive."""
        total = jnp.where(variance > 0, jnp.zeros_like(variance), jnp.nan)
        return cls(total, total + jnp.inf, jnp.zeros_like(variance, jnp.int32), variance > 0)

    def extend(self, rho: Array, n: Array) -> "GeyerSum":
        """Take in the autocorrelations at the next lags, for chains of `n` draws."""
        even, odd = rho[: rho.size - 1 : 2], rho[1::2]
        k = self.num_pairs + jnp.arange(even.size, dtype=jnp.int32)
        even = jnp.where(k == 0, 1, even)
        pairs = even + odd
        stops = ~(pairs > 0) | (2 * k.astype(n.dtype) >= n - 5)
        last = jnp.where(stops, k, k[-1] + 1).min()
        monotone = jnp.minimum(lax.cummin(pairs), self.lowest_pair)
        remainder = jnp.where((k == last) & ((even > 0) | (pairs >= 0)), even, 0)
        added = jnp.sum(jnp.where(k < last, 2 * monotone, remainder))
        return GeyerSum(
            total=self.total + jnp.where(self.is_open, added, 0),
            lowest_pair=monotone[-1],
            num_pairs=jnp.where(self.is_open, last, self.num_pairs),
            is_open=self.is_open & (last > k[-1]),
        )

    def tau(self, n: Array, num_chains: int) -> Array:
        """The autocorrelation time. Its floor keeps antithetic chains from a boundless ESS."""
        tau = jnp.where(self.num_pairs == 0, 2, self.total - 1)
        tau = jnp.maximum(tau, 1 / jnp.log10(n * num_chains))
        return jnp.where((n >= 3) & ~jnp.isnan(self.total), tau, jnp.nan)


def autocorrelation_time(halves: Series) -> Array:
    """How many draws of these split chains are worth one independent draw."""
    covariances = autocovariance(halves)
    within, total = _variances(covariances[0], halves.chain_means, halves.n)
    rho = 1 - (within - covariances) / total
    return GeyerSum.start(total).extend(rho, halves.n).tau(halves.n, halves.num_chains)


def effective_size(halves: Series) -> Array:
    """How many independent draws these split chains are worth."""
    return halves.size / autocorrelation_time(halves)


def indicator_effective_size(flags: Series, dtype: DTypeLike) -> Array:
    """`effective_size` for boolean draws. It takes 32 lags at a time, until the sum has ended."""
    packed = PackedIndicator(flags, dtype)
    within, total = _variances(packed.variance, packed.rare_shares, packed.n)

    def more_lags(carry: tuple[Array, GeyerSum]) -> tuple[Array, GeyerSum]:
        word, so_far = carry
        rho = 1 - (within - packed.autocovariance(word)) / total
        return word + 1, so_far.extend(rho, packed.n)

    is_long = flags.capacity > _LONGEST_WITHOUT_FFT

    def goes_on(carry: tuple[Array, GeyerSum]) -> Array:
        word, so_far = carry
        return any_in_batch(so_far.is_open) & ((word < _WORDS_PER_FFT) | (not is_long))

    _, whole = lax.while_loop(goes_on, more_lags, (jnp.int32(0), GeyerSum.start(total)))
    size = packed.n * flags.num_chains / whole.tau(packed.n, flags.num_chains)
    if not is_long:
        return size
    return lax.cond(
        any_in_batch(whole.is_open),
        lambda: effective_size(flags.with_values(flags.values.astype(dtype))),
        lambda: size,
    )


def _variances(at_lag_zero: Array, chain_means: Array, n: Array) -> tuple[Array, Array]:
    """Within chains and in total. The gap between them counts as correlation that never decays."""
    return at_lag_zero * n / (n - 1), at_lag_zero + sample_variance(chain_means)
