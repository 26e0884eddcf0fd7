"""The adapted kernel as a step for `sample_until`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._density import Layout, one_chain
from jaxdiag.samplers._numpyro_data import ModelData
from jaxdiag.samplers._nuts.counting import add_gradients
from jaxdiag.samplers._nuts.target import Posterior, Target
from jaxdiag.samplers._nuts.transition import MAX_TREE_DEPTH, NutsInfo, Point, Tuning, transition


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NutsKernel:
    """The step that `sample` takes. As a pytree its leaves are the posterior's data."""

    posterior: Posterior
    max_tree_depth: int = field(metadata={"static": True})

    def __call__(
        self, key: Array, state: NutsState, params: NutsParams
    ) -> tuple[NutsState, NutsInfo]:
        position, logdensity, gradient = state.kernel_state
        layout = Layout(position)
        points = Point(layout.vectors(position), logdensity, layout.vectors(gradient))
        point_at = self.posterior.evaluator(layout)
        points, info = transition(point_at, key, points, params.tuning, self.max_tree_depth)
        num_gradients = add_gradients(state.num_gradients, info.num_integration_steps)
        return self.state_at(layout, points, num_gradients), info

    def state_at(self, layout: Layout, points: Point, num_gradients: Array) -> NutsState:
        position, gradient = layout.tree(points.position), layout.tree(points.gradient)
        draw = jax.vmap(self.posterior.draw)(position)
        return NutsState(draw, Point(position, points.logdensity, gradient), num_gradients)


@dataclass(frozen=True)
class NutsStep:
    """The step that `warm_up` returns. Like any function, it reads the target when it is traced."""

    target: Target
    max_tree_depth: int = MAX_TREE_DEPTH
    needs_float64: bool = False

    def __call__(
        self, key: Array, state: NutsState, params: NutsParams | None = None
    ) -> tuple[NutsState, NutsInfo]:
        if not isinstance(params, NutsParams):
            raise TypeError(
                "This step needs the params that warm_up returned, as in "
                "sample_until(key, warm.step, warm.state, params=warm.params)."
            )
        if self.needs_float64 and jnp.result_type(float) != jnp.float64:
            raise ValueError(
                "This warm-up was in float64, because in float32 rounding in the log density is as "
                "large as its changes. Pass its step to sample_until as it is and outside jit, or "
                "call it within jax.enable_x64()."
            )
        posterior = self.target.posterior(params.data, one_chain(state.kernel_state.position))
        return NutsKernel(posterior, self.max_tree_depth)(key, state, params)
