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
from jaxdiag.samplers._targets.density import LogDensity
from jaxdiag.samplers._targets.numpyro_export import extras_of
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

    def logdensity(self, data: list[Any], position: PyTree) -> Any:
        return -self._run("potential_energy", data, position)

    def draw(self, data: list[Any], position: PyTree) -> PyTree:
        return as_written(self._run("constrain_fn", data, position, return_deterministic=True))

    def shapes(self, data: list[Any]) -> PyTree:
        biject_to = require("numpyro.distributions", "numpyro").biject_to

        def unconstrained(data: list[Any]) -> PyTree:
            trace = started_trace(self.function, *self.arguments.restore(data))
            return {
                name: biject_to(site["fn"].support).inv(site["value"])
                for name, site in _latent_sites(trace).items()
            }

        shapes = jax.eval_shape(unconstrained, data)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)

    def advice(self, data: list[Any]) -> str:
        suspects = sites_without_density(self.function, *self.arguments.restore(data))
        return (
            f"Look at the sites {suspects}. "
            * bool(suspects)
            + "Check the data for NaN and for values outside a distribution's support, or pass "
            "other initial_positions, on the unconstrained scale."
        )

    def _run(self, name: str, data: list[Any], position: PyTree, **options: Any) -> Any:
        function = getattr(require("numpyro.infer.util", "numpyro"), name)
        return function(prepared(self.function), *self.arguments.restore(data), position, **options)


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
