"""The F and beta distributions, accurate in float32 at any degrees of freedom.

`betainc` loses all its digits there once a parameter nears 1e6. The logarithm of an F variate has
a smooth log-concave density with its mode at 0, so its tails are integrated directly instead.
"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._ops import xp

# A double-exponential rule for the half-line (Takahasi and Mori 1974).
_STEP = 0.1
_GRID = np.arange(-3.2, 4.5, _STEP)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))
_AS_GOOD_AS_INFINITE = 1e15
_NEWTON_STEPS = 10


def f_survival(x: Array, df1: ArrayLike, df2: ArrayLike) -> Array:
    """The probability that an `F(df1, df2)` variate exceeds `x`. `df2` may be infinite."""
    x, a, b = _halved(x, df1, df2)
    info = np.finfo(x.dtype)
    log_survival, _ = _upper_tail(xp.log(xp.clip(x, info.tiny, info.max)), a, b)
    return xp.where(x == xp.inf, 0, xp.exp(log_survival))


def f_quantile(prob: Array, df1: ArrayLike, df2: ArrayLike) -> Array:
    """The quantile of `F(df1, df2)`. `df2` may be infinite."""
    return xp.exp(_log_quantile(*_halved(prob, df1, df2)))


def beta_quantile(prob: Array, a: Array, b: Array) -> Array:
    """The quantile of `Beta(a, b)`."""
    prob, a, b = _alike(prob, a, b)
    return xp.sigmoid(_log_quantile(prob, a, b) + xp.log(a / b))


def _halved(x: Array, df1: ArrayLike, df2: ArrayLike) -> list[Array]:
    halves = (xp.minimum(xp.asarray(df, x.dtype), _AS_GOOD_AS_INFINITE) / 2 for df in (df1, df2))
    return _alike(x, *halves)


def _alike(*arrays: Array) -> list[Array]:
    """The arrays in one shape."""
    zero = sum(map(xp.zeros_like, arrays))
    return [x + zero for x in arrays]


def _log_quantile(prob: Array, a: Array, b: Array) -> Array:
    # The logarithm of the cumulative hazard is nearly straight in both tails, which suits Newton.
    # A low quantile is a high one of the reciprocal.
    is_low = prob < 0.5
    a, b = xp.where(is_low, b, a), xp.where(is_low, a, b)
    target = xp.log(-xp.log(xp.minimum(prob, 1 - prob)))

    def newton(t: Array, _: None) -> tuple[Array, None]:
        log_survival, log_density = _upper_tail(t, a, b)
        slope = xp.exp(log_density - log_survival) / -log_survival
        return t - (xp.log(-log_survival) - target) / slope, None

    t = xp.scan(newton, 0 * (target + a + b), length=_NEWTON_STEPS)[0]
    return xp.where(is_low, -t, t)


def _upper_tail(t: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The log survival function and the log density of `log F(2a, 2b)` at `t`."""
    zero, one = xp.zeros_like(t), xp.ones_like(t)
    starts, directions = (
        xp.stack([t, zero, zero]),
        xp.stack([xp.where(t < 0, -one, one), one, -one]),
    )
    outer, right, left = _log_mass_beyond(starts, directions, a[None], b[None])
    total = xp.logaddexp(left, right)
    log_survival = xp.where(t < 0, xp.log1p(-xp.exp(outer - total)), outer - total)
    return log_survival, _log_kernel(t, a, b) - total


def _log_mass_beyond(t: Array, direction: Array, a: Array, b: Array) -> Array:
    """The log of the kernel's integral from `t` away from the mode."""
    share = t + xp.log(a / b)
    up, down = xp.sigmoid(share), xp.sigmoid(-share)
    reach = xp.stop_gradient(1 / (xp.abs(a * down - b * up) + xp.sqrt((a + b) * up * down)))
    nodes, weights = (x.astype(t.dtype)[(None,) * t.ndim] for x in (_NODES, _WEIGHTS))
    start = _log_kernel(t, a, b)
    points = t[..., None] + (direction * reach)[..., None] * nodes
    drops = _log_kernel(points, a[..., None], b[..., None]) - start[..., None]
    return start + xp.log(reach * xp.sum(weights * xp.exp(xp.minimum(drops, 0)), axis=-1))


def _log_kernel(t: Array, a: Array, b: Array) -> Array:
    """The log density up to a constant, led by the smaller parameter so that little cancels."""
    t, small = xp.where(a <= b, t, -t), xp.minimum(a, b)
    share = small / (a + b)
    # Beyond 60 the exponential would overflow, and the logarithm of it is a straight line.
    bend = xp.log1p(share * xp.expm1(xp.minimum(t, 60))) + xp.maximum(t - 60, 0)
    return small * (t - bend / share)
