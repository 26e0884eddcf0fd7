"""The sites of a NumPyro model at one typical start."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._util.optional import require


def started_trace(model: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    numpyro = require("numpyro", "numpyro")
    started = numpyro.handlers.substitute(
        numpyro.handlers.seed(model, 0), substitute_fn=numpyro.infer.init_to_uniform
    )
    return numpyro.handlers.trace(started).get_trace(*args, **kwargs)


def sites_without_density(model: Any, args: Any, kwargs: Any) -> list[str]:
    """The sites whose log density is not finite."""

    @jax.jit  # NumPyro's own checks would raise at the first concrete value that they dislike
    def has_density() -> dict[str, Array]:
        return {
            name: jnp.isfinite(site["fn"].log_prob(site["value"])).all()
            for name, site in started_trace(model, args, kwargs).items()
            if site["type"] == "sample"
        }

    with warnings.catch_warnings(action="ignore"):
        return [name for name, is_finite in has_density().items() if not is_finite]
