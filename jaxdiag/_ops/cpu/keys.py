"""Draws as unsigned integers in the same order, which sort faster and tie exactly."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def to_keys(values: Array) -> Array:
    """Unsigned integers in the same order as `values`, with -0.0 equal to 0.0."""
    unsigned = np.dtype(f"u{values.dtype.itemsize}")
    raw, sign = lax.bitcast_convert_type(values, unsigned), sign_bit(unsigned)
    if jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.where(raw >= sign, -raw, raw | sign)
    return raw ^ sign if jnp.issubdtype(values.dtype, jnp.signedinteger) else raw


def from_keys(keys: Array, dtype: np.dtype) -> Array:
    """The inverse of `to_keys`."""
    sign = sign_bit(keys.dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return lax.bitcast_convert_type(jnp.where(keys >= sign, keys ^ sign, -keys), dtype)
    signed = jnp.issubdtype(dtype, jnp.signedinteger)
    return lax.bitcast_convert_type(keys ^ sign if signed else keys, dtype)


def largest_key(keys: Array) -> np.unsignedinteger:
    return keys.dtype.type(np.iinfo(keys.dtype).max)


def sign_bit(unsigned: np.dtype) -> np.unsignedinteger:
    return unsigned.type(1 << (8 * unsigned.itemsize - 1))
