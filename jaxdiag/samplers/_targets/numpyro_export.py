"""What a NumPyro model adds to a run on its way to ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._ops import on_host
from jaxdiag._sampling.export import Extras
from jaxdiag._sampling.run import Run
from jaxdiag._util.optional import require
from jaxdiag._util.trees import in_numpy
from jaxdiag._util.words import listed
from jaxdiag.samplers._targets.arguments import Arguments
from jaxdiag.samplers._targets.density import one_chain
from jaxdiag.samplers._targets.numpyro_advice import remedy
from jaxdiag.samplers._targets.numpyro_sites import started_trace

_DRAWS_AT_ONCE = 64


@dataclass(frozen=True)
class ModelOfRun:
    """A model whose data are among a run's `params`, and so follow it through `vmap`."""

    function: Callable[..., Any]
    arguments: Arguments

    def _extras(self, run: Run, log_likelihood: bool) -> Extras | None:
        args, kwargs = self.arguments.restore(getattr(run.params, "data", run.params))
        try:
            return extras_of(run, self.function, args, kwargs, log_likelihood)
        except jax.errors.UnexpectedTracerError:  # it closed over data that vmap had traced
            return None

    def _remedy(self, run: Run, site: str) -> str:
        """For a run of `sample` that cannot enter a tail of that site."""
        args, kwargs = self.arguments.restore(run.params.data)
        like = one_chain(run.state.kernel_state.position)
        if site not in like:  # it is derived from the sites
            return ""
        try:
            return remedy(site, run.warmup.centring, self.function, args, kwargs, like)
        except jax.errors.UnexpectedTracerError:
            return ""


def extras_of(run: Run, model: Any, args: Any, kwargs: Any, log_likelihood: bool) -> Extras | None:
    """None if the run is of another posterior."""
    facts: dict[str, Any] = {}

    @jax.jit  # one program, where eager code would compile each operation
    def examine(position: Any) -> tuple[dict[str, Any], Any]:
        trace = started_trace(model, args, kwargs)
        sites = {name: x for name, x in trace.items() if x["type"] == "sample"}
        latent = [name for name, x in sites.items() if not x["is_observed"]]
        facts.update(latent=latent, plates=_plates_of(trace))
        observed = {name: x["value"] for name, x in sites.items() if _is_data(x)}
        if not isinstance(position, dict) or position.keys() != set(latent):
            return observed, None  # the kernel sums some sites out, or draws them apart
        numpyro = require("numpyro", "numpyro")
        seeded = numpyro.handlers.seed(model, 0)
        energy = jax.vmap(lambda z: numpyro.infer.util.potential_energy(seeded, args, kwargs, z))
        return observed, -energy(position)

    position, stored = _last_point(run.state)
    observed, now = examine(position)
    if now is not None and not np.isclose(now, stored, 1e-5, 1e-2, equal_nan=True).any():
        return None
    groups = {"observed_data": observed}
    if log_likelihood:
        groups["log_likelihood"] = _pointwise(run, model, args, kwargs, facts["latent"], observed)
    return Extras(groups, facts["plates"])


def _last_point(state: Any) -> tuple[Any, Any]:
    """The unconstrained position and its log density, if the kernel's state tells them."""
    if hasattr(state, "as_written"):
        with on_host():
            return in_numpy(state).as_written()
    state = getattr(state, "kernel_state", ())
    if hasattr(state, "potential_energy"):
        return state.z, -state.potential_energy
    return None, None


def _is_data(site: dict[str, Any]) -> bool:
    """A `factor` is an observed site too, but has no data."""
    return (
        site["is_observed"]
        and not site["infer"].get("is_auxiliary")
        and jnp.size(site["value"]) > 0
    )


def _plates_of(trace: dict[str, Any]) -> dict[str, dict[str, list[str | None]]]:
    """By group, the plate of each axis of each site that lies in one."""
    of_values, of_densities = {}, {}
    for name, site in trace.items():
        if site["type"] not in ("sample", "deterministic") or not site.get("cond_indep_stack"):
            continue
        shape, density = getattr(site["value"], "shape", ()), site.get("fn")
        batch = shape[: len(shape) - getattr(density, "event_dim", 0)]
        of_values[name] = _plates_along(batch, site) + [None] * (len(shape) - len(batch))
        if site.get("is_observed"):
            of_densities[name] = _plates_along(
                np.broadcast_shapes(batch, density.batch_shape), site
            )
    return {"posterior": of_values, "observed_data": of_values, "log_likelihood": of_densities}


def _plates_along(batch: tuple[int, ...], site: dict[str, Any]) -> list[str | None]:
    names: list[str | None] = [None] * len(batch)
    for plate in site["cond_indep_stack"]:
        is_there = -len(batch) <= (plate.dim or 0) < 0 and batch[plate.dim] == plate.size
        if is_there and plate.name not in ("chain", "draw", *names):
            names[plate.dim] = plate.name
    return names


def _pointwise(
    run: Run, model: Any, args: Any, kwargs: Any, latent: list[str], observed: dict[str, Any]
) -> dict[str, Any]:
    draws, handlers = run.draws, require("numpyro.handlers", "numpyro")
    if missing := [name for name in latent if not isinstance(draws, dict) or name not in draws]:
        raise ValueError(
            f"The log likelihood needs every latent site, and the draws lack {listed(missing)}. "
            "Leave out observe, and sum discrete sites out in the model itself."
        )
    if not observed:
        raise ValueError("The model has no observed site, so no likelihood. Pass its data as obs.")

    def of_draw(values: dict[str, Any]) -> dict[str, Any]:
        given = handlers.substitute(handlers.seed(model, 0), data=values)
        trace = handlers.trace(given).get_trace(*args, **kwargs)
        return {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in observed}

    of_chains = jax.jit(jax.vmap(lambda x: jax.lax.map(of_draw, x, batch_size=_DRAWS_AT_ONCE)))
    return of_chains({name: draws[name] for name in latent})
