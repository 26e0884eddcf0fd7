"""The observed sites of a NumPyro model: drawn anew, replaced, and as a likelihood."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._util.optional import require
from jaxdiag.samplers._targets.numpyro_effects import handled
from jaxdiag.samplers._targets.numpyro_sites import (
    is_data,
    latent_sites,
    mask_of,
    prepared,
    require_sampler,
    started_trace,
)
from jaxdiag.samplers._targets.simulation import (
    cannot_simulate,
    no_observed_site,
    require_same_shape,
    require_sensible,
)


@dataclass(frozen=True, eq=False)
class WithOtherData:
    """A model as a function of its observed values alone.

    Its own arguments are closed over, so it may use them in Python while those values are traced.
    """

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, observed: dict[str, Any]) -> None:
        condition = require("numpyro.handlers", "numpyro").condition
        condition(self.model, dict(observed))(*self.args, **self.kwargs)


def simulated(
    model: Any, args: Any, kwargs: Any, key: Array, count: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """So many draws of the latent sites from their prior, and of the observed ones given those."""
    handlers = require("numpyro.handlers", "numpyro")
    latent, observed = _sites_to_simulate(model, args, kwargs)

    def simulate(key: Array) -> tuple[dict[str, Array], ...]:
        trace = handlers.trace(redrawn(prepared(model), key)).get_trace(*args, **kwargs)
        data = {name: _unless_impossible(trace[name]) for name in observed}
        return {name: trace[name]["value"] for name in latent}, data

    draws = jax.jit(lambda key: jax.vmap(simulate)(jax.random.split(key, count)))(key)
    parameters, data = jax.tree.map(np.asarray, draws)
    require_sensible(parameters, data)
    return parameters, data


def redrawn(model: Any, key: Array) -> Any:
    """`model` with draws in place of its data, and of the latent sites that it is not given."""
    numpyro, numbers = require("numpyro", "numpyro"), itertools.count(1)

    def draw(site: dict[str, Any], key: Array) -> Array:
        density, shape = site["fn"], jnp.shape(site["value"])
        batch = np.broadcast_shapes(density.batch_shape, shape[: len(shape) - density.event_dim])
        try:
            return density.expand(batch).sample(key)
        except NotImplementedError:
            raise cannot_simulate(site["name"], "has a distribution without a sampler") from None

    def is_due(site: dict[str, Any]) -> bool:
        is_done = site.get("is_redrawn") or site.get("_control_flow_done")
        return site["type"] == "sample" and is_data(site) and not is_done

    def outside_scans(site: dict[str, Any]) -> None:
        if is_due(site):  # here `prng_key` would give the fixed keys of `prepared`
            site.update(value=draw(site, jax.random.fold_in(key, next(numbers))), is_redrawn=True)

    def within_scans(site: dict[str, Any]) -> Array | None:
        return draw(site, numpyro.prng_key()) if is_due(site) else None

    # Of all handlers, only those that substitute reach into a scan.
    model = numpyro.handlers.substitute(handled(model, outside_scans), substitute_fn=within_scans)
    return numpyro.handlers.seed(model, jax.random.fold_in(key, 0))


def log_likelihood_at(model: Any, args: Any, kwargs: Any, parameters: Any) -> Array | None:
    """Without scales, or masks that are off throughout, so a fit that ignores its data shows."""
    handlers = require("numpyro.handlers", "numpyro")
    latent = list(latent_sites(started_trace(model, args, kwargs)))
    if not isinstance(parameters, dict) or not parameters.keys() >= set(latent):
        return None
    given = handlers.substitute(prepared(model), {name: parameters[name] for name in latent})
    total = jnp.zeros(())
    for site in handlers.trace(given).get_trace(*args, **kwargs).values():
        if site["type"] == "sample" and is_data(site):
            total += _without_blanket_masks(site["fn"]).log_prob(site["value"]).sum()
    return total


def _unless_impossible(site: dict[str, Any]) -> Array:
    """Plainly absurd if it has no density: at an infinite rate, JAX may draw a small count."""
    value, density = site["value"], site["fn"]
    absurd = jnp.iinfo(value.dtype).max if jnp.issubdtype(value.dtype, jnp.integer) else np.nan
    return jnp.where(jnp.isfinite(density.log_prob(value)).all(), value, absurd)


def _without_blanket_masks(density: Any) -> Any:
    dist = require("numpyro.distributions", "numpyro")
    if mask_of(density) is None:
        return density
    if isinstance(density, dist.MaskedDistribution):
        mask = jnp.asarray(density._mask)
        return _without_blanket_masks(density.base_dist).mask(mask | ~mask.any())
    if isinstance(density, dist.ExpandedDistribution):
        return _without_blanket_masks(density.base_dist).expand(density.batch_shape)
    if isinstance(density, dist.Independent):
        return _without_blanket_masks(density.base_dist).to_event(density.reinterpreted_batch_ndims)
    return density


def _sites_to_simulate(model: Any, args: Any, kwargs: Any) -> tuple[list[str], list[str]]:
    """The latent and the observed ones, if running the model forwards draws from its density."""
    latent: list[str] = []
    observed: list[str] = []

    def flat(site: str) -> ValueError:
        return cannot_simulate(site, "has a flat prior, or one without a sampler")

    def examine() -> dict[str, Any]:
        trace = started_trace(model, args, kwargs)
        for site in trace.values():
            if site["type"] == "sample":
                _require_generative(site)
                (observed if site["is_observed"] else latent).append(site["name"])
        for site in latent_sites(trace).values():
            require_sampler(site | {"value": None}, flat)
        return {name: trace[name]["value"] for name in latent}

    def data_at(**numbered: Array) -> dict[str, Any]:
        values = {name: numbered[str(index)] for index, name in enumerate(latent)}
        given = handlers.substitute(handlers.seed(model, 0), values)
        trace = handlers.trace(given).get_trace(*args, **kwargs)
        return {name: jnp.asarray(trace[name]["value"]) for name in observed}

    handlers, like = require("numpyro.handlers", "numpyro"), jax.eval_shape(examine)
    if not observed:
        raise no_observed_site()
    provenance = require("numpyro.ops.provenance", "numpyro").eval_provenance
    sources = provenance(data_at, **{str(i): like[name] for i, name in enumerate(latent)})
    for name in observed:
        if sources[name]:
            raise cannot_simulate(name, "observes a value that depends on latent sites")
    return latent, observed


def _require_generative(site: dict[str, Any]) -> None:
    name, density = site["name"], site["fn"]
    if not site["is_observed"]:
        if mask_of(density) is not None:
            raise cannot_simulate(name, "has a masked prior")
        if site["scale"] is not None:
            raise cannot_simulate(name, "has a scaled prior")
    elif site["infer"].get("is_auxiliary"):
        raise cannot_simulate(name, "is a factor, which changes the density but draws nothing")
    elif site.get("_control_flow_done"):
        raise cannot_simulate(name, "is observed within a scan or a cond")
    else:
        shape = jnp.shape(site["value"])
        require_same_shape(name, np.broadcast_shapes(density.shape(), shape), shape)
