"""A NumPyro model as a target."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxdiag._sampling.export import Extras
from jaxdiag._sampling.run import Run
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import quoted
from jaxdiag.samplers._targets.centring import Centring, Priors
from jaxdiag.samplers._targets.density import Draw, LogDensity, as_tree, as_vector
from jaxdiag.samplers._targets.numpyro_effects import Placed, handled, scale_of, sources_of
from jaxdiag.samplers._targets.numpyro_export import ModelOfRun, extras_of
from jaxdiag.samplers._targets.numpyro_sites import (
    as_written,
    prepared,
    sites_without_density,
    started_trace,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NumPyroModel:
    """A model with its arguments, from `numpyro_model`."""

    model: Callable[..., Any] = field(metadata={"static": True})
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def _parts(self) -> tuple[Any, ...]:
        return ModelDensity, self.model, self.args, self.kwargs

    def _extras(self, run: Run, log_likelihood: bool) -> Extras | None:
        return extras_of(run, prepared(self.model), self.args, self.kwargs, log_likelihood)


def numpyro_model(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> NumPyroModel:
    """A NumPyro model and its arguments, as a target for `sample`. Needs the extra `numpyro`.

    The draws are then constrained, and include the deterministic sites. Arrays among the arguments
    are operands: new ones of the same shapes compile nothing, and `vmap` can map over them.

    >>> import numpyro
    >>> def model(y):
    ...     rate = numpyro.sample("rate", numpyro.distributions.Exponential())
    ...     numpyro.sample("y", numpyro.distributions.Poisson(rate), obs=y)
    >>> target = jd.numpyro_model(model, y=jnp.array([2, 5, 4]))
    """
    require("numpyro", "numpyro")
    if not callable(model):
        raise TypeError(
            f"model is a {type(model).__name__}. Pass the model's function, and then its "
            "arguments. For a kernel, use sample_numpyro."
        )
    return NumPyroModel(model, args, kwargs)


@dataclass(frozen=True)
class ModelDensity(LogDensity):
    """A position is a dict of the latent sites, on NumPyro's unconstrained scales."""

    def logdensity(self, data: list[Any], position: PyTree, centring: Centring | None) -> Any:
        energy, placed = self._run("potential_energy", data, position, centring)
        return placed.logdensity - energy if self.effects else -energy

    def draw(self, data: list[Any], position: PyTree, centring: Centring | None) -> Draw:
        sites, placed = self._run("constrain_fn", data, position, centring, True)
        if not self.effects:
            return as_written(sites), None
        by_site = {
            name: placed.priors.get(name) or Priors.of_others(x.shape)
            for name, x in position.items()
        }
        priors = Priors(
            *(as_vector({k: x[field] for k, x in by_site.items()}) for field in range(3))
        )
        return as_written(sites | placed.values), priors

    def non_centred(self, data: list[Any], position: PyTree) -> PyTree:
        standard = self._run("constrain_fn", data, position, None)[1].standard
        return {name: standard.get(name, x).astype(x.dtype) for name, x in position.items()}

    def group_effects(self, data: list[Any], like: PyTree) -> tuple[str, ...]:
        model = prepared(self.function)
        return tuple(sources_of(scale_of, model, *self.arguments.restore(data), like))

    def layout(self, data: list[Any]) -> tuple[PyTree, frozenset[str]]:
        dist, weights = require("numpyro.distributions", "numpyro"), set[str]()

        def unconstrained(data: list[Any]) -> PyTree:
            sites = _latent_sites(started_trace(self.function, *self.arguments.restore(data)))
            supports = {name: site["fn"].support for name, site in sites.items()}
            weights.update(name for name, site in sites.items() if _is_weight(site["fn"]))
            return {
                name: dist.biject_to(x).inv(sites[name]["value"]) for name, x in supports.items()
            }

        shapes = jax.eval_shape(unconstrained, data)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes), frozenset(
            weights
        )

    def model_of_run(self) -> ModelOfRun:
        return ModelOfRun(prepared(self.function), self.arguments)

    def advice(self, data: list[Any]) -> str:
        suspects = sites_without_density(self.function, *self.arguments.restore(data))
        return (
            f"Look at the sites {suspects}. "
            * bool(suspects)
            + "Check the data for NaN and for values outside a distribution's support, or pass "
            "other initial_positions, on the unconstrained scale."
        )

    def _run(
        self, name: str, data: list[Any], position: PyTree, centring: Centring | None, *options: Any
    ) -> tuple[Any, Placed]:
        """NumPyro's function of that name, with the effects placed by us."""
        function = getattr(require("numpyro.infer.util", "numpyro"), name)
        trees = centring and [as_tree(x, position) for x in centring]
        by_site = trees and {site: Centring(*(x[site] for x in trees)) for site in self.effects}
        placed = Placed({site: position[site] for site in self.effects}, by_site)  # type: ignore[arg-type]
        others = {site: x for site, x in position.items() if site not in self.effects}
        model = handled(prepared(self.function), placed.place, placed.restore)
        return function(model, *self.arguments.restore(data), others, *options), placed


def _is_weight(prior: Any) -> bool:
    constraints = require("numpyro.distributions", "numpyro").constraints
    if prior.support is constraints.simplex or prior.support is constraints.unit_interval:
        return True
    bounds = (getattr(prior.support, name, None) for name in ("lower_bound", "upper_bound"))
    return [x for x in bounds if isinstance(x, int | float)] == [0, 1]


def _latent_sites(trace: dict[str, Any]) -> dict[str, Any]:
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
