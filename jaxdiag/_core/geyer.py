"""Geyer's initial monotone sequence estimator of the autocorrelation time."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jax.typing import DTypeLike

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.series import Series, sample_variance
from jaxdiag._core.uneven import RaggedSeries, WeightedSeries
from jaxdiag._ops import xp

# Most sums end early, and an FFT for the first lags is half as long as one for all.
_FIRST_LAGS, _FIRST_SHARE, _WORTH_TWO_TRIES = 64, 16, 256


def shortest_time(size: Array) -> Array:
    """The floor of the autocorrelation time, which keeps antithetic chains from a boundless ESS."""
    return 1 / xp.log10(size)


class GeyerSum(NamedTuple):
    """A sum of autocorrelations that runs, in pairs of lags, while the pairs are positive."""

    total: Array
    lowest_pair: Array
    num_pairs: Array
    is_open: Array

    @classmethod
    def start(cls, variance: Array) -> "GeyerSum":
        """An empty sum, which is NaN unless `variance` is positive."""
        total = xp.where(variance > 0, xp.zeros_like(variance), xp.nan)
        return cls(total, total + xp.inf, xp.zeros_like(variance, xp.int32), variance > 0)

    def extend(self, rho: Array, n: Array) -> "GeyerSum":
        """Take in the autocorrelations at the next lags, for chains of `n` draws."""
        even, odd = rho[: rho.size - 1 : 2], rho[1::2]
        k = self.num_pairs + xp.arange(even.size, dtype=xp.int32)
        even = xp.where(k == 0, 1, even)
        pairs = even + odd
        stops = ~(pairs > 0) | (2 * k.astype(n.dtype) >= n - 5)
        last = xp.where(stops, k, k[-1] + 1).min()
        monotone = xp.minimum(xp.cummin(pairs), self.lowest_pair)
        remainder = xp.where((k == last) & ((even > 0) | (pairs >= 0)), even, 0)
        added = xp.sum(xp.where(k < last, 2 * monotone, remainder))
        return GeyerSum(
            total=self.total + xp.where(self.is_open, added, 0),
            lowest_pair=monotone[-1],
            num_pairs=xp.where(self.is_open, last, self.num_pairs),
            is_open=self.is_open & (last > k[-1]),
        )

    def tau(self, n: Array, num_chains: int) -> Array:
        """The autocorrelation time."""
        tau = xp.where(self.num_pairs == 0, 2, self.total - 1)
        tau = xp.maximum(tau, shortest_time(n * num_chains))
        return xp.where((n >= 3) & ~xp.isnan(self.total), tau, xp.nan)


def autocorrelation_time(halves: Series) -> Array:
    """How many draws of these split chains are worth one independent draw."""
    if halves.capacity < _WORTH_TWO_TRIES or not xp.has_much_work():
        return _time_from_lags(halves)[0]
    _ = halves.deviations, halves.chain_means  # for both tries, so outside their traces
    few = max(_FIRST_LAGS, halves.capacity // _FIRST_SHARE)
    return xp.shortcut(partial(_time_from_lags, halves, few), lambda: _time_from_lags(halves)[0])


def _time_from_lags(halves: Series, num_lags: int | None = None) -> tuple[Array, Array]:
    """Also whether the sum would have gone on."""
    covariances = autocovariance(halves, num_lags)
    within, total = _variances(covariances[0], halves.chain_means, halves.n)
    rho = 1 - (within - covariances) / total
    whole = GeyerSum.start(total).extend(rho, halves.shortest)
    return whole.tau(halves.shortest, halves.num_chains), whole.is_open


def effective_size(halves: Series) -> Array:
    """How many independent draws these split chains are worth."""
    if not isinstance(halves, WeightedSeries):
        return halves.size / autocorrelation_time(halves)
    errors = halves.errors
    size = effective_size(errors) * halves.variance / errors.variance
    # If a few draws have all the weight, the mean lies on them and their errors look small.
    return xp.minimum(size, halves.num_weighty**2)


def indicator_effective_size(flags: Series, dtype: DTypeLike) -> Array:
    """`effective_size` for boolean draws. Packed ones give 32 lags at a time, as needed."""

    def as_numbers() -> Series:
        return flags.with_values(flags.values.astype(dtype))

    if isinstance(flags, RaggedSeries) or xp.packed_indicator is None:
        return effective_size(as_numbers())
    tau = xp.shortcut(
        partial(_time_from_bits, flags, dtype), lambda: _time_from_lags(as_numbers())[0]
    )
    return xp.asarray(flags.length).astype(dtype) * flags.num_chains / tau


def _time_from_bits(flags: Series, dtype: DTypeLike) -> tuple[Array, Array | bool]:
    packed = xp.packed_indicator(flags.values, flags.length, dtype)
    within, total = _variances(packed.variance, packed.rare_shares, packed.n)

    def more_lags(carry: tuple[Array, GeyerSum]) -> tuple[Array, GeyerSum]:
        word, so_far = carry
        rho = 1 - (within - packed.autocovariance(word)) / total
        return word + 1, so_far.extend(rho, packed.n)

    def goes_on(carry: tuple[Array, GeyerSum]) -> Array:
        word, so_far = carry
        return so_far.is_open & (packed.most_words is None or word < packed.most_words)

    _, whole = xp.while_any(goes_on, more_lags, (xp.int32(0), GeyerSum.start(total)))
    return whole.tau(packed.n, flags.num_chains), packed.most_words is not None and whole.is_open


def _variances(at_lag_zero: Array, chain_means: Array, n: Array) -> tuple[Array, Array]:
    """Within chains and in total. The gap between them counts as correlation that never decays."""
    return at_lag_zero * n / (n - 1), at_lag_zero + sample_variance(chain_means)
