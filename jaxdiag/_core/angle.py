"""A variable that is an angle, in radians: its moments, and its draws without the wrap."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from jax import Array

from jaxdiag._core.variable import Variable
from jaxdiag._ops import xp

TURN = 2 * math.pi


@dataclass(frozen=True, eq=False)
class Angle:
    """Mardia and Jupp (2000), Directional Statistics, chapter 2."""

    variable: Variable

    @cached_property
    def mean(self) -> Array:
        """The direction of the mean of the draws as unit vectors, on any lap."""
        origin = self.variable.range[0].astype(self.variable.dtype)  # keeps a constant exact
        offsets = self._values - origin
        return origin + xp.arctan2(self._mean_of(xp.sin(offsets)), self._mean_of(xp.cos(offsets)))

    @cached_property
    def deviations(self) -> Variable:
        """Each draw's angle from the mean, from -pi to pi: the circle is cut opposite the mean."""
        offsets = self._values - self.mean
        return self._with(offsets - TURN * xp.round(offsets / TURN))

    @cached_property
    def sines(self) -> Variable:
        return self._with(xp.sin(self.deviations.raw.values))

    @cached_property
    def versines(self) -> Variable:
        """One less the cosines of the deviations, without the cancellation."""
        return self._with(2 * xp.sin(self.deviations.raw.values / 2) ** 2)

    @cached_property
    def variance(self) -> Array:
        """One less the length of the mean vector."""
        return xp.minimum(self._mean_of(self.versines.raw.values), 1)

    @property
    def sd(self) -> Array:
        return xp.sqrt(-2 * xp.log1p(-self.variance))

    def as_stored(self, deviation: Array) -> Array:
        """The angle that far from the mean: up to 2 pi if the draws are stored so, or to pi."""
        lowest, highest = (end.astype(self.variable.dtype) for end in self.variable.range)
        angle = self.mean + deviation
        is_positive = (lowest >= 0) & (highest > math.pi)
        return angle - TURN * xp.where(is_positive, xp.floor(angle / TURN), xp.round(angle / TURN))

    @property
    def _values(self) -> Array:
        return self.variable.raw.values.astype(self.variable.dtype)

    def _mean_of(self, values: Array) -> Array:
        return self.variable.raw.with_values(values).mean

    def _with(self, values: Array) -> Variable:
        return replace(self.variable, raw=self.variable.raw.with_values(values), results={})
