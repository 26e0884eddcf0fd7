"""What a NumPyro model adds to a run on its way to ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxdiag._sampling.export import Extras, Wanted
from jaxdiag._sampling.run import Run
from jaxdiag._util.optional import require
from jaxdiag.samplers._targets.arguments import Arguments
from jaxdiag.samplers._targets.density import one_chain
from jaxdiag.samplers._targets.model_export import (
    at_each_draw,
    is_same_density,
    last_point,
    latent_draws,
    predictive_seed,
)
from jaxdiag.samplers._targets.numpyro_advice import remedy
from jaxdiag.samplers._targets.numpyro_simulation import redrawn
from jaxdiag.samplers._targets.numpyro_sites import is_data, started_trace


@dataclass(frozen=True)
class ModelOfRun:
    """A model whose data are among a run's `params`, and so follow it through `vmap`."""

    function: Callable[..., Any]
    arguments: Arguments

    def _extras(self, run: Run, wanted: Wanted) -> Extras | None:
        args, kwargs = self.arguments.restore(getattr(run.params, "data", run.params))
        try:
            return extras_of(run, self.function, args, kwargs, wanted)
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


def extras_of(run: Run, model: Any, args: Any, kwargs: Any, wanted: Wanted) -> Extras | None:
    """None if the run is of another posterior."""
    facts: dict[str, Any] = {}

    @jax.jit  # one program, where eager code would compile each operation
    def examine(position: Any) -> tuple[dict[str, Any], Any]:
        trace = started_trace(model, args, kwargs)
        sites = {name: x for name, x in trace.items() if x["type"] == "sample"}
        latent = [name for name, x in sites.items() if not x["is_observed"]]
        facts.update(latent=latent, plates=_plates_of(trace))
        observed = {name: x["value"] for name, x in sites.items() if is_data(x)}
        if not isinstance(position, dict) or position.keys() != set(latent):
            return observed, None  # the kernel sums some sites out, or draws them apart
        numpyro = require("numpyro", "numpyro")
        seeded = numpyro.handlers.seed(model, 0)
        energy = jax.vmap(lambda z: numpyro.infer.util.potential_energy(seeded, args, kwargs, z))
        return observed, -energy(position)

    position, stored = last_point(run.state)
    observed, now = examine(position)
    if now is not None and not is_same_density(now, stored):
        return None
    groups = {"observed_data": observed}
    if any(wanted):
        call = model, args, kwargs, latent_draws(run, facts["latent"], observed), list(observed)
        if wanted.log_likelihood:
            groups["log_likelihood"] = _pointwise(*call)
        if wanted.posterior_predictive:
            groups["posterior_predictive"] = _predictive(*call)
    return Extras(groups, facts["plates"])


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
    groups = "posterior", "observed_data", "posterior_predictive"
    return dict.fromkeys(groups, of_values) | {"log_likelihood": of_densities}


def _plates_along(batch: tuple[int, ...], site: dict[str, Any]) -> list[str | None]:
    names: list[str | None] = [None] * len(batch)
    for plate in site["cond_indep_stack"]:
        is_there = -len(batch) <= (plate.dim or 0) < 0 and batch[plate.dim] == plate.size
        if is_there and plate.name not in ("chain", "draw", *names):
            names[plate.dim] = plate.name
    return names


def _pointwise(model: Any, args: Any, kwargs: Any, draws: Any, observed: list[str]) -> Any:
    handlers = require("numpyro.handlers", "numpyro")

    def of_draw(values: dict[str, Any]) -> dict[str, Any]:
        given = handlers.substitute(handlers.seed(model, 0), data=values)
        trace = handlers.trace(given).get_trace(*args, **kwargs)
        return {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in observed}

    return at_each_draw(of_draw, draws)


def _predictive(model: Any, args: Any, kwargs: Any, draws: Any, observed: list[str]) -> Any:
    handlers, seed = require("numpyro.handlers", "numpyro"), predictive_seed(draws)

    def of_draw(own: tuple[Any, dict[str, Any]]) -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.key(seed), own[0])
        given = redrawn(handlers.substitute(model, data=own[1]), key)
        trace = handlers.trace(given).get_trace(*args, **kwargs)
        return {name: trace[name]["value"] for name in observed}

    num_chains, num_draws = next(iter(draws.values())).shape[:2]
    numbers = np.arange(num_chains * num_draws, dtype=np.int32).reshape(num_chains, num_draws)
    return at_each_draw(of_draw, (numbers, draws))
