"""Group effects in coordinates that lie between their centred and non-centred forms.

An effect is `loc + scale * standard`. If all else in the model were one normal observation of it,
with some `mean` and `precision`, its coordinate would be standard normal at every `loc` and
`scale`. Any such pair gives a bijection, so a poor one costs time and never changes the posterior.
"""

from typing import NamedTuple

from jax import Array

from jaxdiag._ops import xp


class Priors(NamedTuple):
    """Each coordinate's prior, given the coordinates before it.

    Attributes:
        score: the derivative of the prior's log density by the standard value.
    """

    loc: Array
    scale: Array
    score: Array

    @classmethod
    def of_others(cls, shape: tuple[int, ...]) -> "Priors":
        """For a site that is no effect. With a precision of 0, it then stays as it is."""
        return cls(xp.zeros(shape), xp.ones(shape), xp.zeros(shape))


class Centring(NamedTuple):
    """That observation, for each coordinate. A `precision` of 0 is the non-centred form."""

    precision: Array
    mean: Array

    def prior_share(self, scale: Array) -> Array:
        """The prior's share of an effect's precision: 1 if non-centred, and near 0 if centred."""
        return 1 / (1 + self.precision * scale**2)

    def pull(self, scale: Array) -> Array:
        """How far the standard value moves for each unit by which `mean` exceeds `loc`."""
        return self.prior_share(scale) * scale * self.precision

    def standard(self, coordinate: Array, priors: Priors) -> Array:
        return self._shift(priors) + xp.sqrt(self.prior_share(priors.scale)) * coordinate

    def coordinate(self, standard: Array, priors: Priors) -> Array:
        return (standard - self._shift(priors)) / xp.sqrt(self.prior_share(priors.scale))

    def value(self, coordinate: Array, priors: Priors) -> Array:
        """The coordinate of the model as it is written."""
        return priors.loc + priors.scale * self.standard(coordinate, priors)

    def log_jacobian(self, priors: Priors) -> Array:
        """That of `value`, over the last axis."""
        return xp.sum(xp.log(priors.scale) + xp.log(self.prior_share(priors.scale)) / 2, axis=-1)

    def _shift(self, priors: Priors) -> Array:
        return self.pull(priors.scale) * (self.mean - priors.loc)
