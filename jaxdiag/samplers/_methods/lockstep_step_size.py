"""The step size that chains in lockstep share, and each one's own factor during the warm-up."""

from typing import NamedTuple

from jax import Array

from jaxdiag._ops import xp

_USUAL_RATE = 0.8
_LONGEST_STEP_SIZE, _MOST_FACTOR = 0.75, 4
_FAILURE = 0.01  # an acceptance rate, under which the step was far too long for that chain
_RARE = 0.002  # the share of such chains that passes
_NEGLIGIBLE = 0.005  # a rate of rejection at which a shorter step is no cure, as at a wall


class StepSizes(NamedTuple):
    """`ceiling` is what the stiffest places allow, which the average rate does not show."""

    shared: Array
    ceiling: Array
    factors: Array

    @classmethod
    def of(cls, first: Array) -> "StepSizes":
        return cls(first[0], xp.full_like(first[0], _LONGEST_STEP_SIZE), xp.ones_like(first))

    def after(
        self, stats: dict[str, Array], are_far: Array, is_near: Array, is_frozen: Array, rate: Array
    ) -> tuple["StepSizes", Array]:
        """Also whether the step was short enough.

        Args:
            is_near: whether the chains are about where they belong. Until then, some must fail.
        """
        acceptance, dtype = stats["acceptance_rate"], self.shared.dtype
        fails, factors = acceptance < _FAILURE, xp.where(is_frozen, 1, self.factors)
        is_usual = ~are_far & (factors == 1)
        num_usual, num_failed = is_usual.sum().astype(dtype), (is_usual & fails).sum().astype(dtype)
        rejection = xp.where(is_usual & ~fails, 1 - acceptance, 0).sum() / (num_usual - num_failed)
        wanted = 1 - xp.where(xp.isnan(rate), _USUAL_RATE, rate).astype(dtype)

        # The rate of rejection grows as about the square of the step.
        change = xp.clip((wanted / rejection) ** xp.where(is_near, 0.25, 0.5).astype(dtype), 0.5, 2)
        change = xp.where(10 * num_failed > num_usual, xp.minimum(change, 1), change)
        has_collapsed = ~(2 * num_failed < num_usual)
        is_stiff = (num_failed > _RARE * num_usual + 1) | (stats["is_divergent"] & is_usual).any()
        is_stiff &= is_near & xp.isnan(rate) & ~(rejection < _NEGLIGIBLE)
        ceiling = xp.minimum(self.ceiling * xp.where(is_near, 1, 1.2), _LONGEST_STEP_SIZE)
        ceiling = xp.where(is_stiff | has_collapsed, 0.75 * self.shared, ceiling).astype(dtype)
        shared = xp.minimum(self.shared * xp.where(has_collapsed, 0.4, change), ceiling)

        own = xp.where(fails, 0.3, xp.where(acceptance > 0.5, 2, 1)).astype(dtype)
        factors = factors * xp.where(has_collapsed & is_usual, 1, own)
        factors = xp.clip(factors, 1e-12, xp.where(are_far, _MOST_FACTOR, 1).astype(dtype))
        is_tuned = ~(is_stiff | has_collapsed) & (rejection < 2 * wanted)
        return StepSizes(shared, ceiling, factors), is_tuned
