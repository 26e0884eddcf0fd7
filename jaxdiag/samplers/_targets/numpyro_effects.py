"""The group effects of a NumPyro model: sites of a location and a scale, read as a `Centring`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdiag._util.optional import require
from jaxdiag.samplers._targets.centring import Centring, Priors

_UNIVARIATE = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel", "SoftLaplace"),
    *("AsymmetricLaplace", "AsymmetricLaplaceQuantile"),
)
_NORMAL_IF_UNCONSTRAINED = "LogNormal", "ZeroSumNormal"


@dataclass(frozen=True)
class Effect:
    """A site whose unconstrained entries are independent.

    Attributes:
        standard: the distribution of its standard values.
    """

    loc: Any
    scale: Any
    standard: Any

    def solve(self, pull: Array, mean: Array, rest: Array) -> tuple[Array, Array]:
        """Each entry's `loc`, and the standard value that is `pull * (mean - loc) + rest`."""
        return jnp.broadcast_to(self.loc, rest.shape), pull * (mean - self.loc) + rest


@dataclass(frozen=True)
class Correlated(Effect):
    """The earlier entries along the last axis add `below @ standard` to an entry's `loc`."""

    below: Array

    def solve(self, pull: Array, mean: Array, rest: Array) -> tuple[Array, Array]:
        _, alone = super().solve(pull, mean, rest)
        matrix = pull[..., None] * self.below
        standard = solve_triangular(matrix, alone[..., None], lower=True, unit_diagonal=True)
        return self.loc + jnp.sum(self.below * standard.mT, axis=-1), standard[..., 0]


@dataclass(frozen=True)
class RandomWalk(Effect):
    """An entry's `loc` is the entry before it."""

    def solve(self, pull: Array, mean: Array, rest: Array) -> tuple[Array, Array]:
        def step(loc: Array, own: list[Array]) -> tuple[Array, tuple[Array, Array]]:
            scale, pull, mean, rest = own
            standard = pull * (mean - loc) + rest
            return loc + scale * standard, (loc, standard)

        by_time = [
            jnp.moveaxis(x, -1, 0) for x in jnp.broadcast_arrays(self.scale, pull, mean, rest)
        ]
        first = jnp.zeros(rest.shape[:-1], jnp.result_type(*by_time))
        loc, standard = lax.scan(step, first, by_time)[1]
        return jnp.moveaxis(loc, 0, -1), jnp.moveaxis(standard, 0, -1)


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
        return Effect(prior.loc, prior.scale, type(prior)(**parameters | {"loc": 0, "scale": 1}))
    if is_exactly("GaussianRandomWalk"):
        return RandomWalk(0, jnp.expand_dims(prior.scale, -1), dist.Normal())
    if is_exactly("MultivariateNormal", "MultivariateStudentT"):
        factor, standard = jnp.asarray(prior.scale_tril), dist.Normal()
        if is_exactly("MultivariateStudentT"):
            standard = dist.MultivariateStudentT(prior.df, 0, jnp.eye(factor.shape[-1]))
        return Correlated(
            prior.loc, jnp.diagonal(factor, 0, -2, -1), standard, jnp.tril(factor, -1)
        )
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
    """Gives each group effect its value when the model reaches it, and notes what follows.

    Attributes:
        logdensity: that of the effects' coordinates, in place of their sites' own.
        values, standard, priors: by site.
    """

    def __init__(self, position: dict[str, Array], centring: dict[str, Centring] | None) -> None:
        """Without a `centring`, the position is that of the model as written."""
        self._position, self._centring = position, centring
        self._written: dict[str, Any] = {}
        self.logdensity: Any = 0
        self.values: dict[str, Array] = {}
        self.standard: dict[str, Array] = {}
        self.priors: dict[str, Priors] = {}

    def place(self, site: dict[str, Any]) -> None:
        if site["type"] != "sample" or (name := site["name"]) not in self._position:
            return
        effect, coordinate = effect_of(site), self._position[name]
        assert effect is not None
        scale = jnp.broadcast_to(effect.scale, coordinate.shape)
        if self._centring is None:
            self.standard[name] = effect.solve(1 / scale, coordinate, 0 * coordinate)[1]
            value = coordinate
        else:
            own = self._centring[name]
            root = jnp.sqrt(own.prior_share(scale))
            loc, standard = effect.solve(own.pull(scale), own.mean, root * coordinate)
            density, score = jax.value_and_grad(lambda x: effect.standard.log_prob(x).sum())(
                standard
            )
            value, self.priors[name] = loc + scale * standard, Priors(loc, scale, score)
            # The logarithm of the scale cancels, but a scale still has to be positive.
            self.logdensity += density + jnp.where(scale > 0, jnp.log(root), -jnp.inf).sum()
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
