"""The group effects of a NumPyro model: sites of a location and a scale, read as a `Centring`."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._util.optional import require
from jaxdiag.samplers._targets.effects import Correlated, Effect, Placement, RandomWalk

_UNIVARIATE = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel", "SoftLaplace"),
    *("AsymmetricLaplace", "AsymmetricLaplaceQuantile"),
)
_NORMAL_IF_UNCONSTRAINED = "LogNormal", "ZeroSumNormal"


def effect_of(site: dict[str, Any]) -> Effect | None:
    """None for a site that has to stay as it is written, as in a `scan` or under a mask."""
    dist = require("numpyro.distributions", "numpyro")

    def is_exactly(*names: str) -> bool:  # a subclass may have any density
        return any(type(prior) is getattr(dist, name, None) for name in names)

    if site["type"] != "sample" or site["value"] is not None or site["scale"] is not None:
        return None
    prior = site["fn"]
    while is_exactly("ExpandedDistribution", "Independent", *_NORMAL_IF_UNCONSTRAINED):
        prior = prior.base_dist
    if is_exactly(*_UNIVARIATE):
        parameters = {name: getattr(prior, name) for name in prior.arg_constraints}
        standard = type(prior)(**parameters | {"loc": 0, "scale": 1})
        return Effect(prior.loc, prior.scale, standard.log_prob)
    if is_exactly("GaussianRandomWalk"):
        return RandomWalk(0, jnp.expand_dims(prior.scale, -1), dist.Normal().log_prob)
    if is_exactly("MultivariateNormal", "MultivariateStudentT"):
        factor, standard = jnp.asarray(prior.scale_tril), dist.Normal()
        if is_exactly("MultivariateStudentT"):
            standard = dist.MultivariateStudentT(prior.df, 0, jnp.eye(factor.shape[-1]))
        return Correlated.of(prior.loc, factor, standard.log_prob)
    return None


def sources_of(
    part: Callable[[dict[str, Any]], Any], model: Any, args: Any, kwargs: Any, like: dict[str, Any]
) -> dict[str, set[str]]:
    """For each latent site, those on which `part(site)` depends, if any. `like` is a position."""

    def parts(**numbered: Array) -> dict[str, Any]:
        def note(site: dict[str, Any]) -> None:
            if site["type"] == "sample" and site["name"] in like:
                found[site["name"]] = jax.tree.leaves(part(site))

        found: dict[str, Any] = {}
        position = {names[index]: x for index, x in numbered.items()}
        infer.constrain_fn(handled(model, note), args, kwargs, position)
        return found

    infer = require("numpyro.infer.util", "numpyro")
    names = {str(index): name for index, name in enumerate(like)}  # a site may be called "fn"
    provenance = require("numpyro.ops.provenance", "numpyro").eval_provenance
    found = provenance(parts, **{index: like[name] for index, name in names.items()})
    return {
        site: {names[index] for own in x for index in own} for site, x in found.items() if any(x)
    }


def scale_of(site: dict[str, Any]) -> Any:
    """None unless the site can be recentred."""
    return (effect := effect_of(site)) and effect.scale


class Placed:
    """Gives each of the `effects` its value when the model reaches it.

    Attributes:
        values: the constrained ones, by site.
    """

    def __init__(self, placement: Placement, effects: Collection[str]) -> None:
        self._placement, self._effects = placement, effects
        self._written: dict[str, Any] = {}
        self.values: dict[str, Array] = {}

    def place(self, site: dict[str, Any]) -> None:
        if site["type"] != "sample" or (name := site["name"]) not in self._effects:
            return
        effect = effect_of(site)
        assert effect is not None
        value = self._placement.value_of(name, effect, self._placement.position[name])
        biject_to = require("numpyro.distributions", "numpyro").biject_to
        site["value"] = self.values[name] = biject_to(site["fn"].support)(value)
        self._written[name], site["fn"] = site["fn"], site["fn"].mask(False)

    def restore(self, site: dict[str, Any]) -> None:
        """NumPyro's sum has its copy by now. The model may read the site in its own trace."""
        if site["type"] == "sample":
            site["fn"] = self._written.pop(site["name"], site["fn"])


def handled(model: Callable[..., Any], before: Any, after: Any = lambda site: None) -> Any:
    """`model` with a handler outside its own, which acts before and after a site gets its value."""
    handler = require("numpyro.primitives", "numpyro").Messenger(model)
    handler.process_message, handler.postprocess_message = before, after
    return handler
