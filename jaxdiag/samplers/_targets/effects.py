"""Group effects of any kind of model: sites of a location and a scale, read as a `Centring`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdiag.samplers._targets.centring import Centring, Priors
from jaxdiag.samplers._targets.density import as_tree, as_vector


@dataclass(frozen=True)
class Effect:
    """A site whose unconstrained entries are independent.

    Attributes:
        standard: the log density of its standard values.
    """

    loc: Any
    scale: Any
    standard: Callable[[Array], Array]

    def solve(self, pull: Array, mean: Array, rest: Array) -> tuple[Array, Array]:
        """Each entry's `loc`, and the standard value that is `pull * (mean - loc) + rest`."""
        return jnp.broadcast_to(self.loc, rest.shape), pull * (mean - self.loc) + rest


@dataclass(frozen=True)
class Correlated(Effect):
    """The earlier entries along the last axis add `below @ standard` to an entry's `loc`."""

    below: Array

    @classmethod
    def of(cls, loc: Any, factor: Any, standard: Callable[[Array], Array]) -> "Correlated":
        """From the lower Cholesky factor of its covariance."""
        return cls(loc, jnp.diagonal(factor, 0, -2, -1), standard, jnp.tril(factor, -1))

    def solve(self, pull: Array, mean: Array, rest: Array) -> tuple[Array, Array]:
        _, alone = super().solve(pull, mean, rest)
        matrix = pull[..., None] * self.below
        standard = solve_triangular(matrix, alone[..., None], lower=True, unit_diagonal=True)
        return self.loc + jnp.sum(self.below * standard.mT, axis=-1), standard[..., 0]


@dataclass(frozen=True)
class RandomWalk(Effect):
    """An entry's location is the entry before it, plus the drift `loc`."""

    def solve(self, pull: Array, mean: Array, rest: Array) -> tuple[Array, Array]:
        def step(before: Array, own: list[Array]) -> tuple[Array, tuple[Array, Array]]:
            drift, scale, pull, mean, rest = own
            loc = before + drift
            standard = pull * (mean - loc) + rest
            return loc + scale * standard, (loc, standard)

        columns = jnp.broadcast_arrays(self.loc, self.scale, pull, mean, rest)
        by_time = [jnp.moveaxis(x, -1, 0) for x in columns]
        first = jnp.zeros(rest.shape[:-1], jnp.result_type(*by_time))
        loc, standard = lax.scan(step, first, by_time)[1]
        return jnp.moveaxis(loc, 0, -1), jnp.moveaxis(standard, 0, -1)


class Placement:
    """Turns the coordinates of effects into their values, parents first, and notes what follows.

    Attributes:
        logdensity: that of the effects' coordinates, in place of their sites' own.
        standard: the standard values of the effects that came as the model writes them.
    """

    def __init__(
        self, position: dict[str, Array], centring: Centring | None, written: Collection[str] = ()
    ) -> None:
        """The sites `written`, or all if there is no `centring`, are as the model writes them."""
        self.position = position
        self._centring = centring and [as_tree(x, position) for x in centring]
        self._written = written
        self._priors: dict[str, Priors] = {}
        self.logdensity: Any = 0
        self.standard: dict[str, Array] = {}

    def value_of(self, name: str, effect: Effect, coordinate: Array) -> Array:
        """On the site's unconstrained scale."""
        scale = jnp.broadcast_to(effect.scale, coordinate.shape)
        if self._centring is None or name in self._written:
            self.standard[name] = effect.solve(1 / scale, coordinate, 0 * coordinate)[1]
            return coordinate
        own = Centring(*(x[name] for x in self._centring))
        root = jnp.sqrt(own.prior_share(scale))
        loc, standard = effect.solve(own.pull(scale), own.mean, root * coordinate)
        density, score = jax.value_and_grad(lambda x: effect.standard(x).sum())(standard)
        self._priors[name] = Priors(loc, scale, score)
        # The logarithm of the scale cancels, but a scale still has to be positive.
        self.logdensity += density + jnp.where(scale > 0, jnp.log(root), -jnp.inf).sum()
        return loc + scale * standard

    def priors(self) -> Priors | None:
        """Of all coordinates, as vectors."""
        if not self._priors:
            return None
        by_site = {
            name: self._priors.get(name) or Priors.of_others(x.shape)
            for name, x in self.position.items()
        }
        return Priors(*(as_vector({k: x[i] for k, x in by_site.items()}) for i in range(3)))

    def non_centred(self, position: dict[str, Array]) -> dict[str, Array]:
        return {name: self.standard.get(name, x).astype(x.dtype) for name, x in position.items()}


def no_centring(position: dict[str, Array]) -> Centring:
    zeros = jnp.zeros_like(as_vector(position))
    return Centring(zeros, zeros)
