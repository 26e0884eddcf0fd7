"""From a start to where NUTS can work: off the walls, on which its energies are all rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._util.trees import all_finite
from jaxdiag.samplers._nuts.transition import Point, PointAt

_MOST_GRADIENTS = 200
_FIRST_STRIDE = 0.1


class _Ascent(NamedTuple):
    point: Point
    strides: Array
    num_gradients: Array


def approach(
    point_at: PointAt, start: Array, draw_start: Callable[[Array], Array] | None
) -> tuple[Point, Array]:
    """Walk one chain uphill while the slope is far steeper than any in a typical set.

    Only the gradient's signs are used (Rprop), so no scale can overflow. The walk ends well short
    of a mode, and a chain that starts near one stays: starts that collapse would blind R-hat.

    Args:
        draw_start: gives the start of that number, while none is finite. None forbids others.

    Returns:
        The point, which is not finite if no start was, and the number of gradients taken.
    """

    def goes_on(climb: _Ascent) -> Array:
        # Within a typical set the log density varies by less than the dimension.
        is_steep = jnp.sum(jnp.abs(climb.point.gradient) * climb.strides) > 10 * (start.size + 10)
        may_start = climb.num_gradients < (1 if draw_start is None else _MOST_GRADIENTS // 2)
        may_climb = is_steep & (climb.num_gradients < _MOST_GRADIENTS)
        return jnp.where(all_finite(climb.point), may_climb, may_start)

    def try_a_step(climb: _Ascent) -> _Ascent:
        here, has_started = climb.point, all_finite(climb.point)
        other_start = start if draw_start is None else draw_start(climb.num_gradients)
        uphill = here.position + climb.strides * jnp.sign(here.gradient)
        there = point_at(jnp.where(has_started, uphill, other_start))
        is_higher = all_finite(there) & (there.logdensity > here.logdensity)
        overshot = jnp.sign(there.gradient) != jnp.sign(here.gradient)
        is_too_long = overshot | (~is_higher & ~(all_finite(there) & overshot.any()))
        change = jnp.where(is_too_long, 0.5, jnp.where(is_higher, 1.5, 1))
        return _Ascent(
            jax.tree.map(lambda a, b: jnp.where(is_higher | ~has_started, a, b), there, here),
            jnp.where(has_started, climb.strides * change, climb.strides),
            climb.num_gradients + 1,
        )

    nowhere = Point(start, jnp.full((), jnp.nan, start.dtype), jnp.zeros_like(start))
    climb = _Ascent(nowhere, jnp.full_like(start, _FIRST_STRIDE), jnp.int32(0))
    climb = lax.while_loop(goes_on, try_a_step, climb)
    return climb.point, climb.num_gradients
