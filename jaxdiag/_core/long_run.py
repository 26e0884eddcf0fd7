"""The variance of a mean for tests, which must also know how uncertain that variance is."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.fisher import f_survival
from jaxdiag._core.geyer import GeyerSum
from jaxdiag._core.series import Series
from jaxdiag._ops import xp

# Chosen by simulation, to hold the level at p = 1e-5 and lose little power: benchmarks/error_rates.
_LAGS_PER_PAIR, _LAGS_PER_TRACE, _STANDARD_ERRORS, _WIDEST = 5, 16, 2.3, 0.4
_LONGEST_ROUGH_TIME = 8  # a fault looks like a long memory, and must not excuse itself
_MARGIN = 2


class LongRun(NamedTuple):
    """`n` times the variance of the mean of `n` draws, and the degrees of freedom of that."""

    variance: Array
    freedom: Array

    @classmethod
    def of(cls, chains: Series) -> "LongRun":
        """From each chain's deviations from its own mean, with a flat-top window (Politis 2003).

        Geyer's sum alone ends too soon if a faint, slow part hides in the noise of single lags.
        So the window also reaches past the last octave of lags whose sum stands out.
        """
        m, n, covariances = chains.num_chains, chains.n, autocovariance(chains)
        geyer = GeyerSum.start(covariances[0]).extend(covariances / covariances[0], n)
        first_guess = covariances[0] * geyer.tau(n, m)
        lags = xp.arange(chains.capacity, dtype=n.dtype)
        trace = xp.zeros_like(first_guess)
        for start in (2**k for k in range(1, (chains.capacity // 7).bit_length())):
            # Centring takes about `first_guess / n` from every lag.
            octave = covariances[start + 1 : 2 * start + 1].sum() / first_guess + start / n
            stands_out = (octave > _STANDARD_ERRORS * xp.sqrt(start / (m * n))) & (7 * start <= n)
            trace = xp.where(stands_out, start, trace)
        reach = xp.maximum(
            _LAGS_PER_PAIR * geyer.num_pairs.astype(n.dtype), _LAGS_PER_TRACE * trace
        )
        reach = xp.minimum(xp.maximum(reach, 2), _WIDEST * n)
        windowed = 2 * xp.sum(xp.clip(2 - 2 * lags / reach, 0, 1) * covariances) - covariances[0]
        variance = xp.maximum(windowed, first_guess) / (1 - 1.5 * reach / n)
        is_still = (covariances[0] == 0) & (n >= 3)
        return cls(xp.where(is_still, 0, variance), 0.75 * m * n / reach)

    def pvalue(self, ratio: Array, num_terms: int = 1) -> Array:
        """Of a mean square of so many terms, over what `variance` predicts for it."""
        return f_survival(ratio, np.asarray(num_terms, ratio.dtype), self.freedom)


def rough_variance(chains: Series) -> Array:
    """About `LongRun`'s variance or less, from the first lag: the least for a reversible chain."""
    deviations = chains.deviations
    within = chains.chain_variances.mean()
    rho = xp.sum(deviations[:, 1:] * deviations[:, :-1]) / (chains.size * within)
    return within * xp.clip((1 + rho) / (1 - rho), 0, _LONGEST_ROUGH_TIME)


def may_reject(ratio: Array, num_terms: int, level: Array | float) -> Array:
    """Whether a mean square over its `rough_variance` is near enough to `level` to be tested."""
    # The leading term of the chi-squared tail's saddle-point approximation, with a margin.
    tail = xp.exp(num_terms * (1 - ratio + xp.log(ratio)) / 2) / (ratio - 1)
    bound = xp.asarray(_MARGIN * math.sqrt(math.pi * num_terms) * level).astype(ratio.dtype)
    return (ratio > 1) & ~(tail > bound)
