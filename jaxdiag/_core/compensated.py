"""Running sums that do not stall in float32."""

from typing import NamedTuple

from jax import Array

from jaxdiag._ops import xp


class CompensatedSum(NamedTuple):
    """Kahan's sum: `excess` is the rounding error in `total`, which the next term repays."""

    total: Array
    excess: Array

    def add(self, value: Array) -> "CompensatedSum":
        corrected = value - self.excess
        total = self.total + corrected
        excess = xp.where(xp.isfinite(total), (total - self.total) - corrected, 0)
        return CompensatedSum(total, excess)

    @property
    def value(self) -> Array:
        return self.total - self.excess
