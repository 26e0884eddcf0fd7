"""A step of Hamiltonian Monte Carlo in which all chains take the same number of leapfrog steps."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag.samplers._methods.hmc import STRICT_ERROR, HmcParams, HmcState, Kernel, add_gradients
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._targets.density import Point, as_vectors

_SHORTER = 0.1  # the share of the chains


class LockstepTuning(NamedTuple):
    """All that the warm-up chooses. After it, all chains have the same `step_size` and scales.

    Attributes:
        longest: the leapfrog steps of the longest trajectory. The average has a third as many.
    """

    step_size: Array
    metric: Metric
    longest: Array


class LockstepInfo(NamedTuple):
    """One step of each chain, under BlackJAX's names. An integration step takes one gradient."""

    acceptance_rate: Array
    is_divergent: Array
    energy: Array
    logdensity: Array
    num_integration_steps: Array
    step_size: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LockstepKernel(Kernel):
    """Each chain has its own momentum, and accepts or rejects by itself."""

    outweighs_storing = True

    def __call__(
        self, key: Array, state: HmcState, params: HmcParams
    ) -> tuple[HmcState, LockstepInfo]:
        (position, logdensity, gradient), tuning = state.kernel_state, params.tuning
        start = Point(as_vectors(position), logdensity, as_vectors(gradient))
        dtype, metric = start.position.dtype, tuning.metric
        keys = jax.random.split(jax.random.fold_in(key, params.num_retries))
        momentum = jax.random.normal(keys[0], start.position.shape, dtype)
        for_length, for_size, to_accept = 1 - jax.random.uniform(
            keys[1], (3, len(logdensity)), dtype
        )
        # Mostly short: then no direction is antithetic, which the ESS of short chains overrates.
        count = jnp.round(tuning.longest * for_length[0] ** 2)
        moves = ~jnp.isnan(start.gradient).any()
        count = jnp.where(moves, jnp.clip(count, 1, 2**self.max_tree_depth - 1), 1).astype("i4")
        # Now and then a chain takes shorter steps, which free it from a stiff place.
        step_size = jnp.where(moves, tuning.step_size * jnp.minimum(for_size / _SHORTER, 1), 0)

        def force_at(point: Point) -> Array:
            return metric.by_fewest(Metric.whiten_gradient, point.gradient)

        def leapfrog(_: Array, carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            (point, momentum, force), size = carry, step_size[:, None]
            momentum += size / 2 * force
            vectors = point.position + size * metric.by_fewest(Metric.colour, momentum)
            point = jax.vmap(self.point_at)(vectors, state.centring)
            force = force_at(point)
            return point, momentum + size / 2 * force, force

        first = start, momentum, jnp.where(moves, force_at(start), 0)
        end, last_momentum, _ = lax.fori_loop(jnp.int32(0), count, leapfrog, first)
        before, after = (jnp.sum(x**2, axis=1) / 2 for x in (momentum, last_momentum))
        error = (after - before) - (end.logdensity - start.logdensity)
        # A rate of 0 is kept for a proposal that has no density.
        chance = jnp.clip(jnp.exp(-error), jnp.finfo(dtype).tiny, 1)
        chance = jnp.where(jnp.isfinite(error), chance, 0)
        is_taken = ~moves | (to_accept <= chance)
        points = jax.tree.map(
            lambda x, y: jnp.where(jnp.expand_dims(is_taken, range(1, x.ndim)), x, y), end, start
        )
        state = self.state_at(points, add_gradients(state.num_gradients, count), state.centring)
        return state, LockstepInfo(
            acceptance_rate=chance,
            is_divergent=moves & ~(error < STRICT_ERROR),
            energy=jnp.where(is_taken, after, before) - points.logdensity,
            logdensity=state.as_written()[1],
            num_integration_steps=jnp.broadcast_to(count, is_taken.shape),
            step_size=step_size,
        )
