"""The spectral density at frequency zero: the variance of a chain's mean, times its length."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_chain
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree

_MOST_BLOCKS = 200
_NEWTON_STEPS = 30


def spectrum_option(name: str, method: str) -> str:
    return options.choice(name, method, _METHODS)


def density_at_zero(chain: Series, method: str) -> Array:
    """The density of one chain: 0 if it never moves, and NaN if it is too short to tell."""
    if chain.capacity < 3:
        return xp.full((), xp.nan, chain.values.dtype)
    moves = chain.chain_variances[0] > 0
    # A stand-in keeps the logarithms and their gradients finite where the result is not used.
    stand_in = (xp.arange(chain.capacity, dtype=xp.int32) == 1).astype(chain.values.dtype)
    density = _METHODS[method](chain.with_values(xp.where(moves, chain.deviations, stand_in[None])))
    # An infinite density would make any drift look harmless.
    return xp.where((chain.length >= 3) & xp.isfinite(density), xp.where(moves, density, 0), xp.nan)


def _autoregressive(chain: Series) -> Array:
    """Yule-Walker fits of every order by Levinson's recursion, of which AIC picks one."""
    shortest = [max(k + 1, math.ceil(10 ** (k / 10) - 1e-9)) for k in range(94)]  # for each order
    shortest = [length for length in shortest if length <= chain.capacity]
    covariances = autocovariance(chain, len(shortest))
    rho = covariances / covariances[0]

    def next_order(errors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        # Schur's form of the recursion: every step is the same two vector updates.
        forward, backward = errors
        reflection = forward[0] / backward[0]
        moved = xp.concatenate(
            [forward[1:] - reflection * backward[1:], xp.zeros_like(forward[:1])]
        )
        return (moved, backward - reflection * forward), reflection

    reflections = xp.scan(next_order, (rho[1:], rho[:-1]), length=len(shortest) - 1)[1]
    orders = xp.arange(len(shortest), dtype=rho.dtype)
    allowed = np.array(shortest, np.int32) <= xp.asarray(chain.length, xp.int32)
    reflections = xp.where(allowed, xp.pad(reflections, (1, 0)), 0)
    log_innovation = xp.cumsum(xp.log1p(-(reflections**2)))
    aic = chain.n * log_innovation + 2 * orders
    order = xp.argmin(xp.where(allowed & xp.isfinite(aic), aic, xp.inf)).astype(rho.dtype)
    kept = xp.where(orders <= order, reflections, 0)
    # One logarithm: within a large sum, JAX 0.10 compiles log1p(x) - log1p(-x) to 0.
    gain = xp.exp(xp.sum(xp.log((1 + kept) / (1 - kept))))
    return covariances[0] * gain * chain.n / (chain.n - order - 1)


def _gamma_regression(chain: Series) -> Array:
    """A log-linear fit to the periodogram of at most 200 block means, read off at zero."""
    dtype, length = chain.values.dtype, xp.asarray(chain.length, xp.int32)
    width = xp.maximum(-(-length // _MOST_BLOCKS), 1)
    num_blocks, room = xp.maximum(length // width, 1), min(chain.capacity, _MOST_BLOCKS)
    block = xp.arange(chain.capacity, dtype=xp.int32) // width
    sums = xp.segment_sum(chain.values[0], xp.where(block < num_blocks, block, room), room)

    # The number of blocks may be traced, which rules out an FFT.
    harmonic, time = xp.arange(1, room // 2 + 1, dtype="i4"), xp.arange(room, dtype="i4")
    turns = (xp.outer(harmonic, time) % num_blocks).astype(dtype) / num_blocks.astype(dtype)
    power = sum(xp.matmul(wave(2 * math.pi * turns), sums) ** 2 for wave in (xp.cos, xp.sin))
    count = num_blocks // 2
    in_use, count = harmonic <= count, count.astype(dtype)
    log_power = xp.log(xp.maximum(power, np.finfo(dtype).tiny))
    log_power = xp.where(in_use, log_power, -xp.inf)
    frequency = (2 * harmonic.astype(dtype) - (count + 1)) / (count + 1)  # centred; zero is at -1

    def newton(slope: Array, _: None) -> tuple[Array, None]:
        # With the intercept profiled out the likelihood is concave, and short steps cannot diverge.
        weights = xp.softmax(log_power - slope * frequency)
        mean = xp.sum(weights * frequency)
        curvature = xp.sum(weights * (frequency - mean) ** 2)
        return slope + mean / xp.maximum(curvature, xp.abs(mean)), None

    slope = xp.scan(newton, xp.zeros_like(sums[0]), length=_NEWTON_STEPS)[0]
    fit = xp.exp(xp.logsumexp(log_power - slope * frequency) - slope) / count
    return xp.where(count >= 2, fit / (num_blocks * width).astype(dtype), xp.nan)


def _bartlett(chain: Series) -> Array:
    """Newey and West's estimate, with the bandwidth that Andrews (1991) gives for AR(1)."""
    covariances = autocovariance(chain)
    rho = xp.stop_gradient(covariances[1] / covariances[0])
    bandwidth = 1.1447 * xp.cbrt(chain.n * (2 * rho / (1 - rho**2)) ** 2)
    last = xp.minimum(xp.floor(bandwidth), chain.n - 1)
    weights = xp.maximum(1 - xp.arange(chain.capacity, dtype=rho.dtype) / (last + 1), 0)
    return xp.maximum(2 * xp.sum(weights * covariances) - covariances[0], 0)


_METHODS: dict[str, Callable[[Series], Array]] = {
    "ar": _autoregressive,
    "glm": _gamma_regression,
    "bartlett": _bartlett,
}


def _spectrum0(chain: Variable, method: str) -> Array:
    return chain.scale * (chain.scale * density_at_zero(chain.unit, method))


@for_each_run
def spectrum0(
    draws: PyTree,
    *,
    method: str = "ar",
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Each chain's spectral density at frequency zero, shaped `(chain, *event)`.

    Over the length of the chain, it is the variance of the chain's mean. Far above the variance of
    the draws, it means slow mixing.

    Args:
        method: `"ar"` fits an autoregression, as coda does. `"glm"` fits the periodogram
            (Heidelberger and Welch 1981), as LaplacesDemon does. `"bartlett"` is Newey and West's.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(abs(jd.spectrum0(draws).mean() - 1) < 0.2)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return per_chain(_spectrum0, sample, method=spectrum_option("method", method))
