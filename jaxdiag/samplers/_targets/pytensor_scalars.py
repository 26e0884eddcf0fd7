"""The elementwise functions whose usual JAX form lacks a value or a gradient that models need."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, log_ndtr

from jaxdiag._ops.platform import materialised

_ASYMPTOTIC = 25.0  # from there on, four terms of the series of erfcx have 10 digits


def scalar_form(kind: str, usual: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    """The function for the scalar operation of that class. `usual` makes PyTensor's."""
    own: dict[str, Any] = {"BetaInc": _betainc, "Clip": _clip, "Erfcx": _erfcx}
    function = own.get(kind) or usual()
    is_guarded = kind in ("Log", "Log1p", "Log1mexp", "Erfcx")
    return _flat_where_infinite(function) if is_guarded else function


def _clip(x: Array, low: Array, high: Array) -> Array:
    """A Gaussian process clips distances that are 0 up to rounding.

    XLA would compute them anew for each use, round them otherwise, and so spoil the gradient.
    """
    is_below, is_above = materialised(lax.optimization_barrier((x < low, x > high)))
    return jnp.where(is_below, low, jnp.where(is_above, high, x))


def _erfcx(x: Array) -> Array:
    """PyTensor takes it from TensorFlow Probability, and every truncated normal needs it."""
    is_far = x > _ASYMPTOTIC
    near, inverse = jnp.where(is_far, 0, x), 1 / jnp.where(is_far, x, 1)
    series = inverse / math.sqrt(math.pi) * jnp.polyval(jnp.array([-15, 6, -4, 8]) / 8, inverse**2)
    return jnp.where(is_far, series, 2 * jnp.exp(near**2 + log_ndtr(-(2**0.5) * near)))


def _betainc(*inputs: Array) -> Array:
    """JAX has no gradient in the shapes. A rounded one costs NUTS no accuracy, so we difference."""

    def jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        a, b, x = primals
        step = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
        by_a = (betainc(a * (1 + step), b, x) - betainc(a * (1 - step), b, x)) / (2 * step * a)
        by_b = (betainc(a, b * (1 + step), x) - betainc(a, b * (1 - step), x)) / (2 * step * b)
        value, change = jax.jvp(lambda x: betainc(a, b, x), (x,), tangents[2:])
        return value, change + by_a * tangents[0] + by_b * tangents[1]

    differentiable = jax.custom_jvp(betainc)
    differentiable.defjvp(jvp)
    return differentiable(*jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in inputs)))


def _flat_where_infinite(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """PyMC's densities hide `log(0)` behind a switch, through which JAX's gradient gets NaN."""

    def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        is_finite = jnp.isfinite(function(*primals))
        return jax.jvp(function, primals, (jnp.where(is_finite, *tangents, 0),))

    guarded = jax.custom_jvp(function)
    guarded.defjvp(jvp)
    return lambda x: guarded(jnp.asarray(x, float))
