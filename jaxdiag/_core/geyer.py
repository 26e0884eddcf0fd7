"""Geyer's initial monotone sequence estimator of the autocorrelation time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdiag._core import bits
from jaxdiag._core.autocovariance import autocovariance, indicator_moments
from jaxdiag._core.batching import any_in_batch
from jaxdiag._core.series import Series, sample_variance

_EARLY_WORDS = 2  # 64 lags, which is enough for most chains that mix well


class GeyerSum(NamedTuple):
    """The autocorrelation time, the pairs of lags summed, and whether the lags given sufficed."""

    tau: Array
    num_pairs: Array
    complete: Array


def geyer_sum(rho: Array, n: Array, num_chains: int) -> GeyerSum:
    """Sum the autocorrelations `rho` of chains of `n` draws, while pairs of them are positive."""
    even, odd = rho[: rho.size // 2 * 2].reshape(-1, 2).T
    k = jnp.arange(even.size, dtype=jnp.int32)
    even = jnp.where(k == 0, 1, even)
    pairs = even + odd
    stops = ~(pairs > 0) | (2 * k.astype(n.dtype) >= n - 5)
    last = jnp.where(stops, k, k.size).min()
    remainder = jnp.where((k == last) & ((even > 0) | (pairs >= 0)), even, 0)
    tau = jnp.sum(jnp.where(k < last, 2 * lax.cummin(pairs), remainder)) - 1
    tau = jnp.maximum(jnp.where(last == 0, 2, tau), 1 / jnp.log10(n * num_chains))
    return GeyerSum(jnp.where((n >= 3) & ~jnp.isnan(rho[1]), tau, jnp.nan), last, last < k.size)


def autocorrelation_time(halves: Series) -> Array:
    """How many draws of these split chains are worth one independent draw."""
    return _pooled_sum(halves.chain_means, autocovariance(halves), halves.n).tau


def effective_size(halves: Series) -> Array:
    """How many independent draws these split chains are worth."""
    return halves.size / autocorrelation_time(halves)


def indicator_effective_size(flags: Series, dtype: DTypeLike) -> Array:
    """`effective_size` for boolean draws, with an FFT only if the early lags are not enough."""
    numbers = flags.with_values(flags.values.astype(dtype))
    early = _pooled_sum(*indicator_moments(flags, _EARLY_WORDS, dtype), numbers.n)
    if flags.capacity <= bits.WORD * _EARLY_WORDS:
        return numbers.size / early.tau

    def with_all_lags() -> Array:
        return jnp.where(early.complete, early.tau, autocorrelation_time(numbers))

    return numbers.size / lax.cond(any_in_batch(~early.complete), with_all_lags, lambda: early.tau)


def _pooled_sum(chain_means: Array, covariances: Array, n: Array) -> GeyerSum:
    """Disagreement between chains counts as correlation that never decays."""
    within = covariances[0] * n / (n - 1)
    total = covariances[0] + sample_variance(chain_means)
    return geyer_sum(1 - (within - covariances) / total, n, chain_means.size)
