"""A NumPyro model, made the same function of its latent sites for every sampler and export."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import quoted

_OURS = "jaxdiag:"  # how the names of the sites that we add begin
_UNUSED = f"{_OURS}unused:"


def prepared(model: Callable[..., Any]) -> Callable[..., Any]:
    """`model` with fixed random `param`s, and a proper density for what `obs_mask` leaves unused.

    Pass its constrained sites through `as_written`.
    """
    numpyro = require("numpyro", "numpyro")
    # Otherwise a parameter's value would depend on the keys that sample sites have taken.
    seeded = numpyro.handlers.seed(model, 0, hide_types=["sample", "plate", "control_flow"])

    def prepared_model(*args: Any, **kwargs: Any) -> None:
        trace = numpyro.handlers.trace(seeded).get_trace(*args, **kwargs)
        for name, site in trace.items():
            observed, latent = (trace.get(f"{name}_{x}") for x in ("observed", "unobserved"))
            if site["type"] == "deterministic" and observed and latent:
                _hold_unused(name, observed, latent)
        # NumPyro takes many supports for fixed ones, unless it has to run the model for each draw.
        numpyro.deterministic(f"{_OURS}replay", 0)

    return prepared_model


def as_written(sites: PyTree) -> PyTree:
    """Without our own sites. The unused entries of a site hold what was observed in their place."""
    if not isinstance(sites, dict):
        return sites
    result = {name: x for name, x in sites.items() if not str(name).startswith(_OURS)}
    for name in sites:
        if f"{_UNUSED}{name}" in sites and (latent := f"{name}_unobserved") in sites:
            is_alike = jnp.shape(sites[name]) == jnp.shape(sites[latent])
            result[latent] = sites[name] if is_alike else sites[latent]
    return result


def started_trace(model: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    numpyro = require("numpyro", "numpyro")
    started = numpyro.handlers.substitute(
        numpyro.handlers.seed(model, 0), substitute_fn=numpyro.infer.init_to_uniform
    )
    return numpyro.handlers.trace(started).get_trace(*args, **kwargs)


def latent_sites(trace: dict[str, Any]) -> dict[str, Any]:
    latent = {k: x for k, x in trace.items() if x["type"] == "sample" and not x["is_observed"]}
    for name, site in trace.items():
        if name in latent and site["fn"].support.is_discrete:
            raise ValueError(
                f"The latent site {quoted(name)} is discrete, and NUTS needs a gradient. Pass its "
                "data as obs, sum it out, or use sample_numpyro, which can enumerate it."
            )
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {quoted(name)} subsamples, and NUTS needs all the data. Leave out "
                "subsample_size, or use sample_numpyro with HMCECS."
            )
    if not latent:
        raise ValueError("The model has no latent site to sample. Leave obs out of at least one.")
    return latent


def is_data(site: dict[str, Any]) -> bool:
    """A `factor` is an observed site too, but has no data."""
    return (
        site["is_observed"]
        and not site["infer"].get("is_auxiliary")
        and jnp.size(site["value"]) > 0
    )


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


def require_sampler(site: dict[str, Any], error: Callable[[str], Exception]) -> None:
    """Raise the `error` for a latent site that is about to be drawn, and cannot be."""
    if site["type"] == "sample" and site["value"] is None:
        try:
            jax.eval_shape(lambda: site["fn"](rng_key=jax.random.key(0)))
        except NotImplementedError:
            raise error(site["name"]) from None


def _hold_unused(name: str, observed: dict[str, Any], latent: dict[str, Any]) -> None:
    """NumPyro leaves them flat, so they would never converge. Nothing else depends on them."""
    numpyro = require("numpyro", "numpyro")
    is_observed = mask_of(observed["fn"]) if observed["type"] == "sample" else None
    if is_observed is None or latent["is_observed"] or latent["fn"].support.is_discrete:
        return
    free = numpyro.distributions.biject_to(latent["fn"].support).inv(latent["value"])
    num_batch_axes = jnp.ndim(latent["value"]) - latent["fn"].event_dim
    is_observed = jnp.expand_dims(is_observed, range(num_batch_axes - free.ndim, 0))
    numpyro.factor(f"{_OURS}{name}", -jnp.sum(jnp.where(is_observed, free, 0) ** 2) / 2)
    numpyro.deterministic(f"{_UNUSED}{name}", 0)


def mask_of(distribution: Any) -> Array | None:
    """That of a distribution under its masks and plates, if it has one."""
    if not hasattr(distribution, "base_dist"):
        return None
    own, inner = getattr(distribution, "_mask", None), mask_of(distribution.base_dist)
    return inner if own is None else own if inner is None else own & inner
