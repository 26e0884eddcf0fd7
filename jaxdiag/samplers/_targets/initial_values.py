"""The option `initial_values`, as all kinds of model read it."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._util.trees import is_real
from jaxdiag._util.words import listed, quoted

# A chain's draws from U(-2, 2) are scaled by this around a value that the user has chosen.
SPREAD = 0.25


def given_values(option: Any, sites: Collection[str]) -> Mapping[str, Any] | None:
    """The values by site, or None for "prior"."""
    if isinstance(option, str) and option == "prior":
        return None
    if not isinstance(option, Mapping | None):
        error = ValueError if isinstance(option, str) else TypeError
        shown = repr(option) if isinstance(option, str) else f"a {type(option).__name__}"
        raise error(
            f'initial_values is {shown}. Pass "prior", or a dict of values for some latent sites.'
        )
    if unknown := [str(name) for name in option or () if name not in sites]:
        raise ValueError(
            f"initial_values names {quoted(unknown[0])}, which is no latent site of the model. "
            f"Choose from {listed(list(sites))}."
        )
    return option or {}


def as_value(site: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Broadcast to the site's shape."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not is_real(array.dtype):
        raise TypeError(f"initial_values has {array.dtype} for {quoted(site)}. Pass real numbers.")
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(
            f"initial_values has shape {array.shape} for {quoted(site)}, whose shape is {shape}. "
            "Pass one constrained value, without an axis of chains."
        )
    # A scalar would be compiled in, and a vector is an operand.
    vector = jnp.asarray(array.reshape(-1), float)
    return jnp.broadcast_to(vector.reshape(array.shape), shape)


def no_prior_draws(site: str) -> ValueError:
    return ValueError(
        f'initial_values="prior" cannot draw {quoted(site)}, whose prior is flat or has no sampler '
        "in JAX. Give it another prior, or pass a dict of values."
    )
