"""What a PyMC model adds to a run on its way to ArviZ, and to its advice."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdiag._sampling.export import Extras, Wanted
from jaxdiag._sampling.run import Run
from jaxdiag._util.trees import in_numpy
from jaxdiag._util.words import short_name, some_of
from jaxdiag.samplers._targets.arguments import Arguments
from jaxdiag.samplers._targets.model_export import (
    at_each_draw,
    is_same_density,
    last_point,
    latent_draws,
    predictive_seed,
)
from jaxdiag.samplers._targets.pymc_density import GraphDensity
from jaxdiag.samplers._targets.pymc_graphs import Labelled
from jaxdiag.samplers._targets.pymc_simulation import predicted
from jaxdiag.samplers._targets.pytensor_graphs import sources_of

T = TypeVar("T")


@dataclass(frozen=True)
class ModelOfRun:
    """A model whose data are among a run's `params`, and so follow it through `vmap`."""

    model: Labelled
    arguments: Arguments

    def _extras(self, run: Run, wanted: Wanted) -> Extras:
        return extras_of(run, self.model, self.arguments.restore(run.params.data)[1], wanted)

    def _remedy(self, run: Run, site: str) -> str:
        """For a run of `sample` that cannot enter a tail of that site."""
        graphs, name = self.model.graphs, short_name(site)
        if site not in graphs.latent:
            return ""
        effects = [
            short_name(child)
            for child, family in graphs.families.items()
            if child not in run.warmup.centring
            and graphs.latent[site]
            in sources_of(family.parameters[1:2], set(graphs.sites.values()))
        ]
        if effects:
            return (
                f"{name} sets the scale of {some_of(effects, len(effects))}. Leave out "
                "recentre=False, and start a new run."
            )
        return (
            f"Give {name} a prior that rules out such values, or try target_acceptance_rate=0.99. "
            f"If it sets the scale of other variables, write them as pm.Normal(..., sigma={name})."
        )


def extras_of(run: Run, model: Labelled, data: dict[str, Any], wanted: Wanted) -> Extras:
    graphs, data = model.graphs, in_numpy(data)
    groups = {
        "observed_data": {name: data[name] for name in graphs.observed},
        "constant_data": {k: data[k] if x is None else x for k, x in model.constants.items()},
    }
    if any(wanted):
        draws = in_numpy(latent_draws(run, graphs.latent, graphs.observed))

        def pointwise(density: GraphDensity, arrays: list[Any]) -> Any:
            return at_each_draw(lambda x: density.pointwise(arrays, x), draws)

        if wanted.log_likelihood:
            groups["log_likelihood"] = _in_precision_of(run, pointwise, model, data)
        if wanted.posterior_predictive:
            groups["posterior_predictive"] = predicted(graphs, data, predictive_seed(draws), draws)
    plates = dict.fromkeys(["posterior", *groups], model.dims)
    plates["log_likelihood"] = {  # it lacks the axes of an event
        name: model.dims[name][: x.ndim - 2]
        for name, x in groups.get("log_likelihood", {}).items()
        if name in model.dims
    }
    return Extras(groups, plates, model.coords)


def has_density_of(run: Run, model: Labelled, data: dict[str, Any]) -> bool:
    """Whether the run's chains stopped at the log density that this model gives."""

    def compare(density: GraphDensity, arrays: list[Any]) -> bool:
        position, stored = last_point(run.state)
        shapes = {name: x.shape for name, x in density.layout(arrays)[0].items()}
        if not isinstance(position, dict) or shapes != {
            k: x.shape[1:] for k, x in position.items()
        }:
            return False
        now = jax.jit(jax.vmap(lambda x: density.logdensity(arrays, x, None)))(position)
        return is_same_density(now, stored)

    return _in_precision_of(run, compare, model, data)


def _in_precision_of(run: Run, action: Callable[..., T], model: Any, data: Any) -> T:
    is_wide = any(x.dtype == np.float64 for x in jax.tree.leaves(run.state))
    with jax.enable_x64(is_wide):
        return in_numpy(GraphDensity.apply(action, lambda x: x, model, (), data))
