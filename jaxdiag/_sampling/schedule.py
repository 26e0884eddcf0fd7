"""When a run is checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._util import options

_MOST_STEPS = 2**30  # steps are counted in int32
_FEWEST_TO_GIVE_UP, _MARGIN = 1000, 2.5


class Schedule(NamedTuple):
    """Checks at `min_steps`, after each `growth` of the run, and at `max_steps`.

    These are arrays, so that changing them does not compile anew.
    """

    min_steps: Array
    max_steps: Array
    growth: Array
    allow_divergences: Array
    patience: Any = None  # if given, a divergence ends the run from this step on

    @classmethod
    def of(cls, min_steps: Any, max_steps: Any, growth: Any, allow_divergences: bool) -> "Schedule":
        def steps(name: str, value: Any) -> Any:
            if isinstance(value, jax.core.Tracer):
                return jnp.clip(value.astype(jnp.int32), 1, _MOST_STEPS)
            return np.int32(min(options.integer(name, value, 1), _MOST_STEPS))

        if not isinstance(growth, jax.core.Tracer):
            growth = np.float32(options.inside("growth", growth, 1))
        limits = steps("min_steps", min_steps), steps("max_steps", max_steps)
        return cls(*limits, growth, np.bool_(allow_divergences))  # type: ignore[arg-type]

    def may_give_up(self, num_steps: Any) -> Any:
        """Early on, slow chains that will arrive look like chains that never will."""
        is_late = (num_steps >= _FEWEST_TO_GIVE_UP) & (num_steps >= self.max_steps // 30)
        return is_late & (num_steps < self.max_steps)

    def is_hopeless(self, num_steps: Any, shortfall: Any) -> Any:
        """Whether the run must grow by so much that the estimate's noise cannot explain it."""
        room = self.max_steps.astype(np.float32) / num_steps.astype(np.float32)
        return self.may_give_up(num_steps) & (shortfall > _MARGIN * room)

    def first_check_from(self, num_steps: Array) -> Array:
        """The first check at or after `num_steps`. A resumed run keeps to the same ones."""

        def grow(at: Array) -> Array:
            # Just under 1, so that rounding cannot lift a whole product to the next step.
            product = at.astype(jnp.float32) * self.growth.astype(jnp.float32) * (1 - 1e-7)
            return jnp.maximum(
                at + 1, jnp.ceil(jnp.minimum(product, _MOST_STEPS)).astype(jnp.int32)
            )

        due = lax.while_loop(lambda at: at < num_steps, grow, self.min_steps)
        return jnp.maximum(jnp.minimum(due, self.max_steps), num_steps)
