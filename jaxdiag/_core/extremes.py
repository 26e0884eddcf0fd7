"""Extremes that keep a NaN. XLA's CPU `min` and `max` drop it from large arrays in JAX 0.10."""

import jax.numpy as jnp
from jax import Array


def highest(values: Array, axis: tuple[int, ...] | None = None) -> Array:
    return jnp.where(jnp.isnan(values).any(axis), jnp.nan, values.max(axis))


def lowest(values: Array, axis: tuple[int, ...] | None = None) -> Array:
    return -highest(-values, axis)
