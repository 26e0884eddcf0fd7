"""The adapted kernel as a step for `sample_until`."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._numpyro_data import ModelData
from jaxdiag.samplers._nuts.counting import add_gradients
from jaxdiag.samplers._nuts.target import Layout, Target
from jaxdiag.samplers._nuts.transition import NutsInfo, Point, Tuning, transition


class NutsState(NamedTuple):
    """The state of all chains. Users store it, so its fields must stay as they are.

    Attributes:
        position: the draw. For a NumPyro model it is constrained, and has deterministic sites.
        kernel_state: the unconstrained position, with the log density and gradient there.
        num_gradients: each chain's, since it started.
    """

    position: PyTree
    kernel_state: Point
    num_gradients: Array

    @property
    def logdensity(self) -> Array:
        return self.kernel_state.logdensity


class NutsParams(NamedTuple):
    """Users store these too.

    Attributes:
        data: the arrays that were bound to the target.
        num_retries: how often divergences have made `sample` shorten the step.
    """

    tuning: Tuning
    data: ModelData
    num_retries: Array


@dataclass(frozen=True)
class NutsStep:
    target: Target

    def __call__(
        self, key: Array, state: NutsState, params: NutsParams | None = None
    ) -> tuple[NutsState, NutsInfo]:
        if not isinstance(params, NutsParams):
            raise TypeError(
                "This step needs the params that warm_up returned, as in "
                "sample_until(key, warm.step, warm.state, params=warm.params)."
            )
        position, logdensity, gradient = state.kernel_state
        layout = Layout(position)
        points = Point(layout.vectors(position), logdensity, layout.vectors(gradient))
        point_at = self.target.evaluator(params.data, layout)
        points, info = transition(point_at, key, points, params.tuning)
        num_gradients = add_gradients(state.num_gradients, info.num_integration_steps)
        return self.state_at(params.data, layout, points, num_gradients), info

    def state_at(
        self, data: ModelData, layout: Layout, points: Point, num_gradients: Array
    ) -> NutsState:
        position, gradient = layout.tree(points.position), layout.tree(points.gradient)
        draw = jax.vmap(partial(self.target.draw, data))(position)
        return NutsState(draw, Point(position, points.logdensity, gradient), num_gradients)
