"""Care for the few among many chains that are still far out, where the pooled metric is no use.

They get scales of their own, and a fresh start if they are caught, as a chain of NUTS does.
"""

import math
from typing import NamedTuple

import jax
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling import control
from jaxdiag.samplers._methods.hmc import HmcState
from jaxdiag.samplers._methods.metric_update import updated_scale
from jaxdiag.samplers._methods.restarts import Restarts
from jaxdiag.samplers._methods.window import Window
from jaxdiag.samplers._targets.density import Point

TRAIL = 6  # steps


def are_far(logdensity: Array) -> Array:
    """The chains that lie further below the others than any would by chance."""
    rising, count = xp.sort(logdensity), len(logdensity)
    lower, middle, upper = (rising[count * quarter // 4] for quarter in (1, 2, 3))
    return logdensity < middle - 4 * (upper - lower) - 3 - math.log(count)


class Stragglers(NamedTuple):
    """`trail` has every chain's latest points. `scale` is NaN where the pooled one serves."""

    trail: Point
    scale: Array
    restarts: Restarts

    @classmethod
    def of(cls, points: Point) -> "Stragglers":
        trail = jax.tree.map(lambda x: xp.stack([x] * TRAIL), points)
        return cls(trail, xp.full_like(points.position, xp.nan), Restarts.of(points.position))

    def following(self, points: Point, has_moved: Array) -> "Stragglers":
        """A step that only evaluated has put some chains elsewhere, or in other coordinates."""
        trail = jax.tree.map(
            lambda x, old: xp.concatenate([x[None], xp.where(has_moved, old[:-1], x[None])]),
            points,
            self.trail,
        )
        scale = xp.where(are_far(points.logdensity)[:, None], self.scale, xp.nan)
        return self._replace(trail=trail, scale=scale)

    def scales(self, pooled: Array) -> Array:
        return xp.where(xp.isnan(self.scale), pooled, self.scale)

    def tended(
        self, pooled: Array, state: HmcState, step: Array, may_restart: Array
    ) -> tuple["Stragglers", HmcState]:
        window = Window.of(self.trail, None)
        scale = updated_scale(window, self.scales(pooled), xp.asarray(False))
        restarts, are_caught = self.restarts.after(window, step, may_restart)
        is_own = are_far(self.trail.logdensity[0]) & ~are_caught
        restarts, state = control.select(
            are_caught.any(), lambda: restarts.moved(state, are_caught), (restarts, state)
        )
        return Stragglers(self.trail, xp.where(is_own[:, None], scale, xp.nan), restarts), state
