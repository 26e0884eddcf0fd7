"""The check of a bandwidth or a temperature."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._util import options


def width(name: str, value: Any) -> Any:
    """`value` as one positive number. A traced one cannot be checked, and gives NaN if not."""
    if not isinstance(value, jax.core.Tracer):
        return options.inside(name, value, 0)
    if value.shape:
        raise TypeError(f"{name} has shape {value.shape}. Pass one number, or use jax.vmap.")
    return jnp.where(value > 0, value.astype(float), jnp.nan)
