"""A NumPyro model as a target."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._sampling.export import Extras, Wanted
from jaxdiag._sampling.run import Run
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._targets.centring import Centring
from jaxdiag.samplers._targets.density import Draw, LogDensity
from jaxdiag.samplers._targets.effects import Placement, no_centring
from jaxdiag.samplers._targets.initial_values import SPREAD, as_value, given_values, no_prior_draws
from jaxdiag.samplers._targets.numpyro_effects import Placed, handled, scale_of, sources_of
from jaxdiag.samplers._targets.numpyro_export import ModelOfRun, extras_of
from jaxdiag.samplers._targets.numpyro_simulation import WithOtherData, log_likelihood_at, simulated
from jaxdiag.samplers._targets.numpyro_sites import (
    as_written,
    latent_sites,
    prepared,
    require_sampler,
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

    def _extras(self, run: Run, wanted: Wanted) -> Extras | None:
        return extras_of(run, prepared(self.model), self.args, self.kwargs, wanted)

    def _simulations(self, key: Array, num_fits: int) -> tuple[PyTree, list["NumPyroModel"]]:
        """Draws from the prior, and for each a target whose data are drawn given it."""
        parameters, data = simulated(self.model, self.args, self.kwargs, key, num_fits)
        model = WithOtherData(self.model, self.args, self.kwargs)
        rows = ({name: x[fit, ...] for name, x in data.items()} for fit in range(num_fits))
        return parameters, [NumPyroModel(model, (row,), {}) for row in rows]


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
        placement = Placement(position, centring)
        energy, _ = self._run("potential_energy", data, placement)
        return placement.logdensity - energy if self.effects else -energy

    def draw(self, data: list[Any], position: PyTree, centring: Centring | None) -> Draw:
        placement = Placement(position, centring)
        sites, effects = self._run("constrain_fn", data, placement, True)
        return as_written(sites | effects), placement.priors()

    def non_centred(self, data: list[Any], position: PyTree) -> PyTree:
        placement = Placement(position, None)
        self._run("constrain_fn", data, placement)
        return placement.non_centred(position)

    def start(self, data: list[Any], key: Array, uniform: PyTree) -> PyTree:
        given = given_values(self.initial_values, uniform)
        if given is None:
            return self.non_centred(data, self._from_prior(data, key))
        centres = self._unconstrained(data, given, uniform)
        position = uniform | {name: x + SPREAD * uniform[name] for name, x in centres.items()}
        placement = Placement(position, no_centring(position), written=given)
        self._run("constrain_fn", data, placement)
        return placement.non_centred(position)

    def group_effects(self, data: list[Any], like: PyTree) -> tuple[str, ...]:
        model = prepared(self.function)
        return tuple(sources_of(scale_of, model, *self.arguments.restore(data), like))

    def layout(self, data: list[Any]) -> tuple[PyTree, frozenset[str]]:
        weights = set[str]()

        def unconstrained(data: list[Any]) -> PyTree:
            sites = latent_sites(started_trace(self.function, *self.arguments.restore(data)))
            weights.update(name for name, site in sites.items() if _is_weight(site["fn"]))
            return {name: _unconstrained_value(site) for name, site in sites.items()}

        shapes = jax.eval_shape(unconstrained, data)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes), frozenset(
            weights
        )

    def log_likelihood(self, data: list[Any], parameters: PyTree) -> Array | None:
        return log_likelihood_at(self.function, *self.arguments.restore(data), parameters)

    def model_of_run(self) -> ModelOfRun:
        return ModelOfRun(prepared(self.function), self.arguments)

    def advice(self, data: list[Any]) -> str:
        if advice := self.advice_on_initial_values(data):
            return advice
        suspects = sites_without_density(self.function, *self.arguments.restore(data))
        return (
            f"Look at the sites {suspects}. "
            * bool(suspects)
            + "Check the data for NaN and for values outside a distribution's support, or pass "
            "other initial_positions, on the unconstrained scale."
        )

    def _from_prior(self, data: list[Any], key: Array) -> PyTree:
        numpyro = require("numpyro", "numpyro")
        model = handled(prepared(self.function), lambda site: require_sampler(site, no_prior_draws))
        args, kwargs = self.arguments.restore(data)
        trace = numpyro.handlers.trace(numpyro.handlers.seed(model, key)).get_trace(*args, **kwargs)
        return {name: _unconstrained_value(x) for name, x in latent_sites(trace).items()}

    def _unconstrained(self, data: list[Any], given: Any, uniform: PyTree) -> dict[str, Array]:
        """NaN outside the support, which may depend on where the other sites start."""

        def note(site: dict[str, Any]) -> None:
            if site["type"] == "sample" and site["name"] in given:
                is_inside = jnp.all(site["fn"].support(site["value"]))
                found[site["name"]] = jnp.where(is_inside, _unconstrained_value(site), jnp.nan)

        def shapes(data: list[Any]) -> dict[str, Any]:
            trace = started_trace(self.function, *self.arguments.restore(data))
            return {name: trace[name]["value"] for name in given}

        found: dict[str, Array] = {}
        like = jax.eval_shape(shapes, data)
        values = {name: as_value(name, x, like[name].shape) for name, x in given.items()}
        model = require("numpyro.handlers", "numpyro").substitute(self.function, values)
        rest = {name: x for name, x in uniform.items() if name not in given}
        others = replace(
            self,
            function=handled(model, lambda site: None, note),
            effects=tuple(name for name in self.effects if name in rest),
        )
        others._run("constrain_fn", data, Placement(rest, no_centring(rest) if rest else None))
        return found

    def _run(
        self, name: str, data: list[Any], placement: Placement, *options: Any
    ) -> tuple[Any, dict[str, Array]]:
        """NumPyro's function of that name, and the values of the effects, which we place."""
        function = getattr(require("numpyro.infer.util", "numpyro"), name)
        placed = Placed(placement, self.effects)
        others = {site: x for site, x in placement.position.items() if site not in self.effects}
        model = handled(prepared(self.function), placed.place, placed.restore)
        return function(model, *self.arguments.restore(data), others, *options), placed.values


def _unconstrained_value(site: dict[str, Any]) -> Array:
    biject_to = require("numpyro.distributions", "numpyro").biject_to
    return biject_to(site["fn"].support).inv(site["value"])


def _is_weight(prior: Any) -> bool:
    constraints = require("numpyro.distributions", "numpyro").constraints
    if prior.support is constraints.simplex or prior.support is constraints.unit_interval:
        return True
    bounds = (getattr(prior.support, name, None) for name in ("lower_bound", "upper_bound"))
    return [x for x in bounds if isinstance(x, int | float)] == [0, 1]
